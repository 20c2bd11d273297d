"""Localizes the robot in a map, in place of AMCL and map_server."""

from gtm_ros.launch_description import launch_description
from launch import LaunchDescription


def generate_launch_description() -> LaunchDescription:
    return launch_description("localization")
