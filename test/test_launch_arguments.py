from pathlib import Path

import pytest

from gtm_core.errors import InputError
from gtm_ros.launch_arguments import parsed

CONFIG = Path(__file__).parents[1] / "config"


@pytest.mark.parametrize(
    ("name", "text", "value"),
    [
        ("camera_height", "1", 1.0),
        ("publish_tf", "False", False),
        ("odom_frame", "123", "123"),
        ("rate", "inf", float("inf")),
        ("image", "/cam_0/image_raw", "/cam_0/image_raw"),
        ("params_file", "indoor", str(CONFIG / "indoor.yaml")),
    ],
)
def test_an_argument_gets_its_type(name, text, value):
    result = parsed("planar_odom", name, text, CONFIG)
    assert (result, type(result)) == (value, type(value))


@pytest.mark.parametrize(
    "argument",
    ["mode:=mapping", "rviz:=nav.rviz", "image:=map.png", "start:=true", "params_file:=nav2"],
)
def test_what_another_launch_file_means_by_the_name_is_no_value_of_ours(argument):
    name, text = argument.split(":=")
    with pytest.raises(InputError, match=name):
        parsed("planar_odom", name, text, CONFIG)
