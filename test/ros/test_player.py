import signal

import numpy as np
import pytest
from helpers import before_release, metres_between
from recordings import FRAMES, converted, shortened, write_ros1
from ros_harness import LATCHED, command, pose_of, ros_type

from gtm_core.io import messages

ODOM = "nav_msgs/msg/Odometry"


@pytest.fixture
def short_drive(drive, tmp_path):
    return shortened(drive, tmp_path / "short")


def test_a_kitti2bag_plays_under_its_own_names_without_its_ground_truth(ros, short_drive, tmp_path):
    bag = write_ros1(tmp_path / "kitti.bag", converted(short_drive, "kitti2bag raw"))
    player = ros.run(command("play", bag, "--start", 0.25, "--rate", 0.5))
    tf, clock = ros.listen("/tf", messages.TF), ros.listen("/clock", "rosgraph_msgs/msg/Clock")
    static = ros.listen("/tf_static", messages.TF, LATCHED)
    clouds = ros.listen("/kitti/velo/pointcloud", messages.CLOUD)
    ros.wait(lambda: player.poll() is not None)
    assert player.returncode == 0
    assert [each.header.stamp.nanosec // 10**8 for each in clouds] == [3, 4, 5]
    assert [each.clock for each in clock] == [each.header.stamp for each in clouds]
    assert len(static[-1].transforms) == 4
    assert not tf


@pytest.mark.parametrize(
    ("layout", "base", "child"),
    [
        ("kitti2bag raw", "base_link", "base_link"),
        before_release("kitti2bag odometry", "base_link", "camera_gray_left"),
        before_release("kitti_to_rosbag", "imu", "imu"),
    ],
)
def test_converted_bags_through_the_node(ros, short_drive, tmp_path, layout, base, child):
    node = ros.start("planar_odom", base_frame=base)
    odom = ros.listen("odom", ODOM)
    ros.play(write_ros1(tmp_path / "kitti.bag", converted(short_drive, layout)), "planar_odom")
    assert [each.child_frame_id for each in odom] == [child] * FRAMES
    assert np.allclose(pose_of(odom[-1])[:3, 3], (4.5, 0, 0), atol=0.05)
    assert "also has the parent" not in node.output


def test_two_namespaces_side_by_side_one_of_them_looping(ros, short_drive):
    ros.start("planar_odom", namespace="car", odom_frame="car/odom", invert_tf=True)
    ros.start(
        "planar_odom",
        namespace="toy",
        odom_frame="toy/odom",
        invert_tf=True,
        mode="mono",
        camera_height=0.165,
    )
    car, toy = ros.listen("car/odom", ODOM), ros.listen("toy/odom", ODOM)
    looping = ros.run(
        command("play", short_drive, "--for", "planar_odom", "--wait", "--loop", namespace="car")
    )
    ros.play(short_drive, "planar_odom", namespace="toy")
    ros.wait(lambda: len(car) > 2 * FRAMES and len(toy) >= FRAMES)
    assert (len(toy), toy[-1].header.frame_id) == (FRAMES, "toy/odom")
    assert pose_of(toy[-1])[0, 3] == pytest.approx(0.45, abs=0.02)
    steps = [metres_between(pose_of(a), pose_of(b)) for a, b in zip(car, car[1:], strict=False)]
    assert max(steps) < 1
    assert pose_of(car[-1])[0, 3] > 6
    looping.send_signal(signal.SIGINT)
    assert looping.wait(10) == 0


def test_another_robots_status_that_is_discovered_first_is_not_waited_for(ros, short_drive):
    status = ros_type("gtm_ros/msg/Status")
    other = ros.create_publisher(status, "/car/planar_odom/status", 10)
    ros.create_subscription(ros_type(messages.IMAGE), "/toy/image", lambda _: None, 10)
    ros.run(command("play", short_drive, "--for", "planar_odom", "--wait", namespace="toy"))
    ros.wait(lambda: ros.count_publishers("/toy/image"))
    ros.idle(0.5)
    own = ros.create_publisher(status, "/toy/planar_odom/status", 10)
    ros.wait(lambda: own.get_subscription_count() or other.get_subscription_count())
    assert not other.get_subscription_count()


def test_bad_options(ros, short_drive):
    for arguments in (
        [short_drive / "nowhere"],
        [short_drive, "--rate", 0],
        [short_drive, "--start", 99],
    ):
        assert ros.run(command("play", *arguments)).wait(60) == 2
