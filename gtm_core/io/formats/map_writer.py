"""Writes an occupancy grid as Nav2's map_saver does: a YAML file and a PGM image."""

import json
from pathlib import Path

import numpy as np

from gtm_core.geometry import Array
from gtm_core.io.files import atomic_write
from gtm_core.io.formats.images import write_image
from gtm_core.io.formats.maps import MAX_FREE_PERCENT, MIN_OCCUPIED_PERCENT, UNKNOWN_GREY

_WALL_GREY = 0
_FREE_GREY = 254
_FREE_THRESH = 0.196  # just under the unknown grey's occupancy, so that it is not read as free


def write_map(
    path: Path, percent: Array, resolution: float, origin: tuple[float, float, float]
) -> None:
    """Writes `path`, and the image beside it.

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
    with atomic_write(path) as temporary:
        temporary.write_text("".join(lines), encoding="utf-8")
        write_image(image, grey[::-1])
