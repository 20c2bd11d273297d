"""The motion model's prediction as a factor in ICP, and the directions that are left to it."""

from dataclasses import dataclass

import numpy as np

from gtm_core.estimators.gauss_newton import invert_spd, product
from gtm_core.geometry import Array
from gtm_core.pipelines.motion.factors import ROBUST_WIDTH
from gtm_core.runtime.jit import jit

_OBJECT_RADIUS_M = 0.7  # holds a person, a trolley, a pallet or a small robot
# The wheels' errors are biases, and a firmer prior would bend the map by them.
_MIN_STD_M = 0.1
_CENTRES = 16  # that are tried for an object


@dataclass(frozen=True)
class PosePrior:
    pose: Array  # T_map_scan
    covariance: Array  # of a small motion in the scan's frame
    has_wheels: bool  # which then outvote a single object, as that may be moving


@jit
def prior_terms(error: Array, covariance: Array) -> tuple[Array, Array]:
    """The information matrix, and the gradient as a column, for an error in metres at the points.

    The loss is Cauchy's, so that walls outvote slipping wheels.
    """
    information = invert_spd(covariance + _MIN_STD_M**2 * np.eye(len(error)))
    gradient = product(information, error.reshape(-1, 1))
    weight = 1 / (1 + product(error.reshape(1, -1), gradient)[0, 0] / ROBUST_WIDTH**2)
    return weight * information, weight * gradient


@jit
def is_one_object(points: Array, min_others: int) -> bool:
    """Whether all but a few of the N x 2 points are close to one of them."""
    for centre in range(0, len(points), len(points) // _CENTRES + 1):
        others = 0
        for i in range(len(points)):
            x, y = points[i, 0] - points[centre, 0], points[i, 1] - points[centre, 1]
            others += x * x + y * y > _OBJECT_RADIUS_M**2
        if others < min_others:
            return True
    return len(points) < min_others
