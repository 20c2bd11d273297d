"""How a node finds its inputs, and what it says when it cannot."""

import pytest
from rig import STATUS, Rig
from ros_harness import BEST_EFFORT, recorded, ros_type

from gtm_core.io import messages
from gtm_core.pipelines.pipeline import State


def test_camera_info_is_found_beside_the_image(ros, drive):
    ros.start("planar_odom", "--ros-args", "-r", "image:=/front/image_raw", "--")
    statuses = ros.listen("planar_odom/status", STATUS)
    ros.send("/front/camera_info", recorded(drive, "/camera_info")[0])
    ros.feed("/front/image_raw", recorded(drive, "/image")[:2], statuses)
    assert statuses[-1].state == State.TRACKING


def test_a_topic_of_the_wrong_type_is_named_as_such(ros):
    node = ros.start("planar_odom")
    ros.create_publisher(ros_type("std_msgs/msg/String"), "/image", 1)
    ros.wait(lambda: "/image has the wrong type std_msgs/msg/String, not Image" in node.output)


def test_a_best_effort_driver_is_not_warned(ros, drive):
    complaints = []
    events = pytest.importorskip("rclpy.event_handler").PublisherEventCallbacks(
        incompatible_qos=complaints.append
    )
    driver = ros.create_publisher(
        ros_type(messages.IMAGE), "image", BEST_EFFORT, event_callbacks=events
    )
    ros.start("planar_odom")
    ros.wait(driver.get_subscription_count)
    ros.idle(0.5)
    assert not complaints


def test_tracking_goes_on_when_the_right_camera_dies(ros, drive):
    rig = Rig(ros, drive)
    ros.send("right/camera_info", recorded(drive, "/right/camera_info")[0])
    rights = recorded(drive, "/right/image")
    for index, image in enumerate(rig.images):
        if index < 4 or index > 19:
            ros.send("right/image", rights[index])
        ros.send("image", image)
        if index not in range(4, 9):  # those wait for a partner, until the right camera is given up
            ros.wait(lambda i=image: rig.odom and rig.odom[-1].header.stamp == i.header.stamp)
    assert {each.state for each in rig.statuses[1:]} == {State.TRACKING}
    assert len(rig.odom) > 18
    assert abs(rig.odom[-1].pose.pose.position.x - 20.7) < 0.3
    assert rig.node.output.count("the right camera is silent") == 1
