"""The stitcher for unordered photos: from their files to their layout."""

import functools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

from gtm_core.errors import InputError, NoResultError, check_size
from gtm_core.pipelines.frames import ColourFrame
from gtm_core.pipelines.panorama.layout import Layout
from gtm_core.pipelines.panorama.photo import Photo, detect_features
from gtm_core.runtime.log import logger, progress
from gtm_core.settings.groups import StitchParameters

_MAX_PHOTOS = 500
_MAX_CACHED_BYTES = 800e6  # above this, each photo is read again for compositing
_DETECTION_PIXELS = 0.11e6, 0.6e6  # the finer pass runs only if the first leaves photos out
_ADVICE = "take them from one spot, with a third or more of each shared with the next"

Loader = Callable[[], ColourFrame]


def estimate_layout(
    loaders: dict[str, Loader], parameters: StitchParameters
) -> tuple[Layout, dict[str, str]]:
    """Detect features and register the photos, from coarse to fine, then report what is left out.

    Takes a loader for each photo's name. Also returns the reason for each photo that is skipped.
    """
    check_size("photos", len(loaders), _MAX_PHOTOS)
    best = None
    for max_pixels in _DETECTION_PIXELS:
        photos, unusable = _detect_all(loaders, max_pixels, parameters)
        from gtm_core.pipelines.panorama.registration import register_photos, warn_of_parallax

        result = register_photos(photos, parameters)
        if result and (not best or len(result[0].rotations) > len(best[0].rotations)):
            best = result
        if len(photos) < 2 or (best and len(best[0].rotations) == len(photos)):
            break

    registered = {photo.name: photo for photo in best[0].rotations} if best else {}
    skipped = _report_skipped([name for name in loaders if name not in registered], unusable)
    if not photos:
        raise InputError(f"none of the photos could be used: {next(iter(skipped.values()))}")
    if not best:
        raise NoResultError(f"fewer than two of the photos overlap; {_ADVICE}")
    layout, matches = best
    warn_of_parallax(layout, matches)
    in_order = [registered[name] for name in loaders if name in registered]
    rotations = {photo: layout.rotations[photo] for photo in in_order}
    return replace(layout, rotations=rotations), skipped


def _detect_all(
    loaders: dict[str, Loader], max_pixels: float, parameters: StitchParameters
) -> tuple[list[Photo], dict[str, str]]:
    """The usable photos with their features, and the fault of each of the others."""
    detect = functools.partial(_load_and_detect, max_pixels=max_pixels, photo_count=len(loaders))
    with ThreadPoolExecutor(2) as pool:
        jobs = pool.map(detect, loaders, loaders.values())
        # Imported only now, so that numba loads while the photos do.
        from gtm_core.pipelines.panorama.warm_up import warm_up

        warm_up(parameters)
        results = dict(zip(loaders, progress(jobs, len(loaders), "photo"), strict=True))
    photos = [result for result in results.values() if isinstance(result, Photo)]
    return photos, {name: result for name, result in results.items() if isinstance(result, str)}


def _load_and_detect(name: str, load: Loader, max_pixels: float, photo_count: int) -> Photo | str:
    """The photo, or why it cannot be used."""
    try:
        frame = load()
        cached = frame.image.nbytes * photo_count < _MAX_CACHED_BYTES
        return detect_features(frame, max_pixels, None if cached else lambda: load().image)
    except InputError as error:
        return str(error).removeprefix(f"{name}: ")


def _report_skipped(names: list[str], unusable: dict[str, str]) -> dict[str, str]:
    reasons = {
        name: unusable.get(name, "it overlaps none of the panorama's photos") for name in names
    }
    for name, reason in reasons.items():
        logger.warning("skipped %s: %s", name, reason)
    return reasons
