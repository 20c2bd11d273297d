from helpers import assert_close
from lasers import TRUTH, laser_entries, twin_rooms
from ros_harness import LATCHED, native, pose_of, ros_type

from gtm_core.geometry import apply
from gtm_core.io import messages
from gtm_core.io.formats.clouds import write_points
from gtm_core.io.formats.points import as_records
from gtm_core.io.sensors.clouds import cloud_message
from gtm_core.pipelines.pipeline import State
from gtm_core.scene.room import Room
from gtm_core.scene.street import T_BASE_LIDAR, Street, drive

POSE, STATUS = "geometry_msgs/msg/PoseWithCovarianceStamped", "gtm_ros/msg/Status"


def test_waits_for_a_map_and_a_listener_then_gives_the_present_pose(ros):
    node = ros.start("locate")
    statuses = ros.listen("locate/status", STATUS)
    mount, *scans = (native(entry[2]) for entry in laser_entries())
    ros.send("/tf_static", mount, LATCHED)
    ros.feed("scan", scans[:2], statuses)
    assert (statuses[-1].state, statuses[-1].degraded) == (State.INITIALISING, True)

    (percent, corner), grid = Room().floor_plan(), ros_type("nav_msgs/msg/OccupancyGrid")()
    grid.header.frame_id, grid.data, grid.info.resolution = "plan", percent.ravel().tolist(), 0.05
    grid.info.height, grid.info.width = percent.shape
    grid.info.origin.position.x, grid.info.origin.position.y = corner.tolist()
    ros.send("map", grid, LATCHED)
    ros.wait(lambda: "nothing subscribes" in node.output)
    ros.feed("scan", scans[2:9], statuses)
    places = ros.listen("initialpose", POSE, LATCHED)
    ros.wait(lambda: places)
    assert (places[0].header.frame_id, places[0].header.stamp) == ("plan", scans[8].header.stamp)
    assert_close(pose_of(places[0]), TRUTH[8], 0.06, 1)

    ros.feed("scan", scans[9:11], statuses)
    assert (len(places), statuses[-1].state) == (1, State.TRACKING)
    assert ros.call("locate/locate").success
    ros.feed("scan", scans[:1], statuses)  # the robot was carried back
    ros.wait(lambda: len(places) == 2)
    assert_close(pose_of(places[1]), TRUTH[0], 0.06, 1)
    assert not ros.count_publishers("/tf")


def test_says_why_it_waits_in_a_twin_room(ros, tmp_path):
    entries, poses = twin_rooms(tmp_path)
    ros.start("locate", map_file=tmp_path / "map.yaml")
    statuses, places = ros.listen("locate/status", STATUS), ros.listen("initialpose", POSE)
    reports = ros.listen("/diagnostics", "diagnostic_msgs/msg/DiagnosticArray")
    mount, *scans = (native(entry[2]) for entry in entries)
    ros.send("/tf_static", mount, LATCHED)
    for scan in scans[:6]:
        ros.feed("scan", [scan], statuses)
        ros.idle(0.2)
    ros.wait(lambda: reports and "another place" in reports[-1].status[0].message)
    assert not places
    for scan in scans[6:]:
        ros.feed("scan", [scan], statuses)
    ros.wait(lambda: places)
    assert_close(pose_of(places[0]), poses[messages.stamp_of(places[0]) // (2 * 10**8)], 0.08, 1)


def test_finds_a_lidar_in_a_cloud(ros, tmp_path):
    street, poses = Street(), drive(50) @ T_BASE_LIDAR
    write_points(tmp_path / "map.pcd", apply(poses[36], street.scan(poses[36])[0]))
    ros.start("locate", map_file=tmp_path / "map.pcd", mount="0 0 0 0 0 0")
    statuses, places = ros.listen("locate/status", STATUS), ros.listen("initialpose", POSE)
    cloud = cloud_message(messages.header(10**9, "lidar"), as_records(street.scan(poses[44])[0]))
    ros.feed("points", [native(cloud)], statuses)
    ros.wait(lambda: places)
    assert_close(pose_of(places[0]), poses[44], 0.05, 0.2)
