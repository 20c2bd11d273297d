"""Follows a keyframe's features into later images: by optical flow, or by their descriptors."""

from typing import Protocol

import cv2
import numpy as np

from gtm_core.geometry import Array
from gtm_core.pipelines.visual.view import View

_BORDER = 6
_ROUND_TRIP = 0.6  # pixels
_WINDOW = (9, 9)
_LIKENESS = 0.8


class Tracker(Protocol):
    precision: float  # pixels

    def follow(self, view: View, expected: Array) -> tuple[Array, Array]:
        """Which of the keyframe's features this image shows, and where."""

    def commit(self, view: View, found: Array, pixels: Array) -> None:
        """Accept what `follow` found, and keep the keyframe."""

    def rekey(self, view: View, kept: Array) -> Array:
        """Make the image the keyframe. Its features are the `kept` pixels, then new ones."""

    def thin(self) -> Array:
        """Drop the new keyframe's features where they crowd. Returns the mask of those left."""


def flow(first: Array, second: Array, pixels: Array, expected: Array) -> tuple[Array, Array]:
    """The indices of the pixels that track there and back again, and their places in `second`.

    Both images must be of even contrast.
    """
    if not len(pixels):
        return np.zeros(0, int), np.zeros((0, 2))
    start = pixels.astype(np.float32)
    there, difference = _lucas_kanade(first, second, start, expected.astype(np.float32), 3)
    # Flow settles somewhere even in pure noise, but there the windows differ by their contrast.
    column, row = pixels.astype(int).T
    contrast = cv2.blur(cv2.absdiff(first, np.full_like(first, 128)), _WINDOW)[row, column]
    tracked = difference < _LIKENESS * contrast
    inside = (there > _BORDER) & (there < np.subtract(second.shape[::-1], 1 + _BORDER))
    found = np.flatnonzero(tracked & inside.all(axis=1))
    if len(found):
        back, _ = _lucas_kanade(second, first, there[found], start[found], 1)
        found = found[np.linalg.norm(back - start[found], axis=1) < _ROUND_TRIP]
    return found, there[found].astype(float)


def _lucas_kanade(
    first: Array, second: Array, pixels: Array, guess: Array, levels: int
) -> tuple[Array, Array]:
    there, status, difference = cv2.calcOpticalFlowPyrLK(
        first,
        second,
        pixels,
        guess,
        winSize=_WINDOW,
        maxLevel=levels,
        criteria=(cv2.TERM_CRITERIA_COUNT | cv2.TERM_CRITERIA_EPS, 20, 0.01),
        flags=cv2.OPTFLOW_USE_INITIAL_FLOW,
        minEigThreshold=1e-5,
    )
    return there.reshape(-1, 2), np.where(status.ravel(), difference.ravel(), np.inf)


def image_shift(first: Array, second: Array) -> Array:
    """How far the view as a whole moved, in pixels."""
    small = [cv2.pyrDown(cv2.pyrDown(image)).astype(np.float32) for image in (first, second)]
    window = cv2.createHanningWindow(small[0].shape[::-1], cv2.CV_32F)
    return 4 * np.array(cv2.phaseCorrelate(small[0], small[1], window)[0])


def corners(image: Array, taken: Array, count: int) -> Array:
    """The best corner in each free cell of a grid of about `count` cells."""
    half = cv2.pyrDown(image)
    strength = cv2.cornerMinEigenVal(half, 3)
    cell = max(3, round(np.sqrt(half.size / count)))
    margin = _BORDER // 2 + 1
    rows, columns = (max(side - 2 * margin, 0) // cell for side in half.shape)
    peaks = strength * (strength >= cv2.dilate(strength, np.ones((3, 3), np.uint8)))
    peaks = peaks[margin : margin + rows * cell, margin : margin + columns * cell]
    cells = peaks.reshape(rows, cell, columns, cell).swapaxes(1, 2).reshape(rows, columns, cell**2)
    free = cells.max(axis=2) > 4e-5
    column, row = ((taken / 2 - margin) // cell).astype(int).T
    inside = (row >= 0) & (row < rows) & (column >= 0) & (column < columns)
    free[row[inside], column[inside]] = False
    row, column = np.nonzero(free)
    down, across = np.divmod(cells[row, column].argmax(axis=1), cell)
    return 2.0 * (np.column_stack([column * cell + across, row * cell + down]) + margin)


def _uncrowded(pixels: Array, spacing: float) -> Array:
    """The mask of the first, and so oldest, pixel in each cell of a grid."""
    column, row = (pixels // spacing).astype(int).T
    mask = np.zeros(len(pixels), bool)
    mask[np.unique(row << 20 | column, return_index=True)[1]] = True
    return mask


class FlowTracker:
    precision = 0.25

    def __init__(self, count: int) -> None:
        self._count = count

    def follow(self, view: View, expected: Array) -> tuple[Array, Array]:
        found, pixels = flow(self._view.even, view.even, self._pixels, expected[self._alive])
        return self._alive[found], pixels

    def commit(self, view: View, found: Array, pixels: Array) -> None:
        self._view, self._alive, self._pixels = view, found, pixels

    def rekey(self, view: View, kept: Array) -> Array:
        pixels = np.vstack([kept, corners(view.image, kept, self._count)])
        self.commit(view, np.arange(len(pixels)), pixels)
        return pixels

    def thin(self) -> Array:
        spacing = 0.6 * np.sqrt(self._view.image.size / self._count)
        mask = _uncrowded(self._pixels, spacing)  # tracks gather as the robot backs away from them
        self.commit(self._view, np.arange(np.count_nonzero(mask)), self._pixels[mask])
        return mask


class DescriptorTracker:
    """Nearest-neighbour matches with no ratio test: the search copes with the wrong ones."""

    def __init__(self, kind: str, count: int) -> None:
        sift = kind == "sift"
        self.precision = 0.35 if sift else 0.8
        self._detector = cv2.SIFT.create(count) if sift else cv2.ORB.create(2 * count, nlevels=4)
        self._matcher = cv2.BFMatcher(cv2.NORM_L2 if sift else cv2.NORM_HAMMING, crossCheck=True)
        self._seen: tuple[Array, Array, Array] | None = None

    def _describe(self, image: Array) -> tuple[Array, Array]:
        if self._seen is None or self._seen[0] is not image:
            points, descriptors = self._detector.detectAndCompute(image, None)
            pixels = np.array([point.pt for point in points]).reshape(-1, 2)
            self._seen = image, pixels, descriptors if len(points) else np.zeros((0, 1))
        return self._seen[1:]

    def follow(self, view: View, expected: Array) -> tuple[Array, Array]:
        pixels, descriptors = self._describe(view.image)
        usable = len(pixels) and len(self._descriptors)
        matches = self._matcher.match(self._descriptors, descriptors) if usable else ()
        found = np.array([match.queryIdx for match in matches], int)
        return found, pixels[[match.trainIdx for match in matches]]

    def commit(self, view: View, found: Array, pixels: Array) -> None:
        """Every image is matched with the keyframe itself, so there is nothing to carry on."""

    def rekey(self, view: View, kept: Array) -> Array:
        pixels, descriptors = self._describe(view.image)
        places = {(x, y): index for index, (x, y) in enumerate(pixels.tolist())}
        first = np.array([places[x, y] for x, y in kept.tolist()], int)
        order = np.concatenate([first, np.setdiff1d(np.arange(len(pixels)), first)])
        self._descriptors = descriptors[order]
        return pixels[order]

    def thin(self) -> Array:
        return np.ones(len(self._descriptors), bool)
