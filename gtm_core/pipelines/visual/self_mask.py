"""Learns where the robot sees itself: there, features stay still while the camera moves."""

import numpy as np

from gtm_core.geometry import Array

_CELL_PX = 32
_MAX_VIBRATION_PX = 0.6  # of a bumper or a top plate
_MIN_MOTION_PX = 3.0  # more than any vibration
_MIN_MOVING_RATIO = 0.3  # of the features; with more in motion, a still one is suspect
_MAX_VOTES = 3


class SelfMask:
    def __init__(self, shape: tuple[int, ...]) -> None:
        # Above zero, a cell shows the robot. Below zero, it shows the scene.
        self._votes = np.zeros([side // _CELL_PX + 1 for side in shape], int)

    def covers(self, pixels: Array) -> Array:
        return self._votes[_cells(pixels)] > 0

    def may_be_robot(self, start: Array, end: Array) -> Array:
        """The mask of the matches that may lie on the robot."""
        flow, votes = np.linalg.norm(end - start, axis=1), self._votes[_cells(start)]
        driving = np.count_nonzero(flow > _MIN_MOTION_PX) > _MIN_MOVING_RATIO * len(flow)
        return (flow < _MAX_VIBRATION_PX) & (votes >= (0 if driving else 1))

    def update(self, start: Array, end: Array, min_flow: Array) -> None:
        """`min_flow` is how many pixels each feature must have moved if it is in the scene."""
        flow, votes = np.linalg.norm(end - start, axis=1), np.zeros_like(self._votes)
        on_robot = (flow < _MAX_VIBRATION_PX) & (min_flow > _MIN_MOTION_PX)
        np.add.at(votes, _cells(start), on_robot * 2 - (flow > _MIN_MOTION_PX))
        self._votes = np.clip(self._votes + np.sign(votes), -_MAX_VOTES, _MAX_VOTES)


def _cells(pixels: Array) -> tuple[Array, Array]:
    column, row = (pixels // _CELL_PX).astype(int).T
    return row, column
