"""Reads a recording's images as frames for the panorama stitcher."""

from collections.abc import Iterator
from pathlib import Path

from gtm_core.errors import InputError
from gtm_core.io.recordings import replay
from gtm_core.io.recordings.opening import open_source
from gtm_core.io.recordings.topics import Roles, camera_roles
from gtm_core.io.recordings.video import frame_count, video_images
from gtm_core.io.sensors.colour_input import ColourInput
from gtm_core.io.sensors.undistortion import Undistorter
from gtm_core.pipelines.frames import ColourFrame
from gtm_core.runtime.log import warn_throttled
from gtm_core.settings.groups import LensParameters


def source_frames(
    path: Path, parameters: LensParameters, chosen: Roles
) -> tuple[Iterator[ColourFrame], int]:
    """The readable frames of a bag or KITTI folder, and the total number of its images."""
    source = open_source(path)
    roles = camera_roles(source, chosen, "mono")
    sensor = ColourInput(parameters, roles["image"])
    replay.prime(source, roles, sensor)

    def frames() -> Iterator[ColourFrame]:
        for capture in replay.captures(source, roles, sensor):
            try:
                yield sensor.frame(capture)
            except InputError as error:
                warn_throttled("skipped a frame of %s: %s", roles["image"], error)

    return frames(), source.topics[roles["image"]].count


def video_frames(path: Path, lens: Undistorter) -> tuple[Iterator[ColourFrame], int]:
    frames = (
        lens.frame(index, f"{path.name}#{index}", image)
        for index, (_, image) in enumerate(video_images(path))
    )
    return frames, frame_count(path)
