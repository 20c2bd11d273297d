from pathlib import Path

import pytest

from gtm_core.errors import InputError
from gtm_ros.launch_arguments import parse_argument

CONFIG = Path(__file__).parents[1] / "config"


@pytest.mark.parametrize(
    ("name", "text", "value"),
    [
        ("camera_height", "1", 1.0),
        ("publish_tf", "False", False),
        ("odom_frame", "123", "123"),
        ("rate", "inf", float("inf")),
        ("image", "/cam_0/image_raw", "/cam_0/image_raw"),
        ("tf", "tf", "tf"),
        ("params_file", "indoor", str(CONFIG / "indoor.yaml")),
    ],
)
def test_an_argument_gets_its_type(name, text, value):
    result = parse_argument("planar_odom", name, text, CONFIG)
    assert (result, type(result)) == (value, type(value))


@pytest.mark.parametrize(
    "argument",
    ["mode:=mapping", "rviz:=nav.rviz", "image:=map.png", "start:=true", "params_file:=nav2"],
)
def test_another_launch_files_value_under_the_same_name_is_rejected(argument):
    name, text = argument.split(":=")
    with pytest.raises(InputError, match=name):
        parse_argument("planar_odom", name, text, CONFIG)
