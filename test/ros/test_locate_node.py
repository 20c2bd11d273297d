import numpy as np
from helpers import assert_close
from lasers import TRUTH, laser_entries, twin_rooms
from ros_harness import LATCHED, pose_of, ros_type, to_rclpy

from gtm_core.geometry import apply, planar_transform
from gtm_core.io import messages
from gtm_core.io.formats.clouds import write_points
from gtm_core.io.formats.points import as_records
from gtm_core.io.sensors.clouds import cloud_message
from gtm_core.pipelines.pipeline import State
from gtm_core.scene.room import Room
from gtm_core.scene.street import T_BASE_LIDAR, Street, drive
from gtm_ros.conversions import to_grid, to_header

POSE, STATUS = "geometry_msgs/msg/PoseWithCovarianceStamped", "gtm_ros/msg/Status"


def test_waits_for_a_map_and_a_subscriber_then_publishes_the_current_pose(ros):
    node = ros.start("locate")
    statuses = ros.listen("locate/status", STATUS)
    mount, *scans = (to_rclpy(entry[2]) for entry in laser_entries())
    ros.send("/tf_static", mount, LATCHED)
    ros.feed("scan", scans[:2], statuses)
    assert (statuses[-1].state, statuses[-1].degraded) == (State.INITIALISING, True)

    (occupancy, origin), grid = Room().occupancy_grid(), ros_type("nav_msgs/msg/OccupancyGrid")()
    grid.header.frame_id, grid.data, grid.info.resolution = "plan", occupancy.ravel().tolist(), 0.05
    grid.info.height, grid.info.width = occupancy.shape
    grid.info.origin.position.x, grid.info.origin.position.y = origin.tolist()
    ros.send("map", grid, LATCHED)
    ros.wait(lambda: "nothing subscribes" in node.output)
    ros.feed("scan", scans[2:9], statuses)
    initial_poses = ros.listen("initialpose", POSE, LATCHED)
    ros.wait(lambda: initial_poses)
    assert (initial_poses[0].header.frame_id, initial_poses[0].header.stamp) == (
        "plan",
        scans[8].header.stamp,
    )
    assert_close(pose_of(initial_poses[0]), TRUTH[8], 0.06, 1)

    ros.feed("scan", scans[9:11], statuses)
    assert statuses[-1].state == State.TRACKING
    ros.wait(lambda: initial_poses[-1].header.stamp == scans[10].header.stamp)  # nobody took it
    assert_close(pose_of(initial_poses[-1]), TRUTH[10], 0.06, 1)
    assert not ros.count_publishers("/tf")

    ros.connect("amcl_pose", initial_poses[0], LATCHED)
    ros.send("amcl_pose", initial_poses[0])
    ros.wait(lambda: "has taken the pose" in node.output)
    ros.feed("scan", scans[11:12], statuses)
    assert (statuses[-1].state, statuses[-1].frame_ms) == (State.TRACKING, 0)

    grid.info.origin.position.x += 5
    ros.send("map", grid)
    ros.wait(lambda: "the map has changed" in node.output)
    assert "searching" in ros.call("locate/locate").message
    initial_poses.clear()
    ros.feed("scan", scans[:1], statuses)  # the robot was kidnapped back to its start
    ros.wait(lambda: initial_poses)
    assert_close(pose_of(initial_poses[0]), planar_transform(5, 0, 0) @ TRUTH[0], 0.06, 1)


def test_a_map_that_is_replaced_before_the_pose_is_taken(ros):
    node = ros.start("locate")
    statuses = ros.listen("locate/status", STATUS)
    mount, *scans = (to_rclpy(entry[2]) for entry in laser_entries())
    ros.send("/tf_static", mount, LATCHED)
    ros.feed("scan", scans[:2], statuses)
    percent, corner = Room().occupancy_grid()
    for world in np.eye(4), planar_transform(3, 1, 0.5):
        origin = world @ planar_transform(*corner, 0)
        ros.send("map", to_grid(to_header(0, "map"), percent, 0.05, origin))  # volatile
        ros.wait(lambda: "nothing subscribes" in node.output)
    ros.wait(lambda: "origin has a yaw" in node.output)
    initial_poses = ros.listen("initialpose", POSE, LATCHED)
    ros.wait(lambda: initial_poses)
    assert_close(pose_of(initial_poses[0]), world @ TRUTH[1], 0.06, 1)


def test_reports_the_ambiguity_of_two_identical_rooms(ros, tmp_path):
    entries, poses = twin_rooms(tmp_path)
    ros.start("locate", map_file=tmp_path / "map.yaml")
    statuses, initial_poses = ros.listen("locate/status", STATUS), ros.listen("initialpose", POSE)
    reports = ros.listen("/diagnostics", "diagnostic_msgs/msg/DiagnosticArray")
    mount, *scans = (to_rclpy(entry[2]) for entry in entries)
    ros.send("/tf_static", mount, LATCHED)
    for scan in scans[:6]:
        ros.feed("scan", [scan], statuses)
        ros.idle(0.2)
    ros.wait(lambda: reports and "another place" in reports[-1].status[0].message)
    assert not initial_poses
    for scan in scans[6:]:
        ros.feed("scan", [scan], statuses)
    ros.wait(lambda: initial_poses)
    assert_close(
        pose_of(initial_poses[0]),
        poses[messages.stamp_of(initial_poses[0]) // (2 * 10**8)],
        0.08,
        1,
    )


def test_finds_a_lidar_in_a_cloud(ros, tmp_path):
    street, poses = Street(), drive(50) @ T_BASE_LIDAR
    write_points(tmp_path / "map.pcd", apply(poses[36], street.scan(poses[36])[0]))
    ros.start("locate", map_file=tmp_path / "map.pcd", mount="0 0 0 0 0 0")
    statuses, initial_poses = ros.listen("locate/status", STATUS), ros.listen("initialpose", POSE)
    cloud = cloud_message(messages.header(10**9, "lidar"), as_records(street.scan(poses[44])[0]))
    ros.feed("points", [to_rclpy(cloud)], statuses)
    ros.wait(lambda: initial_poses)
    assert_close(pose_of(initial_poses[0]), poses[44], 0.05, 0.2)
