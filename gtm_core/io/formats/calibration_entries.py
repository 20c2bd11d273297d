"""Flattens a calibration file (YAML, JSON, XML, NPZ or plain text) to keys and values."""

import json
import re
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from gtm_core.errors import InputError, check_size
from gtm_core.geometry import Array
from gtm_core.io.formats.tables import read_labelled_rows, read_table
from gtm_core.io.formats.text import read_text, read_yaml

Entries = dict[str, Array | str]  # nested keys are joined with dots
_MAX_NESTING_DEPTH = 8
_MAX_ENTRIES = 100_000
_MAX_NPZ_BYTES = 16 << 20


def read_entries(path: Path) -> Entries:
    entries: Entries = {}
    for count, (name, value) in enumerate(_flatten(_parse_file(path), "", _MAX_NESTING_DEPTH)):
        check_size("entries", count, _MAX_ENTRIES)
        entries[name] = value
    return entries


def _parse_file(path: Path) -> Any:
    if path.suffix.lower() == ".npz":
        return _read_npz(path)
    text = read_text(path).strip()
    try:
        if text.startswith("<"):
            return _parse_xml(ElementTree.fromstring(re.sub(r"^<\?xml.*?\?>", "", text)))
        if path.suffix.lower() == ".json":
            return json.loads(text)
    except (ElementTree.ParseError, ValueError, RecursionError) as error:
        raise InputError(
            f"not valid {'XML' if text.startswith('<') else 'JSON'} ({error})"
        ) from None
    if re.search(r"^camera matrix\s*$", text, re.MULTILINE):
        return _parse_ost(text)
    if not re.search(r"^\s*[^\W\d][\w.]*\s*(:|\s[-+.\d])", text, re.MULTILINE):
        rows = read_table(path, 3).numbers
        return {"P" if rows.size == 12 else "K": rows}
    if (
        re.search(r"^\s*P(_rect_0)?\d:?\s+[-+.\d]\S*\s+[-+.\d]", text, re.MULTILINE)
        or ":" not in text
    ):
        return read_labelled_rows(path)
    return read_yaml(path)


def _read_npz(path: Path) -> dict[str, Array]:
    try:
        with np.load(path) as arrays:
            check_size("bytes", sum(each.file_size for each in arrays.zip.filelist), _MAX_NPZ_BYTES)
            return dict(arrays)
    except (ValueError, TypeError, EOFError, zipfile.BadZipFile):
        raise InputError("not an archive of plain arrays; save it with numpy.savez") from None


def _parse_xml(element: ElementTree.Element) -> Any:
    if len(element):
        return {child.tag: _parse_xml(child) for child in element}
    return (element.text or "").split()


def _parse_ost(text: str) -> dict[str, list[str]]:
    """The ost.txt of camera_calibration: a name on one line, and its numbers on the next."""
    content: dict[str, list[str]] = {}
    numbers: list[str] = []
    for part in text.split("[image]")[1:] or [text]:
        side = "right." if content else "left."
        for line in map(str.strip, part.splitlines()):
            if re.match(r"[-+.\d]", line):
                numbers += line.split()
            elif line and line[0] not in "#[":
                numbers = content[side + line] = []
    return content


def _flatten(value: Any, name: str, depth: int) -> Iterator[tuple[str, Array | str]]:
    if isinstance(value, dict) and "data" not in value:
        for key, each in value.items() if depth else ():
            yield from _flatten(each, f"{name}.{key}".lstrip("."), depth - 1)
    elif value is not None:
        value = value["data"] if isinstance(value, dict) else value
        try:
            yield name, _to_array(value, 3)
        except (TypeError, ValueError, OverflowError):
            words = value if isinstance(value, list) else [value]
            yield name, " ".join(each if isinstance(each, str) else "?" for each in words[:20])


def _to_array(value: Any, depth: int) -> Array:
    """Converts strings too, as YAML takes 1e-05 for one. `depth` bounds recursive aliases."""
    if isinstance(value, np.ndarray):
        return value.astype(float).ravel()
    if not isinstance(value, list):
        return np.array([float(value)])
    if not depth or len(value) > 64:
        raise ValueError(depth)
    return np.concatenate([[], *(_to_array(each, depth - 1) for each in value)])
