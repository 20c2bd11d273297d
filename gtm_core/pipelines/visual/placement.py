"""Turns a two-view fit into a metric pose, in the best way that the frame allows."""

import functools
from dataclasses import dataclass

import numpy as np

from gtm_core.estimators.planar import TwoViewFit
from gtm_core.frames import R_BASE_OPTICAL, SECOND, CameraFrame
from gtm_core.geometry import Array, inverse, skew, transform
from gtm_core.pipelines.visual.keyframe import UNKNOWN, Keyframe, unknown_depths
from gtm_core.pipelines.visual.metric_fit import MetricFit, fit_metric_pose
from gtm_core.pipelines.visual.scale import GroundScale
from gtm_core.pipelines.visual.stereo import StereoRig
from gtm_core.pipelines.visual.view import View
from gtm_core.search.engine import Certificate

FEW = 20
_OPTIMISM = 1.25  # neighbouring features err alike, so a fit overrates itself by this factor
_WHEEL_SLIP = 0.02
_HELD = 0.1  # the least relative deviation of a scale that is only held
_TYPICAL_DEPTH = 10.0  # camera heights, for a first step with no ground in view
_VAGUE = 1e-2  # the information that keeps a covariance finite


@dataclass(frozen=True)
class Matches:
    found: Array  # indices into the keyframe's features
    pixels: Array
    points: Array  # 4 x N, normalised: in the keyframe, then in this frame
    fit: TwoViewFit
    certificate: Certificate
    noise: float  # of a normalised point
    focal: float

    @property
    def support(self) -> int:
        return int(np.count_nonzero(self.fit.inliers))

    @functools.cached_property
    def inlier_points(self) -> Array:
        return np.ascontiguousarray(self.points[:, self.fit.inliers])

    @functools.cached_property
    def turn(self) -> MetricFit:
        """The best fit with no translation, which puts every point infinitely far away."""
        depths = np.vstack([np.zeros((2, self.support)), unknown_depths(self.support)])
        start = transform(self.fit.rotation)
        return fit_metric_pose(self.inlier_points, depths, start, self.noise, translate=False)

    @functools.cached_property
    def parallax(self) -> float:
        """The pixels that no turn explains. The median, so that a passing car adds none."""
        return float(np.quantile(self.turn.errors, 0.5)) * self.noise * self.focal

    def key_depths(self, key: Keyframe) -> Array:
        return key.depths[:, self.found[self.fit.inliers]]


@dataclass(frozen=True)
class Placement:
    T_current_key: Array
    covariance: Array
    depths: Array  # in this frame, of the inliers and perhaps of further features
    degraded: bool
    catches_up: bool = False  # whether the frames since the keyframe missed this translation


def place_by_stereo(
    frame: View, key: Keyframe, matches: Matches, rig: StereoRig, pixels: Array, renew: bool
) -> Placement:
    """`pixels` are the inliers, followed by any new features."""
    length = _carried_length(matches, key)
    start = transform(matches.fit.rotation, matches.fit.translation * (length[0] if length else 0))
    guess = np.full(len(pixels), np.median(key.filled_depths()))
    moved = _moved(matches, matches.key_depths(key), start)
    np.copyto(guess[: matches.support], moved[0], where=moved[1] < UNKNOWN)
    depths = rig.depths(frame, pixels, guess)
    both = np.vstack([matches.key_depths(key), depths[:, : matches.support]])
    if np.count_nonzero(np.minimum(both[1], both[3]) < UNKNOWN) < FEW:
        return _place_blind(frame, key, matches, depths)
    if renew:
        fit = rig.fit_and_learn(frame, matches.inlier_points, both, start, matches.noise)
        depths[0] += rig.correction(frame, pixels, fit)
    else:
        fit = fit_metric_pose(matches.inlier_points, both, start, matches.noise)
    return Placement(fit.pose, _covariance(fit), depths, degraded=False)


def place_by_parallax(
    frame: CameraFrame,
    key: Keyframe,
    matches: Matches,
    scale: GroundScale,
    down: Array,
    height: float,
) -> Placement:
    fit, seconds = matches.fit, (frame.stamp - key.frame.stamp) / SECOND
    carried, wheels = _carried_length(matches, key), _wheel_motion(frame, key)
    if wheels is not None:
        length, variance = max(float(np.linalg.norm(wheels[:3, 3])), 1e-6), _WHEEL_SLIP**2
        scale.accept(variance)
    else:
        blind = scale.speed * seconds or _TYPICAL_DEPTH * height * np.median(
            fit.inverse_depths[fit.inliers]
        )
        suggested, deviation = carried or (max(float(blind), 1e-6), 1.0)
        images, motion = (key.frame.image, frame.image), transform(fit.rotation, fit.translation)
        length = scale.length(suggested, deviation, images, frame.camera, motion, down, height)
        variance = _scale_variance(scale)
    scale.speed = length / seconds
    pose = transform(fit.rotation, length * fit.translation)

    # The fit's variables are a turn of the rotation alone, and two steps of the direction.
    jacobian = np.zeros((6, 5))
    jacobian[:3, :3], jacobian[:3, 3:] = skew(pose[:3, 3]), length * fit.frame[:, :2]
    jacobian[3:, :3] = np.eye(3)
    spread = max(np.mean(fit.errors[fit.inliers] ** 2), (0.2 * matches.noise) ** 2)
    covariance = jacobian @ np.linalg.inv(fit.system[:5, :5] / spread + np.eye(5)) @ jacobian.T
    covariance *= _OPTIMISM**2
    covariance[:3, :3] += variance * np.outer(pose[:3, 3], pose[:3, 3])
    depths = _moved(matches, _triangulated(matches) / length, pose)
    missed = key.latest is not key.frame and not key.T_latest_key[:3, 3].any()
    return Placement(pose, covariance, depths, scale.held, missed)


