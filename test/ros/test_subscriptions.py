"""How a node finds its inputs, and what it logs when it cannot."""

import pytest
from rig import DIAGNOSTICS, ODOM, STATUS, OdometryHarness, values_of
from ros_harness import BEST_EFFORT, recorded, remap, ros_type

from gtm_core.io import messages
from gtm_core.pipelines.pipeline import State
from gtm_ros.conversions import to_time

try:
    from rclpy import event_handler
except ImportError:  # Humble
    from rclpy import qos_event as event_handler

RULES = "image:=/front/image_raw", "wheel_odom:=/odom", "odom:=gtm/odom"


@pytest.fixture(scope="class")
def shared_node(shared_ros):
    return shared_ros.start("planar_odom", *remap(*RULES))


class TestWithARemappedImage:
    def test_camera_info_is_found_beside_the_image(self, shared_ros, shared_node, drive):
        ros, statuses = shared_ros, shared_ros.listen("planar_odom/status", STATUS)
        ros.send("/front/camera_info", recorded(drive, "/camera_info")[0])
        ros.feed("/front/image_raw", recorded(drive, "/image")[:2], statuses)
        ros.close_publisher("/front/image_raw")
        assert statuses[-1].state == State.TRACKING

    def test_best_effort_wheels_on_the_name_that_our_output_gave_up(self, shared_ros, shared_node):
        ros, wheels = shared_ros, ros_type(ODOM)()
        reports = ros.listen("/diagnostics", DIAGNOSTICS)
        for wheels.header.stamp.sec in 1, 2, 3:
            ros.send("/odom", wheels, BEST_EFFORT)
        ros.wait(lambda: reports and values_of(reports[-1])["/odom"].startswith("3 messages"))

    def test_a_topic_of_the_wrong_type_is_reported(self, shared_ros, shared_node):
        ros, topic = shared_ros, "/front/image_raw"
        publisher = ros.create_publisher(ros_type("std_msgs/msg/String"), topic, 1)
        warning = f"{topic} has the wrong type std_msgs/msg/String, not Image"
        ros.wait(lambda: warning in shared_node.output)
        ros.destroy_publisher(publisher)


def test_a_best_effort_driver_gets_no_warning_and_a_reliable_one_can_follow(ros, drive):
    warnings = []
    events = event_handler.PublisherEventCallbacks(incompatible_qos=warnings.append)
    driver = ros.create_publisher(
        ros_type(messages.IMAGE), "image", BEST_EFFORT, event_callbacks=events
    )
    rig = OdometryHarness(ros, drive)
    ros.wait(driver.get_subscription_count)
    for image in rig.images[:12]:
        driver.publish(image)
        ros.idle(0.1)
    ros.wait(lambda: rig.odom)
    assert not warnings

    ros.destroy_publisher(driver)
    for image in rig.images[12:16]:
        ros.send("image", image)  # which waits until the subscription is reliable
        ros.wait(lambda i=image: rig.statuses[-1].header.stamp == i.header.stamp)
    ros.wait(lambda: rig.odom[-1].header.stamp == rig.images[15].header.stamp)


def test_tracking_goes_on_when_the_right_camera_dies(ros, drive):
    rig = OdometryHarness(ros, drive)
    ros.send("right/camera_info", recorded(drive, "/right/camera_info")[0])
    right_images = recorded(drive, "/right/image")
    for index, image in enumerate(rig.images):
        if index < 4 or index > 19:
            ros.send("right/image", right_images[index])
        ros.send("image", image)
        if index not in range(4, 9):  # these wait for a right image, until it times out
            ros.wait(lambda i=image: rig.odom and rig.odom[-1].header.stamp == i.header.stamp)
    assert {each.state for each in rig.statuses[1:]} == {State.TRACKING}
    assert len(rig.odom) > 18
    assert abs(rig.odom[-1].pose.pose.position.x - 20.7) < 0.3
    assert rig.node.output.count("the right camera is silent") == 1


@pytest.mark.parametrize(
    ("roles", "parameters"),
    [(("depth", "imu"), {"wheel_frame": "wheels"}), (("right/image", "wheel_odom"), {})],
)
def test_inputs_that_were_asked_for_and_never_come_are_reported(ros, drive, roles, parameters):
    rig = OdometryHarness(ros, drive, *remap(*(f"{role}:={role}" for role in roles)), **parameters)
    reports = ros.listen("/diagnostics", DIAGNOSTICS)
    for image in rig.images[:20]:  # the last ones still wait for their depth or right image
        image.header.stamp = to_time(4 * messages.stamp_of(image))
        ros.send("image", image)
        ros.idle(0.05)
    wanted = {f"{name}_fault" for name in (*roles, *parameters)}
    ros.wait(lambda: reports and wanted <= values_of(reports[-1]).keys())
    assert reports[-1].status[0].level == b"\x01"
