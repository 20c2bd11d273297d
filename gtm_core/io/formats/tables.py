"""Tables of numbers in text, with any delimiter, decimal commas, titles and headers."""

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

_LONGEST_LINE = 1 << 16
_PREAMBLE = 50  # lines that may stand before the numbers
_ODD_CHARACTERS = str.maketrans({"\ufeff": "", "\u2212": "-", "\xa0": " ", "\x1a": ""})
_NUMBER = re.compile(r"[-+]?((\d+[.,]?\d*|[.,]\d+)(e[-+]?\d+)?|nan|inf|infinity)", re.IGNORECASE)
_QUOTED_COMMA = re.compile(r'"([-+]?\d*),(\d+(?:[eE][-+]?\d+)?)"')
_COMMENTS = ("#", "//", "%")
_BLANK = " \t\r\n,;|"
_UNIT = re.compile(r"\s*[(\[]([^()\[\]]*)[)\]]")
_BARE_UNIT = re.compile(r"[(\[].*[)\]]|-?|[kcm]?m|[mun]?s|sec|ft|deg|rad")


def read_labelled(path: Path) -> dict[str, Array]:
    """Rows like KITTI's `P0: 1 2 3`. Rows that hold something other than numbers are left out."""
    rows = {}
    for line in read_text(path).translate(_ODD_CHARACTERS).splitlines():
        if match := re.fullmatch(r"\s*(\w+)\s*[:\s]\s*(.+?)[\s;,]*", line.split("#")[0]):
            dialect = _dialect_of(match[2], width=2)
            fields = dialect.fields(match[2])
            if all(_NUMBER.fullmatch(field) for field in fields):
                rows[match[1]] = np.array([float(field) for field in fields])
    return rows


@dataclass(frozen=True)
class _Dialect:
    delimiter: str | None  # None: any white space

    def plain(self, line: str) -> str:
        """The line with decimal points."""
        if self.delimiter != ",":
            return line.replace(",", ".")
        return _QUOTED_COMMA.sub(r"\1.\2", line) if '"' in line else line

    def filled(self, line: str, width: int) -> str:
        """The plain line, with NaN in its empty cells."""
        line, mark = self.plain(line), self.delimiter
        if mark is None or not (
            line.count(mark) < width - 1 or line[0] == mark or 2 * mark in line or '""' in line
        ):
            return line
        cells = [cell or "nan" for cell in self.fields(line)]
        return mark.join(f'"{cell}"' for cell in cells + ["nan"] * (width - len(cells)))

    def fields(self, line: str) -> list[str]:
        line = self.plain(line)
        parts = (
            next(csv.reader([line], delimiter=self.delimiter)) if self.delimiter else line.split()
        )
        return [part.strip(" \t\"'") for part in parts]


def _dialect_of(line: str, width: int) -> _Dialect:
    for delimiter in ";|":
        if delimiter in line:
            return _Dialect(delimiter)
    words = line.split()
    spaced = len(words) >= width and all(_NUMBER.fullmatch(word) for word in words)
    if "\t" in line and (not spaced or line.count("\t") == len(words) - 1):
        return _Dialect("\t")
    return _Dialect("," if "," in line and not spaced else None)


class _Lines:
    """The lines that hold anything, remembering the latest for error messages."""

    def __init__(self, file: TextIO) -> None:
        self._file, self.number, self.latest = file, 0, ""

    def __iter__(self) -> Iterator[str]:
        while line := self._file.readline(_LONGEST_LINE):
            self.number += 1
            if not line.isascii() or "\x1a" in line:
                line = line.translate(_ODD_CHARACTERS)
            self.latest = line.rstrip(_BLANK).lstrip(" ").replace("\0", "?")
            if self.latest.strip('",;'):
                yield self.latest

    def peek(self) -> str:
        place = self._file.tell()
        line = self._file.readline(_LONGEST_LINE)
        self._file.seek(place)
        return line.rstrip(_BLANK).replace("\0", "?")


