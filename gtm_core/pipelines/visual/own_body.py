"""Learns where the robot sees itself: there, features stay put while the camera turns or drives."""

import numpy as np

from gtm_core.geometry import Array

_CELL = 32  # pixels
_STUCK = 0.6  # pixels by which a bumper or a top plate shakes
_CLEAR = 3.0  # pixels of motion that no shaking explains
_CROWD = 0.3  # the share of clearly moving features from which an unmoved one is suspect
_MEMORY = 3


class OwnBody:
    def __init__(self, shape: tuple[int, ...] = (0, 0)) -> None:
        # Above zero, a cell shows the robot; below, the world.
        self._evidence = np.zeros([side // _CELL + 1 for side in shape], int)

    def covers(self, pixels: Array) -> Array:
        return self._evidence[_cells(pixels)] > 0

    def rides_along(self, start: Array, end: Array) -> Array:
        """Which matches may be of the robot."""
        moved, evidence = np.linalg.norm(end - start, axis=1), self._evidence[_cells(start)]
        driving = np.count_nonzero(moved > _CLEAR) > _CROWD * len(moved)
        return (moved < _STUCK) & (evidence >= (0 if driving else 1))

    def learn(self, start: Array, end: Array, least: Array) -> None:
        """`least` is how many pixels each must have moved, were it of the world."""
        moved, votes = np.linalg.norm(end - start, axis=1), np.zeros_like(self._evidence)
        np.add.at(
            votes, _cells(start), ((moved < _STUCK) & (least > _CLEAR)) * 2 - (moved > _CLEAR)
        )
        self._evidence = np.clip(self._evidence + np.sign(votes), -_MEMORY, _MEMORY)


def _cells(pixels: Array) -> tuple[Array, Array]:
    column, row = (pixels // _CELL).astype(int).T
    return row, column
