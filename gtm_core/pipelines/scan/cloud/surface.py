"""A downsampled cloud that can be searched, with the plane around each point.

Planes are fitted on first use: of a large map, a scan touches only a small part.
"""

import math

import numpy as np

from gtm_core.geometry import Array
from gtm_core.pipelines.scan.voxels import VoxelHash, build_hash, radius_search
from gtm_core.runtime.jit import jit
from gtm_core.runtime.parallel import parallel_for

NORMAL, VARIANCE = slice(0, 3), 3  # columns of a plane: its normal, and the variance along it
NO_PLANE, _UNFITTED = -1.0, -2.0  # in place of the variance
_RADIUS_VOXELS = 2.0  # within which points are fitted with a plane
_MIN_PARALLEL_QUERIES = 1500


class Surface:
    def __init__(self, points: Array, voxel: float) -> None:
        self.voxel, self._grid = voxel, build_hash(points, 3 * voxel)[0]
        self.points = self._grid.points
        self._planes = np.full((len(points), 4), _UNFITTED)

    def nearest(self, queries: Array, radius: float) -> Array:
        """Each query's nearest point, or -1 if none is that near."""
        result, radii = np.full(len(queries), -1), (min(radius, 0.8 * self.voxel), radius)
        parallel_for(
            lambda part: _nearest(self._grid, queries[part], *radii, result[part]),
            len(queries),
            _MIN_PARALLEL_QUERIES,
        )
        return result

    def planes(self, indices: Array | None = None) -> Array:
        indices = np.arange(len(self.points)) if indices is None else np.ascontiguousarray(indices)
        _fit_planes(self._grid, indices, _RADIUS_VOXELS * self.voxel, self._planes)
        return self._planes.take(indices, axis=0)


@jit
def _nearest(
    grid: VoxelHash, queries: Array, first_radius: float, radius: float, result: Array
) -> None:
    found = np.empty(4096, np.int64)
    for i in range(len(queries)):
        x, y, z, smallest = queries[i, 0], queries[i, 1], queries[i, 2], np.inf
        count = radius_search(grid, x, y, z, first_radius, found)
        if not count and radius > first_radius:
            count = radius_search(grid, x, y, z, radius, found)
        for k in range(count):
            n = found[k]
            square = (grid.points[n, 0] - x) ** 2 + (grid.points[n, 1] - y) ** 2
            square += (grid.points[n, 2] - z) ** 2
            if square < smallest:
                smallest, result[i] = square, n


@jit
def _fit_planes(grid: VoxelHash, indices: Array, radius: float, planes: Array) -> None:
    points, found = grid.points, np.empty(512, np.int64)
    for i in indices:
        if planes[i, VARIANCE] != _UNFITTED:
            continue
        planes[i, 0], planes[i, 1], planes[i, 2], planes[i, VARIANCE] = 0.0, 0.0, 0.0, NO_PLANE
        count = radius_search(grid, points[i, 0], points[i, 1], points[i, 2], radius, found)
        if count < 5:
            continue
        mx = my = mz = xx = xy = xz = yy = yz = zz = 0.0
        for k in range(count):
            x, y = points[found[k], 0] - points[i, 0], points[found[k], 1] - points[i, 1]
            z = points[found[k], 2] - points[i, 2]
            mx, my, mz = mx + x / count, my + y / count, mz + z / count
            xx, xy, xz = xx + x * x, xy + x * y, xz + x * z
            yy, yz, zz = yy + y * y, yz + y * z, zz + z * z
        xx, xy, xz = xx / count - mx * mx, xy / count - mx * my, xz / count - mx * mz
        yy, yz, zz = yy / count - my * my, yz / count - my * mz, zz / count - mz * mz
        smallest, middle, nx, ny, nz = _smallest_eigenpair(xx, xy, xz, yy, yz, zz)
        if middle > 0.015 * radius**2:  # a single ring of the scanner fixes no plane
            planes[i, 0], planes[i, 1], planes[i, 2] = nx, ny, nz
            planes[i, VARIANCE] = max(smallest, 0.0)


@jit
def _smallest_eigenpair(
    xx: float, xy: float, xz: float, yy: float, yz: float, zz: float
) -> tuple[float, float, float, float, float]:
    """The two smallest eigenvalues of a symmetric 3 x 3 matrix, and the smallest's vector."""
    mean = (xx + yy + zz) / 3
    a, b, c = xx - mean, yy - mean, zz - mean
    spread = math.sqrt((a * a + b * b + c * c + 2 * (xy * xy + xz * xz + yz * yz)) / 6) + 1e-60
    determinant = a * (b * c - yz * yz) - xy * (xy * c - yz * xz) + xz * (xy * yz - b * xz)
    angle = math.acos(min(max(determinant / (2 * spread**3), -1.0), 1.0)) / 3
    largest = mean + 2 * spread * math.cos(angle)
    smallest = mean + 2 * spread * math.cos(angle + 2 * math.pi / 3)
    a, b, c = xx - smallest, yy - smallest, zz - smallest
    # Every row of the adjugate is along the vector; take the longest.
    along_x, along_y, along_z = b * c - yz * yz, a * c - xz * xz, a * b - xy * xy
    if along_x >= max(along_y, along_z):
        x, y, z = along_x, xz * yz - xy * c, xy * yz - xz * b
    elif along_y >= along_z:
        x, y, z = xz * yz - xy * c, along_y, xy * xz - yz * a
    else:
        x, y, z = xy * yz - xz * b, xy * xz - yz * a, along_z
    length = math.sqrt(x * x + y * y + z * z) + 1e-300
    return smallest, 3 * mean - largest - smallest, x / length, y / length, z / length
