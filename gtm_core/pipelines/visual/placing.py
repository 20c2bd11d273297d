"""Places a frame against the keyframe: the search gives a start, and the factors the rest."""

import math
from dataclasses import replace
from typing import cast

import numpy as np

from gtm_core.estimators.planar import TwoViewFit, fit_two_views
from gtm_core.geometry import Array, inverse, median, transform
from gtm_core.pipelines.frames import R_BASE_OPTICAL
from gtm_core.pipelines.motion import vehicle
from gtm_core.pipelines.motion.calibration import undistorted
from gtm_core.pipelines.visual.bundle import Link, solve
from gtm_core.pipelines.visual.flow import Matches
from gtm_core.pipelines.visual.placement import Outlook, Placement, leverage
from gtm_core.pipelines.visual.sightings import FEW, INLIER
from gtm_core.pipelines.visual.view import View
from gtm_core.search.engine import Certificate, Limits
from gtm_core.search.methods import Method
from gtm_core.settings.groups import VisualParameters

_LIMITS = Limits(seconds=None, nodes=30_000)  # no clock, so that every run gives the same poses
_ROUNDS = 6
_EPIPOLAR = 6.0  # precisions within which a match is an inlier of the search
_SAME_TURN = 2.0  # pixels
_EXPLAINED = 0.9  # the share of the search's inliers with which a fit needs no second start
_USUAL_ERROR = 1.2  # the median, in deviations, if those are right
_BLURRIEST = 2.5  # the most by which the deviations are widened to fit
_RESTLESS, _RESTLESS_SHARE = 2.0, 0.2  # deviations, and how much of the floor may exceed them
_FORGETTING = 3.0  # the cost that a landmark sheds, in any fit, by losing its prior
_PIVOT = 8.0  # pixels of turn per pixel of parallax, beyond which fresh depths would be guesses
_HORIZON = 0.07  # the sine of the angle below which the floor is too far to judge
_LEVEL, _LEVEL_NOISE = 0.15, 0.5  # how far a point of the floor may stray: relative, and in pixels
_STRAY = 20.0  # the cost of one that strays farther


class Placer:
    def __init__(self, parameters: VisualParameters, search: bool = True) -> None:
        self._parameters, self._search = parameters, search

    def place(
        self, outlook: Outlook, view: View, matches: Matches, precision: float
    ) -> Placement | None:
        """The best of the fits from the expected motion and from the search's.

        The search needs no guess, but follows the majority, which may be a passer-by.
        """
        if len(matches) < FEW:
            return None
        if not self._search:
            seen = outlook.key.sightings(view, matches, outlook.guess)
            return _weighed(_settled(outlook, view, matches, outlook.guess, seen))
        fit, certificate = self._fit(outlook, view, matches)
        inliers = np.abs(fit.errors) < _EPIPOLAR * precision / view.camera.fx
        if np.count_nonzero(inliers) < FEW:
            return None
        start = _scaled(outlook, fit, matches, inliers)
        seen = outlook.key.sightings(view, matches, start)
        best = _settled(outlook, view, matches, outlook.guess, seen)
        if best.departs_from(start, _SAME_TURN) or best.inliers[inliers].mean() < _EXPLAINED:
            best = min(best, _settled(outlook, view, matches, start, seen, inliers), key=_misfit)
        if view.wheels is None:
            best = _held_to_floor(best, outlook, view, seen)
        if view.wheels is None and not view.measures_depth:
            best = _freed_of_history(best, outlook, view, fit, inliers)
        return replace(_weighed(best), certificate=certificate)

    def _fit(
        self, outlook: Outlook, view: View, matches: Matches
    ) -> tuple[TwoViewFit, Certificate]:
        sides = outlook.key.landmarks["start"][matches.found], view.camera.normalise(matches.pixels)
        points = np.vstack([undistorted(side, outlook.calibration.mean).T for side in sides])
        level = R_BASE_OPTICAL.T @ outlook.mount[:3, :3]
        method, threshold = cast(Method, self._parameters.method), self._parameters.threshold
        return fit_two_views(np.ascontiguousarray(points), level, threshold, method, _LIMITS)


def _held_to_floor(best: Placement, outlook: Outlook, view: View, seen: Array) -> Placement:
    """Someone who starts to walk drags a fit along, little by little. The floor stays put."""
    floor = outlook.key.on_ground(seen)
    restless = best.link.sightings["error"][floor] > _RESTLESS
    if len(restless) < FEW or restless.mean() <= _RESTLESS_SHARE:
        return best
    return min(best, _settled(outlook, view, best.matches, outlook.guess, seen, floor), key=_misfit)


