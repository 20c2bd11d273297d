"""Finds the coordinates among the columns of a text cloud."""

import re
from pathlib import Path

import numpy as np

from gtm_core.errors import InputError
from gtm_core.geometry import Array
from gtm_core.io.formats.tables import Column, read_table
from gtm_core.runtime.log import warn_throttled

METRES_PER_UNIT = {"": 1.0, "m": 1.0, "mm": 1e-3, "cm": 1e-2, "km": 1e3, "ft": 0.3048, "in": 0.0254}
_AXIS_ALIASES = "x|e|east(ing)?", "y|n|north(ing)?", "z|h|up?|elev(ation)?|height|alt(itude)?"
_NON_CARTESIAN = re.compile("lat(itude)?|lon(gitude)?|lng|azimuth|range|theta|phi|angle")


def metres_per_unit(column: Column) -> float:
    """The scale to metres, from a column name such as `x (mm)` or `x_mm`."""
    unit = column.unit or next(
        (word for word in column.words[1:][-1:] if word in METRES_PER_UNIT), ""
    )
    unit = re.sub("^(metres?|meters?)$", "m", re.sub("^(feet|foot)$", "ft", unit))
    if unit not in METRES_PER_UNIT:
        raise InputError(
            f"the column {column.name} is in '{unit}', which is no known length; use m"
        )
    return METRES_PER_UNIT[unit]


def read_text_cloud(path: Path) -> Array:
    table = read_table(path, 3, _coordinate_columns)
    points = table.numbers * [metres_per_unit(column) for column in table.columns]
    if points.shape[1] > 3 and _starts_with_point_ids(points):
        warn_throttled("%s: its first column numbers the points; the next are x, y and z", path)
        return points[:, 1:]
    incomplete = np.isnan(points[:, :3]).any(axis=1) & np.isfinite(points).any(axis=1)
    if count := np.count_nonzero(incomplete):
        warn_throttled("%s: left out %d rows that lack a coordinate", path, count)
    return points[:, :3]


def _coordinate_columns(columns: list[Column]) -> list[int]:
    # "//X", "x_m" and "Points:x" all name the column x.
    names = [
        [word for word in each.words if word not in METRES_PER_UNIT] or [""] for each in columns
    ]
    for labels in (
        ["".join(each) for each in names],
        [each[-1] for each in names],
        [each[0] for each in names],
    ):
        for axes in "xyz", _AXIS_ALIASES:
            found = [
                [index for index, label in enumerate(labels) if re.fullmatch(axis, label)]
                for axis in axes
            ]
            if all(found):
                return [indices[0] for indices in found]
    numeric = [
        index for index, column in enumerate(columns) if column.numeric or not column.first_cell
    ]
    if angle := next(filter(_NON_CARTESIAN.fullmatch, (each[0] for each in names)), ""):
        raise InputError(f"the column {angle} is not a coordinate in metres; convert to x, y, z")
    if any(found) or (columns[0].name and len(columns) > 3):
        listing = ", ".join(column.name for column in columns[:8])
        raise InputError(f"the header ({listing}) names no columns x, y, z; rename them")
    return numeric[: 4 if columns[numeric[0]].first_cell.isdecimal() else 3]


def _starts_with_point_ids(table: Array) -> bool:
    table = table[np.isfinite(table).all(axis=1)]
    ids = table[:, 0]
    if (ids % 1).any() or len(np.unique(ids)) < 0.9 * len(ids):
        return False
    return bool(2 * np.count_nonzero(np.diff(ids) == 1) > len(ids) or (table[:, 1] % 1).any())
