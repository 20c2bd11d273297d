"""Finds the robot in a map, and publishes initialpose."""

from gtm_ros.launching import describe
from launch import LaunchDescription


def generate_launch_description() -> LaunchDescription:
    return describe("locate")
