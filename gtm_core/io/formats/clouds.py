"""Cloud files.

Open3D reads PLY and PCD too, but takes a second to load, and does not notice a cut-off file.
"""

import io
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from gtm_core.errors import MAX_POINTS, InputError, check_size, optional
from gtm_core.geometry import Array
from gtm_core.io.files import reading, replacing
from gtm_core.io.formats.bare_clouds import bare_points
from gtm_core.io.formats.points import as_records, points_and_times
from gtm_core.io.formats.text import open_text
from gtm_core.io.formats.text_clouds import read_text_cloud
from gtm_core.runtime.jit import jit

_TEXT_SUFFIXES = {".xyz", ".csv", ".txt", ".pts", ".asc", ".tsv"}
CLOUD_SUFFIXES = {".ply", ".pcd", ".bin", ".las", ".laz", ".npy", *_TEXT_SUFFIXES}
_PLY_TYPES = {"char": "i1", "uchar": "u1", "short": "i2", "ushort": "u2", "int": "i4", "uint": "u4"}
_PLY_TYPES |= {"float": "f4", "double": "f8"}
_PLY_TYPES |= {np.dtype(code).name: code for code in _PLY_TYPES.values()}
_PCD_TYPES = {"I": "i", "U": "u", "F": "f"}
_LZF_BEST_RATIO, _LAS_CHUNK = 90, 1_000_000


def read_points(path: Path) -> Array:
    with reading(path):
        return points_and_times(read_records(path))[0]


def read_records(path: Path) -> Array:
    """The file's points, as a structured array."""
    suffix = path.suffix.lower()
    with reading(path):
        if suffix not in CLOUD_SUFFIXES:
            raise InputError("unknown cloud format; convert it to .ply, .pcd, .las, .xyz or .csv")
        if suffix in _TEXT_SUFFIXES:
            return as_records(read_text_cloud(path))
        with _open_bytes(path) as file:
            try:
                readers = {
                    ".ply": _read_ply,
                    ".pcd": _read_pcd,
                    ".bin": _read_bare,
                    ".npy": _read_npy,
                }
                return readers.get(suffix, _read_las)(file)
            except InputError:
                raise
            except (ValueError, TypeError, LookupError, OverflowError, EOFError):
                raise InputError(f"not a valid {suffix} file; export it again") from None


def _open_bytes(path: Path) -> BinaryIO:
    """The file, in UTF-8 if an editor saved its text as UTF-16."""
    with open_text(path) as text:
        if path.suffix.lower() in (".ply", ".pcd") and text.encoding in ("utf-16", "utf-32"):
            return io.BytesIO(text.read().encode())
    return path.open("rb")


def _bytes_left(file: BinaryIO) -> int:
    here = file.tell()
    end = file.seek(0, io.SEEK_END)
    file.seek(here)
    return end - here


