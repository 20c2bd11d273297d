"""Which columns of a table hold what of a pose: by its header, or else by its width."""

import re
from dataclasses import dataclass

import numpy as np

from gtm_core.errors import InputError
from gtm_core.geometry import Array
from gtm_core.io.formats.tables import Table
from gtm_core.io.formats.text_clouds import METRES, metres_per_unit
from gtm_core.io.formats.time_columns import counts_rows, is_time, stated_unit

_PLACE = r"(|p|t|pos|pose|utm|p r[a-z]+ [a-z]|.*(position|translation)) ?{}"
_QUATERNION = r"(q|o|quat|rot|q r[a-z]+|.*(orientation|rotation|quaternion)) ?{}"
_ANGLES = "roll", "pitch", "yaw|theta"
_OF_A_MATRIX = [0, 1, 2, 4, 5, 6, 8, 9, 10], [3, 7, 11]
_EUROC = 17  # columns: a stamp, a position, w first, a velocity and biases
_ADVICE = "name them t, x, y, z, qx, qy, qz, qw in a header"


@dataclass(frozen=True)
class PoseFields:
    seconds: Array | None
    places: Array
    turns: Array | None  # per row: x, y, z, w; or nine numbers; or roll, pitch and yaw


def pose_fields(table: Table) -> PoseFields:
    names = [" ".join(word for word in each.words if word not in METRES) for each in table.columns]

    def column(pattern: str) -> int | None:
        return next((at for at, name in enumerate(names) if re.fullmatch(pattern, name)), None)

    def columns(template: str, parts: str | tuple[str, ...]) -> list[int]:
        return [at for part in parts if (at := column(template.format(part))) is not None]

    places = columns(_PLACE, ("(x|east(ing)?)", "(y|north(ing)?)", "(z|up|alt(itude)?|height)"))
    if columns("{}.*", ("lat", "lon")) and len(places) < 2:
        raise InputError("latitude and longitude are not metres; project them, as to UTM")
    if len(places) < 2 or (
        len(names) in (12, 13) and len(columns("r ?{}", ("11", "12", "21"))) == 3
    ):
        if any(names) and len(names) < 12:
            raise InputError(f"the header ({', '.join(names)}) names no position; {_ADVICE}")
        return _by_width(table)

    numbers, turns = table.numbers, None
    scales = [metres_per_unit(table.columns[at]) for at in places]
    position = np.pad(numbers[:, places] * scales, ((0, 0), (0, 3 - len(places))))
    quaternion, angles = columns(_QUATERNION, "xyzw"), columns("({})( deg| rad)?", _ANGLES)
    if len(quaternion) == 4:
        turns = numbers[:, quaternion]
    elif column(_ANGLES[2] + ".*") is not None and len(angles) in (1, 3):
        turns = np.pad(numbers[:, angles], ((0, 0), (3 - len(angles), 0)))
        named = table.columns[angles[-1]]
        turns = (
            np.radians(turns)
            if "deg" in named.unit + named.name or abs(turns).max() > 50
            else turns
        )
    elif odd := [name for name in names if re.match(r"q ?[\dwxyz]|w$|rot|ori|quat", name)]:
        raise InputError(
            f"the order of the attitude's columns ({', '.join(odd)}) is unclear; {_ADVICE}"
        )
    return PoseFields(_seconds(table), position, turns)


def _seconds(table: Table) -> Array | None:
    found = [
        at
        for at, column in enumerate(table.columns)
        if is_time(column) and column.words[-1] not in "xyz"
    ]
    stamps = [at for at in found if "stamp" in table.columns[at].words] or found  # not the receipt
    if not stamps:
        return None
    seconds = _in_seconds(table, at := stamps[0])
    following = table.columns[at + 1 : at + 2]
    if following and following[0].words[-1:] in (["nsec"], ["nsecs"], ["nanosec"]):
        return seconds + 1e-9 * table.numbers[:, at + 1]
    return seconds


def _in_seconds(table: Table, at: int) -> Array:
    return table.numbers[:, at] * (stated_unit(table.columns[at], table.numbers[:, at]) or 1)


def _by_width(table: Table) -> PoseFields:
    numbers, width = table.numbers, len(table.columns)
    numbered = int(width in (5, 9, 13, 14, _EUROC) and counts_rows(numbers[:, 0]))
    square = width - numbered >= 16 and (numbers[:, -4:] == (0, 0, 0, 1)).all()
    if width == _EUROC and not square:
        return PoseFields(_in_seconds(table, 0), numbers[:, 1:4], numbers[:, [5, 6, 7, 4]])
    width -= numbered + 4 * square
    if width not in (3, 4, 7, 8, 12, 13):
        raise InputError(
            f"rows of {len(table.columns)} numbers are not KITTI's 12 or TUM's 8; {_ADVICE}"
        )
    stamped = width in (4, 8, 13)
    seconds, rest = (
        _in_seconds(table, numbered) if stamped else None,
        numbers[:, numbered + stamped :],
    )
    if width >= 12:
        return PoseFields(seconds, rest[:, _OF_A_MATRIX[1]], rest[:, _OF_A_MATRIX[0]])
    return PoseFields(seconds, rest[:, :3], rest[:, 3:] if width > 4 else None)
