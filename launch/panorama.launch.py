"""A live panorama. `ros2 launch gtm_ros panorama.launch.py -s` lists the arguments."""

from gtm_ros.launch_description import launch_description
from launch import LaunchDescription


def generate_launch_description() -> LaunchDescription:
    return launch_description("panorama")