def _freed_of_history(
    best: Placement, outlook: Outlook, view: View, fit: TwoViewFit, inliers: Array
) -> Placement:
    """Depths from a wrong step would bear out the next wrong one, and so on for good."""
    pivoting = best.turn * view.camera.fx > _PIVOT * best.parallax
    if pivoting or not best.departs_from(transform(fit.rotation, fit.translation), _SAME_TURN):
        return best
    outlook, matches = replace(outlook, key=outlook.key.afresh(), twist=None), best.matches
    start = _scaled(outlook, fit, matches, inliers)
    seen = outlook.key.sightings(view, matches, start)
    fresh = _settled(outlook, view, matches, start, seen, inliers)
    return fresh if _misfit(fresh) + _FORGETTING * seen["say"].sum() < _misfit(best) else best


def _scaled(outlook: Outlook, fit: TwoViewFit, matches: Matches, inliers: Array) -> Array:
    """The search's motion, with a length by the landmarks, or at first by the wheels."""
    if outlook.travel.wheels is not None and not outlook.calibration.knows_scale:
        return transform(fit.rotation, np.linalg.norm(outlook.guess[:3, 3]) * fit.translation)
    landmarks, typical = outlook.key.landmarks.take(matches.found), outlook.key.typical
    nearness = landmarks["nearness"] + 1e-3 * typical
    visible = np.minimum(leverage(landmarks["start"], fit.translation) * nearness / typical, 1)
    weights = inliers * visible**2 / ((landmarks["prior_deviation"] / nearness) ** 2 + 0.1**2)
    lengths = fit.inverse_depths / nearness
    order = np.argsort(lengths)
    below = np.cumsum(weights[order])
    middle = float(lengths[order[np.searchsorted(below, below[-1] / 2)]])
    return transform(fit.rotation, max(middle, 0.0) * fit.translation)


def _settled(
    outlook: Outlook,
    view: View,
    matches: Matches,
    start: Array,
    seen: Array,
    trusted: Array | None = None,
) -> Placement:
    """The fit from this start: first to the trusted matches if there are any, then to all."""
    calibration, link, widest = outlook.calibration, _link(outlook, view, start, seen), 2
    if trusted is not None:
        link.sightings, seen, widest = seen[trusted], seen.copy(), 1
        solve([link], calibration, calibration.mean, _ROUNDS, widest=4)
        seen["nearness"][trusted], link.sightings = link.sightings["nearness"], seen
    solution = solve([link], calibration, calibration.mean, _ROUNDS, widest)
    return Placement(outlook.key, matches, link, solution)


def _link(outlook: Outlook, view: View, start: Array, seen: Array) -> Link:
    key, mount, seconds = outlook.key, outlook.mount, outlook.travel.seconds
    # The vehicle's limits hold at the camera, along the base's axes: its lever has no unit.
    upright, height = transform(mount[:3, :3]), 1 / (np.linalg.norm(key.plane) * key.unit)
    limits = [vehicle.planar_motion_factor(upright @ inverse(start) @ upright.T, float(height))]
    if outlook.twist is not None:
        twist = outlook.twist.copy()
        twist[:3] += np.cross(twist[3:], mount[:3, 3])
        limits.append(vehicle.constant_velocity_factor(twist, seconds, key.unit))
    factors = [each.for_sensor(mount) for each in outlook.travel.factors()]
    factors += [each.for_sensor(upright) for each in limits]
    return Link(start, seen, factors, seconds, view.per_pixel)


def _misfit(placement: Placement) -> float:
    """The fit's cost, and more for each feature below the horizon that is not on a level floor.

    A passer-by's motion, and the twin that every plane's flow has, fit as well but bend the floor.
    With depth, the floor is known, and only has to stand still.
    """
    key, seen, solution = placement.key, placement.link.sightings, placement.solution
    if key.view.measures_depth:
        return solution.cost + _STRAY * int((seen["error"][key.on_ground(seen)] > INLIER).sum())
    ground = key.ground_nearness(seen["start"])
    below = ground > _HORIZON * np.linalg.norm(key.plane) * key.unit
    if not below.any():
        return solution.cost
    say, seen, ground = float(seen["say"].mean()), seen[below], ground[below]
    leeway = math.exp(_LEVEL + 2 * solution.calibration.scale_std)
    ground = ground * np.clip(median(seen["nearness"] / ground), 1 / leeway, leeway)
    pixels = leverage(seen["start"], placement.link.T_end_start[:3, 3]) * key.view.camera.fx
    level = np.abs(seen["nearness"] - ground) * pixels < _LEVEL * ground * pixels + _LEVEL_NOISE
    return solution.cost + _STRAY * say * int(np.count_nonzero(~level | (seen["error"] > INLIER)))


def _weighed(placement: Placement) -> Placement:
    """With the deviations widened to fit a blurred image."""
    seen = placement.link.sightings.copy()
    blur = min(max(median(seen["error"]) / _USUAL_ERROR, 1), _BLURRIEST)
    seen["sharpness"] /= blur
    seen["error"] /= blur
    return replace(placement, link=replace(placement.link, sightings=seen), blur=float(blur))
