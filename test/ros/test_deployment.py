"""The nodes as part of something larger: the example, another host, and a read-only install."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from ros_harness import command, get_package_prefix

import gtm_core

ROOT = Path(__file__).parents[2]
LISTENER = """
import rclpy, nav_msgs.msg
rclpy.init()
node = rclpy.create_node("listener")
show = lambda odometry: print(odometry.pose.pose.position.x, flush=True)
node.create_subscription(nav_msgs.msg.Odometry, "odom", show, 50)
try:
    rclpy.spin(node)
except BaseException:
    pass
"""


def test_the_loop_closure_example_with_a_preset(ros, drive):
    ros.start("scan_registration", "--ros-args", "--params-file", ROOT / "config/indoor.yaml", "--")
    example = ros.run(
        [
            sys.executable,
            ROOT / "examples/loop_closure.py",
            *(drive / f"velodyne/00000{i}.bin" for i in (9, 0)),
        ]
    )
    assert example.wait(90) == 0
    assert "loop closure at x=8.1" in example.output


@pytest.mark.parametrize(
    ("arguments", "environment", "cause"),
    [
        ((), {"ROS_LOG_DIR": "", "ROS_HOME": "", "HOME": __file__}, "set ROS_LOG_DIR"),
        ((), {"ROS_DOMAIN_ID": "first"}, "cannot start"),
        (("--ros-args", "-p", "qos", "--"), {}, "unusable ROS arguments"),
    ],
)
def test_a_failure_to_start_ros_names_its_cause(ros, arguments, environment, cause):
    node = ros.run(command("panorama", *arguments), environment)
    assert node.wait(60) == 2
    assert cause in node.output


def test_every_module_is_installed():
    """The other tests import the checkout's modules, and would not notice."""
    installed = next(Path(get_package_prefix("gtm_ros")).glob("**/gtm_core")).parent
    modules = [file.relative_to(ROOT) for file in ROOT.glob("gtm_*/**/*.py")]
    assert modules
    assert not [module for module in modules if not (installed / module).exists()]


@pytest.mark.release
def test_runs_where_no_numba_cache_can_be_written(ros, tmp_path):
    """Files take the place of the cache's folders, since permissions would not stop root."""
    copy = shutil.copytree(
        Path(gtm_core.__file__).parent,
        tmp_path / "gtm_core",
        ignore=shutil.ignore_patterns("__pycache__"),
    )
    for package in copy.rglob("__init__.py"):
        package.with_name("__pycache__").touch()
    not_a_folder = str(copy / "__init__.py")
    environment = {
        "PYTHONPATH": f"{tmp_path}:{os.environ['PYTHONPATH']}",
        "XDG_CACHE_HOME": not_a_folder,
        "NUMBA_CACHE_DIR": "",
    }
    node = ros.start("panorama", environment=environment)
    assert node.output.index("no folder for numba's cache") < node.output.index("ready")


@pytest.fixture
def hosts():
    """Two network namespaces joined by a veth pair, and nothing else."""
    names = [f"gtm-{os.getpid()}-{side}" for side in "ab"]
    if (
        not shutil.which("ip")
        or subprocess.run(["ip", "netns", "add", names[0]], capture_output=True).returncode
    ):
        pytest.skip("making network namespaces needs iproute2 and root")
    try:
        subprocess.check_call(["ip", "netns", "add", names[1]])
        subprocess.check_call(
            f"ip -n {names[0]} link add wire type veth peer name wire netns {names[1]}".split()
        )
        for number, name in enumerate(names, 1):
            for words in (
                f"address add 10.77.0.{number}/24 dev wire",
                "link set lo up",
                "link set wire up",
            ):
                subprocess.check_call(["ip", "-n", name, *words.split()])
        yield names
    finally:
        for name in names:
            subprocess.run(["ip", "netns", "delete", name], check=False)


def test_a_player_on_another_host_and_a_link_that_is_cut(hosts, ros, drive, monkeypatch):
    network = {"ROS_AUTOMATIC_DISCOVERY_RANGE": "SUBNET", "FASTDDS_BUILTIN_TRANSPORTS": "UDPv4"}
    # Shared memory would reach across the namespaces.
    monkeypatch.delenv("FASTRTPS_DEFAULT_PROFILES_FILE", raising=False)

    def run_on(host, words):
        return ros.run(["ip", "netns", "exec", host, *words], network)

    def set_link(state):
        subprocess.check_call(["ip", "-n", hosts[0], "link", "set", "wire", state])

    node, listener = (
        run_on(hosts[1], command("planar_odom", mode="mono")),
        run_on(hosts[1], [sys.executable, "-c", LISTENER]),
    )
    run_on(hosts[0], command("play", drive, "--for", "planar_odom", "--loop"))
    ros.wait(lambda: len(listener.output.split()) > 5, 120)
    set_link("down")
    ros.idle(1)
    before = listener.output.split()
    ros.wait(lambda: "no usable frame" in node.output.rpartition("above the ground")[2])
    assert listener.output.split() == before
    set_link("up")
    ros.wait(lambda: len(listener.output.split()) > len(before) + 10, 90)
    after = [float(x) for x in listener.output.split()[len(before) - 1 :]]
    assert min(after) > after[0] - 1
    assert after[-1] > after[0] + 2
