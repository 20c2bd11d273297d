"""Maps from Nav2's YAML file and image, from an OccupancyGrid's values, or from a cloud."""

import io
import struct
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from gtm_core.errors import InputError, check_size
from gtm_core.geometry import Array, planar_transform
from gtm_core.io.files import reading
from gtm_core.io.formats.clouds import CLOUD_SUFFIXES, read_points
from gtm_core.io.formats.text import read_yaml
from gtm_core.pipelines.scan.cloud.cloud_map import CloudMap
from gtm_core.pipelines.scan.grid.occupancy_map import MAX_CELLS, OccupancyMap
from gtm_core.pipelines.scan.match import PriorMap
from gtm_core.pipelines.scan.points import check_points, is_2d

_PNG_SIGNATURE = b"\x89PNG\r\n\x1a\n"
_MODES = ("trinary", "scale", "raw")
MIN_OCCUPIED_PERCENT = 65  # map_saver's default
MAX_FREE_PERCENT = 25  # map_saver's default
UNKNOWN_GREY = 205  # map_saver's unknown, which its own free_thresh would read back as free


def map_from_occupancies(percent: Array, resolution: float, T_map_grid: Array) -> OccupancyMap:
    """A map from an OccupancyGrid's values. Those outside 0 to 100 are unknown."""
    occupied = (percent >= MIN_OCCUPIED_PERCENT) & (percent <= 100)
    free = (percent >= 0) & (percent <= MAX_FREE_PERCENT)
    return OccupancyMap(occupied, free, resolution, T_map_grid)


def map_from_points(points: Array) -> PriorMap:
    if is_2d(points):
        return OccupancyMap.of_points(points)
    check_points("the map", points)
    return CloudMap(points)


def read_map(path: Path) -> PriorMap:
    if path.suffix.lower() not in CLOUD_SUFFIXES:
        return read_occupancy_map(path)
    points = read_points(path)
    with reading(path):
        return map_from_points(points)


def map_files(path: Path) -> list[Path]:
    return [path] if path.suffix.lower() in CLOUD_SUFFIXES else [path, _image_path(path)]


def _image_path(path: Path) -> Path:
    if path.suffix.lower() not in (".yaml", ".yml"):
        raise InputError(f"{path}: a map must be a cloud, or the YAML file that map_saver writes")
    if not isinstance(name := read_yaml(path).get("image"), str):
        raise InputError(f"{path}: no key 'image'; give the YAML file that map_saver wrote")
    return path.parent / Path(name).expanduser()


def read_occupancy_map(path: Path) -> OccupancyMap:
    return read_occupancies(path)[0]


def read_occupancies(path: Path) -> tuple[OccupancyMap, Array]:
    """The map, and the values that Nav2's map_server publishes for it since Jazzy."""
    (grey, opaque), content = _read_map_image(_image_path(path)), read_yaml(path)
    with reading(path):
        (resolution,) = _get_floats(content, "resolution", 1)
        origin = planar_transform(*_get_floats(content, "origin", 3))
        mode = str(content.get("mode", "trinary")).lower()
        if mode not in _MODES:
            raise InputError(f"mode must be one of {', '.join(_MODES)}, not {mode!r}")
        percent = _percent_by_grey(content, mode).astype(np.int8)[grey]
        if mode == "raw":
            return map_from_occupancies(percent, resolution, origin), percent
        percent[~opaque] = -1
        free = percent == 0
        if mode == "trinary" and (known_free := free & (grey != UNKNOWN_GREY)).any():
            free = known_free
        return OccupancyMap(percent == 100, free, resolution, origin), percent


def _percent_by_grey(content: dict[str, Any], mode: str) -> Array:
    greys = np.arange(256)
    if mode == "raw":
        return np.where(greys <= 100, greys, -1)
    defaults = {
        "occupied_thresh": MIN_OCCUPIED_PERCENT / 100,
        "free_thresh": MAX_FREE_PERCENT / 100,
        "negate": 0,
    }
    (high,), (low,), (negate,) = (_get_floats(defaults | content, key, 1) for key in defaults)
    if not 0 <= low <= high <= 1:
        raise InputError("free_thresh and occupied_thresh must rise from 0 to 1")
    occupancy = greys / 255 if negate else 1 - greys / 255
    scaled = np.rint(100 * (occupancy - low) / max(high - low, 1e-9)).clip(1, 99)
    between = scaled if mode == "scale" else -1
    return np.select([occupancy >= high, occupancy <= low], [100, 0], between)


def _get_floats(content: dict[str, Any], key: str, count: int) -> list[float]:
    try:
        values = np.array(content[key], float).ravel()
    except (KeyError, TypeError, ValueError):
        values = np.zeros(0)
    if len(values) != count or not np.isfinite(values).all():
        expected = "a number" if count == 1 else f"a list of {count} numbers"
        raise InputError(f"{key} must be {expected}, not {content.get(key)!r}")
    return list(map(float, values))


def _read_map_image(path: Path) -> tuple[Array, Array]:
    """The 8-bit mean of the colour channels, and the opacity mask, with the bottom row first."""
    from PIL import Image

    with reading(path):
        data = path.read_bytes()
        if data.startswith(_PNG_SIGNATURE):
            _check_png_crcs(data)
        try:
            image = Image.open(io.BytesIO(data))
            check_size("cells of the map", image.width * image.height, MAX_CELLS)
            is_grey = image.mode in ("L", "I", "I;16") and "transparency" not in image.info
            pixels = np.asarray(image if is_grey else image.convert("RGBA"))[::-1]
        except (InputError, MemoryError):
            raise
        except Exception:  # each of Pillow's decoders has errors of its own
            raise InputError("not a whole image; save it again as PGM or PNG") from None
    if is_grey:
        return pixels >> 8 * (pixels.dtype != np.uint8), np.ones(pixels.shape, bool)
    return (pixels[..., :3].sum(axis=2, dtype=np.uint16) + 1) // 3, pixels[..., 3] == 255


def _check_png_crcs(data: bytes) -> None:
    """Pillow does not check those of the pixel data when it decodes them."""
    start, kind = len(_PNG_SIGNATURE), b""
    while kind != b"IEND" and start + 8 <= len(data):
        size, kind = struct.unpack_from(">I4s", data, start)
        end = start + 8 + size
        if zlib.crc32(data[start + 4 : end]).to_bytes(4, "big") != data[end : end + 4]:
            raise InputError(
                "the PNG fails its checksum, so it is damaged or cut off; copy it again"
            )
        start = end + 4
