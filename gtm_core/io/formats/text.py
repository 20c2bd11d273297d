"""Text files as people save them: any Unicode form, any delimiter, decimal commas."""

import codecs
import csv
import itertools
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TextIO

import numpy as np

from gtm_core.errors import MAX_POINTS, InputError, check_size
from gtm_core.geometry import Array
from gtm_core.io.files import reading

_SMALL_FILE = 16 << 20
_LONGEST_LINE = 1 << 16
_PREAMBLE = 50  # lines that may stand before the numbers
_ODD_CHARACTERS = str.maketrans({"\ufeff": "", "\u2212": "-", "\xa0": " ", "\x1a": ""})
_NUMBER = re.compile(r"[-+]?((\d+[.,]?\d*|[.,]\d+)(e[-+]?\d+)?|nan|inf|infinity)", re.IGNORECASE)
_QUOTED_COMMA = re.compile(r'"([-+]?\d*),(\d+(?:[eE][-+]?\d+)?)"')
_COMMENTS = ("#", "//", "%")
_BLANK = " \t\r\n,;|"


def open_text(path: Path) -> TextIO:
    with path.open("rb") as file:
        start = file.read(1 << 16)
    if start.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif start.count(0) > len(start) // 3:
        encoding = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    else:
        try:
            codecs.getincrementaldecoder("utf-8")().decode(start)
            encoding = "utf-8-sig"
        except UnicodeDecodeError:
            encoding = "cp1252"
    return path.open(encoding=encoding, errors="replace")


def read_text(path: Path) -> str:
    """A small file, such as a calibration."""
    with reading(path):
        check_size("bytes", path.stat().st_size, _SMALL_FILE)
        with open_text(path) as file:
            return file.read().replace("\ufeff", "").replace("\xa0", " ").rstrip("\x1a")


def read_yaml(path: Path) -> dict[str, Any]:
    import yaml

    # OpenCV writes a directive and tags that no other YAML reader knows.
    text = re.sub(r"^%YAML:.*|!!opencv-matrix", "", read_text(path), flags=re.MULTILINE)
    try:
        content = yaml.safe_load(text)
    except (yaml.YAMLError, ValueError, RecursionError) as error:
        reason = " ".join(str(error).split())
        raise InputError(f"{path}: not valid YAML ({reason})") from None
    if not isinstance(content, dict):
        raise InputError(f"{path}: expected a YAML mapping of names to values")
    return content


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
    if "\t" in line and not spaced:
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


def read_table(path: Path, width: int, names: Sequence[str] = ()) -> Array:
    """Rows of at least `width` numbers, after any title, header and comments.

    With `names`, only those columns are read: by the header if there is one, else the first ones.
    """
    with reading(path), open_text(path) as file:
        lines = _Lines(file)
        remaining, preamble = iter(lines), []
        for line in itertools.islice(remaining, _PREAMBLE):
            dialect = _dialect_of(line, width)
            numbers = sum(bool(_NUMBER.fullmatch(field)) for field in dialect.fields(line))
            if numbers >= width and not line.startswith(_COMMENTS):
                break
            preamble.append(line)
        else:
            raise InputError(f"found no row of {width} or more numbers; check the file's format")
        if preamble and _is_damaged_row(preamble[-1], dialect, line):
            raise InputError(
                f"the first row is not all numbers ({preamble[-1][:60]!r}); mend or remove it"
            )
        columns = _named_columns(preamble, dialect, names, line) if names else None
        rows = map(dialect.plain, itertools.chain([line], remaining))
        try:
            table = np.loadtxt(
                itertools.islice(rows, MAX_POINTS + 1),
                delimiter=dialect.delimiter,
                usecols=columns,
                quotechar='"',
                ndmin=2,
            )
        except ValueError:
            raise InputError(
                f"line {lines.number} is not a row of numbers like those before it "
                f"({lines.latest[:60]!r}); mend or remove it"
            ) from None
        check_size("rows", len(table), MAX_POINTS)
        return table


def _is_damaged_row(line: str, dialect: _Dialect, first_row: str) -> bool:
    fields = dialect.fields(line)
    numbers = sum(bool(_NUMBER.fullmatch(field)) for field in fields)
    alike = abs(len(fields) - len(dialect.fields(first_row))) <= 1
    return alike and 2 * numbers > len(fields) and not line.startswith(_COMMENTS)


def _named_columns(
    preamble: list[str], dialect: _Dialect, names: Sequence[str], first_row: str
) -> list[int]:
    for line in reversed(preamble):
        # "//X", "x (m)" and "Points:x" all name the column x.
        bare = re.sub(r"\s*(\(.*?\)|\[.*?\])", "", line.lower().lstrip("#/% "))
        header = [re.sub(r"_m+$", "", field) for field in dialect.fields(bare)]
        for known in header, [re.split(r"[\W_]", field)[-1] for field in header]:
            if all(name in known for name in names):
                return [known.index(name) for name in names]
    fields = dialect.fields(first_row)
    last = preamble[-1] if preamble else "#"
    if not last.startswith("#") and len(dialect.fields(last)) == len(fields) > len(names):
        raise InputError(f"the header names no columns {', '.join(names)}; rename them")
    return list(range(len(names)))
