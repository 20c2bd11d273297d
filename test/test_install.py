"""The robot's install, behind stand-ins for the system Pythons of Humble and Jazzy."""

import os
import shutil
import subprocess
import sys
from pathlib import Path
from xml.etree import ElementTree

import pytest
from helpers import poses_in
from recordings import shortened

ROOT = Path(__file__).parents[1]
# Jazzy's matplotlib is 3.6.3, which has no wheel for its Python. 3.7.3 is the next that has one.
SYSTEMS = {
    "3.10": "numpy==1.21.5 opencv-python-headless==4.5.4.60 scipy==1.8.0 matplotlib==3.5.1 "
    "coverage==6.2 pillow==9.0.1 pyyaml==6.0",
    "3.12": "numpy==1.26.4 opencv-python-headless==4.6.0.66 scipy==1.11.4 matplotlib==3.7.3 "
    "coverage==7.4.4 pillow==10.2.0 pyyaml==6.0.1",
}


def interpreter(version):
    known = Path.home().glob(f".pyenv/versions/{version}.*/bin/python")
    for python in *known, shutil.which(f"python{version}"):
        if (
            python
            and not subprocess.run([python, "-c", "import ensurepip"], check=False).returncode
        ):
            return python
    pytest.skip(f"no Python {version}")


@pytest.mark.parametrize("version", ["3.10", "3.12"])
@pytest.mark.release
def test_the_command_runs_from_a_workspace_with_nothing_activated(drive, tmp_path, version):
    python, program = interpreter(version), tmp_path / "install/gtm_ros/bin/gtm"
    # Like the system's, the user's packages come after those of a virtual environment.
    settings = {"PYTHONUSERBASE": str(tmp_path / "system"), "PIP_COMPILE": "0"}
    settings |= {"PYTHONPATH": "", "NUMBA_CACHE_DIR": str(tmp_path / "cache")}

    def run(*words, **more):
        environment = os.environ | settings | more
        return subprocess.check_output(words, env=environment, cwd=tmp_path, text=True)

    install = (
        "-m",
        "pip",
        "install",
        "-q",
        "--user",
        "--ignore-installed",
        "--break-system-packages",
    )
    run(python, *install, "--only-binary=:all:", *SYSTEMS[version].split())
    run(ROOT / "scripts/environment", python, tmp_path / ".gtm_venv")
    program.parent.mkdir(parents=True)
    shutil.copy(ROOT / "gtm_ros/bin/gtm", program)
    source = shortened(drive, tmp_path / "drive")
    run(python, program, "odom", source, "--out", "run", PYTHONPATH=str(ROOT))
    assert poses_in(tmp_path / "run")[-1, 2, 3] == pytest.approx(4.5, abs=0.05)
    versions = "import cv2, numpy; print(cv2.__version__[:2], numpy.__version__[:2])"
    assert run(tmp_path / ".gtm_venv/bin/python", "-c", versions).split() == ["4.", "1."]


def test_a_changed_helper_in_another_file_is_compiled_again(tmp_path):
    package = tmp_path / "gtm_core"
    shutil.copytree(ROOT / "gtm_core", package, ignore=shutil.ignore_patterns("__pycache__"))
    head = "from gtm_core.runtime.jit import jit\n"
    (package / "caller.py").write_text(f"{head}from gtm_core.helper import f\ng = jit(lambda: f())")
    answers = []
    for value in 1, 2, 2:
        (package / "helper.py").write_text(f"{head}f = jit(lambda: {value})")
        program = "from gtm_core.caller import g; print(g(), len(g.stats.cache_hits))"
        words = sys.executable, "-B", "-c", program
        answers.append(subprocess.check_output(words, cwd=tmp_path, text=True).split())
    assert answers == [["1", "0"], ["2", "0"], ["2", "1"]]


def test_rosdep_is_not_asked_for_pip_packages():
    """On Ubuntu 24.04, one such key fails rosdep for the whole workspace."""
    keys = [each.text for each in ElementTree.parse(ROOT / "package.xml").iter("exec_depend")]
    assert "rclpy" in keys
    assert not [key for key in keys if key.endswith("-pip") or "numba" in key]


@pytest.mark.parametrize("program", ["gtm", "play", "scan_registration"])
def test_a_build_without_its_python_packages_points_to_the_script(program):
    words = sys.executable, "-S", ROOT / "gtm_ros/bin" / program  # -S hides site-packages
    result = subprocess.run(words, env={"PYTHONPATH": ROOT}, capture_output=True, text=True)
    assert result.returncode == 2
    assert "no module named numba, rosbags; run gtm_ros/scripts/install" in result.stderr
