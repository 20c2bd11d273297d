"""The stand-in for AMCL, as Nav2 and its lifecycle manager see it."""

import numpy as np
import pytest
from buildings import KIDNAP_SCAN, messages_of, tour
from gtm_ros.msg import LocalizationStatus
from helpers import assert_close
from lasers import twin_rooms
from nav2_stand_ins import ACTIVATE, CONFIGURE, DEACTIVATE, Robot, corrections, matrix, transition
from ros_harness import LATCHED, pose_of

from gtm_core.geometry import inverse, planar_transform
from gtm_core.io import messages
from gtm_core.io.formats.maps import read_occupancies
from gtm_core.io.formats.saved_pose import read_saved_pose
from gtm_core.pipelines.pipeline import State
from gtm_ros.conversions import to_grid, to_header, to_pose_with_covariance

POSE, GRID = "geometry_msgs/msg/PoseWithCovarianceStamped", "nav_msgs/msg/OccupancyGrid"
EMPTY = "std_srvs/srv/Empty"
NAV2_FILE = """
amcl:
  ros__parameters:
    {alpha1: 0.2, base_frame_id: base_footprint, odom_frame_id: odom, global_frame_id: map,
     laser_max_range: 100.0, laser_min_range: -1.0, max_particles: 2000, z_hit: 0.5,
     robot_model_type: "nav2_amcl::DifferentialMotionModel", save_pose_rate: 5.0,
     transform_tolerance: 0.5, scan_topic: laser_scan, initial_pose: {x: 0.0, yaw: 0}}
"""


def standing_in_a_twin_room(folder):
    (mount, scan, *_), _ = twin_rooms(folder)
    entries = [mount]
    for stamp in range(10**9, 10**10, 10**8):
        wheels = messages.tf_message(stamp, {("odom", "base_link"): planar_transform(1, 2, 0.5)})
        ranges = scan[2].ranges + np.random.default_rng(stamp).normal(0, 0.005, 360)
        angles = np.linspace(-np.pi, np.pi, 360, endpoint=False)
        laser = messages.laser_message(messages.header(stamp, "laser"), ranges, angles)
        entries += [("/tf", stamp, wheels), ("/scan", stamp, laser)]
    return entries


def test_with_nav2s_file_it_serves_the_map_finds_the_robot_and_recovers(ros, tmp_path):
    tour().building.save_map(tmp_path / "map.yaml")
    (tmp_path / "nav2.yaml").write_text(NAV2_FILE)
    node = ros.start(
        "localization",
        *("--ros-args", "--params-file", tmp_path / "nav2.yaml", "--"),
        map_file=tmp_path / "map.yaml",
        initialize_at_saved_pose=True,
        saved_pose_filepath=tmp_path / "pose",
    )
    assert transition(ros, CONFIGURE) == (False, "active")
    maps, tf = ros.listen("map", GRID, LATCHED), ros.listen("/tf", "tf2_msgs/msg/TFMessage", 2000)
    ros.wait(lambda: maps)
    assert np.array_equal(maps[0].data, tour().building.occupancy_grid()[0].ravel())
    health = ros.listen("amcl/localization_status", "gtm_ros/msg/LocalizationStatus")
    poses = ros.listen("amcl_pose", POSE)
    robot = Robot(ros, messages_of(tour(), 23), scan_topic="laser_scan")

    robot.drive(KIDNAP_SCAN)
    ros.wait(lambda: corrections(tf))
    stamps = {messages.stamp_of(each) - 5 * 10**8 for each in corrections(tf)}
    assert stamps >= set(tour().stamps[60:KIDNAP_SCAN])  # it also stands for some of them
    truth = tour().poses[KIDNAP_SCAN - 1] @ inverse(tour().wheels[KIDNAP_SCAN - 1])
    assert_close(matrix(corrections(tf)[-1]), truth, 0.1, 0.7)
    assert (health[-1].state, health[-1].fit > 0.8) == (LocalizationStatus.TRACKING, True)
    assert 5 < len(poses) < 40
    before = len(health)

    robot.drive(100)
    assert health[before].state != LocalizationStatus.TRACKING
    assert (health[-1].state, health[-1].relocalizations) == (LocalizationStatus.TRACKING, 2)
    ros.call("request_nomotion_update", EMPTY)
    robot.drive(1)
    latched = ros.listen("amcl_pose", POSE, LATCHED)
    ros.wait(lambda: latched)
    assert messages.stamp_of(latched[0]) == tour().stamps[robot.sent - 1]
    assert_close(pose_of(latched[0]), tour().poses[robot.sent - 1], 0.06, 1)
    assert_close(read_saved_pose(tmp_path / "pose", "map"), pose_of(latched[0]), 0.3, 15)

    ros.call("reinitialize_global_localization", EMPTY)
    before = len(health)
    robot.drive(1)
    assert health[before].state == LocalizationStatus.SEARCHING
    assert "unknown parameter" not in node.output


