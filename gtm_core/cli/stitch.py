"""`gtm stitch`."""

import argparse
import functools
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from gtm_core.cli.options import chosen_topics, parameter_values
from gtm_core.errors import InputError, NoResultError, check_size
from gtm_core.geometry import Array
from gtm_core.io.files import (
    BAG_SUFFIXES,
    IMAGE_SUFFIXES,
    VIDEO_SUFFIXES,
    files_in,
    protect_inputs,
    reading,
)
from gtm_core.io.formats.images import read_image
from gtm_core.io.sensors.images import ImageDecoder
from gtm_core.log import logger, progress
from gtm_core.pipelines.panorama.photo import COARSE, FINE, Photo, as_colour, describe_photo
from gtm_core.settings import LensParameters, StitchParameters

if TYPE_CHECKING:
    from gtm_core.pipelines.panorama.adjustment import Layout

_MOST_PHOTOS = 500
_KEPT_PIXELS = 100e6
_ADVICE = "take them from one spot, with a third or more of each shared with the next"


def stitch(arguments: argparse.Namespace) -> None:
    values = parameter_values(arguments, "panorama")
    parameters, paths, out = StitchParameters.pick(values), arguments.images, arguments.out
    outputs = [out / "panorama.png", out / "cameras.json"]
    skipped: dict[str, str] = {}
    if len(paths) == 1 and _is_stream(paths[0]):
        protect_inputs(outputs, paths)
        layout = _from_stream(
            paths[0], parameters, LensParameters.pick(values), chosen_topics(arguments)
        )
    else:
        files = _photo_files(paths)
        protect_inputs([out, *outputs], [*paths, *files])
        layout = _from_photos(files, parameters, skipped)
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
    check_size("photos", len(files), _MOST_PHOTOS)
    return list(dict.fromkeys(files))


def _from_photos(
    files: list[Path], parameters: StitchParameters, skipped: dict[str, str]
) -> "Layout":
    found, photos = None, []
    for pixels in COARSE, FINE:  # the second round is for photos that the first could not place
        with ThreadPoolExecutor(2) as pool:
            jobs = pool.map(functools.partial(_photo, pixels=pixels, count=len(files)), files)
            from gtm_core.pipelines.panorama import placing  # numba loads while the photos do

            placing.warm_up(parameters)
            results = dict(
                zip(
                    files,
                    progress(jobs, len(files), "photo"),
                    strict=True,
                )
            )
        photos = [result for result in results.values() if isinstance(result, Photo)]
        again = placing.place_photos(photos, parameters)
        if again and (not found or len(again[0].rotations) > len(found[0].rotations)):
            found = again
        if len(photos) < 2 or (found and len(found[0].rotations) == len(photos)):
            break
    placed = {photo.name: photo for photo in found[0].rotations} if found else {}
    for file, result in results.items():
        if str(file) not in placed:
            skipped[str(file)] = (
                result if isinstance(result, str) else "it overlaps none of the panorama's photos"
            )
            logger.warning("skipped %s: %s", file, skipped[str(file)])
    if not photos:
        raise InputError("none of the photos could be read; give PNG or JPEG files")
    if not found:
        raise NoResultError(f"fewer than two of the photos overlap; {_ADVICE}")
    placing.warn_of_parallax(*found)
    in_order = [placed[str(file)] for file in files if str(file) in placed]
    return replace(found[0], rotations={photo: found[0].rotations[photo] for photo in in_order})


def _photo(file: Path, pixels: float, count: int) -> Photo | str:
    """The photo, or why it cannot be used."""

    def load() -> Array:
        return as_colour(ImageDecoder().to_8_bits(read_image(file)))

    try:
        image = load()
        kept = image.shape[0] * image.shape[1] * count < _KEPT_PIXELS
        return describe_photo(str(file), image, None if kept else load, pixels=pixels)
    except InputError as error:
        return str(error).removeprefix(f"{file}: ")


def _from_stream(
    path: Path, parameters: StitchParameters, lens: LensParameters, chosen: dict[str, str]
) -> "Layout":
    from gtm_core.io.recordings.colour_frames import source_frames, video_frames
    from gtm_core.pipelines.panorama.placing import warn_of_parallax
    from gtm_core.pipelines.panorama.tracker import PanoramaTracker
    from gtm_core.pipelines.pipeline import State

    frames, count = (
        video_frames(path)
        if path.suffix.lower() in VIDEO_SUFFIXES
        else source_frames(path, lens, chosen)
    )
    tracker, seen, lost = PanoramaTracker(parameters), 0, 0
    for frame in progress(frames, count or None, "frame"):
        with reading(path):
            seen, lost = seen + 1, lost + (tracker.process(frame).report.state == State.LOST)
    if not seen:
        raise InputError(f"{path}: no image could be read; check that the recording is whole")
    if lost:
        logger.warning("skipped %d of %d frames: they overlap none of the panorama", lost, seen)
    if not tracker.mosaic or not tracker.mosaic.links:
        raise NoResultError(
            f"{path}: fewer than two distinct views overlap; turn the camera farther, and slowly"
        )
    warn_of_parallax(tracker.mosaic.layout, tracker.mosaic.links)
    return tracker.mosaic.layout
