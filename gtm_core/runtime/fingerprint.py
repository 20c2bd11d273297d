"""A digest of a source file and of all that it imports from this package."""

import functools
import hashlib
import re
from pathlib import Path

_IMPORT = re.compile(r"^\s*from gtm_core([\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)
_PACKAGE = Path(__file__).parents[1]


@functools.cache
def fingerprint(file: Path) -> str:
    reached, waiting = set(), [file]
    while waiting:
        if (each := waiting.pop()) not in reached:
            reached.add(each)
            waiting += _imported(each)
    return hashlib.sha256("".join(sorted(map(_source, reached))).encode()).hexdigest()[:12]


@functools.cache
def _source(file: Path) -> str:
    return file.read_text(encoding="utf-8") if file.is_file() else ""


@functools.cache
def _imported(file: Path) -> list[Path]:
    found = []
    for module, names in _IMPORT.findall(_source(file)):
        place = _PACKAGE.joinpath(*module.split("."))
        modules = (
            [place / name for name in re.findall(r"\w+", names)] if place.is_dir() else [place]
        )
        found += [each.with_suffix(".py") for each in modules]
    return found
