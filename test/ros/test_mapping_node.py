"""The stand-in for slam_toolbox."""

import signal

import numpy as np
from buildings import messages_of, tour
from helpers import assert_close
from nav2_stand_ins import ACTIVATE, CONFIGURE, Robot, corrections, matrix, transition
from ros_harness import LATCHED, pose_of, recorded

from gtm_core.geometry import inverse
from gtm_core.io import messages
from gtm_core.io.formats.maps import read_occupancy_map

SLAM_TOOLBOX_FILE = """
slam_toolbox:
  ros__parameters:
    {solver_plugin: "solver_plugins::CeresSolver", ceres_loss_function: None, mode: mapping,
     odom_frame: odom, map_frame: map, base_frame: base_footprint, scan_topic: /scan,
     use_map_saver: true, map_update_interval: 0.5, resolution: 0.1, max_laser_range: 20.0,
     loop_search_maximum_distance: 3.0, correlation_search_space_dimension: 0.5,
     distance_variance_penalty: 0.5, minimum_travel_distance: 0.5, use_lifecycle_manager: true}
"""


def test_with_slam_toolboxs_file_it_maps_saves_and_loses_nothing_at_the_end(ros, tmp_path):
    (tmp_path / "slam.yaml").write_text(SLAM_TOOLBOX_FILE)
    options = "--ros-args", "--params-file", tmp_path / "slam.yaml", "--"
    node, walk = (
        ros.start("mapping", *options, map_file=tmp_path / "office.yaml"),
        tour(kidnap_s=None),
    )
    assert transition(ros, CONFIGURE, "slam_toolbox") == (True, "inactive")
    assert transition(ros, ACTIVATE, "slam_toolbox") == (True, "active")
    assert "no map yet" in ros.call("slam_toolbox/save", "gtm_ros/srv/SaveMap").message
    maps = ros.listen("map", "nav_msgs/msg/OccupancyGrid", LATCHED)
    poses = ros.listen("pose", "geometry_msgs/msg/PoseWithCovarianceStamped")
    tf = ros.listen("/tf", "tf2_msgs/msg/TFMessage", 2000)
    robot = Robot(ros, messages_of(walk, 20), "slam_toolbox")

    robot.drive(2)
    ros.wait(lambda: maps and len(corrections(tf)) > 20)  # repeated between the scans
    assert_close(matrix(corrections(tf)[0]), np.eye(4), 0.01, 0.2)
    assert messages.stamp_of(corrections(tf)[-1]) == walk.stamps[1] + 2 * 10**8
    assert set(maps[0].data) == {-1, 0, 100}
    assert (maps[0].header.frame_id, maps[0].info.origin.orientation.w) == ("map", 1)

    robot.drive(150)
    truth = inverse(walk.poses[0]) @ walk.poses[walk.stamps.index(messages.stamp_of(poses[-1]))]
    assert_close(pose_of(poses[-1]), truth, 0.06, 0.5)
    ros.wait(lambda: maps[-1].data.count(0) > 1.5 * maps[0].data.count(0))
    assert ros.call("slam_toolbox/dynamic_map", "nav_msgs/srv/GetMap").map.info.width
    assert ros.call("slam_toolbox/save", "gtm_ros/srv/SaveMap").success
    again = ros.call("slam_toolbox/save", "gtm_ros/srv/SaveMap", path=str(tmp_path / "office"))
    assert "office_1.yaml" in again.message
    assert not ros.call("slam_toolbox/save", "gtm_ros/srv/SaveMap", path="/proc/map").success

    robot.drive(40)
    node.send_signal(signal.SIGINT)
    assert node.wait(30) == 0
    saved, unsaved = (read_occupancy_map(tmp_path / f"office{k}.yaml") for k in ("", "_unsaved"))
    assert unsaved.square_metres > saved.square_metres > 30
    assert "unknown parameter" not in node.output


def test_a_robot_with_only_a_3d_lidar_is_told_what_to_do(ros, drive):
    node, cloud = ros.start("mapping"), recorded(drive, "/points")[0]
    ros.create_publisher(type(cloud), "velodyne_points", 1)
    ros.wait(lambda: "pointcloud_to_laserscan" in node.output)
