"""Reads and writes point cloud files.

Open3D reads PLY and PCD too, but takes a second to load, and does not notice a truncated file.
"""

import io
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from gtm_core.errors import MAX_POINTS, InputError, check_size, optional
from gtm_core.geometry import Array
from gtm_core.io.files import atomic_write, reading
from gtm_core.io.formats import lzf
from gtm_core.io.formats.headerless_clouds import parse_headerless_cloud
from gtm_core.io.formats.points import as_records, points_and_times
from gtm_core.io.formats.text import open_text
from gtm_core.io.formats.text_clouds import read_text_cloud

_TEXT_SUFFIXES = {".xyz", ".csv", ".txt", ".pts", ".asc", ".tsv"}
CLOUD_SUFFIXES = {".ply", ".pcd", ".bin", ".las", ".laz", ".npy", *_TEXT_SUFFIXES}
_PLY_TYPES = {"char": "i1", "uchar": "u1", "short": "i2", "ushort": "u2", "int": "i4", "uint": "u4"}
_PLY_TYPES |= {"float": "f4", "double": "f8"}
_PLY_TYPES |= {np.dtype(code).name: code for code in _PLY_TYPES.values()}
_PCD_TYPES = {"I": "i", "U": "u", "F": "f"}
_MAX_LZF_RATIO = 90  # LZF encodes at most 264 bytes in 3
_LAS_CHUNK_POINTS = 1_000_000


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
                    ".bin": _read_headerless,
                    ".npy": _read_npy,
                }
                return readers.get(suffix, _read_las)(file)
            except InputError:
                raise
            except (ValueError, TypeError, LookupError, OverflowError, EOFError):
                raise InputError(f"not a valid {suffix} file; export it again") from None


def _open_bytes(path: Path) -> BinaryIO:
    """Opens the file, transcoding it to UTF-8 if an editor saved it as UTF-16 or UTF-32."""
    with open_text(path) as text:
        if path.suffix.lower() in (".ply", ".pcd") and text.encoding in ("utf-16", "utf-32"):
            return io.BytesIO(text.read().encode())
    return path.open("rb")


def _remaining_bytes(file: BinaryIO) -> int:
    position = file.tell()
    end = file.seek(0, io.SEEK_END)
    file.seek(position)
    return end - position


