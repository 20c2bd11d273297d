"""Registration of two clouds with no initial guess: descriptors, GTM, then ICP."""

import math
import time
from dataclasses import dataclass

import numpy as np

from gtm_core.errors import InputError
from gtm_core.geometry import Array, adjoint, transform
from gtm_core.pipelines.laser.outline import CELL, FEWEST_BEAMS, is_flat
from gtm_core.pipelines.laser.pair import align_flat
from gtm_core.pipelines.lidar.cloud import Pyramid
from gtm_core.pipelines.lidar.contest import Counts, Levels
from gtm_core.pipelines.lidar.icp import Alignment
from gtm_core.pipelines.lidar.refining import refined
from gtm_core.pipelines.lidar.searching import searched
from gtm_core.search.engine import Certificate
from gtm_core.settings.groups import RegistrationParameters

FEWEST_POINTS = 100
_SAME = 0.8  # the overlap from which two clouds are of one shape, wherever it slides to


@dataclass(frozen=True)
class Registration:
    T_target_source: Array
    covariance: Array  # of the translation, then of turns about the target's axes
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


def check_points(name: str, points: Array) -> None:
    fewest = FEWEST_BEAMS if is_flat(points) else FEWEST_POINTS
    if len(points) < fewest:
        raise InputError(
            f"{name} has only {len(points)} usable points; at least {fewest} are needed"
        )


def register(
    source: Array, target: Array, parameters: RegistrationParameters, levels: Levels | None = None
) -> Registration:
    """Takes finite N x 3 points. `levels` are tried first."""
    started = time.perf_counter()
    check_points("the source cloud", source)
    check_points("the target cloud", target)
    source, target = (np.ascontiguousarray(points, np.float64) for points in (source, target))
    if is_flat(source) and is_flat(target):
        aligned, placed, doubt = align_flat(source, target, parameters.threshold)
        covariance, voxel = _stated(aligned, source, CELL, bool(doubt)), CELL
        counts: Counts = len(source), int(aligned.fitting * len(source)), placed.certificate
    else:
        clouds = Pyramid(source), Pyramid(target)
        voxel = parameters.voxel or shared_voxel(*clouds)
        verdict = searched(*clouds, voxel, parameters, levels)
        start = verdict.best.pose if verdict.best else np.eye(4)
        aligned = refined(*clouds, voxel, start, parameters.level)
        doubt, counts = verdict.doubt, verdict.counts
        is_open = aligned.open_directions and (not doubt or aligned.overlap > _SAME)
        points = clouds[0].at(voxel).surface.points
        covariance = _stated(aligned, points, voxel, bool(doubt) and not is_open)
        if is_open:
            doubt = f"the surfaces leave {aligned.open_directions} of the 6 directions open"
    seconds = time.perf_counter() - started
    return Registration(aligned.pose, covariance, aligned.overlap, doubt, *counts, voxel, seconds)


def shared_voxel(source: Pyramid, target: Pyramid) -> float:
    """A map's own would leave too little of a scan, and the scan's too many look-alikes."""
    return math.sqrt(source.voxel * target.voxel)


def _stated(aligned: Alignment, source: Array, voxel: float, unknown: bool) -> Array:
    """The covariance about the target's axes. That of an unknown pose is as wide as the cloud."""
    covariance = aligned.covariance
    if unknown:
        about_centre = adjoint(transform(None, source.mean(axis=0)))
        extent = np.var(source, axis=0).sum() + voxel**2
        covariance = covariance + about_centre * ([extent] * 3 + [1] * 3) @ about_centre.T
    to_target = adjoint(transform(aligned.pose[:3, :3]))
    return to_target @ (covariance + covariance.T) / 2 @ to_target.T
