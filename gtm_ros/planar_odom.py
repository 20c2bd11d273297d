"""The visual odometry node: `CameraInput` makes frames, and `VisualOdometry` processes them."""

from sensor_msgs.msg import Image

from gtm_core.io.results.drawing import draw_tracks
from gtm_core.io.sensors.camera_input import CameraInput
from gtm_core.io.sensors.inputs import Capture
from gtm_core.pipelines.pipeline import Estimate
from gtm_core.pipelines.visual.odometry import VisualOdometry
from gtm_core.settings.groups import CameraParameters, VisualParameters
from gtm_ros.conversions import to_header, to_image
from gtm_ros.odometry_node import OdometryNode


class PlanarOdomNode(OdometryNode):
    sensor: CameraInput
    pipeline: VisualOdometry

    def __init__(self) -> None:
        super().__init__("planar_odom")
        cameras = CameraParameters.pick(self.settings)
        if cameras.mode == "mono" or "depth" in self.roles:
            self.roles = tuple(role for role in self.roles if not role.startswith("right/"))
        sensor = CameraInput(cameras, self.resolve_topic_name("image"), "depth" in self.roles)
        self.configure(sensor, VisualOdometry(VisualParameters.pick(self.settings)))
        self._debug_publisher = self.create_publisher(Image, "~/debug_image", 1)

    def refresh_inputs(self) -> None:
        super().refresh_inputs()
        right = self.inputs.subscriptions.get("right/image")
        if right and right.publisher_count:
            self.sensor.expect_right_camera()

    def publish(self, capture: Capture, estimate: Estimate) -> None:
        super().publish(capture, estimate)
        tracks = self.pipeline.tracks
        if estimate.seconds and tracks and self._debug_publisher.get_subscription_count():
            image = draw_tracks(tracks.image, tracks.start, tracks.end, tracks.inliers)
            self._debug_publisher.publish(
                to_image(to_header(capture.stamp, capture.sensor_frame), image)
            )
