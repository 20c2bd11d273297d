"""A panorama from photos."""

import functools
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from numpy.typing import ArrayLike

from gtm_core.api.arguments import as_image, checked_parameters
from gtm_core.errors import InputError
from gtm_core.geometry import Array
from gtm_core.io.results.panorama_folder import camera_records
from gtm_core.pipelines.frames import ColourFrame
from gtm_core.pipelines.panorama.compositing import composite
from gtm_core.pipelines.panorama.layout import wave_correct
from gtm_core.pipelines.panorama.stitcher import estimate_layout
from gtm_core.settings.groups import StitchParameters


@dataclass(frozen=True)
class Panorama:
    panorama: Array
    cameras: list[dict[str, Any]]  # as in cameras.json, with each image named by its index
    skipped: list[int]


def stitch(images: Iterable[ArrayLike], **parameters: Any) -> Panorama:
    """Takes photos in any order. Raises `NoResultError` if no two of them overlap."""
    allowed = StitchParameters.definitions().keys() - {"max_keyframes"}
    options = StitchParameters.pick(checked_parameters(parameters, "panorama", allowed))
    photos = [as_image(f"image {index}", image) for index, image in enumerate(images)]
    if len(photos) < 2:
        raise InputError("a panorama needs at least two images")
    loaders = {
        str(index): functools.partial(ColourFrame, stamp=index, name=str(index), image=each)
        for index, each in enumerate(photos)
    }
    layout, skipped = estimate_layout(dict(loaders), options)
    layout = wave_correct(layout)
    cameras = [each | {"image": int(each["image"])} for each in camera_records(layout)]
    picture = composite(layout, options.projection, 1e6 * options.max_megapixels)
    return Panorama(picture, cameras, list(map(int, skipped)))