def test_under_a_manager_with_a_map_topic_and_initial_poses(ros, tmp_path):
    pytest.importorskip("bond")
    entries = standing_in_a_twin_room(tmp_path)
    node = ros.start("localization", autostart_node=False)
    beats, poses = ros.listen("bond", "bond/msg/Status"), ros.listen("amcl_pose", POSE)
    tf = ros.listen("/tf", "tf2_msgs/msg/TFMessage")
    assert transition(ros, ACTIVATE) == (False, "unconfigured")
    assert transition(ros, CONFIGURE) == (True, "inactive")

    grid = to_grid(to_header(0, "map"), read_occupancies(tmp_path / "map.yaml")[1], 0.05, np.eye(4))
    ros.send("map", grid)  # volatile
    ros.wait(lambda: "took a map" in node.output)
    robot = Robot(ros, entries)
    robot.drive(3)
    assert (robot.statuses[-1].state, beats) == (State.PAUSED, [])

    assert transition(ros, ACTIVATE) == (True, "active")
    assert (beats[0].id, beats[0].active) == ("amcl", True)
    nowhere = to_pose_with_covariance(to_header(0, "map"), np.eye(4), np.zeros((6, 6)))
    ros.connect("initialpose", nowhere, 1)
    ros.send("initialpose", nowhere)  # as Nav2's commander does
    ros.idle(0.2)
    robot.drive(5)
    ros.wait(lambda: "ignored the initial pose" in node.output)
    assert (robot.statuses[-1].state, poses, corrections(tf)) == (State.INITIALISING, [], [])

    assert transition(ros, DEACTIVATE) == (True, "inactive")
    assert not beats[-1].active
    hint = to_pose_with_covariance(to_header(0, "map"), planar_transform(10, 3, 0), np.eye(6) / 9)
    ros.call("set_initial_pose", "nav2_msgs/srv/SetInitialPose", pose=hint)
    assert transition(ros, ACTIVATE) == (True, "active")
    robot.drive(5)
    ros.send("map", grid)  # the same again
    robot.drive(5)
    ros.wait(lambda: poses and corrections(tf))
    assert_close(pose_of(poses[-1]), planar_transform(10.2, 3.2, 0), 0.06, 1)
    assert node.output.count("took a map") == 1


def test_without_wheels_on_tf_it_says_why_there_is_no_correction(ros, tmp_path):
    entries, _ = twin_rooms(tmp_path)
    ros.start("localization", map_file=tmp_path / "map.yaml")
    health = ros.listen("amcl/localization_status", "gtm_ros/msg/LocalizationStatus")
    Robot(ros, entries[:1] + entries[-8:]).drive(8)
    ros.wait(lambda: health[-1].relocalizations)
    assert health[-1].state == LocalizationStatus.DOUBTFUL
    assert "no transform from odom to base_link" in health[-1].doubt
