"""The length of a monocular step: carried on by the depths, and corrected by the ground."""

import math

import numpy as np

from gtm_core.frames import Pinhole
from gtm_core.geometry import Array
from gtm_core.pipelines.visual.ground import measure_ground

_CARRY = 0.012  # relative error that each keyframe adds to a scale carried on by depths
_UNKNOWN = 1.0
_GATE = 3.0
_PATIENCE = 4  # misses or refusals in a row, after which the ground is sought and believed afresh


class GroundScale:
    """A Kalman filter on the logarithm of the scale."""

    def __init__(self) -> None:
        self.variance = _UNKNOWN**2
        self.speed = 0.0  # metres per second between the last two keyframes
        self._misses = 0
        self._climb: float | None = None

    @property
    def held(self) -> bool:
        """Whether the scale rests on no recent sight of the ground."""
        return self._misses > 1 or self.variance > 0.1**2

    def accept(self, variance: float) -> None:
        """Take the scale from elsewhere."""
        self.variance, self._misses = variance, 0

    def length(
        self,
        carried: float,
        deviation: float,
        images: tuple[Array, Array],
        camera: Pinhole,
        motion: Array,
        down: Array,
        height: float,
    ) -> float:
        """The step's length in metres, given what the depths suggest and how well."""
        self.variance = min(self.variance + deviation**2 + _CARRY**2, _UNKNOWN**2)
        afresh = self.variance > 0.12**2 or self._misses % _PATIENCE == _PATIENCE - 1
        down = self._ground_normal(motion[:3, 3], down)
        ground = measure_ground(images, camera, motion, down, None if afresh else carried / height)
        self._misses += 1
        if ground is None:
            return carried
        surprise = math.log(ground.length * height / carried)
        if surprise**2 > _GATE**2 * (self.variance + ground.deviation**2):
            if self._misses >= _PATIENCE:
                self.variance = min(4 * self.variance, _UNKNOWN**2)
            return carried
        gain = self.variance / (self.variance + ground.deviation**2)
        self.variance, self._misses = (1 - gain) * self.variance, 0
        return carried * math.exp(gain * surprise)

    def _ground_normal(self, travel: Array, down: Array) -> Array:
        """`down`, tilted so that the robot travels along the ground. Mounts are less exact."""
        ahead = np.array([0.0, 0.0, 1.0]) - down[2] * down
        ahead /= np.linalg.norm(ahead) + 1e-9
        if abs(travel @ ahead) > 0.7:
            climb = float(travel @ down / (travel @ ahead))
            self._climb = (
                climb if self._climb is None else self._climb + 0.3 * (climb - self._climb)
            )
        normal = down - (self._climb or 0.0) * ahead
        return normal / np.linalg.norm(normal)
