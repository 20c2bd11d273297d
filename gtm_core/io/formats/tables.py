"""Parses text tables of numbers, with any delimiter, decimal commas, titles and headers."""

import csv
import itertools
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TextIO

import numpy as np

from gtm_core.errors import MAX_POINTS, InputError, check_size
from gtm_core.geometry import Array
from gtm_core.io.files import reading
from gtm_core.io.formats.text import open_text, read_text

_MAX_LINE_CHARS = 1 << 16
_MAX_PREAMBLE_LINES = 50
_TO_ASCII = str.maketrans({"\ufeff": "", "\u2212": "-", "\xa0": " ", "\x1a": ""})
_NUMBER = re.compile(r"[-+]?((\d+[.,]?\d*|[.,]\d+)(e[-+]?\d+)?|nan|inf|infinity)", re.IGNORECASE)
_QUOTED_COMMA = re.compile(r'"([-+]?\d*),(\d+(?:[eE][-+]?\d+)?)"')
_COMMENT_PREFIXES = ("#", "//", "%")
_TRAILING_CHARACTERS = " \t\r\n,;|"
_BRACKETED_UNIT = re.compile(r"\s*[(\[]([^()\[\]]*)[)\]]")
_UNIT_CELL = re.compile(r"[(\[].*[)\]]|-?|[kcm]?m|[mun]?s|sec|ft|deg|rad")


def read_labelled_rows(path: Path) -> dict[str, Array]:
    """Rows like KITTI's `P0: 1 2 3`. Rows that hold something other than numbers are left out."""
    rows = {}
    for line in read_text(path).translate(_TO_ASCII).splitlines():
        if match := re.fullmatch(r"\s*(\w+)\s*[:\s]\s*(.+?)[\s;,]*", line.split("#")[0]):
            dialect = _detect_dialect(match[2], min_columns=2)
            fields = dialect.fields(match[2])
            if all(_NUMBER.fullmatch(field) for field in fields):
                rows[match[1]] = np.array([float(field) for field in fields])
    return rows


@dataclass(frozen=True)
class _Dialect:
    delimiter: str | None  # None: any white space

    def with_decimal_points(self, line: str) -> str:
        if self.delimiter != ",":
            return line.replace(",", ".")
        return _QUOTED_COMMA.sub(r"\1.\2", line) if '"' in line else line

    def fill_empty_cells(self, line: str, width: int) -> str:
        """The line with decimal points, and with NaN in its empty and missing cells."""
        line, delimiter = self.with_decimal_points(line), self.delimiter
        if delimiter is None or not (
            line.count(delimiter) < width - 1
            or line[0] == delimiter
            or 2 * delimiter in line
            or '""' in line
        ):
            return line
        cells = [cell or "nan" for cell in self.fields(line)]
        return delimiter.join(f'"{cell}"' for cell in cells + ["nan"] * (width - len(cells)))

    def fields(self, line: str) -> list[str]:
        line = self.with_decimal_points(line)
        parts = (
            next(csv.reader([line], delimiter=self.delimiter)) if self.delimiter else line.split()
        )
        return [part.strip(" \t\"'") for part in parts]


def _detect_dialect(line: str, min_columns: int) -> _Dialect:
    for delimiter in ";|":
        if delimiter in line:
            return _Dialect(delimiter)
    words = line.split()
    space_separated = len(words) >= min_columns and all(_NUMBER.fullmatch(word) for word in words)
    if "\t" in line and (not space_separated or line.count("\t") == len(words) - 1):
        return _Dialect("\t")
    return _Dialect("," if "," in line and not space_separated else None)


class _LineReader:
    """Iterates over the non-empty lines, and keeps the latest for error messages."""

    def __init__(self, file: TextIO) -> None:
        self._file, self.number, self.latest = file, 0, ""

    def __iter__(self) -> Iterator[str]:
        while line := self._file.readline(_MAX_LINE_CHARS):
            self.number += 1
            if not line.isascii() or "\x1a" in line:
                line = line.translate(_TO_ASCII)
            self.latest = line.rstrip(_TRAILING_CHARACTERS).lstrip(" ").replace("\0", "?")
            if self.latest.strip('",;'):
                yield self.latest

    def peek(self) -> str:
        position = self._file.tell()
        line = self._file.readline(_MAX_LINE_CHARS)
        self._file.seek(position)
        return line.rstrip(_TRAILING_CHARACTERS).replace("\0", "?")


