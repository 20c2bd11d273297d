"""Converts between PointCloud2 messages and structured arrays."""

import numpy as np

from gtm_core.errors import MAX_POINTS, InputError, check_size
from gtm_core.geometry import Array
from gtm_core.io import messages
from gtm_core.io.formats.points import TIME_FIELDS
from gtm_core.io.messages import Message

FIELD_TYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 8: "f8"}
_INT64_FIELD_TYPES = {9: "i8", 10: "u8"}


def cloud_records(message: Message) -> Array:
    """The message's coordinates and times, as a flat structured array."""
    height, width, step = message.height, message.width, message.point_step
    check_size("points", height * width, MAX_POINTS)
    if not height * width:
        raise InputError("the cloud is empty; check the sensor")
    types = FIELD_TYPES | _INT64_FIELD_TYPES
    fields = {
        field.name.lower(): (f"{'>' if message.is_bigendian else '<'}{dtype}", field.offset)
        for field in message.fields
        if field.name.lower() in ("x", "y", "z", *TIME_FIELDS)
        and (dtype := types.get(field.datatype))
    }
    if any(offset + np.dtype(dtype).itemsize > step for dtype, offset in fields.values()):
        raise InputError(f"a field lies beyond the point_step of {step}; check the driver")
    data, row_step = np.frombuffer(message.data, np.uint8), max(message.row_step, width * step)
    if not step or len(data) < (height - 1) * row_step + width * step:
        raise InputError(
            f"{len(data)} bytes are too few for {width} x {height} points of {step} bytes; "
            "check the driver"
        )
    formats = [dtype for dtype, _ in fields.values()]
    offsets = [offset for _, offset in fields.values()]
    layout = np.dtype(
        {"names": list(fields), "formats": formats, "offsets": offsets, "itemsize": step}
    )
    return np.ndarray((height, width), layout, data, 0, (row_step, step)).reshape(-1)


def cloud_message(header: Message, records: Array) -> Message:
    codes = {np.dtype(dtype): code for code, dtype in FIELD_TYPES.items()}
    dtypes = {
        name: native
        if (native := records.dtype[name].newbyteorder("=")) in codes
        else np.dtype("f8")
        for name in records.dtype.names or ()
        if not records.dtype[name].shape
    }
    packed = records[list(dtypes)].astype(list(dtypes.items()))
    offsets = np.cumsum([0, *(dtype.itemsize for dtype in dtypes.values())]).tolist()
    fields = [
        messages.make(
            "sensor_msgs/msg/PointField", name=name, offset=offset, datatype=codes[dtype], count=1
        )
        for (name, dtype), offset in zip(dtypes.items(), offsets, strict=False)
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