@dataclass(frozen=True)
class Column:
    name: str  # in lower case; empty if there is no header
    unit: str
    first: str  # the text of its first cell

    @property
    def numeric(self) -> bool:
        return bool(_NUMBER.fullmatch(self.first))

    @property
    def words(self) -> list[str]:
        return re.findall(r"[^\W_]+", self.name)


@dataclass(frozen=True)
class Table:
    columns: list[Column]
    numbers: Array


def _numeric(columns: list[Column]) -> list[int]:
    return [place for place, column in enumerate(columns) if column.numeric]


def read_table(
    path: Path, width: int, choose: Callable[[list[Column]], list[int]] = _numeric
) -> Table:
    """Rows of at least `width` numbers, after any title, header and comments.

    An empty cell is NaN. A line of one whole number, which counts a block of rows, is passed over.
    """
    with reading(path), open_text(path) as file:
        lines = _Lines(file)
        remaining, preamble = iter(lines), []
        for line in itertools.islice(remaining, _PREAMBLE):
            dialect = _dialect_of(line, width)
            fields = dialect.fields(line)
            if _numbers_among(fields) >= width and not line.startswith(_COMMENTS):
                break
            preamble.append(line)
        else:
            raise InputError(f"found no row of {width} or more numbers; check the file's format")
        columns = _columns(preamble, dialect, _typical(fields, dialect.fields(lines.peek())))
        chosen = choose(columns)
        filled = (
            dialect.filled(each, len(columns))
            for each in itertools.chain([line], remaining)
            if width == 1 or not each.isdecimal()
        )
        every = choose is _numeric and len(chosen) == len(columns)  # a longer row is then a mistake
        try:
            numbers = np.loadtxt(
                itertools.islice(filled, MAX_POINTS + 1),
                delimiter=dialect.delimiter,
                usecols=None if every else chosen,
                quotechar='"',
                ndmin=2,
            )
        except ValueError:
            raise InputError(
                f"line {lines.number} is not a row of numbers like those before it "
                f"({lines.latest[:60]!r}); mend or remove it"
            ) from None
        check_size("rows", len(numbers), MAX_POINTS)
        return Table([columns[place] for place in chosen], numbers)


def _typical(first: list[str], second: list[str]) -> list[str]:
    """The first row's cells. A spoilt one must not make its whole column text."""
    spoilt = [not _NUMBER.fullmatch(cell) for cell in first] if len(second) == len(first) else []
    return [second[at] if spoilt and spoilt[at] else cell for at, cell in enumerate(first)]


def _numbers_among(fields: list[str]) -> int:
    return sum(bool(_NUMBER.fullmatch(field)) for field in fields)


def _columns(preamble: list[str], dialect: _Dialect, first_row: list[str]) -> list[Column]:
    """The header is the last line before the rows that has a word for each of their columns."""
    if len(preamble) > 1 and all(map(_BARE_UNIT.fullmatch, units := dialect.fields(preamble[-1]))):
        columns = _columns(preamble[:-1], dialect, first_row)
        if len(units) == len(columns) and any(column.name for column in columns):
            pairs = zip(columns, units, strict=True)
            return [replace(each, unit=unit.strip("()[]-")) for each, unit in pairs]
    for line in reversed(preamble):
        bare = _UNIT.sub(lambda unit: "\x01" + re.sub(r"\W", "", unit[1]), line.lstrip("#/% "))
        names = dialect.fields(bare.lower())
        names = names if len(names) > 1 else _dialect_of(bare, 2).fields(bare.lower())
        if numbers := _numbers_among(names):
            broken = abs(len(names) - len(first_row)) <= 1 and 2 * numbers > len(names)
            if (
                broken
                and "" not in names
                and len(names) >= len(first_row)
                and not line.startswith(_COMMENTS)
            ):
                raise InputError(
                    f"the first row is not all numbers ({line[:60]!r}); mend or remove it"
                )
        elif len(names) == len(first_row) or (len(names) > 2 and {"x", "y", "z"} <= set(names)):
            cells = itertools.zip_longest(names, first_row, fillvalue="")
            return [Column(*name.partition("\x01")[::2], cell) for name, cell in cells]
    return [Column("", "", cell) for cell in first_row]