def _read_bare(file: BinaryIO) -> Array:
    check_size("points", _bytes_left(file) // 20, MAX_POINTS)
    return as_records(bare_points(file.read()))


def _read_npy(file: BinaryIO) -> Array:
    array = np.load(file.name, mmap_mode="r")
    check_size("points", len(array), MAX_POINTS)
    return np.array(array) if array.dtype.names else as_records(array[:, [0, 1, 2]].astype(float))


def _read_las(file: BinaryIO) -> Array:
    laspy = optional("laspy", "LAS and LAZ clouds", '"laspy[lazrs]"')
    try:
        with laspy.open(file, closefd=False) as reader:
            check_size("points", count := reader.header.point_count, MAX_POINTS)
            if reader.header.are_points_compressed:
                optional("lazrs", "LAZ clouds", '"laspy[lazrs]"')
            chunks = [np.column_stack([c.x, c.y, c.z]) for c in reader.chunk_iterator(_LAS_CHUNK)]
    except (laspy.LaspyException, RuntimeError) as error:
        raise ValueError(error) from None
    records = as_records(np.vstack([np.zeros((0, 3)), *chunks]))
    _check_count(records.dtype, count, count, len(records))
    return records


def _header_lines(file: BinaryIO, last: str) -> Iterator[list[str]]:
    for _ in range(1000):
        words = file.readline(1 << 16).decode("utf-8-sig", "replace").split()
        if words:
            yield words
            if words[0].lower() == last:
                return
    raise ValueError(last)


def _read_ply(file: BinaryIO) -> Array:
    lines = list(_header_lines(file, "end_header"))
    form = next((words[1] for words in lines if words[0] == "format"), "")
    order: Any = {"ascii": "<", "binary_little_endian": "<", "binary_big_endian": ">"}[form]
    elements: list[tuple[str, int, list[list[str]]]] = []
    for keyword, *words in lines:
        if keyword == "element":
            elements.append((words[0], int(words[1]), []))
        elif keyword == "property":
            elements[-1][2].append(words)
    for name, count, properties in elements:
        layout = np.dtype(
            [(field, np.dtype(_PLY_TYPES[kind]).newbyteorder(order)) for kind, field in properties]
        )
        records = (_read_ascii if form == "ascii" else _read_binary)(file, layout, count)
        if name == "vertex":
            return records
    raise ValueError("vertex")


def _read_pcd(file: BinaryIO) -> Array:
    header = {words[0].lower(): words[1:] for words in _header_lines(file, "data")}
    names = [f"_{at}" if name == "_" else name for at, name in enumerate(header["fields"])]
    repeats = [int(word) for word in header.get("count", "1" * len(names))]
    layout = np.dtype(
        [
            (name, f"<{_PCD_TYPES[kind.upper()]}{int(size)}", (repeat,) if repeat != 1 else ())
            for name, kind, size, repeat in zip(
                names, header["type"], header["size"], repeats, strict=True
            )
        ]
    )
    width, height, points = (int(header.get(key, "0")[0]) for key in ("width", "height", "points"))
    count = points or width * height  # as PCL goes by POINTS
    read = {"ascii": _read_ascii, "binary": _read_binary, "binary_compressed": _read_compressed}
    return read[header["data"][0].lower()](file, layout, count)


def _check_count(layout: np.dtype, count: int, needed: int, present: int) -> None:
    check_size("points", count, MAX_POINTS)
    if count < 0 or not layout.names or any(layout[n].base.kind not in "iuf" for n in layout.names):
        raise ValueError(layout)
    if present < needed:
        raise InputError(
            f"the file is cut off before the last of its {count} points; copy it again"
        )


def _read_binary(file: BinaryIO, layout: np.dtype, count: int) -> Array:
    _check_count(layout, count, count * layout.itemsize, _bytes_left(file))
    return np.frombuffer(file.read(count * layout.itemsize), layout)


def _read_ascii(file: BinaryIO, layout: np.dtype, count: int) -> Array:
    _check_count(layout, count, count * layout.itemsize // 8, _bytes_left(file))
    # The text may hold more digits than the declared type: map coordinates often do.
    wide = np.dtype([(name, "f8", layout[name].shape) for name in layout.names or ()])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        lines = (line.decode("latin-1").replace(",", ".") for line in file)
        records = np.loadtxt(lines, wide, max_rows=count, ndmin=1)
    _check_count(layout, count, count, len(records))
    return records


def _read_compressed(file: BinaryIO, layout: np.dtype, count: int) -> Array:
    packed_size, size = np.frombuffer(file.read(8), "<u4").tolist()
    _check_count(layout, count, packed_size, _bytes_left(file))
    if size != count * layout.itemsize or size > _LZF_BEST_RATIO * packed_size:
        raise ValueError(size)
    data = np.empty(size, np.uint8)
    if _unpack_lzf(np.frombuffer(file.read(packed_size), np.uint8), data) != size:
        raise ValueError(size)
    records, start = np.empty(count, layout), 0
    for name in layout.names or ():  # stored field by field
        records[name] = np.frombuffer(data, layout[name], count, start)
        start += count * layout[name].itemsize
    return records


@jit
def _byte(data: Array, index: int) -> Any:
    return np.int64(data[index])  # unsigned, it would turn sums into floats


@jit
def _unpack_lzf(packed: Array, out: Array) -> int:
    """Returns the bytes written, or -1 if the stream is damaged."""
    read = written = 0
    while read + 1 < len(packed):
        control = _byte(packed, read)
        length, read = control >> 5, read + 1
        if length == 0:
            start, length = read, control + 1
            read += length
        else:
            if length == 7 and read + 1 < len(packed):
                length, read = length + _byte(packed, read), read + 1
            start = written - ((control & 31) << 8) - _byte(packed, read) - 1
            length, read = length + 2, read + 1
        if start < 0 or read > len(packed) or written + length > len(out):
            return -1
        for i in range(length):
            out[written + i] = packed[start + i] if control < 32 else out[start + i]
        written += length
    return written


def check_writable(path: Path) -> None:
    if path.suffix.lower() not in (".ply", ".pcd", ".xyz", ".csv"):
        raise InputError(f"{path}: unknown cloud format; end the name in .ply, .pcd, .xyz or .csv")


def write_points(path: Path, points: Array) -> None:
    """Write N x 3 points in the format that the suffix names, losing less than a millimetre."""
    check_writable(path)
    suffix, count = path.suffix.lower(), len(points)
    size = 4 if max(points.max(), -points.min()) < 4096 else 8
    with replacing(path) as partial, partial.open("wb") as file:
        if suffix == ".ply":
            fields = "".join(f"property {'float' if size == 4 else 'double'} {a}\n" for a in "xyz")
            head = (
                f"ply\nformat binary_little_endian 1.0\nelement vertex {count}\n{fields}end_header"
            )
        elif suffix == ".pcd":
            head = (
                f"VERSION 0.7\nFIELDS x y z\nSIZE {size} {size} {size}\nTYPE F F F\nCOUNT 1 1 1\n"
                f"WIDTH {count}\nHEIGHT 1\nVIEWPOINT 0 0 0 1 0 0 0\nPOINTS {count}\nDATA binary"
            )
        else:
            delimiter, head = (",", "x,y,z") if suffix == ".csv" else (" ", "")
            np.savetxt(file, points, "%.6f", delimiter, header=head, comments="")
            return
        file.write(f"{head}\n".encode())
        points.astype(f"<f{size}", copy=False).tofile(file)
