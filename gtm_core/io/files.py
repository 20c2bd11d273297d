"""Finding input files, and writing output files safely."""

import os
import re
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from gtm_core.errors import InputError

IMAGE_SUFFIXES = {".png", ".jpg", ".jpeg", ".bmp", ".tif", ".tiff", ".pgm", ".ppm", ".webp"}
VIDEO_SUFFIXES = {".mp4", ".mov", ".avi", ".mkv", ".webm", ".m4v", ".mpg", ".mpeg", ".mts", ".wmv"}
BAG_SUFFIXES = {".mcap", ".db3", ".bag", ".zstd", ".active"}


def natural_key(path: Path) -> list[str | int]:
    """Sorts 2.png before 10.png."""
    parts = re.split(r"([0-9]+)", path.name.lower())
    return [int(part) if index % 2 else part for index, part in enumerate(parts)]


def files_in(folder: Path, suffixes: Collection[str]) -> list[Path]:
    """The visible files with one of these suffixes, in natural order."""
    if not folder.is_dir():
        return []
    with reading(folder):
        found = [path for path in folder.iterdir() if path.suffix.lower() in suffixes]
    return sorted((path for path in found if not path.name.startswith(".")), key=natural_key)


@contextmanager
def reading(name: Path | str) -> Iterator[None]:
    """Put the file's or topic's name before every complaint about it."""
    try:
        yield
    except OSError as error:
        reason = error.strerror or error
        raise InputError(f"{name}: {reason}; check the path and its permissions") from None
    except InputError as error:
        if str(error).startswith(str(name)):
            raise
        raise InputError(f"{name}: {error}") from None


def protect_inputs(outputs: Iterable[Path], inputs: Iterable[Path]) -> None:
    existing = [output for output in outputs if output.exists()]
    for source in inputs:
        for output in existing:
            if source.exists() and output.samefile(source):
                raise InputError(f"{output} is an input; choose another place for the output")


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a path to write to, which takes the place of `path` only once it is whole."""
    partial = path.with_name(f".{os.getpid()}.{path.name}")
    with reading(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            yield partial
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)
