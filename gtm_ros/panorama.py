"""The live panorama node."""

import itertools
import threading
from pathlib import Path

import numpy as np
from sensor_msgs.msg import CameraInfo, Image
from std_msgs.msg import Header

from gtm_core.errors import InputError
from gtm_core.io.results.panorama_folder import PANORAMA, save_panorama
from gtm_core.io.sensors.colour_input import ColourInput
from gtm_core.io.sensors.inputs import Capture
from gtm_core.pipelines.panorama.adjustment import Layout, levelled
from gtm_core.pipelines.panorama.compositing import composite, inverse_distortion
from gtm_core.pipelines.panorama.tracker import PanoramaTracker
from gtm_core.pipelines.pipeline import Estimate, State
from gtm_core.runtime.log import warn_throttled
from gtm_core.settings.groups import LensParameters, PanoramaNodeParameters, StitchParameters
from gtm_ros.conversions import to_header, to_image
from gtm_ros.mailbox import Mailbox
from gtm_ros.node import PipelineNode, latched
from gtm_ros.srv import SavePanorama


class PanoramaNode(PipelineNode):
    pipeline: PanoramaTracker

    def __init__(self) -> None:
        super().__init__("panorama")
        self._stitching = StitchParameters.pick(self.values)
        self._outputs = PanoramaNodeParameters.pick(self.values)
        sensor = ColourInput(LensParameters.pick(self.values), self.resolve_topic_name("image"))
        self.adopt(sensor, PanoramaTracker(self._stitching))
        self._picture = self.create_publisher(Image, "~/panorama", latched())
        self._info = self.create_publisher(CameraInfo, "~/camera_info", 10)
        self._shown: Layout | None = None
        self._previews, self._saving = Mailbox(self._preview), threading.Lock()
        self.trigger("reset", self.pipeline.clear_soon)
        self.slow_service(SavePanorama, "~/save", self._save)

    def stop(self) -> bool:
        return self._saving.acquire(timeout=30) and super().stop() and self._previews.close(2.0)

    def publish(self, capture: Capture, estimate: Estimate) -> None:
        mosaic = self.pipeline.mosaic
        if mosaic is None or estimate.report.state not in (State.INITIALISING, State.TRACKING):
            return
        fixed = self._outputs.panorama_frame
        self.tf.send(capture.stamp, fixed, capture.sensor_frame or "camera", estimate.pose)
        if mosaic.layout.focal_observable:
            self._info.publish(
                _camera_info(to_header(capture.stamp, capture.sensor_frame), mosaic.layout)
            )
        if mosaic.layout is not self._shown:
            self._shown = mosaic.layout
            self._previews.put((to_header(capture.stamp, fixed), mosaic.layout))

    def _preview(self, job: tuple[Header, Layout]) -> None:
        pixels = 1e6 * self.values["preview_megapixels"]
        try:
            picture = composite(levelled(job[1]), self._stitching.projection, pixels, deep=False)
        except InputError as error:
            warn_throttled("no new panorama: %s", error)
        else:
            self._picture.publish(to_image(job[0], picture))

    def _save(self, request: SavePanorama.Request, response: SavePanorama.Response) -> None:
        mosaic, folder = self.pipeline.mosaic, Path(request.folder).expanduser()
        if not request.folder:
            folders = (Path(f"panorama_{number}") for number in itertools.count(1))
            folder = next(each for each in folders if not each.exists())
        try:
            if mosaic is None or not (mosaic.links or mosaic.spares) or self.pipeline.clearing:
                raise InputError("fewer than two keyframes so far; turn the camera")
            with self._saving:
                layout = mosaic.completed().layout
                width, height = save_panorama(folder, layout, {}, self._stitching)
        except InputError as error:
            response.message = str(error)
        else:
            response.success, response.path = True, str((folder / PANORAMA).resolve())
            response.message = f"{len(layout.rotations)} views, {width} x {height} pixels"


def _camera_info(header: Header, layout: Layout) -> CameraInfo:
    photo = next(reversed(layout.rotations))
    matrix = photo.matrix(layout.focal, photo.size[::-1])
    return CameraInfo(
        header=header,
        width=photo.size[0],
        height=photo.size[1],
        distortion_model="plumb_bob",
        d=inverse_distortion(layout).tolist(),
        k=matrix.ravel(),
        r=np.eye(3).ravel(),
        p=(matrix @ np.eye(3, 4)).ravel(),
    )
