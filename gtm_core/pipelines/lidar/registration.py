"""Registration of two clouds with no initial guess: descriptors, GTM, then ICP."""

import functools
import time
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from gtm_core.errors import InputError
from gtm_core.estimators.alignment import squared_errors
from gtm_core.estimators.rigid import Candidate, rigid_candidates
from gtm_core.geometry import Array, adjoint, apply, inverse, transform
from gtm_core.pipelines.laser.outline import CELL, FEWEST_BEAMS, is_flat
from gtm_core.pipelines.laser.pair import align_flat
from gtm_core.pipelines.lidar import descriptors
from gtm_core.pipelines.lidar.icp import Alignment, align
from gtm_core.pipelines.lidar.surface import NORMAL, Surface
from gtm_core.pipelines.lidar.voxels import choose_voxel, downsample
from gtm_core.search.engine import Certificate, Limits
from gtm_core.search.methods import Method
from gtm_core.settings import RegistrationParameters

FEWEST_POINTS = 100
Counts = tuple[int, int, Certificate | None]  # matches, inliers, and what the search proved
NO_COUNTS: Counts = 0, 0, None
_VOXELS, _KEYPOINTS, _ICP_POINTS = 5000, 2500, 8000
_THRESHOLD = 1.2  # voxels
_LIMITS = Limits(seconds=None, nodes=200_000)  # no clock, so that every run gives the same pose
_AGREEMENT, _SUPPORT, _LEAD = 0.12, 0.02, 1.25
_EVIDENCE = 0.23  # of both together; unrelated streets of one layout reach 0.18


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


class Cloud:
    """A cloud at the voxel size of the global search."""

    def __init__(self, points: Array, voxel: float, keypoints: int, front_end: str) -> None:
        self.surface = Surface(downsample(points, voxel), voxel)
        self._points, self._keypoints, self.front_end = points, keypoints, front_end

    @functools.cached_property
    def features(self) -> descriptors.Features:
        if self.front_end == "fpfh":
            finer = self.surface.voxel / 2
            return descriptors.describe_with_fpfh(downsample(self._points, finer), finer)
        return descriptors.describe(self.surface, self._keypoints)


@dataclass(frozen=True)
class Hypothesis:
    alignment: Alignment
    agreement: float
    matches: int
    inliers: int
    certificate: Certificate

    @property
    def counts(self) -> Counts:
        return self.matches, self.inliers, self.certificate


