"""Detects features, and tracks them into later images by optical flow or by descriptors."""

from dataclasses import replace
from typing import Protocol
from weakref import WeakKeyDictionary

import cv2
import numpy as np

from gtm_core.geometry import Array
from gtm_core.pipelines.visual.flow import BORDER_PX, FlowPrediction, Matches, optical_flow
from gtm_core.pipelines.visual.view import View
from gtm_core.runtime.jit import jit

_MIN_CORNER_RESPONSE = 1e-5  # a sensor's noise alone gives a little less
_MARGIN_PX = BORDER_PX // 2 + 1  # of the corner response, which has half the image's size


class FeatureTracker(Protocol):
    noise_px: float  # the standard deviation of a match
    chance_inlier_ratio: float  # the share of matches between unrelated images that fit a motion

    def detect(self, view: View, existing: Array) -> Array:
        """The pixels of new features, apart from the existing ones."""

    def track(self, key: View, pixels: Array, view: View, expected: FlowPrediction) -> Matches:
        """Which of the keyframe's features this image shows, and where."""

    def keep_mask(self, view: View, pixels: Array) -> Array:
        """The mask of the features that are worth keeping."""


def _grid_corners(response: Array, existing: Array, count: int) -> Array:
    """The best corner in each free cell of a grid of about `count` cells."""
    cell = max(3, round(np.sqrt(response.size / count)))
    free = np.ones([max(side - 2 * _MARGIN_PX, 0) // cell for side in response.shape], bool)
    column, row = ((existing / 2 - _MARGIN_PX) // cell).astype(int).T
    inside = (row >= 0) & (row < free.shape[0]) & (column >= 0) & (column < free.shape[1])
    free[row[inside], column[inside]] = False
    corners = np.ascontiguousarray(np.argwhere(free)[:, ::-1] * cell + _MARGIN_PX)
    _move_to_peaks(response, corners, cell)
    return 2.0 * corners[corners[:, 0] >= 0]


@jit
def _move_to_peaks(response: Array, corners: Array, cell: int) -> None:
    """Moves each cell's top left pixel to its highest local maximum, or to -1 if it has none."""
    for i in range(len(corners)):
        left, top, best = corners[i, 0], corners[i, 1], _MIN_CORNER_RESPONSE
        corners[i, 0] = -1
        for y in range(top, top + cell):
            for x in range(left, left + cell):
                value = response[np.uint64(y), np.uint64(x)]
                if value > best:
                    is_peak = True
                    for k in range(9):
                        is_peak &= value >= response[y + k // 3 - 1, x + k % 3 - 1]
                    if is_peak:
                        corners[i, 0], corners[i, 1], best = x, y, value


class FlowTracker:
    noise_px = 0.25
    chance_inlier_ratio = 0.18  # flow finds a similar patch near any prediction

    def __init__(self, count: int) -> None:
        self._count = count

    def detect(self, view: View, existing: Array) -> Array:
        return _grid_corners(view.corner_response, existing, self._count)

    def track(self, key: View, pixels: Array, view: View, expected: FlowPrediction) -> Matches:
        return optical_flow(key.pyramid, view.pyramid, pixels, expected)

    def keep_mask(self, view: View, pixels: Array) -> Array:
        """Keeps the oldest in each cell of a grid, since tracks bunch up as the robot reverses."""
        column, row = (pixels // (0.6 * np.sqrt(view.image.size / self._count))).astype(int).T
        mask = np.zeros(len(pixels), bool)
        mask[np.unique(row << 20 | column, return_index=True)[1]] = True
        return mask


class DescriptorTracker:
    """Nearest-neighbour matches with no ratio test: the search copes with the wrong ones."""

    chance_inlier_ratio = 0.0

    def __init__(self, kind: str, count: int, noise_px: float | None = None) -> None:
        sift = kind == "sift"
        self.noise_px = noise_px or (0.35 if sift else 0.8)
        self._detector = cv2.SIFT.create(count) if sift else cv2.ORB.create(2 * count, nlevels=4)
        self._matcher = cv2.BFMatcher(cv2.NORM_L2 if sift else cv2.NORM_HAMMING, crossCheck=True)
        self._cache: WeakKeyDictionary[View, tuple[Array, Array]] = WeakKeyDictionary()

    def _features(self, view: View) -> tuple[Array, Array]:
        """Pixels as complex numbers, which numpy can sort and look up, and their descriptors."""
        if view not in self._cache:
            points, descriptors = self._detector.detectAndCompute(view.image, None)
            positions = np.array([complex(*point.pt) for point in points], complex)
            positions, first = np.unique(positions, return_index=True)
            self._cache[view] = positions, descriptors[first] if points else np.zeros((0, 1))
        return self._cache[view]

    def detect(self, view: View, existing: Array) -> Array:
        return _pixels(np.setdiff1d(self._features(view)[0], existing @ (1, 1j)))

    def track(
        self, key: View, pixels: Array, view: View, expected: FlowPrediction | None = None
    ) -> Matches:
        key_positions, key_descriptors = self._features(key)
        positions, descriptors = self._features(view)
        _, in_key, in_pixels = np.intersect1d(key_positions, pixels @ (1, 1j), return_indices=True)
        queries = key_descriptors[in_key]
        matches = (
            self._matcher.match(queries, descriptors) if len(queries) and len(positions) else ()
        )
        indices = in_pixels[[match.queryIdx for match in matches]]
        ends = _pixels(positions[[match.trainIdx for match in matches]])
        return Matches(indices, ends, np.outer(np.ones(len(indices)), (1, 0, 1)) / self.noise_px)

    def match(self, key: View, view: View) -> tuple[Array, Matches]:
        """Those of the keyframe's pixels that have a match, and the matches."""
        pixels = _pixels(self._features(key)[0])
        matches = self.track(key, pixels, view)
        return pixels[matches.indices], replace(matches, indices=np.arange(len(matches)))

    def keep_mask(self, view: View, pixels: Array) -> Array:
        return np.ones(len(pixels), bool)


def _pixels(positions: Array) -> Array:
    return np.column_stack([positions.real, positions.imag])
