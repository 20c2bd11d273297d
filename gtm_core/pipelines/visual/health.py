"""The doubts: why a pose is degraded, and what would help. An empty text means that it is not."""

import numpy as np

from gtm_core.pipelines.motion.odometry_delta import OdometryDelta
from gtm_core.pipelines.visual.estimate import PoseEstimate
from gtm_core.pipelines.visual.observations import MIN_INLIERS
from gtm_core.pipelines.visual.view import View

STUCK = "the wheels turn while the image stands; the robot is stuck, or the camera frozen"
PASSER_BY = "most of the view moves while the wheels stand, so the pose is held"
_MIN_INLIERS_AFTER_GAP = 140

# Any camera sees such a motion within one frame.
_VISIBLE_SPEED_M_S = 0.1
_VISIBLE_YAW_RATE_RAD_S = 0.1


def standstill_doubt(delta: OdometryDelta) -> str:
    if delta.wheels is None:
        return ""
    drives = np.linalg.norm(delta.wheels[:2, 3]) > _VISIBLE_SPEED_M_S * delta.seconds
    turns = abs(delta.wheels[1, 0]) > _VISIBLE_YAW_RATE_RAD_S * delta.seconds
    return STUCK if drives or turns else ""


def gap_doubt(estimate: PoseEstimate) -> str:
    if estimate.inlier_count < _MIN_INLIERS_AFTER_GAP:
        return "few features were found again after a gap"
    return ""


def scale_doubt(view: View, estimate: PoseEstimate, height: float | None, weak_scale: bool) -> str:
    if view.measures_depth:
        edge, inliers = estimate.edge, estimate.inliers
        measured = np.count_nonzero(edge.observations["measured_inverse_std"][inliers, 1])
        consistent = np.count_nonzero(edge.depth_inliers & inliers)
        if measured >= MIN_INLIERS and 2 * consistent < measured:
            return "the depths contradict the motion; check their alignment and calibration"
        return "few features have a depth; check its range and its stamps" if weak_scale else ""
    if view.wheels is None and not height:
        return "the camera's height is unknown, and so the scale; set camera_height"
    if weak_scale:
        return "no textured ground gives the scale; check the mount, or add wheels or depth"
    return ""
