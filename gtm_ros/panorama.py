"""The live panorama node."""

import itertools
import threading
from pathlib import Path

import numpy as np
from sensor_msgs.msg import CameraInfo, Image
from std_msgs.msg import Header

from gtm_core.errors import InputError
from gtm_core.io.results.panorama_folder import PANORAMA_FILE, save_panorama
from gtm_core.io.sensors.colour_input import ColourInput
from gtm_core.io.sensors.inputs import Capture
from gtm_core.pipelines.panorama.compositing import composite, distortion_coefficients
from gtm_core.pipelines.panorama.layout import Layout, wave_correct
from gtm_core.pipelines.panorama.tracker import PanoramaTracker
from gtm_core.pipelines.pipeline import Estimate, State
from gtm_core.runtime.log import warn_throttled
from gtm_core.settings.groups import LensParameters, PanoramaNodeParameters, StitchParameters
from gtm_ros.conversions import to_header, to_image
from gtm_ros.middleware import latched
from gtm_ros.node import PipelineNode
from gtm_ros.srv import SavePanorama
from gtm_ros.worker import Worker

_SAVE_TIMEOUT_S = 30.0  # for a save that is under way at shutdown
_PREVIEW_TIMEOUT_S = 2.0


class PanoramaNode(PipelineNode):
    pipeline: PanoramaTracker

    def __init__(self) -> None:
        super().__init__("panorama")
        self._stitch_parameters = StitchParameters.pick(self.settings)
        self._node_parameters = PanoramaNodeParameters.pick(self.settings)
        sensor = ColourInput(LensParameters.pick(self.settings), self.resolve_topic_name("image"))
        self.configure(sensor, PanoramaTracker(self._stitch_parameters))
        self._preview_publisher = self.create_publisher(Image, "~/panorama", latched())
        self._info_publisher = self.create_publisher(CameraInfo, "~/camera_info", 10)
        self._previewed_layout: Layout | None = None
        self._preview_worker = Worker(self._publish_preview)
        self._save_lock = threading.Lock()
        self.create_trigger_service("~/reset", self.pipeline.request_reset)
        self.create_background_service(SavePanorama, "~/save", self._save)

    def stop(self) -> bool:
        return (
            self._save_lock.acquire(timeout=_SAVE_TIMEOUT_S)
            and super().stop()
            and self._preview_worker.stop(_PREVIEW_TIMEOUT_S)
        )

    def publish(self, capture: Capture, estimate: Estimate) -> None:
        mosaic = self.pipeline.mosaic
        if mosaic is None or estimate.report.state not in (State.INITIALISING, State.TRACKING):
            return
        fixed_frame = self._node_parameters.panorama_frame
        self.tf.send(capture.stamp, fixed_frame, capture.sensor_frame or "camera", estimate.pose)
        if mosaic.layout.focal_observable:
            self._info_publisher.publish(
                _camera_info(to_header(capture.stamp, capture.sensor_frame), mosaic.layout)
            )
        if mosaic.layout is not self._previewed_layout:
            self._previewed_layout = mosaic.layout
            self._preview_worker.submit((to_header(capture.stamp, fixed_frame), mosaic.layout))

    def _publish_preview(self, job: tuple[Header, Layout]) -> None:
        header, layout = job
        pixels = 1e6 * self.settings["preview_megapixels"]
        try:
            image = composite(
                wave_correct(layout),
                self._stitch_parameters.projection,
                pixels,
                allow_16_bits=False,
            )
        except InputError as error:
            warn_throttled("no new panorama: %s", error)
        else:
            self._preview_publisher.publish(to_image(header, image))

    def _save(self, request: SavePanorama.Request, response: SavePanorama.Response) -> None:
        mosaic, folder = self.pipeline.mosaic, Path(request.folder).expanduser()
        if not request.folder:
            folders = (Path(f"panorama_{number}") for number in itertools.count(1))
            folder = next(each for each in folders if not each.exists())
        try:
            if (
                mosaic is None
                or not (mosaic.matches or mosaic.candidates)
                or self.pipeline.reset_requested
            ):
                raise InputError("fewer than two keyframes so far; turn the camera")
            with self._save_lock:
                layout = mosaic.promote_candidates().layout
                width, height = save_panorama(folder, layout, {}, self._stitch_parameters)
        except InputError as error:
            response.message = str(error)
        else:
            response.success, response.path = True, str((folder / PANORAMA_FILE).resolve())
            response.message = f"{len(layout.rotations)} views, {width} x {height} pixels"


def _camera_info(header: Header, layout: Layout) -> CameraInfo:
    photo = next(reversed(layout.rotations))
    camera_matrix = photo.camera_matrix(layout.focal, photo.size[::-1])
    return CameraInfo(
        header=header,
        width=photo.size[0],
        height=photo.size[1],
        distortion_model="plumb_bob",
        d=distortion_coefficients(layout).tolist(),
        k=camera_matrix.ravel(),
        r=np.eye(3).ravel(),
        p=(camera_matrix @ np.eye(3, 4)).ravel(),
    )
