"""Finds a table's time, position and orientation columns, by its header or else its width."""

import re
from dataclasses import dataclass

import numpy as np

from gtm_core.errors import InputError
from gtm_core.geometry import Array
from gtm_core.io.formats.tables import Table
from gtm_core.io.formats.text_clouds import METRES_PER_UNIT, metres_per_unit
from gtm_core.io.formats.time_columns import is_row_index, is_time_column, seconds_per_unit

_POSITION = r"(|p|t|pos|pose|utm|p r[a-z]+ [a-z]|.*(position|translation)) ?{}"
_QUATERNION = r"(q|o|quat|rot|q r[a-z]+|.*(orientation|rotation|quaternion)) ?{}"
_ANGLES = "roll", "pitch", "yaw|theta"
_KITTI_ROTATION, _KITTI_TRANSLATION = [0, 1, 2, 4, 5, 6, 8, 9, 10], [3, 7, 11]
_EUROC_WIDTH = 17  # stamp, position, quaternion (w first), velocity and two biases
_MAX_ANGLE_RAD = 50  # larger angles are taken as degrees
_ADVICE = "name them t, x, y, z, qx, qy, qz, qw in a header"


@dataclass(frozen=True)
class PoseFields:
    seconds: Array | None
    positions: Array
    orientations: Array | None  # rows of a quaternion (w last), a matrix, or roll, pitch and yaw


def pose_fields(table: Table) -> PoseFields:
    names = [
        " ".join(word for word in each.words if word not in METRES_PER_UNIT)
        for each in table.columns
    ]

    def find(pattern: str) -> int | None:
        return next((i for i, name in enumerate(names) if re.fullmatch(pattern, name)), None)

    def find_all(template: str, parts: str | tuple[str, ...]) -> list[int]:
        return [index for part in parts if (index := find(template.format(part))) is not None]

    xyz = find_all(_POSITION, ("(x|east(ing)?)", "(y|north(ing)?)", "(z|up|alt(itude)?|height)"))
    if find_all("{}.*", ("lat", "lon")) and len(xyz) < 2:
        raise InputError("latitude and longitude are not metres; project them, as to UTM")
    if len(xyz) < 2 or (len(names) in (12, 13) and len(find_all("r ?{}", ("11", "12", "21"))) == 3):
        if any(names) and len(names) < 12:
            raise InputError(f"the header ({', '.join(names)}) names no position; {_ADVICE}")
        return _fields_by_width(table)

    numbers, orientations = table.numbers, None
    scales = [metres_per_unit(table.columns[index]) for index in xyz]
    positions = np.pad(numbers[:, xyz] * scales, ((0, 0), (0, 3 - len(xyz))))
    quaternion, angles = find_all(_QUATERNION, "xyzw"), find_all("({})( deg| rad)?", _ANGLES)
    if len(quaternion) == 4:
        orientations = numbers[:, quaternion]
    elif find(_ANGLES[2] + ".*") is not None and len(angles) in (1, 3):
        orientations = np.pad(numbers[:, angles], ((0, 0), (3 - len(angles), 0)))
        yaw = table.columns[angles[-1]]
        if "deg" in yaw.unit + yaw.name or abs(orientations).max() > _MAX_ANGLE_RAD:
            orientations = np.radians(orientations)
    elif ambiguous := [name for name in names if re.match(r"q ?[\dwxyz]|w$|rot|ori|quat", name)]:
        raise InputError(
            f"the order of the attitude's columns ({', '.join(ambiguous)}) is unclear; {_ADVICE}"
        )
    return PoseFields(_stamp_seconds(table), positions, orientations)


def _stamp_seconds(table: Table) -> Array | None:
    times = [
        index
        for index, column in enumerate(table.columns)
        if is_time_column(column) and column.words[-1] not in "xyz"
    ]
    # Prefer the header's stamp to the time of receipt.
    stamps = [index for index in times if "stamp" in table.columns[index].words] or times
    if not stamps:
        return None
    seconds = _column_seconds(table, index := stamps[0])
    following = table.columns[index + 1 : index + 2]
    if following and following[0].words[-1:] in (["nsec"], ["nsecs"], ["nanosec"]):
        return seconds + 1e-9 * table.numbers[:, index + 1]
    return seconds


def _column_seconds(table: Table, index: int) -> Array:
    values = table.numbers[:, index]
    return values * (seconds_per_unit(table.columns[index], values) or 1)


def _fields_by_width(table: Table) -> PoseFields:
    numbers, width = table.numbers, len(table.columns)
    indexed = int(width in (5, 9, 13, 14, _EUROC_WIDTH) and is_row_index(numbers[:, 0]))
    homogeneous = width - indexed >= 16 and (numbers[:, -4:] == (0, 0, 0, 1)).all()
    if width == _EUROC_WIDTH and not homogeneous:
        return PoseFields(_column_seconds(table, 0), numbers[:, 1:4], numbers[:, [5, 6, 7, 4]])
    width -= indexed + 4 * homogeneous
    if width not in (3, 4, 7, 8, 12, 13):
        raise InputError(
            f"rows of {len(table.columns)} numbers are not KITTI's 12 or TUM's 8; {_ADVICE}"
        )
    stamped = width in (4, 8, 13)
    seconds = _column_seconds(table, indexed) if stamped else None
    pose = numbers[:, indexed + stamped :]
    if width >= 12:
        return PoseFields(seconds, pose[:, _KITTI_TRANSLATION], pose[:, _KITTI_ROTATION])
    return PoseFields(seconds, pose[:, :3], pose[:, 3:] if width > 4 else None)
