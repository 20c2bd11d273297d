"""Finds features, and follows them into later images: by optical flow, or by their descriptors."""

import functools
from dataclasses import replace
from typing import Protocol

import cv2
import numpy as np

from gtm_core.geometry import Array
from gtm_core.pipelines.visual.flow import BORDER, Forecast, Matches, flow
from gtm_core.pipelines.visual.view import View

_FAINTEST = 1e-5  # corner strength; a sensor's noise alone is a little weaker


class Tracker(Protocol):
    precision: float  # pixels
    chance: float  # the share of its matches that can fit a motion between unrelated images

    def detect(self, view: View, taken: Array) -> Array:
        """The pixels of features other than those taken."""

    def follow(self, key: View, pixels: Array, view: View, forecast: Forecast) -> Matches:
        """Which of the keyframe's features this image shows, and where."""

    def spread(self, view: View, pixels: Array) -> Array:
        """The mask of the features that are worth keeping."""


def corners(peaks: Array, taken: Array, count: int) -> Array:
    """The best corner in each free cell of a grid of about `count` cells."""
    cell = max(3, round(np.sqrt(peaks.size / count)))
    margin = BORDER // 2 + 1
    rows, columns = (max(side - 2 * margin, 0) // cell for side in peaks.shape)
    peaks = peaks[margin : margin + rows * cell, margin : margin + columns * cell]
    cells = peaks.reshape(rows, cell, columns, cell).swapaxes(1, 2).reshape(rows, columns, cell**2)
    free = cells.max(axis=2) > _FAINTEST
    column, row = ((taken / 2 - margin) // cell).astype(int).T
    inside = (row >= 0) & (row < rows) & (column >= 0) & (column < columns)
    free[row[inside], column[inside]] = False
    row, column = np.nonzero(free)
    down, across = np.divmod(cells[row, column].argmax(axis=1), cell)
    return 2.0 * (np.column_stack([column * cell + across, row * cell + down]) + margin)


class FlowTracker:
    precision = 0.25
    chance = 0.18  # it finds a look-alike near wherever it is told to look

    def __init__(self, count: int) -> None:
        self._count = count

    def detect(self, view: View, taken: Array) -> Array:
        return corners(view.corner_peaks, taken, self._count)

    def follow(self, key: View, pixels: Array, view: View, forecast: Forecast) -> Matches:
        return flow(key.pyramid, view.pyramid, pixels, forecast)

    def spread(self, view: View, pixels: Array) -> Array:
        """The oldest in each cell of a grid, since tracks gather as the robot backs away."""
        column, row = (pixels // (0.6 * np.sqrt(view.image.size / self._count))).astype(int).T
        mask = np.zeros(len(pixels), bool)
        mask[np.unique(row << 20 | column, return_index=True)[1]] = True
        return mask


class DescriptorTracker:
    """Nearest-neighbour matches with no ratio test: the search copes with the wrong ones."""

    chance = 0.0

    def __init__(self, kind: str, count: int, precision: float | None = None) -> None:
        sift = kind == "sift"
        self.precision = precision or (0.35 if sift else 0.8)
        self._detector = cv2.SIFT.create(count) if sift else cv2.ORB.create(2 * count, nlevels=4)
        self._matcher = cv2.BFMatcher(cv2.NORM_L2 if sift else cv2.NORM_HAMMING, crossCheck=True)
        self._described = functools.lru_cache(maxsize=3)(self._describe)

    def _describe(self, view: View) -> tuple[Array, Array]:
        """Places as complex numbers, which numpy can sort and look up, and their descriptors."""
        points, descriptors = self._detector.detectAndCompute(view.image, None)
        places = np.array([complex(*point.pt) for point in points], complex)
        places, first = np.unique(places, return_index=True)
        return places, descriptors[first] if len(places) else np.zeros((0, 1))

    def detect(self, view: View, taken: Array) -> Array:
        return _pixels(np.setdiff1d(self._described(view)[0], taken @ (1, 1j)))

    def follow(
        self, key: View, pixels: Array, view: View, forecast: Forecast | None = None
    ) -> Matches:
        (places, known), (others, seen) = self._described(key), self._described(view)
        _, own, sought = np.intersect1d(places, pixels @ (1, 1j), return_indices=True)
        matches = self._matcher.match(known[own], seen) if len(own) and len(seen) else ()
        found = sought[[match.queryIdx for match in matches]]
        sharpness = np.outer(np.ones(len(found)), (1, 0, 1)) / self.precision
        return Matches(found, _pixels(others[[match.trainIdx for match in matches]]), sharpness)

    def match(self, key: View, view: View) -> tuple[Array, Matches]:
        """Those of the keyframe's pixels that have a match, and the matches."""
        pixels = _pixels(self._described(key)[0])
        matches = self.follow(key, pixels, view)
        return pixels[matches.found], replace(matches, found=np.arange(len(matches)))

    def spread(self, view: View, pixels: Array) -> Array:
        return np.ones(len(pixels), bool)


def _pixels(places: Array) -> Array:
    return np.column_stack([places.real, places.imag])