def _read_headerless(file: BinaryIO) -> Array:
    check_size("points", _remaining_bytes(file) // 20, MAX_POINTS)
    return as_records(parse_headerless_cloud(file.read()))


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
            chunks = [
                np.column_stack([c.x, c.y, c.z]) for c in reader.chunk_iterator(_LAS_CHUNK_POINTS)
            ]
    except (laspy.LaspyException, RuntimeError) as error:
        raise ValueError(error) from None
    records = as_records(np.vstack([np.zeros((0, 3)), *chunks]))
    _check_records(records.dtype, count, count, len(records))
    return records


def _header_lines(file: BinaryIO, last_keyword: str) -> Iterator[list[str]]:
    for _ in range(1000):
        words = file.readline(1 << 16).decode("utf-8-sig", "replace").split()
        if words:
            yield words
            if words[0].lower() == last_keyword:
                return
    raise ValueError(last_keyword)


def _read_ply(file: BinaryIO) -> Array:
    lines = list(_header_lines(file, "end_header"))
    encoding = next((words[1] for words in lines if words[0] == "format"), "")
    byte_order: Any = {"ascii": "<", "binary_little_endian": "<", "binary_big_endian": ">"}[
        encoding
    ]
    elements: list[tuple[str, int, list[list[str]]]] = []
    for keyword, *words in lines:
        if keyword == "element":
            elements.append((words[0], int(words[1]), []))
        elif keyword == "property":
            elements[-1][2].append(words)
    for name, count, properties in elements:
        dtype = np.dtype(
            [
                (field, np.dtype(_PLY_TYPES[ply_type]).newbyteorder(byte_order))
                for ply_type, field in properties
            ]
        )
        records = (_read_ascii if encoding == "ascii" else _read_binary)(file, dtype, count)
        if name == "vertex":
            return records
    raise ValueError("vertex")


def _read_pcd(file: BinaryIO) -> Array:
    header = {words[0].lower(): words[1:] for words in _header_lines(file, "data")}
    names = [f"_{index}" if name == "_" else name for index, name in enumerate(header["fields"])]
    repeats = [int(word) for word in header.get("count", "1" * len(names))]
    dtype = np.dtype(
        [
            (name, f"<{_PCD_TYPES[pcd_type.upper()]}{int(size)}", (repeat,) if repeat != 1 else ())
            for name, pcd_type, size, repeat in zip(
                names, header["type"], header["size"], repeats, strict=True
            )
        ]
    )
    width, height, points = (int(header.get(key, "0")[0]) for key in ("width", "height", "points"))
    count = points or width * height  # POINTS takes precedence, as in PCL
    read = {"ascii": _read_ascii, "binary": _read_binary, "binary_compressed": _read_compressed}
    return read[header["data"][0].lower()](file, dtype, count)


def _check_records(dtype: np.dtype, count: int, needed: int, available: int) -> None:
    check_size("points", count, MAX_POINTS)
    if count < 0 or not dtype.names or any(dtype[n].base.kind not in "iuf" for n in dtype.names):
        raise ValueError(dtype)
    if available < needed:
        raise InputError(
            f"the file is cut off before the last of its {count} points; copy it again"
        )


def _read_binary(file: BinaryIO, dtype: np.dtype, count: int) -> Array:
    _check_records(dtype, count, count * dtype.itemsize, _remaining_bytes(file))
    return np.frombuffer(file.read(count * dtype.itemsize), dtype)


def _read_ascii(file: BinaryIO, dtype: np.dtype, count: int) -> Array:
    _check_records(dtype, count, count * dtype.itemsize // 8, _remaining_bytes(file))
    # The text may hold more digits than the declared type: map coordinates often do.
    doubles = np.dtype([(name, "f8", dtype[name].shape) for name in dtype.names or ()])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        lines = (line.decode("latin-1").replace(",", ".") for line in file)
        records = np.loadtxt(lines, doubles, max_rows=count, ndmin=1)
    _check_records(dtype, count, count, len(records))
    return records


def _read_compressed(file: BinaryIO, dtype: np.dtype, count: int) -> Array:
    compressed_size, size = np.frombuffer(file.read(8), "<u4").tolist()
    _check_records(dtype, count, compressed_size, _remaining_bytes(file))
    if size != count * dtype.itemsize or size > _MAX_LZF_RATIO * compressed_size:
        raise ValueError(size)
    data = np.empty(size, np.uint8)
    if lzf.decompress(np.frombuffer(file.read(compressed_size), np.uint8), data) != size:
        raise ValueError(size)
    records, start = np.empty(count, dtype), 0
    for name in dtype.names or ():  # stored field by field
        records[name] = np.frombuffer(data, dtype[name], count, start)
        start += count * dtype[name].itemsize
    return records


def check_writable(path: Path) -> None:
    if path.suffix.lower() not in (".ply", ".pcd", ".xyz", ".csv"):
        raise InputError(f"{path}: unknown cloud format; end the name in .ply, .pcd, .xyz or .csv")


def write_points(path: Path, points: Array) -> None:
    """Writes N x 3 points in the format of the suffix, to better than a millimetre."""
    check_writable(path)
    suffix, count = path.suffix.lower(), len(points)
    size = 4 if max(points.max(), -points.min()) < 4096 else 8
    with atomic_write(path) as temporary, temporary.open("wb") as file:
        if suffix == ".ply":
            fields = "".join(f"property {'float' if size == 4 else 'double'} {a}\n" for a in "xyz")
            header = (
                f"ply\nformat binary_little_endian 1.0\nelement vertex {count}\n{fields}end_header"
            )
        elif suffix == ".pcd":
            header = (
                f"VERSION 0.7\nFIELDS x y z\nSIZE {size} {size} {size}\nTYPE F F F\nCOUNT 1 1 1\n"
                f"WIDTH {count}\nHEIGHT 1\nVIEWPOINT 0 0 0 1 0 0 0\nPOINTS {count}\nDATA binary"
            )
        else:
            delimiter, header = (",", "x,y,z") if suffix == ".csv" else (" ", "")
            np.savetxt(file, points, "%.6f", delimiter, header=header, comments="")
            return
        file.write(f"{header}\n".encode())
        points.astype(f"<f{size}", copy=False).tofile(file)
