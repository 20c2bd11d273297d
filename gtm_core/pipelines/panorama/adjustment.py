"""Adjusts all rotations, the focal length and the lens's distortion together."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from gtm_core.geometry import Array, rotation_from_vector
from gtm_core.pipelines.panorama.links import Link
from gtm_core.pipelines.panorama.photo import Photo

_PER_LINK = 60
_PRIORS = np.array([1.0, 0.05]) ** -2  # information of the log focal length, and of the distortion


@dataclass(frozen=True)
class Layout:
    """A point `u` of a photo looks along `rotation @ (u (1 + distortion |u|^2), focal)`."""

    rotations: dict[Photo, Array]  # from camera to panorama
    focal: float  # in half diagonals
    distortion: float = 0.0
    focal_deviation: float = math.inf  # relative

    @property
    def focal_observable(self) -> bool:
        return self.focal_deviation < 0.1

    def errors(self, link: Link) -> Array:
        """The angles between the link's matched rays."""
        first, second = (
            _rays(points, self.focal, self.distortion)[0] @ self.rotations[photo].T
            for photo, points in ((link.first, link.source), (link.second, link.target))
        )
        return np.linalg.norm(first - second, axis=1)


def _rays(points: Array, focal: float, distortion: float) -> tuple[Array, Array]:
    """Unit rays, and their derivatives by the log focal length and by the distortion."""
    squares = np.sum(points**2, axis=1, keepdims=True)
    rays = np.hstack([points * (1 + distortion * squares), np.full_like(squares, focal)])
    lengths = np.linalg.norm(rays, axis=1, keepdims=True)
    rays /= lengths
    changes = np.zeros((len(points), 3, 2))
    changes[:, 2, 0], changes[:, :2, 1] = focal, points * squares
    changes -= rays[:, :, None] * (rays[:, None] @ changes)
    return rays, changes / lengths[:, :, None]


def adjust(layout: Layout, links: Sequence[Link], fixed_lens: bool, steps: int = 12) -> Layout:
    """Gauss-Newton with a robust weight. The first photo stays as it is."""
    photos = list(layout.rotations)
    number = {photo: index for index, photo in enumerate(photos)}
    picks = [
        np.linspace(0, len(link.source) - 1, min(_PER_LINK, len(link.source))).astype(int)
        for link in links
    ]
    sides = [
        np.vstack([getattr(link, side)[pick] for link, pick in zip(links, picks, strict=True)])
        for side in ("source", "target")
    ]
    counts = [len(pick) for pick in picks]
    pairs = np.array([(number[link.first], number[link.second]) for link in links])
    owners, starts = np.repeat(pairs, counts, axis=0), np.cumsum([0, *counts[:-1]])
    size, pixel = 3 * len(photos) + 2, float(np.median([photo.pixel for photo in photos]))
    columns = np.hstack(
        [
            3 * pairs.repeat(3, axis=1) + [0, 1, 2] * 2,
            np.tile([size - 2, size - 1], (len(links), 1)),
        ]
    )
    free = slice(3, -2 if fixed_lens else None)
    rotations, focal, distortion = (
        np.array(list(layout.rotations.values())),
        layout.focal,
        layout.distortion,
    )

    width = math.inf
    for _ in range(steps):
        (a, by_lens_a), (b, by_lens_b) = (_rays(points, focal, distortion) for points in sides)
        turn_a, turn_b = rotations[owners[:, 0]], rotations[owners[:, 1]]
        a, b = (turn_a @ a[:, :, None])[:, :, 0], (turn_b @ b[:, :, None])[:, :, 0]
        # In pixels, not angles: otherwise a longer lens would always seem to fit better.
        by_turns = [np.cross(sign * ray[:, None], np.eye(3)) for sign, ray in ((1, a), (-1, b))]
        block = np.concatenate(
            [*by_turns, turn_a @ by_lens_a - turn_b @ by_lens_b, (a - b)[:, :, None]], axis=2
        )
        block[:, :, 6] += a - b
        block *= focal / pixel
        squares = np.sum(block[:, :, -1] ** 2, axis=1)
        noise = max(float(np.median(squares)), 0.01)
        # A ring that does not close yet has large errors that must not count as outliers.
        width = max(6 * noise, min(width / 10, float(squares.max())))
        weighted = block / ((1 + squares / width) * noise)[:, None, None]
        sums = np.add.reduceat(weighted.transpose(0, 2, 1) @ block, starts)
        system, gradient = np.eye(size) * 1e-6, np.zeros(size)
        np.add.at(system, (columns[:, :, None], columns[:, None, :]), sums[:, :-1, :-1])
        np.add.at(gradient, columns, sums[:, :-1, -1])
        system[-2:, -2:] += np.diag(_PRIORS)
        gradient[-2:] += _PRIORS * (math.log(focal / layout.focal), distortion)
        step = np.zeros(size)
        step[free] = -np.linalg.solve(system[free, free], gradient[free])
        step /= max(1.0, abs(step[-2]) / 0.2)
        rotations = (
            np.array([rotation_from_vector(turn) for turn in step[:-2].reshape(-1, 3)]) @ rotations
        )
        focal, distortion = (
            focal * math.exp(step[-2]),
            float(np.clip(distortion + step[-1], -0.25, 0.5)),
        )
        if np.abs(step).max() < 1e-5 and width == 6 * noise:
            break
    deviation = 0.0 if fixed_lens else math.sqrt(np.linalg.inv(system[free, free])[-2, -2])
    return Layout(dict(zip(photos, rotations, strict=True)), focal, distortion, deviation)


def gravity_alignment(layout: Layout) -> Array:
    """The rotation into a frame whose y axis is down, and whose z axis is amid the photos.

    People pan and tilt but seldom roll, so the photos' x axes are level.
    """
    right, down, ahead = np.array(list(layout.rotations.values())).transpose(2, 0, 1)
    if (
        np.linalg.eigvalsh(right.T @ right)[1] < 0.01 * len(right)
        and np.linalg.norm(ahead.mean(axis=0)) < 0.7
    ):
        right, down = down, -right  # a camera held on its side, with no note of it in the files
    middle = ahead.mean(axis=0)
    vertical = np.linalg.eigh(right.T @ right / len(right) + 0.004 * np.outer(middle, middle))[1][
        :, 0
    ]
    vertical *= np.sign(vertical @ down.sum(axis=0)) or 1
    across = right[0] - (right[0] @ vertical) * vertical
    across /= np.linalg.norm(across) + 1e-12
    level = np.array([across, vertical, np.cross(across, vertical)])
    yaws = np.sort(np.arctan2(ahead @ level[0], ahead @ level[2]))
    gaps = np.diff(yaws, append=yaws[0] + 2 * np.pi)
    behind = yaws[gaps.argmax()] + gaps.max() / 2
    return rotation_from_vector((0, np.pi - behind, 0)) @ level


def levelled(layout: Layout) -> Layout:
    level = gravity_alignment(layout)
    return replace(
        layout, rotations={photo: level @ turn for photo, turn in layout.rotations.items()}
    )
