"""Clouds of bare floats, as KITTI and nuScenes have them. No header says how many make a point."""

import numpy as np

from gtm_core.errors import InputError
from gtm_core.geometry import Array

_USUAL, _OTHERS = 4, (3, 5, 6, 7, 8)
_SAMPLE = 840 * 60  # numbers; whole points at any width
_ODD_SHARE = 0.05


def bare_points(data: bytes) -> Array:
    for kind in np.dtype("<f4"), np.dtype("<f8"):
        numbers = np.frombuffer(data, kind, len(data) // kind.itemsize)
        with np.errstate(invalid="ignore"):
            sample = np.nan_to_num(numbers[:_SAMPLE].astype(float), posinf=0, neginf=0)
        odd = (abs(sample) > 1e10) | ((abs(sample) < 1e-18) & (sample != 0))
        # Some fields hold a packed colour or a stamp, but the coordinates must be plain.
        width = _width_of(sample)
        if not len(odd) or all(
            odd[axis::width].sum() * width <= _ODD_SHARE * len(odd) + 1 for axis in range(3)
        ):
            if len(data) % (width * kind.itemsize):
                raise InputError(f"not whole points of {width} floats; the file may be cut off")
            return numbers.reshape(-1, width)[:, :3]
    raise InputError("not floats of x, y, z and further fields; convert it to PCD or PLY")


def _width_of(sample: Array) -> int:
    """At a wrong width, every column is the same mixture of the true ones."""
    traits = np.array([sample < 0, sample % 1 == 0, abs(sample) > 1, abs(sample) > 8], float)

    def contrast(width: int) -> float:
        count = len(sample) // width
        rows = traits[:, : count * width].reshape(len(traits), count, width)
        return float(rows.mean(axis=1).var(axis=1).sum()) - 3 / count if count else 0.0

    contrasts = {width: contrast(width) for width in (_USUAL, *_OTHERS)}
    best = max(contrasts.values())
    return next(
        (width for width, each in contrasts.items() if best > 0 and each > 0.9 * best), _USUAL
    )
