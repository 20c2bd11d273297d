"""The launch files under the real `ros2 launch`, wherever that is installed."""

import re
import shutil
import signal
from pathlib import Path

import pytest
from buildings import messages_of, tour
from nav2_stand_ins import corrections
from recordings import write_ros2
from ros_harness import pose_of

from gtm_core.io.formats.maps import read_occupancy_map

pytest.importorskip("launch_ros")
pytestmark = pytest.mark.skipif(not shutil.which("ros2"), reason="no ros2 command")


def parameter_value_to_python(value):
    return {1: value.bool_value, 3: value.double_value, 4: value.string_value}[value.type]


def launch(ros, node, *arguments):
    return ros.run(["ros2", "launch", "gtm_ros", f"{node}.launch.py", *arguments])


@pytest.mark.parametrize("node", ["planar_odom", "scan_registration"])
def test_a_source_plays_through_a_namespaced_node(ros, drive, node):
    launch(
        ros,
        node,
        f"source:={drive}",
        "namespace:=car",
        "odom:=ego",
        "tf:=tf",
        "params_file:=kitti",
        "odom_frame:=start",
    )
    ros.wait(lambda: ros.count_publishers("/car/ego"), 120)
    odom = ros.listen("/car/ego", "nav_msgs/msg/Odometry")
    ros.wait(
        lambda: (
            odom and odom[-1].header.stamp.nanosec == 3 * 10**8 and odom[-1].header.stamp.sec == 2
        )
    )
    assert (odom[-1].header.frame_id, odom[-1].child_frame_id) == ("start", "base_link")
    assert ros.count_publishers("/car/tf")
    assert ros.count_subscribers("/car/tf_static")
    assert not ros.count_publishers("/tf") + ros.count_publishers("/tf_static")
    assert pose_of(odom[-1])[0, 3] == pytest.approx(20.7, abs=0.3)


@pytest.mark.parametrize(
    ("argument", "cause"),
    [
        ("threshold:=much", "must be a number"),
        ("source:=/nowhere", "/nowhere"),
        ("mount:=1", "x y z"),
        ("wheel_fram:=odom", "did you mean wheel_frame?"),
    ],
)
def test_a_bad_argument_ends_the_launch(ros, argument, cause):
    process = launch(ros, "planar_odom", argument)
    assert process.wait(90) == 1
    assert cause in process.output


@pytest.mark.skipif(bool(shutil.which("rviz2")), reason="RViz is installed")
def test_without_rviz_no_node_is_started(ros):
    process = launch(ros, "panorama", "rviz:=true")
    assert process.wait(90) == 1
    assert "rviz2, which is not installed" in process.output
    assert "process started" not in process.output


def test_a_failing_player_leaves_no_node_behind(ros, tmp_path):
    process = launch(ros, "panorama", f"source:={tmp_path}")
    assert process.wait(90) == 1
    pids = re.findall(r"process started with pid \[(\d+)\]", process.output)
    assert len(pids) == 2
    assert not [pid for pid in pids if Path("/proc", pid).exists()]


def test_the_panorama(ros, turn):
    launch(ros, "panorama", f"source:={turn}", "rate:=5")
    ros.wait(lambda: ros.count_publishers("/panorama/panorama"), 120)
    ros.wait(ros.listen("/panorama/panorama", "sensor_msgs/msg/Image").__len__)


PARENT = """
from launch import LaunchDescription
from launch.actions import *
from launch.launch_description_sources import PythonLaunchDescriptionSource
from launch.substitutions import LaunchConfiguration
from launch_ros.actions import PushRosNamespace, SetParameter
from ament_index_python.packages import get_package_share_directory

def include(node, **arguments):
    file = get_package_share_directory("gtm_ros") + f"/launch/{node}.launch.py"
    source = PythonLaunchDescriptionSource(file)
    return IncludeLaunchDescription(source, launch_arguments=arguments.items())

def declare(name, value):
    return DeclareLaunchArgument(name, default_value=value)

def log(name):
    return LogInfo(msg=[f"the parent's {name} is ", LaunchConfiguration(name, default="unset")])

def generate_launch_description():
    return LaunchDescription([%s])
"""


def launch_parent(ros, tmp_path, actions, *arguments):
    (tmp_path / "parent.launch.py").write_text(PARENT % actions)
    return ros.run(["ros2", "launch", str(tmp_path / "parent.launch.py"), *arguments])


def parameters_of(ros, node, *names):
    ros.wait(lambda: ros.count_publishers(f"{node}/status"), 120)
    response = ros.call(f"{node}/get_parameters", "rcl_interfaces/srv/GetParameters", names=names)
    return [parameter_value_to_python(value) for value in response.values]


