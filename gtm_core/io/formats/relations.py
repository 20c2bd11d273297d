"""Reads relations: true relative poses between pairs of stamps (Kuemmerle et al., 2009)."""

import re
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from gtm_core.errors import InputError
from gtm_core.geometry import Array
from gtm_core.io.files import reading
from gtm_core.io.formats.pose_columns import pose_fields
from gtm_core.io.formats.tables import Column, Table, read_table
from gtm_core.io.formats.time_columns import seconds_per_unit
from gtm_core.io.formats.trajectories import poses_from_fields
from gtm_core.runtime.log import logger

_NAMES = "t1", "t2", "x", "y", "z", "roll", "pitch", "yaw"
_FORM = f"a relation is two stamps and a pose, as {' '.join(_NAMES)}"
_STAMP_WORD = re.compile(r"(ts?|time|(time)?stamp)\d?|from|to|start|end|first|second")
_SECOND_STAMP_WORDS = {"to", "end", "second", "target"}
_DELTA_PREFIX = re.compile(r"^(d|delta[ _]?)(?=[xyz]|roll|pitch|theta)")
_MAX_QUATERNION_ERROR = 1e-3  # of its norm


@dataclass(frozen=True)
class Relations:
    seconds: Array  # N x 2
    T_first_second: Array  # N x 4 x 4


def read_relations(path: Path) -> Relations:
    table = read_table(path, 3)
    with reading(path):
        columns = _named_columns(table)
        finite = np.isfinite(table.numbers).all(axis=1)
        numbers = table.numbers[finite]
        if not len(numbers) or np.abs(numbers).max() > 1e20:
            raise InputError("no row is a relation of finite numbers; check the file")
        stamps = _stamp_columns(columns)
        others = [index for index in range(len(columns)) if index not in stamps]
        try:
            fields = pose_fields(Table([columns[index] for index in others], numbers[:, others]))
        except InputError:
            fields = None
        if len(stamps) != 2 or fields is None or fields.orientations is None:
            names = ", ".join(column.name for column in table.columns)
            raise InputError(
                f"its columns of plain numbers are {names}, but {_FORM}; name them so in the "
                "header, and write the numbers without units or thousands separators"
            )
        poses = poses_from_fields(fields, np.flatnonzero(finite))
    if not finite.all():
        logger.warning("%s: left out %d rows that lack a number", path, np.sum(~finite))
    units = [seconds_per_unit(columns[index], numbers[:, index]) or 1 for index in stamps]
    return Relations(numbers[:, stamps] * units, poses)


def is_relations_file(path: Path) -> bool:
    """Whether it reads as relations, whose second stamps lie among the first ones."""
    try:
        first, second = read_relations(path).seconds.T
    except InputError:
        return False
    return bool(first.min() < np.median(second) < first.max())


def _named_columns(table: Table) -> list[Column]:
    if any(column.name for column in table.columns):
        return [replace(each, name=_DELTA_PREFIX.sub("", each.name)) for each in table.columns]
    if len(table.columns) != len(_NAMES):
        raise InputError(f"its rows have {len(table.columns)} plain numbers, but {_FORM}")
    # TUM's rows have eight numbers too.
    if np.median(np.abs(np.linalg.norm(table.numbers[:, 4:], axis=1) - 1)) < _MAX_QUATERNION_ERROR:
        raise InputError("its rows end in a quaternion, so they are poses; leave out --relations")
    return [replace(each, name=name) for each, name in zip(table.columns, _NAMES, strict=True)]


def _stamp_columns(columns: list[Column]) -> list[int]:
    """The indices of the first and the second stamp, whichever the header lists first."""

    def order(index: int) -> tuple[bool, list[str]]:
        column = columns[index]
        return not _SECOND_STAMP_WORDS.isdisjoint(column.words), re.findall(r"\d", column.name)

    stamps = [i for i, each in enumerate(columns) if any(map(_STAMP_WORD.fullmatch, each.words))]
    return sorted(stamps, key=order)
