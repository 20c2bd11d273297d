"""Reads text and YAML files, detecting their encoding."""

import codecs
import re
from pathlib import Path
from typing import Any, TextIO

from gtm_core.errors import InputError, check_size
from gtm_core.io.files import reading

_MAX_TEXT_BYTES = 16 << 20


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
    """The whole text of a small file, such as a calibration."""
    with reading(path):
        check_size("bytes", path.stat().st_size, _MAX_TEXT_BYTES)
        with open_text(path) as file:
            return file.read().replace("\ufeff", "").replace("\xa0", " ").rstrip("\x1a")


def read_yaml(path: Path) -> dict[str, Any]:
    import yaml

    # OpenCV writes a directive and tags that no other YAML reader knows.
    text = re.sub(r"^%YAML:.*|!!opencv-matrix", "", read_text(path), flags=re.MULTILINE)
    try:
        # The output of `ros2 topic echo` holds several documents.
        content = next(filter(None, yaml.safe_load_all(text)), None)
    except (yaml.YAMLError, ValueError, RecursionError) as error:
        reason = " ".join(str(error).split())
        raise InputError(f"{path}: not valid YAML ({reason})") from None
    if not isinstance(content, dict):
        raise InputError(f"{path}: expected a YAML mapping of names to values")
    return content
