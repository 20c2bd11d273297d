"""Why a pose is less sure than usual, and what would help. No text means no doubt."""

import numpy as np

from gtm_core.pipelines.motion.odometry_delta import OdometryDelta
from gtm_core.pipelines.visual.placement import Placement
from gtm_core.pipelines.visual.sightings import FEW
from gtm_core.pipelines.visual.view import View

STUCK = "the wheels turn while the image stands; the robot is stuck, or the camera frozen"
_PLENTY = 7 * FEW
_ROLLING, _SPINNING = 0.1, 0.1  # m/s and rad/s, which no camera overlooks for a frame


def standing_doubt(lately: OdometryDelta) -> str:
    if lately.wheels is None:
        return ""
    way, turn = np.linalg.norm(lately.wheels[:2, 3]), abs(lately.wheels[1, 0])
    if way > _ROLLING * lately.seconds or turn > _SPINNING * lately.seconds:
        return STUCK
    return ""


def gap_doubt(placement: Placement) -> str:
    return "few features were found again after a gap" if placement.support < _PLENTY else ""


def scale_doubt(view: View, placement: Placement, knows_height: bool, vague: bool) -> str:
    if view.measures_depth:
        given = np.count_nonzero(placement.link.sightings["trust"][placement.inliers, 1])
        agreeing = np.count_nonzero(placement.link.agreeing_depths & placement.inliers)
        if given >= FEW and 2 * agreeing < given:
            return "the depths contradict the motion; check their alignment and calibration"
        return "few features have a depth; check its range and its stamps" if vague else ""
    if view.wheels is None and not knows_height:
        return "the camera's height is unknown, and so the scale; set camera_height"
    if vague:
        return "no textured ground gives the scale; check the mount, or add wheels or depth"
    return ""
