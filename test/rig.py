"""Runs the planar_odom node, with the test in the place of the camera driver."""

from ros_harness import LATCHED, recorded

from gtm_core.geometry import inverse
from gtm_core.scene.street import T_BASE_CAMERA

DIAGNOSTICS = "diagnostic_msgs/msg/DiagnosticArray"
ODOM = "nav_msgs/msg/Odometry"
STATUS = "gtm_ros/msg/Status"
TF = "tf2_msgs/msg/TFMessage"


def values_of(report):
    """The keys and values of a message on /diagnostics."""
    return {each.key: each.value for each in report.status[0].values}


def in_base(pose):
    """A motion of the camera as the motion of the base."""
    return T_BASE_CAMERA @ pose @ inverse(T_BASE_CAMERA)


class OdometryHarness:
    def __init__(self, ros, drive, *arguments, tf=True, info=True, **parameters):
        self.ros, self.node = ros, ros.start("planar_odom", *arguments, **parameters)
        self.images = recorded(drive, "/image")
        self.odom = ros.listen("odom", ODOM)
        self.statuses = ros.listen("planar_odom/status", STATUS)
        if tf:
            ros.send("/tf_static", recorded(drive, "/tf_static")[0], LATCHED)
        if info:
            ros.send("camera_info", recorded(drive, "/camera_info")[0])  # published only once
        ros.idle(0.2)

    def feed(self, images, **options):
        self.ros.feed(options.pop("topic", "image"), images, self.statuses, **options)
