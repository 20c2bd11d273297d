"""Planar visual odometry. `ros2 launch gtm_ros planar_odom.launch.py -s` lists the arguments."""

from gtm_ros.launch_description import launch_description
from launch import LaunchDescription


def generate_launch_description() -> LaunchDescription:
    return launch_description("planar_odom")