def at_most(points: Array, count: int) -> Array:
    return points[:: -(-len(points) // count)]


def hypotheses(
    source: Cloud, target: Cloud, parameters: RegistrationParameters
) -> list[Hypothesis]:
    """GTM's distinct optima, each aligned on the coarse surfaces. The best fitting comes first."""
    voxel = target.surface.voxel
    matched = descriptors.match(
        source.features, target.features, 5 if source.front_end == "fpfh" else 1
    )
    if len(matched[0]) < 3:
        return []
    threshold, method = parameters.threshold or _THRESHOLD * voxel, cast(Method, parameters.method)
    candidates = rigid_candidates(*matched, threshold, method, _LIMITS)

    def judged(candidate: Candidate) -> Hypothesis:
        aligned = align(
            at_most(source.surface.points, 1000), target.surface, candidate.pose, voxel, 8
        )
        inliers = np.count_nonzero(squared_errors(aligned.pose, *matched) < (1.5 * voxel) ** 2)
        agreeing = max(
            agreement(source.surface, target.surface, aligned.pose),
            agreement(target.surface, source.surface, inverse(aligned.pose)),
        )
        return Hypothesis(aligned, agreeing, len(matched[0]), int(inliers), candidate.certificate)

    likely = [each for each in candidates if each.gain >= 0.2 * candidates[0].gain]
    return sorted(map(judged, likely), key=lambda each: -each.agreement)


def agreement(source: Surface, target: Surface, pose: Array, faced: float = 0.0) -> float:
    """The share of the source's surface that lies on the target's, facing the worst direction.

    Any two streets share their ground, and one wall is easily lined up. The third direction tells.
    Directions that under the share `faced` of the surface faces are passed over.
    """
    chosen = at_most(np.arange(len(source.points)), 1800)
    moved, normals = (
        apply(pose, source.points[chosen]),
        source.planes(chosen)[:, NORMAL] @ pose[:3, :3].T,
    )
    nearest = target.nearest(moved, source.voxel)
    paired = np.flatnonzero(nearest >= 0)
    theirs = target.planes(nearest[paired])[:, NORMAL]
    offsets = np.einsum("ij,ij->i", moved[paired] - target.points[nearest[paired]], theirs)
    alike = np.abs(np.einsum("ij,ij->i", normals[paired], theirs)) > 0.85
    fitting = normals[paired[alike & (np.abs(offsets) < 0.25 * source.voxel)]]
    amounts, directions = np.linalg.eigh(normals.T @ normals + np.eye(3))
    whitening = (directions / np.sqrt(amounts)).T[amounts >= faced * amounts.sum()]
    return float(np.linalg.eigvalsh(whitening @ fitting.T @ fitting @ whitening.T)[0])


def doubt_about(found: list[Hypothesis], voxel: float, points: Array) -> str:
    if not found:
        return "the clouds show too little surface to describe"
    best = found[0]
    support = best.inliers / best.matches
    enough = best.agreement >= _AGREEMENT and support >= _SUPPORT and best.inliers >= 12
    if not enough or best.agreement + support < _EVIDENCE:
        return "too little of the clouds agrees"
    placed = apply(best.alignment.pose, at_most(points, 100))
    for rival in found[1:]:
        apart = np.sqrt(squared_errors(rival.alignment.pose, at_most(points, 100), placed).mean())
        if apart > 2 * voxel and _LEAD * rival.agreement > best.agreement:
            return "another pose fits about as well"
    return ""


def check_points(name: str, points: Array) -> None:
    fewest = FEWEST_BEAMS if is_flat(points) else FEWEST_POINTS
    if len(points) < fewest:
        raise InputError(
            f"{name} has only {len(points)} usable points; at least {fewest} are needed"
        )


def register(source: Array, target: Array, parameters: RegistrationParameters) -> Registration:
    """Takes finite N x 3 points."""
    started = time.perf_counter()
    check_points("the source cloud", source)
    check_points("the target cloud", target)
    clouds = [np.ascontiguousarray(points, np.float64) for points in (source, target)]
    if all(map(is_flat, clouds)):
        aligned, placed, doubt = align_flat(clouds[0], clouds[1], parameters.threshold)
        covariance = _stated(aligned, clouds[0], CELL, bool(doubt))
        inliers, seconds = int(aligned.fitting * len(source)), time.perf_counter() - started
        return Registration(
            aligned.pose,
            covariance,
            aligned.overlap,
            doubt,
            len(source),
            inliers,
            placed.certificate,
            CELL,
            seconds,
        )
    voxel = parameters.voxel or max(choose_voxel(points, _VOXELS) for points in clouds)
    fine = min(voxel, max(voxel / 3, *(choose_voxel(points, 10**9) for points in clouds)))
    clouds = [downsample(points, fine) for points in clouds]
    if not parameters.voxel:  # a sample of a huge scan misses its sparse far parts
        voxel = max(voxel, *(choose_voxel(points, _VOXELS) for points in clouds))
    coarse = [Cloud(points, voxel, _KEYPOINTS, parameters.front_end) for points in clouds]
    found = hypotheses(coarse[0], coarse[1], parameters)
    start = found[0].alignment.pose if found else np.eye(4)
    aligned = align(at_most(clouds[0], _ICP_POINTS), Surface(clouds[1], fine), start, fine, 25)

    doubt = doubt_about(found, voxel, clouds[0])
    is_open = aligned.open_directions and (not doubt or aligned.overlap > 0.8)
    covariance = _stated(aligned, clouds[0], voxel, bool(doubt) and not is_open)
    if is_open:
        doubt = f"the surfaces leave {aligned.open_directions} of the 6 directions open"
    counts = found[0].counts if found else NO_COUNTS
    seconds = time.perf_counter() - started
    return Registration(aligned.pose, covariance, aligned.overlap, doubt, *counts, voxel, seconds)


def _stated(aligned: Alignment, source: Array, voxel: float, unknown: bool) -> Array:
    """The covariance about the target's axes. That of an unknown pose is as wide as the cloud."""
    covariance = aligned.covariance
    if unknown:
        about_centre = adjoint(transform(None, source.mean(axis=0)))
        extent = np.var(source, axis=0).sum() + voxel**2
        covariance = covariance + about_centre * ([extent] * 3 + [1] * 3) @ about_centre.T
    to_target = adjoint(transform(aligned.pose[:3, :3]))
    return to_target @ (covariance + covariance.T) / 2 @ to_target.T


def sample_room() -> Array:
    """A small cloud that exercises every compiled function."""
    points = np.random.default_rng(0).uniform(-1, 1, (2000, 3))
    return points / np.abs(points).max(axis=1, keepdims=True) * (4, 3, 2)


def warm_up(parameters: RegistrationParameters) -> None:
    register(sample_room(), sample_room(), replace(parameters, voxel=0.6, threshold=0.0))
