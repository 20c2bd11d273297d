"""The view that later frames are measured against, until they have moved far enough from it."""

from dataclasses import dataclass, field

import numpy as np

from gtm_core.frames import SECOND, CameraFrame
from gtm_core.geometry import Array

UNKNOWN = 1e3  # the deviation of an inverse depth that nothing has measured
_STILL = 0.3  # pixels by which features may move among themselves
_ROCKING = 0.8  # pixels by which an idling engine shakes the whole view
_CREEP = 0.8  # pixels per second


def unknown_depths(count: int) -> Array:
    """Rows of inverse depths and of their deviations."""
    return np.array([np.zeros(count), np.full(count, UNKNOWN)])


@dataclass
class Keyframe:
    frame: CameraFrame
    pixels: Array
    depths: Array
    # The latest frame that was tracked from this one, and where it was.
    latest: CameraFrame = field(init=False)
    T_latest_key: Array = field(default_factory=lambda: np.eye(4))
    best_support: int = 0
    missed: bool = False  # whether the frame before this one was lost
    _rest: Array = field(init=False)  # where the features were when they last moved
    _rest_stamp: int = field(init=False)

    def __post_init__(self) -> None:
        self.latest, self._rest, self._rest_stamp = self.frame, self.pixels.copy(), self.frame.stamp
        self.points = self.frame.camera.normalise(self.pixels)

    @property
    def known(self) -> Array:
        return self.depths[1] < UNKNOWN

    def filled_depths(self) -> Array:
        """The inverse depths, with the typical one where none is known."""
        typical = np.median(self.depths[0, self.known]) if self.known.any() else 0.0
        return np.where(self.known, self.depths[0], typical)

    def expected_pixels(self, T_current_key: Array) -> Array:
        rays = self.points @ T_current_key[:3, :2].T + T_current_key[:3, 2]
        rays += np.outer(self.filled_depths(), T_current_key[:3, 3])
        return self.frame.camera.pixels(rays[:, :2] / np.maximum(rays[:, 2:], 0.2))

    def is_still(
        self,
        stamp: int,
        found: Array,
        pixels: Array,
        down: Array,
        was_still: bool,
        precision: float,
    ) -> bool:
        """Whether the camera stands, although much of what it sees may move.

        Features below the horizon must agree, since far ones stand still for a moving camera too.
        """
        flows = (pixels - self._rest[found]) * (0.25 / precision)
        rocking = np.median(flows, axis=0)
        moved = np.linalg.norm(flows - rocking, axis=1)
        low = self.points[found] @ down[:2] + down[2] > 0.05
        groups = [moved, moved[low]] if np.count_nonzero(low) >= 10 else [moved]
        motion = max(np.quantile(group, 0.3 if was_still else 0.4) for group in groups)
        if motion > _STILL or np.linalg.norm(rocking) > _ROCKING:
            self._rest[found], self._rest_stamp = pixels, stamp
            return False
        motion = max(motion, np.linalg.norm(rocking))
        return bool(was_still or motion < _CREEP * (stamp - self._rest_stamp) / SECOND)
