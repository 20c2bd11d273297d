"""`gtm stitch`: a panorama from photos, a video or a bag."""

import argparse
import functools
from pathlib import Path
from typing import TYPE_CHECKING

from gtm_core.cli.options import chosen_topics, parameter_values
from gtm_core.errors import InputError, NoResultError
from gtm_core.io.files import (
    BAG_SUFFIXES,
    IMAGE_SUFFIXES,
    VIDEO_SUFFIXES,
    files_in,
    protect_inputs,
    reading,
)
from gtm_core.io.formats.images import read_image
from gtm_core.io.sensors.undistortion import Undistorter
from gtm_core.pipelines.frames import ColourFrame
from gtm_core.pipelines.panorama.stitcher import Loader, estimate_layout
from gtm_core.runtime.log import logger, progress
from gtm_core.settings.groups import LensParameters, StitchParameters
from gtm_core.settings.nodes import topic_option

if TYPE_CHECKING:
    from gtm_core.pipelines.panorama.layout import Layout


def stitch(arguments: argparse.Namespace) -> None:
    values = parameter_values(arguments, "panorama")
    parameters, paths, out = StitchParameters.pick(values), arguments.images, arguments.out
    outputs = [out / "panorama.png", out / "cameras.json"]
    lens, topics = LensParameters.pick(values), chosen_topics(arguments)
    skipped: dict[str, str] = {}
    is_stream = len(paths) == 1 and _is_stream(paths[0])
    if topics and (not is_stream or paths[0].suffix.lower() in VIDEO_SUFFIXES):
        raise InputError(f"only a bag has topics; leave out {topic_option(next(iter(topics)))}")
    if is_stream:
        protect_inputs(outputs, paths)
        layout = _track_stream(paths[0], parameters, lens, topics)
    else:
        if arguments.max_keyframes:
            logger.warning("--max-keyframes is for streams; every one of these photos is used")
        files, load = _photo_files(paths), functools.partial(_load, Undistorter(lens))
        protect_inputs([out, *outputs], [*paths, *files])
        loaders: dict[str, Loader] = {str(file): functools.partial(load, file) for file in files}
        layout, skipped = estimate_layout(loaders, parameters)
    from gtm_core.io.results.panorama_folder import save_panorama

    if not layout.focal_observable:
        logger.warning("the views differ too little to show the focal length; it is only a guess")
    width, height = save_panorama(out, layout, skipped, parameters)
    print(
        f"{len(layout.rotations)} views, {len(skipped)} skipped, "
        f"{width} x {height} pixels: {outputs[0]}"
    )


def _is_stream(path: Path) -> bool:
    if path.is_dir():
        return not files_in(path, IMAGE_SUFFIXES)
    return path.suffix.lower() in BAG_SUFFIXES | VIDEO_SUFFIXES


def _photo_files(paths: list[Path]) -> list[Path]:
    for path in paths:
        with reading(path):
            path.stat()
    files = [
        file
        for path in paths
        for file in (files_in(path, IMAGE_SUFFIXES) if path.is_dir() else [path])
    ]
    return list(dict.fromkeys(files))


def _load(lens: Undistorter, file: Path) -> ColourFrame:
    return lens.frame(0, str(file), read_image(file))


def _track_stream(
    path: Path, parameters: StitchParameters, lens: LensParameters, topics: dict[str, str]
) -> "Layout":
    from gtm_core.io.recordings.colour_frames import source_frames, video_frames
    from gtm_core.pipelines.panorama.registration import warn_of_parallax
    from gtm_core.pipelines.panorama.tracker import PanoramaTracker
    from gtm_core.pipelines.pipeline import State

    frames, count = (
        video_frames(path, Undistorter(lens))
        if path.suffix.lower() in VIDEO_SUFFIXES
        else source_frames(path, lens, topics)
    )
    tracker, processed, lost = PanoramaTracker(parameters), 0, 0
    for frame in progress(frames, count or None, "frame"):
        with reading(path):
            lost += tracker.process(frame).report.state == State.LOST
        processed += 1
    if not processed:
        raise InputError(f"{path}: no image could be read; check that the recording is whole")
    if lost:
        logger.warning(
            "skipped %d of %d frames: they overlap none of the panorama", lost, processed
        )
    if not tracker.mosaic or not (mosaic := tracker.mosaic.promote_candidates()).matches:
        raise NoResultError(
            f"{path}: fewer than two distinct views overlap; turn the camera farther, and slowly"
        )
    warn_of_parallax(mosaic.layout, mosaic.matches)
    return mosaic.layout
