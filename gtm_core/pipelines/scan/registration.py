"""Registration of two clouds with no initial guess: GTM, then ICP."""

import time
from dataclasses import dataclass, replace

import numpy as np

from gtm_core.geometry import Array, adjoint, transform
from gtm_core.pipelines.scan.cloud.global_search import search_clouds, shared_voxel
from gtm_core.pipelines.scan.cloud.pyramid import Pyramid
from gtm_core.pipelines.scan.cloud.refinement import refine
from gtm_core.pipelines.scan.grid.icp import CELL_M
from gtm_core.pipelines.scan.grid.point_map import PointMap
from gtm_core.pipelines.scan.match import Match
from gtm_core.pipelines.scan.points import check_points, is_2d
from gtm_core.pipelines.scan.prediction import Gravity
from gtm_core.search.engine import Certificate
from gtm_core.settings.groups import RegistrationParameters

_SAME_SHAPE_OVERLAP = 0.8  # from which two clouds are of one shape, wherever it slides to
_FLAT_STD_INFLATION = 2.0  # one scan is a poorer map than a submap of many


@dataclass(frozen=True)
class Registration:
    T_target_source: Array
    covariance: Array  # of the translation, then of rotations about the target's axes
    overlap: float
    doubt: str  # why it is not to be trusted, or nothing
    matches: int
    inliers: int
    certificate: Certificate | None
    voxel: float
    seconds: float

    @property
    def reliable(self) -> bool:
        return not self.doubt


def register(
    source: Array, target: Array, parameters: RegistrationParameters, gravity: Gravity | None = None
) -> Registration:
    """Takes finite N x 3 points. With `gravity`, a search of yaw and translation is tried first."""
    started = time.perf_counter()
    check_points("the source cloud", source)
    check_points("the target cloud", target)
    source, target = (np.ascontiguousarray(points, np.float64) for points in (source, target))
    if is_2d(source) and is_2d(target):
        match, voxel = _register_2d(source, target, parameters), CELL_M
    else:
        match, voxel = _register_3d(Pyramid(source), Pyramid(target), parameters, gravity)
    to_target = adjoint(transform(match.pose[:3, :3]))
    return Registration(
        T_target_source=match.pose,
        covariance=to_target @ (match.covariance + match.covariance.T) / 2 @ to_target.T,
        overlap=match.overlap,
        doubt=match.doubt,
        matches=match.correspondences,
        inliers=match.inliers,
        certificate=match.certificate,
        voxel=voxel,
        seconds=time.perf_counter() - started,
    )


def _register_2d(source: Array, target: Array, parameters: RegistrationParameters) -> Match:
    match = PointMap(target).search(source, None, parameters)
    match = replace(
        match,
        pose=transform(None, (0, 0, target[0, 2] - source[0, 2])) @ match.pose,
        covariance=match.covariance * _FLAT_STD_INFLATION**2,
        correspondences=len(source),
        inliers=int(match.fitness * len(source)),
    )
    return _with_unknown_pose(match, source, CELL_M) if match.doubt else match


def _register_3d(
    source: Pyramid, target: Pyramid, parameters: RegistrationParameters, gravity: Gravity | None
) -> tuple[Match, float]:
    voxel = parameters.voxel or shared_voxel(source, target)
    match = search_clouds(source, target, voxel, parameters, gravity)
    match = match.refined_by(refine(source, target, voxel, match.pose, parameters.level))
    if match.degenerate_directions and (not match.doubt or match.overlap > _SAME_SHAPE_OVERLAP):
        doubt = f"the surfaces leave {match.degenerate_directions} of the 6 directions open"
        match = replace(match, doubt=doubt)
    elif match.doubt:
        match = _with_unknown_pose(match, source.at(voxel).surface.points, voxel)
    return match, voxel


def _with_unknown_pose(match: Match, source: Array, voxel: float) -> Match:
    """Widens the covariance to the size of the cloud."""
    about_centre = adjoint(transform(None, source.mean(axis=0)))
    extent = np.var(source, axis=0).sum() + voxel**2
    unknown = about_centre * ([extent] * 3 + [1] * 3) @ about_centre.T
    return replace(match, covariance=match.covariance + unknown)
