"""PointCloud2 messages and their structured arrays, reduced to usable points and times."""

import numpy as np

from gtm_core.errors import MAX_POINTS, InputError, check_size
from gtm_core.frames import SECOND
from gtm_core.geometry import Array
from gtm_core.io import messages
from gtm_core.io.messages import Message

FIELD_TYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 8: "f8"}
_WIDE_TYPES = {9: "i8", 10: "u8"}
_TIME_FIELDS = ("t", "time", "timestamp", "time_stamp", "offset_time")
_FARTHEST = 1e9
_SHORTEST_SWEEP, _LONGEST_SWEEP = 2e-3, 2.0


def cloud_records(message: Message) -> Array:
    """The message's coordinates and times, as a flat structured array."""
    height, width, step = message.height, message.width, message.point_step
    check_size("points", height * width, MAX_POINTS)
    if not height * width:
        raise InputError("the cloud is empty; check the sensor")
    types = FIELD_TYPES | _WIDE_TYPES
    fields = {
        field.name.lower(): (f"{'>' if message.is_bigendian else '<'}{kind}", field.offset)
        for field in message.fields
        if field.name.lower() in ("x", "y", "z", *_TIME_FIELDS)
        and (kind := types.get(field.datatype))
    }
    if any(offset + np.dtype(kind).itemsize > step for kind, offset in fields.values()):
        raise InputError(f"a field lies beyond the point_step of {step}; check the driver")
    data, row_step = np.frombuffer(message.data, np.uint8), max(message.row_step, width * step)
    if not step or len(data) < (height - 1) * row_step + width * step:
        raise InputError(
            f"{len(data)} bytes are too few for {width} x {height} points of {step} bytes; "
            "check the driver"
        )
    formats, offsets = [kind for kind, _ in fields.values()], [at for _, at in fields.values()]
    layout = np.dtype(
        {"names": list(fields), "formats": formats, "offsets": offsets, "itemsize": step}
    )
    return np.ndarray((height, width), layout, data, 0, (row_step, step)).reshape(-1)


def points_and_times(records: Array, stamp: int = 0) -> tuple[Array, Array | None]:
    """The finite points away from the origin, and their seconds after the stamp if usable."""
    names = {name.lower(): name for name in records.dtype.names or ()}
    if not {"x", "y", "z"} <= set(names):
        raise InputError("the cloud has no numeric fields x, y and z; add them")
    points = np.empty((len(records), 3))
    usable, away = np.ones(len(records), bool), np.zeros(len(records), bool)
    with np.errstate(invalid="ignore"):
        for axis, name in enumerate("xyz"):
            points[:, axis] = column = records[names[name]]
            usable &= (column > -_FARTHEST) & (column < _FARTHEST)
            away |= column != 0
    usable &= away
    if not usable.any():
        raise InputError(f"none of the cloud's {len(records)} points is usable; check the sensor")
    kept = slice(None) if usable.all() else usable
    field = next((names[name] for name in _TIME_FIELDS if name in names), None)
    return points[kept], _seconds(records[field][kept], stamp) if field else None


def _seconds(times: Array, stamp: int) -> Array | None:
    if not np.isfinite(times).all():
        return None
    first, span = float(times.min()), float(times.max()) - float(times.min())
    for unit in 1.0, 1e-3, 1e-6, 1e-9:  # a sweep's length fits only one of them
        if _SHORTEST_SWEEP < span * unit <= _LONGEST_SWEEP:
            starts = first * unit, first * unit - stamp / SECOND  # relative, or absolute
            start = next((each for each in starts if abs(each) <= 2 * span * unit), 0.0)
            return (times.astype(np.float64) - first) * unit + start
    return None


def as_records(points: Array) -> Array:
    """N x 3 points as a structured array of the same precision."""
    return np.ascontiguousarray(points).view([(name, points.dtype) for name in "xyz"]).ravel()


def cloud_message(header: Message, records: Array) -> Message:
    codes = {np.dtype(kind): code for code, kind in FIELD_TYPES.items()}
    kinds = {
        name: native
        if (native := records.dtype[name].newbyteorder("=")) in codes
        else np.dtype("f8")
        for name in records.dtype.names or ()
        if not records.dtype[name].shape
    }
    packed = records[list(kinds)].astype(list(kinds.items()))
    offsets = np.cumsum([0, *(kind.itemsize for kind in kinds.values())]).tolist()
    fields = [
        messages.make(
            "sensor_msgs/msg/PointField", name=name, offset=offset, datatype=codes[kind], count=1
        )
        for (name, kind), offset in zip(kinds.items(), offsets, strict=False)
    ]
    return messages.make(
        messages.CLOUD,
        header=header,
        height=1,
        width=len(packed),
        fields=fields,
        is_bigendian=False,
        point_step=packed.itemsize,
        row_step=packed.nbytes,
        data=packed.view(np.uint8),
        is_dense=False,
    )