def test_a_pushed_namespace_and_a_set_parameter_hold(ros, tmp_path):
    actions = """declare("namespace", "robot1"), PushRosNamespace("robot1"),
        SetParameter("use_sim_time", True), include("planar_odom")"""
    launch_parent(ros, tmp_path, actions)
    assert parameters_of(ros, "/robot1/planar_odom", "use_sim_time") == [True]


def test_nothing_leaks_to_the_parent_or_to_a_sibling(ros, tmp_path):
    actions = """declare("planar", "true"),
        include("planar_odom", odom="eye", publish_tf="false", threshold="0.01", planar="false"),
        include("scan_registration"),
        declare("params_file", "mine.yaml"), declare("use_sim_time", "no"),
        *map(log, ["params_file", "use_sim_time", "odom", "planar"])"""
    parent = launch_parent(ros, tmp_path, actions)
    names = "publish_tf", "threshold", "planar"
    assert parameters_of(ros, "/planar_odom", *names) == [False, 0.01, False]
    assert parameters_of(ros, "/scan_registration", *names) == [True, 0.0, True]
    ros.wait(lambda: ros.count_publishers("/eye") == ros.count_publishers("/odom") == 1)
    for line in "params_file is mine.yaml", "use_sim_time is no", "odom is unset", "planar is true":
        assert f"the parent's {line}" in parent.output


def test_a_parents_own_arguments_are_logged_or_ignored(ros, tmp_path):
    actions = """declare("mode", "x"), declare("threshold", "0.02"),
        declare("rviz", "a.rviz"), include("planar_odom", plannar="true")"""
    parent = launch_parent(ros, tmp_path, actions, "mode:=mapping")
    assert parameters_of(ros, "/planar_odom", "mode", "threshold") == ["auto", 0.02]
    assert "ignoring the parent launch file's mode" in parent.output
    assert "threshold:=0.02, inherited" in parent.output
    assert "unknown argument plannar; did you mean planar?" in parent.output


@pytest.mark.parametrize("argument", ['mode="mapping"', 'calibration_file="/nowhere.yaml"'])
def test_a_failure_never_ends_the_parent(ros, tmp_path, argument):
    parent = launch_parent(
        ros, tmp_path, f'include("planar_odom", {argument}), include("panorama")'
    )
    ros.wait(lambda: "not started" in parent.output or "process has died" in parent.output, 60)
    assert parameters_of(ros, "/panorama", "publish_tf") == [True]
    assert parent.poll() is None


def test_the_example(ros):
    example = Path(__file__).parents[2] / "examples/both_odometries.launch.py"
    ros.run(["ros2", "launch", str(example), "robot:=r2", "use_sim_time:=true", "planar:=true"])
    names = "use_sim_time", "publish_tf", "planar"
    assert parameters_of(ros, "/r2/planar_odom", *names) == [True, False, False]
    assert parameters_of(ros, "/r2/scan_registration", *names) == [True, True, False]
    ros.wait(lambda: ros.count_subscribers("/r2/camera/camera_info"))


def test_nav2s_file_applies_in_a_namespace_with_its_own_tf(ros, tmp_path):
    tour().building.save_map(tmp_path / "map.yaml")
    bag = write_ros2(tmp_path / "bag", messages_of(tour(), 8))
    (tmp_path / "nav2.yaml").write_text("amcl:\n  ros__parameters: {global_frame_id: floor}")
    files = f"map:={tmp_path}/map.yaml", f"source:={bag}", f"params_file:={tmp_path}/nav2.yaml"
    launch(ros, "localization", *files, "namespace:=r1", "scan:=/scan")
    ros.wait(lambda: ros.count_publishers("/r1/amcl_pose"), 120)
    tf = ros.listen("/r1/tf", "tf2_msgs/msg/TFMessage")
    ros.wait(lambda: corrections(tf))
    assert corrections(tf)[0].header.frame_id == "floor"
    assert ros.count_publishers("/r1/map")
    assert not ros.count_publishers("/tf")


def test_mapping_from_a_source_leaves_a_map_when_it_is_stopped(ros, tmp_path):
    bag = write_ros2(tmp_path / "bag", messages_of(tour(), 5))
    process = launch(ros, "mapping", f"source:={bag}", f"map_file:={tmp_path}/map.yaml")
    ros.wait(lambda: "to its end" in process.output, 120)
    process.send_signal(signal.SIGINT)
    assert process.wait(30) == 0
    assert read_occupancy_map(tmp_path / "map_unsaved.yaml").square_metres > 10
