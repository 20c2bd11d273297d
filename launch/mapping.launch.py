"""Makes a map with a 2-D laser, in place of slam_toolbox."""

from gtm_ros.launch_description import launch_description
from launch import LaunchDescription


def generate_launch_description() -> LaunchDescription:
    return launch_description("mapping")
