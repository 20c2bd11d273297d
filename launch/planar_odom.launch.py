"""Planar visual odometry. `ros2 launch gtm_ros planar_odom.launch.py -s` lists the arguments."""

from gtm_ros.launching import describe
from launch import LaunchDescription


def generate_launch_description() -> LaunchDescription:
    return describe("planar_odom")
