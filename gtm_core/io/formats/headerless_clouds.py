"""Binary clouds without a header, as in KITTI and nuScenes. The point layout is inferred."""

import numpy as np

from gtm_core.errors import InputError
from gtm_core.geometry import Array

_FIELD_COUNTS = 4, 3, 5, 6, 7, 8  # floats per point, in order of preference; KITTI has 4
_SAMPLE_FLOATS = 840 * 60  # 840 is a multiple of every field count
_MAX_IMPLAUSIBLE_FRACTION = 0.05


def parse_headerless_cloud(data: bytes) -> Array:
    """The N x 3 points, read as float32 or, if that gives implausible values, as float64."""
    for dtype in np.dtype("<f4"), np.dtype("<f8"):
        values = np.frombuffer(data, dtype, len(data) // dtype.itemsize)
        with np.errstate(invalid="ignore"):
            sample = np.nan_to_num(values[:_SAMPLE_FLOATS].astype(float), posinf=0, neginf=0)
        implausible = (abs(sample) > 1e10) | ((abs(sample) < 1e-18) & (sample != 0))
        fields, allowed = _infer_field_count(sample), _MAX_IMPLAUSIBLE_FRACTION * len(sample) + 1
        # Only x, y and z are checked, since other fields may hold a packed colour or a stamp.
        if all(implausible[axis::fields].sum() * fields <= allowed for axis in range(3)):
            if len(data) % (fields * dtype.itemsize):
                raise InputError(f"not whole points of {fields} floats; the file may be cut off")
            return values.reshape(-1, fields)[:, :3]
    raise InputError("not floats of x, y, z and further fields; convert it to PCD or PLY")


def _infer_field_count(sample: Array) -> int:
    """The count at which the columns' statistics differ most. A wrong one mixes the fields."""
    features = np.array([sample < 0, sample % 1 == 0, abs(sample) > 1, abs(sample) > 8], float)

    def column_variance(fields: int) -> float:
        count = len(sample) // fields
        rows = features[:, : count * fields].reshape(len(features), count, fields)
        return float(rows.mean(axis=1).var(axis=1).sum()) - 3 / count if count else 0.0

    scores = {fields: column_variance(fields) for fields in _FIELD_COUNTS}
    best = max(scores.values())
    good = (fields for fields, score in scores.items() if best > 0 and score > 0.9 * best)
    return next(good, _FIELD_COUNTS[0])
