"""From photos in any order to their layout."""

import functools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import TYPE_CHECKING

from gtm_core.errors import InputError, NoResultError, check_size
from gtm_core.pipelines.frames import ColourFrame
from gtm_core.pipelines.panorama.photo import COARSE, FINE, Photo, describe_photo
from gtm_core.runtime.log import logger, progress
from gtm_core.settings.groups import StitchParameters

if TYPE_CHECKING:
    from gtm_core.pipelines.panorama.adjustment import Layout

_MOST_PHOTOS = 500
_KEPT_BYTES = 800e6
_ADVICE = "take them from one spot, with a third or more of each shared with the next"
Loader = Callable[[], ColourFrame]


def arrange(
    loaders: dict[str, Loader], parameters: StitchParameters
) -> tuple["Layout", dict[str, str]]:
    """Takes the photos by name. Also returns why each of the others was left out."""
    check_size("photos", len(loaders), _MOST_PHOTOS)
    found, photos = None, []
    for pixels in COARSE, FINE:  # the second round is for photos that the first could not place
        with ThreadPoolExecutor(2) as pool:
            describe = functools.partial(_photo, pixels=pixels, count=len(loaders))
            jobs = pool.map(describe, loaders, loaders.values())
            from gtm_core.pipelines.panorama import placing  # numba loads while the photos do

            placing.warm_up(parameters)
            results = dict(zip(loaders, progress(jobs, len(loaders), "photo"), strict=True))
        photos = [result for result in results.values() if isinstance(result, Photo)]
        again = placing.place_photos(photos, parameters, photos[0].focal if photos else None)
        if again and (not found or len(again[0].rotations) > len(found[0].rotations)):
            found = again
        if len(photos) < 2 or (found and len(found[0].rotations) == len(photos)):
            break
    placed = {photo.name: photo for photo in found[0].rotations} if found else {}
    skipped = {
        name: result if isinstance(result, str) else "it overlaps none of the panorama's photos"
        for name, result in results.items()
        if name not in placed
    }
    for name, reason in skipped.items():
        logger.warning("skipped %s: %s", name, reason)
    if not photos:
        raise InputError(f"none of the photos could be used: {next(iter(skipped.values()))}")
    if not found:
        raise NoResultError(f"fewer than two of the photos overlap; {_ADVICE}")
    placing.warn_of_parallax(*found)
    in_order = [placed[name] for name in loaders if name in placed]
    rotations = {photo: found[0].rotations[photo] for photo in in_order}
    return replace(found[0], rotations=rotations), skipped


def _photo(name: str, load: Loader, pixels: float, count: int) -> Photo | str:
    """The photo, or why it cannot be used."""
    try:
        frame = load()
        kept = frame.image.nbytes * count < _KEPT_BYTES
        return describe_photo(frame, pixels, None if kept else lambda: load().image)
    except InputError as error:
        return str(error).removeprefix(f"{name}: ")
