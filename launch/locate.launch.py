"""Finds the robot in a map, and publishes initialpose."""

from gtm_ros.launch_description import launch_description
from launch import LaunchDescription


def generate_launch_description() -> LaunchDescription:
    return launch_description("locate")
