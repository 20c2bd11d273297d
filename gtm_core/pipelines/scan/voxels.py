"""A spatial hash of points: downsampling, and the search for neighbours."""

import math
from typing import NamedTuple

import numpy as np

from gtm_core.geometry import Array
from gtm_core.runtime.jit import jit

_AXIS_MASK = (1 << 21) - 1  # per axis; cells that far apart share a key, which no search can notice
_MAX_SAMPLE_POINTS = 100_000


class VoxelHash(NamedTuple):
    points: Array  # ordered by cell
    size: float
    table: Array  # rows of key and cell
    starts: Array  # of each cell's points


@jit
def _slot(table: Array, x: int, y: int, z: int) -> tuple[int, int]:
    """The row that holds this cell's key, or the free one that would; and the key."""
    key = (x & _AXIS_MASK) << 42 | (y & _AXIS_MASK) << 21 | z & _AXIS_MASK
    slot = ((key ^ key >> 29) * 0x1E3779B97F4A7C15) >> 32 & len(table) - 1
    while table[slot, 0] != key and table[slot, 0] >= 0:
        slot = slot + 1 & len(table) - 1
    return slot, key


@jit
def _assign(points: Array, size: float, table: Array, cells: Array) -> int:
    """Number the cells in order of appearance. Returns their count, or -1 if the table is full."""
    count, scale = 0, 1 / size
    for i in range(len(points)):
        x, y, z = points[i, 0] * scale, points[i, 1] * scale, points[i, 2] * scale
        slot, key = _slot(table, math.floor(x), math.floor(y), math.floor(z))
        if table[slot, 0] < 0:
            if 2 * count > len(table):
                return -1
            table[slot, 0], table[slot, 1] = key, count
            count += 1
        cells[i] = table[slot, 1]
    return count


def _cells(points: Array, size: float) -> tuple[Array, int, Array]:
    cells, rows = np.empty(len(points), np.int32), 1 << min(len(points).bit_length(), 17)
    while (count := _assign(points, size, table := np.full((rows, 2), -1), cells)) < 0:
        rows *= 4
    return cells, count, table


@jit
def _means(points: Array, cells: Array, count: int) -> Array:
    means, members = np.zeros((count, 3)), np.zeros(count)
    for i in range(len(points)):
        members[cells[i]] += 1
        for axis in range(3):
            means[cells[i], axis] += points[i, axis]
    for cell in range(count):
        for axis in range(3):
            means[cell, axis] /= members[cell]
    return means


def downsample(points: Array, size: float) -> Array:
    """The mean of the points in each voxel."""
    return _means(points, *_cells(points, size)[:2])


def voxel_indices(points: Array, size: float) -> Array:
    """For each point the number of its voxel, from zero and without gaps."""
    return _cells(points, size)[0]


def at_most(points: Array, count: int) -> Array:
    return points[:: -(-len(points) // count) or 1]


def first_in_voxel(points: Array, size: float) -> Array:
    return _firsts(*_cells(points, size)[:2])


@jit
def _firsts(cells: Array, count: int) -> Array:
    firsts = np.empty(count, np.int64)
    for i in range(len(cells) - 1, -1, -1):
        firsts[cells[i]] = i
    return firsts


def choose_voxel(points: Array, count: int) -> float:
    """The size that leaves about `count` voxels, or for a sparse cloud a few points in each."""
    sample = np.ascontiguousarray(points[:: (len(points) // _MAX_SAMPLE_POINTS) | 1])
    low, high = np.quantile(sample[:: len(sample) // 2000 + 1], [0.05, 0.95], axis=0)
    wanted = min(count, 0.6 * len(sample))
    size = max(float(np.linalg.norm(high - low)), 1e-3) / 125
    least = size / 40
    for _ in range(8):
        excess = _cells(sample, size)[1] / wanted
        size = max(size * excess**0.6, least)
        if 0.85 < excess < 1.15:
            break
    return size


def point_spacing(points: Array) -> float:
    """The finest voxel that leaves the cloud a surface."""
    return choose_voxel(points, len(points)) / math.sqrt((len(points) // _MAX_SAMPLE_POINTS) | 1)


@jit
def _order_by_cell(cells: Array, count: int) -> tuple[Array, Array]:
    """The order, and where each cell starts in it."""
    starts = np.zeros(count + 1, np.int64)
    for cell in cells:
        starts[cell + 1] += 1
    for cell in range(count):
        starts[cell + 1] += starts[cell]
    order, filled = np.empty(len(cells), np.int64), starts.copy()
    for i in range(len(cells)):
        order[filled[cells[i]]] = i
        filled[cells[i]] += 1
    return order, starts


def build_hash(points: Array, size: float) -> tuple[VoxelHash, Array]:
    """The grid, and the order in which it holds the points."""
    cells, count, table = _cells(points, size)
    order, starts = _order_by_cell(cells, count)
    return VoxelHash(points.take(order, axis=0), float(size), table, starts), order


@jit
def radius_search(
    grid: VoxelHash, x: float, y: float, z: float, radius: float, found: Array
) -> int:
    """Write the indices of the points this near to `found`, as many as fit. Returns their count."""
    points, size, table, starts = grid
    count = 0
    for i in range(math.floor((x - radius) / size), math.floor((x + radius) / size) + 1):
        for j in range(math.floor((y - radius) / size), math.floor((y + radius) / size) + 1):
            for k in range(math.floor((z - radius) / size), math.floor((z + radius) / size) + 1):
                cell = table[_slot(table, i, j, k)[0], 1]
                if cell < 0:
                    continue
                for n in range(
                    starts[cell], min(starts[cell + 1], starts[cell] + len(found) - count)
                ):
                    dx, dy, dz = points[n, 0] - x, points[n, 1] - y, points[n, 2] - z
                    found[count] = n
                    count += dx * dx + dy * dy + dz * dz <= radius * radius
    return count


@jit
def nearest_in_plane(grid: VoxelHash, x: float, y: float, radius: float) -> int:
    """The index of the nearest point this near, or -1. All points must have a z of zero."""
    points, size, table, starts = grid
    nearest, smallest = -1, radius * radius
    for i in range(math.floor((x - radius) / size), math.floor((x + radius) / size) + 1):
        for j in range(math.floor((y - radius) / size), math.floor((y + radius) / size) + 1):
            cell = table[_slot(table, i, j, 0)[0], 1]
            for n in range(starts[max(cell, 0)], starts[cell + 1]):
                square = (points[n, 0] - x) ** 2 + (points[n, 1] - y) ** 2
                if square < smallest:
                    nearest, smallest = n, square
    return nearest


def has_neighbour(points: Array, others: Array, radius: float) -> Array:
    """For each point, whether one of the others is this near."""
    if not len(points) or not len(others):
        return np.zeros(len(points), bool)
    return _has_neighbour(build_hash(others, 2 * radius)[0], points, radius)


@jit
def _has_neighbour(grid: VoxelHash, points: Array, radius: float) -> Array:
    result, found = np.empty(len(points), np.bool_), np.empty(256, np.int64)
    for i in range(len(points)):
        result[i] = radius_search(grid, points[i, 0], points[i, 1], points[i, 2], radius, found) > 0
    return result