@dataclass(frozen=True)
class Column:
    name: str  # in lower case; empty if there is no header
    unit: str
    first_cell: str

    @property
    def numeric(self) -> bool:
        return bool(_NUMBER.fullmatch(self.first_cell))

    @property
    def words(self) -> list[str]:
        return re.findall(r"[^\W_]+", self.name)


@dataclass(frozen=True)
class Table:
    columns: list[Column]
    numbers: Array


def _numeric_columns(columns: list[Column]) -> list[int]:
    return [index for index, column in enumerate(columns) if column.numeric]


def read_table(
    path: Path,
    min_columns: int,
    select_columns: Callable[[list[Column]], list[int]] = _numeric_columns,
) -> Table:
    """Reads rows of at least `min_columns` numbers, after any title, header and comments.

    An empty cell is NaN. A line with a single integer, as in a .pts file's counts, is skipped.
    """
    with reading(path), open_text(path) as file:
        lines = _LineReader(file)
        remaining, preamble = iter(lines), []
        for line in itertools.islice(remaining, _MAX_PREAMBLE_LINES):
            dialect = _detect_dialect(line, min_columns)
            fields = dialect.fields(line)
            if _count_numbers(fields) >= min_columns and not line.startswith(_COMMENT_PREFIXES):
                break
            preamble.append(line)
        else:
            raise InputError(
                f"found no row of {min_columns} or more numbers; check the file's format"
            )
        first_row = _sample_row(fields, dialect.fields(lines.peek()))
        columns = _parse_header(preamble, dialect, first_row)
        selected = select_columns(columns)
        rows = (
            dialect.fill_empty_cells(each, len(columns))
            for each in itertools.chain([line], remaining)
            if min_columns == 1 or not each.isdecimal()
        )
        # Without `usecols`, loadtxt also rejects a row that is too long.
        use_all = select_columns is _numeric_columns and len(selected) == len(columns)
        try:
            numbers = np.loadtxt(
                itertools.islice(rows, MAX_POINTS + 1),
                delimiter=dialect.delimiter,
                usecols=None if use_all else selected,
                quotechar='"',
                ndmin=2,
            )
        except ValueError:
            raise InputError(
                f"line {lines.number} is not a row of numbers like those before it "
                f"({lines.latest[:60]!r}); mend or remove it"
            ) from None
        check_size("rows", len(numbers), MAX_POINTS)
        return Table([columns[index] for index in selected], numbers)


def _sample_row(first: list[str], second: list[str]) -> list[str]:
    """The first row, patched from the second so that one bad cell does not make a column text."""
    if len(second) != len(first):
        return first
    return [a if _NUMBER.fullmatch(a) else b for a, b in zip(first, second, strict=True)]


def _count_numbers(fields: list[str]) -> int:
    return sum(bool(_NUMBER.fullmatch(field)) for field in fields)


def _parse_header(preamble: list[str], dialect: _Dialect, first_row: list[str]) -> list[Column]:
    """The columns, named by the last line of the preamble that has a name for each of them."""
    if len(preamble) > 1 and all(map(_UNIT_CELL.fullmatch, units := dialect.fields(preamble[-1]))):
        columns = _parse_header(preamble[:-1], dialect, first_row)
        if len(units) == len(columns) and any(column.name for column in columns):
            pairs = zip(columns, units, strict=True)
            return [replace(each, unit=unit.strip("()[]-")) for each, unit in pairs]
    for line in reversed(preamble):
        # \x01 joins each name to its unit, so that splitting keeps them together.
        header = _BRACKETED_UNIT.sub(
            lambda unit: "\x01" + re.sub(r"\W", "", unit[1]), line.lstrip("#/% ")
        )
        names = dialect.fields(header.lower())
        names = names if len(names) > 1 else _detect_dialect(header, 2).fields(header.lower())
        if numbers := _count_numbers(names):
            like_data = 0 <= len(names) - len(first_row) <= 1 and 2 * numbers > len(names)
            if like_data and "" not in names and not line.startswith(_COMMENT_PREFIXES):
                raise InputError(
                    f"the first row is not all numbers ({line[:60]!r}); mend or remove it"
                )
        elif len(names) == len(first_row) or (len(names) > 2 and {"x", "y", "z"} <= set(names)):
            cells = itertools.zip_longest(names, first_row, fillvalue="")
            return [Column(*name.partition("\x01")[::2], cell) for name, cell in cells]
    return [Column("", "", cell) for cell in first_row]
