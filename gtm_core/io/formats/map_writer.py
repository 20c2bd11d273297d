"""Writes an occupancy grid as Nav2's map_saver does: a YAML file and a PGM image."""

import itertools
import json
import shutil
from pathlib import Path

import numpy as np

from gtm_core.geometry import Array
from gtm_core.io.files import atomic_write
from gtm_core.io.formats.maps import MAX_FREE_PERCENT, MIN_OCCUPIED_PERCENT, UNKNOWN_GREY

_WALL_GREY = 0
_FREE_GREY = 254
_FREE_THRESH = 0.196  # just under the unknown grey's occupancy, so that it is not read as free


def write_map(
    path: Path,
    percent: Array,
    resolution: float,
    origin: tuple[float, float, float],
    keep_earlier: bool = False,
) -> Path | None:
    """Writes `path`, and the image beside it. Returns the name under which an earlier map is kept.

    `percent` is as in an OccupancyGrid: bottom row first, and -1 for unknown. `origin` is the
    x, y and yaw of the grid's lower left corner.
    """
    grey = np.full(percent.shape, UNKNOWN_GREY, np.uint8)
    grey[(percent >= 0) & (percent <= MAX_FREE_PERCENT)] = _FREE_GREY
    grey[(percent >= MIN_OCCUPIED_PERCENT) & (percent <= 100)] = _WALL_GREY
    image = path.with_suffix(".pgm")
    content = {
        "image": image.name,
        "mode": "trinary",
        "resolution": float(resolution),
        "origin": list(map(float, origin)),
        "negate": 0,
        "occupied_thresh": MIN_OCCUPIED_PERCENT / 100,
        "free_thresh": _FREE_THRESH,
    }
    lines = (f"{key}: {json.dumps(value, ensure_ascii=False)}\n" for key, value in content.items())
    # The YAML file appears last, so it never names an image that is not there yet.
    with atomic_write(path) as text, atomic_write(image) as pixels:
        text.write_text("".join(lines), encoding="utf-8")
        pixels.write_bytes(f"P5\n{len(grey.T)} {len(grey)}\n255\n".encode() + grey[::-1].tobytes())
        return _keep(path, image) if keep_earlier and (path.exists() or image.exists()) else None


def _keep(path: Path, image: Path) -> Path:
    """Copies a map to the first free name with a number."""
    for number in itertools.count(1):
        copy, image_copy = (each.with_stem(f"{each.stem}_{number}") for each in (path, image))
        if not (copy.exists() or image_copy.exists()):
            break
    if image.exists():
        with atomic_write(image_copy) as partial:
            shutil.copyfile(image, partial)
    if not path.exists():
        return image_copy
    with atomic_write(copy) as partial:
        text = path.read_bytes()
        partial.write_bytes(text.replace(image.name.encode(), image_copy.name.encode()))
    return copy
