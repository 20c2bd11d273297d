"""Camera and LiDAR odometry inside a launch file of your own.

    ros2 launch examples/both_odometries.launch.py robot:=robot1

The LiDAR's odometry owns tf. The camera's is only a topic, for a filter to fuse.
"""

from launch.actions import DeclareLaunchArgument, GroupAction, IncludeLaunchDescription
from launch.launch_description_sources import PythonLaunchDescriptionSource
from launch.substitutions import LaunchConfiguration, PathJoinSubstitution
from launch_ros.substitutions import FindPackageShare

from launch import LaunchDescription


def include_node(node: str, **arguments: str) -> GroupAction:
    """With `forwarding` off, none of this file's own arguments is taken for one of the node's."""
    file = PathJoinSubstitution([FindPackageShare("gtm_ros"), "launch", f"{node}.launch.py"])
    shared = {
        "namespace": LaunchConfiguration("robot"),
        "use_sim_time": LaunchConfiguration("use_sim_time"),
    }
    passed = {name: LaunchConfiguration(name) for name in shared} | arguments
    include = IncludeLaunchDescription(
        PythonLaunchDescriptionSource(file), launch_arguments=passed.items()
    )
    return GroupAction([include], forwarding=False, launch_configurations=shared)


def generate_launch_description() -> LaunchDescription:
    return LaunchDescription(
        [
            DeclareLaunchArgument("robot", default_value=""),
            DeclareLaunchArgument("use_sim_time", default_value="false"),
            include_node(
                "planar_odom", image="camera/image_raw", odom="camera/odom", publish_tf="false"
            ),
            include_node("scan_registration", points="lidar/points"),
        ]
    )
