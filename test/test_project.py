"""The files around the code stay in step with it."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

from gtm_core.cli.main import build_parser
from gtm_core.cli.options import parameter_values
from gtm_core.io.formats.parameters import default_file, read_parameters
from gtm_core.settings.definition import definitions_of
from gtm_core.settings.nodes import GROUPS

ROOT = Path(__file__).parents[1]
PACKAGE = "<package><name>gtm_ros</name><version>7.8.9</version></package>"


@pytest.mark.parametrize("node", GROUPS)
def test_the_default_files_are_current(node):
    file = ROOT / f"config/{node}.yaml"
    assert file.read_text() == default_file(node), "run scripts/write_config.py"
    assert read_parameters(file, node) == {
        name: each.default for name, each in definitions_of(GROUPS[node]).items()
    }


@pytest.mark.parametrize(
    "name", ["kitti", "indoor", "stack/navigation", "stack/robot_localization", "stack/rtabmap"]
)
@pytest.mark.parametrize("node", ["planar_odom", "scan_registration"])
def test_presets_hold_valid_parameters(name, node):
    assert read_parameters(ROOT / f"config/{name}.yaml", node)


@pytest.mark.parametrize("name", ["kitti", "indoor"])
def test_the_command_takes_the_presets_of_the_launch_files_by_name(name):
    preset = ROOT / f"config/{name}.yaml"
    arguments = build_parser().parse_args(["lidar", "bag", "--out", "run", "--params-file", name])
    values = parameter_values(arguments, "scan_registration")
    assert values.items() >= read_parameters(preset, "scan_registration").items()


@pytest.mark.parametrize(
    ("folder", "file", "text"),
    [
        (".", "package.xml", PACKAGE),
        ("lib/python3/site-packages", "share/gtm_ros/package.xml", PACKAGE),
        (".", "gtm_ros-7.8.9.dist-info/METADATA", "Name: gtm_ros\nVersion: 7.8.9\n"),
    ],
    ids=["checkout", "colcon", "pip"],
)
def test_the_version_is_that_of_the_package(tmp_path, folder, file, text):
    for name in "__init__.py", "runtime/installation.py":
        (copy := tmp_path / folder / "gtm_core" / name).parent.mkdir(parents=True)
        copy.write_text((ROOT / "gtm_core" / name).read_text())
    (tmp_path / file).parent.mkdir(parents=True, exist_ok=True)
    (tmp_path / file).write_text(text)
    words = sys.executable, "-c", "import gtm_core; print(gtm_core.__version__)"
    assert subprocess.check_output(words, cwd=tmp_path / folder, text=True) == "7.8.9\n"


LAYERS = (
    "gtm_core/cli",
    "gtm_ros",
    "gtm_core/api",
    "gtm_core/scene",
    "gtm_core/io/results",
    "gtm_core/io/recordings",
    "gtm_core/io/sensors",
    "gtm_core/io/formats",
    "gtm_core/pipelines",
    "gtm_core/settings",
    "gtm_core/estimators",
    "gtm_core/search",
    "gtm_core/runtime",
)


@pytest.mark.parametrize("layer", LAYERS[1:])
def test_imports_run_down_the_layers(layer):
    above = "|".join(LAYERS[: LAYERS.index(layer)]).replace("/", r"\.")
    files = [*ROOT.glob(f"{layer}.py"), *ROOT.glob(f"{layer}/**/*.py")]
    assert files
    assert not [file for file in files if re.search(rf"(from|import) ({above})", file.read_text())]


def test_the_core_imports_no_ros():
    program = (
        "import importlib, pkgutil, sys, gtm_core\n"
        "for module in pkgutil.walk_packages(gtm_core.__path__, 'gtm_core.'):\n"
        "    if '__main__' not in module.name: importlib.import_module(module.name)\n"
        "[getattr(gtm_core, name) for name in gtm_core.__all__]\n"
        "print(*sys.modules)"
    )
    loaded = set(
        subprocess.check_output([sys.executable, "-c", program], cwd=ROOT, text=True).split()
    )
    assert "gtm_core.cli.play" in loaded
    assert not loaded & {"rclpy", "gtm_ros", "sensor_msgs", "open3d"}
