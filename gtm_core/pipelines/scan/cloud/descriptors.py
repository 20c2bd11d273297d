"""Keypoints and descriptors that need neither the sensor's place nor which way is up.

Like FPFH they are histograms of the angles between normals and the lines that join points. But the
angles are unsigned, and are kept apart by distance. Keypoints lie where the normals vary most.
"""

import math
from dataclasses import dataclass

import numpy as np

from gtm_core.errors import optional
from gtm_core.geometry import Array
from gtm_core.pipelines.scan.cloud.surface import NORMAL, VARIANCE, Surface
from gtm_core.pipelines.scan.voxels import VoxelHash, build_hash, radius_search
from gtm_core.runtime.jit import fast_jit
from gtm_core.runtime.parallel import in_background, parallel_for

_RADIUS_VOXELS = 7.0
_SHELLS = 4  # of distance
_BINS = 5  # of each angle
_CHUNK = 128  # descriptors at a time, whose similarities stay in the cache
_NEIGHBOURS_IN_A_MAP = 3
_MAX_DESCRIBED_POINTS = 200_000
_MAX_SIZE_RATIO = 2  # of the keypoints, beyond which most of a cloud's cannot be in the other


@dataclass(frozen=True)
class Features:
    points: Array
    descriptors: Array  # float32


def describe(surface: Surface, count: int) -> Features:
    planes = surface.planes()
    fitted = planes[:, VARIANCE] >= 0
    points, normals = surface.points[fitted], planes[fitted, NORMAL]
    if not len(points):
        return Features(points, np.zeros((0, 1), np.float32))
    radius = _RADIUS_VOXELS * surface.voxel
    grid, order = build_hash(points, radius / 1.5)
    normals = np.ascontiguousarray(normals[order])
    described = np.arange(0, len(points), len(points) // _MAX_DESCRIBED_POINTS + 1)
    bins, saliency = np.zeros((len(described), _SHELLS, 3, _BINS + 1), np.float32), 0.0 * described
    parallel_for(
        lambda part: _histograms(
            grid, normals, described[part], radius, bins[part], saliency[part]
        ),
        len(described),
    )
    keys = np.argsort(-saliency, kind="stable")[:count]
    return Features(grid.points[described[keys]], bins[keys].reshape(len(keys), -1))


@fast_jit
def _histograms(
    grid: VoxelHash, normals: Array, keys: Array, radius: float, result: Array, saliency: Array
) -> None:
    points, found = grid.points, np.empty(2048, np.int64)
    for row in range(len(keys)):
        i = keys[row]
        count = radius_search(grid, points[i, 0], points[i, 1], points[i, 2], radius, found)
        for k in range(count):
            j = found[k]
            dx, dy = points[j, 0] - points[i, 0], points[j, 1] - points[i, 1]
            dz = points[j, 2] - points[i, 2]
            distance = math.sqrt(dx * dx + dy * dy + dz * dz) + 1e-12
            shell = min(int(distance / radius * _SHELLS), _SHELLS - 1)
            angles = (
                abs(dx * normals[i, 0] + dy * normals[i, 1] + dz * normals[i, 2]) / distance,
                abs(dx * normals[j, 0] + dy * normals[j, 1] + dz * normals[j, 2]) / distance,
                abs(
                    normals[i, 0] * normals[j, 0]
                    + normals[i, 1] * normals[j, 1]
                    + normals[i, 2] * normals[j, 2]
                ),
            )
            saliency[row] += (1 - angles[2]) / math.sqrt(count)
            for kind in range(3):
                place = angles[kind] * (_BINS - 1)
                low = int(place)
                result[row, shell, kind, low] += 1 - place + low
                result[row, shell, kind, low + 1] += place - low
        for shell in range(_SHELLS):
            for kind in range(3):
                for b in range(_BINS + 1):
                    result[row, shell, kind, b] = math.sqrt(result[row, shell, kind, b] / count)


def match(source: Features, target: Features, best: int = 1) -> tuple[Array, Array]:
    """The matched points: each keypoint of either cloud with its `best` nearest in the other.

    Of clouds that differ much in size, only the smaller's keypoints are matched. Each gets several
    neighbours, so that a place which occurs twice in a map shows twice in the matches.
    """
    if not len(source.points) or not len(target.points):
        return np.zeros((0, 3)), np.zeros((0, 3))
    count, codes = len(target.points), np.zeros(0, int)
    if not count / _MAX_SIZE_RATIO <= len(source.points) <= _MAX_SIZE_RATIO * count:
        best = max(best, _NEIGHBOURS_IN_A_MAP)
    is_small = count <= _MAX_SIZE_RATIO * len(source.points)
    backwards = in_background(_nearest, target, source, best) if is_small else None
    if len(source.points) <= _MAX_SIZE_RATIO * count:
        own, other = _nearest(source, target, best)
        codes = own * count + other
    if backwards:
        own, other = backwards.result()
        codes = np.append(codes, other * count + own)
    codes = np.unique(codes)
    return source.points[codes // count], target.points[codes % count]


def _nearest(queries: Features, others: Features, best: int) -> tuple[Array, Array]:
    best, found = min(best, len(others.points)), []
    half_norms = 0.5 * np.sum(others.descriptors**2, axis=1)
    for start in range(0, len(queries.points), _CHUNK):
        similarity = queries.descriptors[start : start + _CHUNK] @ others.descriptors.T
        similarity -= half_norms
        found.append(
            similarity.argmax(axis=1) if best == 1 else similarity.argpartition(-best)[:, -best:]
        )
    return np.repeat(np.arange(len(queries.points)), best), np.concatenate(found).ravel()


def describe_with_fpfh(points: Array, voxel: float) -> Features:
    """The paper's front end: Open3D's ISS keypoints and FPFH descriptors."""
    open3d = optional("open3d", "FPFH descriptors", "open3d")
    cloud = open3d.geometry.PointCloud(open3d.utility.Vector3dVector(points))
    nearby = open3d.geometry.KDTreeSearchParamHybrid
    cloud.estimate_normals(nearby(3 * voxel, 30))
    cloud.orient_normals_towards_camera_location(np.median(points, axis=0))
    keypoints = open3d.geometry.keypoint.compute_iss_keypoints(cloud, 4 * voxel, 1.5 * voxel)
    tree = open3d.geometry.KDTreeFlann(cloud)
    keys = sorted(tree.search_knn_vector_3d(point, 1)[1][0] for point in keypoints.points)
    histograms = open3d.pipelines.registration.compute_fpfh_feature(cloud, nearby(8 * voxel, 150))
    return Features(points[keys], np.asarray(histograms.data, np.float32).T[keys])
