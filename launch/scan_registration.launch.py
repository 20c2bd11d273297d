"""Scan odometry. `ros2 launch gtm_ros scan_registration.launch.py -s` lists the arguments."""

from gtm_ros.launching import describe
from launch import LaunchDescription


def generate_launch_description() -> LaunchDescription:
    return describe("scan_registration")