def place_by_depths(
    frame: CameraFrame, key: Keyframe, matches: Matches, scale: GroundScale
) -> Placement:
    """With too little parallax to triangulate, earlier depths still give the translation."""
    depths = matches.key_depths(key)
    if np.count_nonzero(depths[0] > 3 * depths[1]) < FEW:
        return _place_blind(frame, key, matches, unknown_depths(0))
    both = np.vstack([depths, unknown_depths(matches.support)])
    start = transform(matches.turn.pose[:3, :3], key.T_latest_key[:3, 3])
    fit = fit_metric_pose(matches.inlier_points, both, start, matches.noise)
    covariance, step = _covariance(fit), (fit.pose @ inverse(key.T_latest_key))[:3, 3]
    covariance[:3, :3] += _scale_variance(scale) * np.outer(step, step)
    return Placement(fit.pose, covariance, _moved(matches, depths, fit.pose), scale.held)


def _place_blind(frame: CameraFrame, key: Keyframe, matches: Matches, depths: Array) -> Placement:
    """No depths: the turn alone, and the wheels' translation if there is one."""
    wheels, covariance = _wheel_motion(frame, key), _covariance(matches.turn)
    translation = key.T_latest_key[:3, 3] if wheels is None else wheels[:3, 3]
    # A move stays hidden as long as its parallax does.
    hidden = (matches.parallax + 1) / matches.focal
    deviation = 30 * hidden if wheels is None else _WHEEL_SLIP * np.linalg.norm(translation)
    covariance[:3, :3] = deviation**2 * np.eye(3)
    covariance[3:, 3:] += (matches.parallax / matches.focal) ** 2 * np.eye(3)
    pose = transform(matches.turn.pose[:3, :3], translation)
    return Placement(pose, covariance, depths, degraded=wheels is None and matches.parallax > 1)


def _wheel_motion(frame: CameraFrame, key: Keyframe) -> Array | None:
    if frame.T_odom_wheels is None or key.frame.T_odom_wheels is None:
        return None
    mount = transform(R_BASE_OPTICAL) if frame.T_base_sensor is None else frame.T_base_sensor
    return inverse(frame.T_odom_wheels @ mount) @ key.frame.T_odom_wheels @ mount


def _scale_variance(scale: GroundScale) -> float:
    return scale.variance + scale.held * _HELD**2


def _covariance(fit: MetricFit) -> Array:
    spread = (
        max(float(np.mean(fit.errors[fit.inliers] ** 2)) / 2, 0.04) if fit.inliers.any() else 1e4
    )
    information = fit.information / (_OPTIMISM**2 * spread)
    return np.linalg.inv(information + np.eye(len(information)) * _VAGUE)[:6, :6]


def _triangulated(matches: Matches) -> Array:
    """The inliers' inverse depths in the keyframe and their deviations, for a unit step."""
    translation = matches.fit.translation
    leverage = np.hypot(*(translation[:2, None] - matches.inlier_points[2:] * translation[2]))
    inverse_depths = matches.fit.inverse_depths[matches.fit.inliers]
    return np.array([inverse_depths, matches.noise / np.maximum(leverage, 1e-3)])


def _carried_length(matches: Matches, key: Keyframe) -> tuple[float, float] | None:
    """The step's length that agrees with the keyframe's depths, and its relative deviation."""
    new, old = _triangulated(matches), matches.key_depths(key)
    sound = (new[0] > 3 * new[1]) & (old[0] > 3 * old[1])
    if np.count_nonzero(sound) < FEW // 2:
        return None
    new, old = new[:, sound], old[:, sound]
    logs, variances = np.log(new[0] / old[0]), (new[1] / new[0]) ** 2 + (old[1] / old[0]) ** 2
    order = np.argsort(logs)
    weights = np.cumsum(1 / (variances[order] + 0.02**2))
    median = logs[order[np.searchsorted(weights, weights[-1] / 2)]]
    return float(np.exp(median)), float(2 / np.sqrt(weights[-1]))


def _moved(matches: Matches, depths: Array, pose: Array) -> Array:
    """The inliers' inverse depths, and their deviations, as seen from the current frame."""
    along = pose[2, :2] @ matches.inlier_points[:2] + pose[2, 2] + depths[0] * pose[2, 3]
    shrink = 1 / np.maximum(along, 0.2)
    return np.array(
        [depths[0] * shrink, np.where(depths[1] < UNKNOWN, depths[1] * shrink**2, UNKNOWN)]
    )
