"""Finding input files, and writing output files safely."""

import os
import re
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from gtm_core.errors import InputError

IMAGE_SUFFIXES = {".png", ".jpg", ".jpeg", ".bmp", ".tif", ".tiff", ".pgm", ".ppm", ".webp"}
IMAGE_SUFFIXES |= {".heic", ".heif", ".hif", ".avif"}
VIDEO_SUFFIXES = {".mp4", ".mov", ".avi", ".mkv", ".webm", ".m4v", ".mpg", ".mpeg", ".mts", ".wmv"}
BAG_SUFFIXES = {".mcap", ".db3", ".bag", ".zstd", ".active"}
_UNIX_TIME = re.compile(
    r"(?<![0-9.])(?P<whole>1[0-9]{9}(?:[0-9]{3}){0,3})"
    r"(?:\.(?P<fraction>[0-9]+)|[_-](?P<nanoseconds>[0-9]{9}))?(?![0-9])"
)


def natural_key(path: Path) -> list[str | float]:
    """Sorts 2.png before 10.png, and 0.15.png before 0.2.png."""
    if re.fullmatch(r"[0-9]+\.[0-9]+", path.stem):
        return ["", float(path.stem), path.suffix]
    parts = re.split(r"([0-9]+)", path.name.lower())
    return [int(part) if index % 2 else part for index, part in enumerate(parts)]


def files_in(folder: Path, suffixes: Collection[str]) -> list[Path]:
    """The visible files with one of these suffixes, in natural order."""
    if not folder.is_dir():
        return []
    with reading(folder):
        found = [path for path in folder.iterdir() if path.suffix.lower() in suffixes]
    files = sorted((path for path in found if not path.name.startswith(".")), key=natural_key)
    stamps = {path: _stamp_in_name(path) or 0 for path in files}
    if sum(map(bool, stamps.values())) > len(files) / 2:  # natural order would put .2 before .15
        files.sort(key=lambda path: stamps[path])
    return files


def stamps_in_names(files: list[Path]) -> list[int] | None:
    """The stamps in nanoseconds, if every file's name holds a distinct one."""
    stamps = [stamp for stamp in map(_stamp_in_name, files) if stamp is not None]
    numeric = [file.stem for file in files if re.fullmatch(r"[0-9]{1,9}(\.[0-9]+)?", file.stem)]
    if not stamps and any("." in stem for stem in numeric):  # simulation time in seconds
        stamps = [round(float(stem) * 1e9) for stem in numeric]
    return stamps if len(set(stamps)) == len(files) else None


def _stamp_in_name(path: Path) -> int | None:
    """Nanoseconds, from a Unix time in any unit or in the form `seconds_nanoseconds`."""
    if not (match := _UNIX_TIME.search(path.stem)):
        return None
    if match["nanoseconds"]:
        return int(match["whole"]) * 10**9 + int(match["nanoseconds"])
    return int((match["whole"] + (match["fraction"] or "")).ljust(19, "0")[:19])


@contextmanager
def reading(name: Path | str) -> Iterator[None]:
    """Prefixes each InputError with the file's or topic's name, and converts OSError to one."""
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
    """Raises an InputError if an output would overwrite an input."""
    existing = [output for output in outputs if output.exists()]
    for source in inputs:
        for output in existing:
            if source.exists() and output.samefile(source):
                raise InputError(f"{output} is an input; choose another place for the output")


@contextmanager
def atomic_write(path: Path) -> Iterator[Path]:
    """Yields a temporary path, which atomically replaces `path` once it has been written."""
    temporary = path.with_name(f".{os.getpid()}.{path.name}")
    with reading(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            yield temporary
            temporary.replace(path)
        finally:
            temporary.unlink(missing_ok=True)
