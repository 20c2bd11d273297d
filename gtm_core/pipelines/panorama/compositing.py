"""Warps placed photos onto one canvas, evens their exposure, and blends them along seams."""

import math
from collections import deque
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from typing import Any

import cv2
import numpy as np

from gtm_core.errors import InputError
from gtm_core.geometry import Array, rotation_from_vector
from gtm_core.pipelines.panorama.adjustment import Layout
from gtm_core.pipelines.panorama.photo import Photo, shrunk
from gtm_core.pipelines.panorama.tones import Tones

_WARPERS = {"spherical": "spherical", "cylindrical": "cylindrical", "planar": "plane"}
_STEEPEST = math.radians(80)  # beyond this, a plane or cylinder grows without bound
_DRAFT_PIXELS, _ALL_DRAFTS = 0.02e6, 1e6  # of the small copies that give exposures and seams
_LONGEST_SIDE = 32_000
_AHEAD = 2


@dataclass(frozen=True)
class _Piece:
    corner: tuple[int, int]
    image: Array
    mask: Array


@dataclass(frozen=True)
class _Copy:
    photo: Photo
    laps: int  # whole circles to the right of its own place
    draft: _Piece


@dataclass(frozen=True)
class _Projection:
    layout: Layout
    kind: str
    scale: float  # pixels per radian; a whole number of them makes a circle

    def resized(self, scale: float) -> "_Projection":
        return replace(self, scale=max(round(2 * np.pi * scale), 8) / (2 * np.pi))

    @property
    def circle(self) -> int:
        return round(2 * np.pi * self.scale)

    def _view(self, photo: Photo, shape: tuple[int, ...]) -> tuple[int, tuple[Array, Array]]:
        """A photo is warped in the middle of the canvas, where it cannot fall apart at the ends,
        and then moved by whole pixels. Returns that shift, and the warper's K and R.
        """
        rotation, shift = self.layout.rotations[photo], 0
        if self.kind != "planar":
            shift = round(math.atan2(rotation[0, 2], rotation[2, 2]) * self.scale)
        rotation = rotation_from_vector((0, -shift / self.scale, 0)) @ rotation
        return shift, (
            photo.matrix(self.layout.focal, shape).astype(np.float32),
            rotation.astype(np.float32),
        )

    def bounds(self, photo: Photo) -> Array:
        """Left, top, right and bottom."""
        shift, view = self._view(photo, photo.size[::-1])
        warper = cv2.PyRotationWarper(_WARPERS[self.kind], self.scale)
        x, y, width, height = warper.warpRoi(photo.size, *view)
        return np.array([x + shift, y, x + shift + width, y + height])

    def warp_whole(self, photo: Photo) -> _Piece:
        needed = (
            photo.size[0] * photo.size[1] * (self.scale / (self.layout.focal * photo.radius)) ** 2
        )
        return self.warp(photo, shrunk(photo.load(), 1.5 * needed))

    def warp(self, photo: Photo, image: Array) -> _Piece:
        shift, view = self._view(photo, image.shape)
        size = image.shape[1::-1]
        (x, y, _, _), *maps = cv2.PyRotationWarper(_WARPERS[self.kind], self.scale).buildMaps(
            size, *view
        )
        mask = np.full(image.shape[:2], 255, np.uint8)
        if abs(self.layout.distortion) * math.hypot(*size) > 1:  # half a pixel in the corners
            lens = cv2.initUndistortRectifyMap(
                view[0], inverse_distortion(self.layout), np.eye(3), view[0], size, cv2.CV_32FC2
            )[0]
            mask = cv2.inRange(lens, (-0.5, -0.5), (size[0] - 0.5, size[1] - 0.5))
            through_lens = cv2.remap(lens, *maps, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REFLECT)
        else:
            through_lens = cv2.merge(maps)
        warped = cv2.remap(
            image, through_lens, None, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REFLECT
        )
        return _Piece((x + shift, y), warped, cv2.remap(mask, *maps, cv2.INTER_NEAREST))


def inverse_distortion(layout: Layout) -> Array:
    """OpenCV's five coefficients, which lead from the ideal image to the real one."""
    real = np.linspace(0.01, 1.1, 50)
    ideal = real * (1 + layout.distortion * real**2)
    powers = np.array([2, 4, 6])
    fitted = np.linalg.lstsq(ideal[:, None] ** powers, real / ideal - 1, rcond=None)[0]
    k1, k2, k3 = fitted * layout.focal**powers
    return np.array([k1, k2, 0, 0, k3])


def check_projection(layout: Layout, kind: str) -> None:
    ahead = np.array([rotation[:, 2] for rotation in layout.rotations.values()])
    off_axis = {
        "planar": np.arccos(ahead[:, 2].clip(-1, 1)),
        "cylindrical": np.arcsin(np.abs(ahead[:, 1]).clip(0, 1)),
    }
    if kind in off_axis and off_axis[kind].max() + 0.8 * math.atan(1 / layout.focal) > _STEEPEST:
        raise InputError(f"the photos cover too wide a view for a {kind} projection; use spherical")


def composite(layout: Layout, kind: str, most_pixels: float, deep: bool = True) -> Array:
    """The BGR panorama of a levelled layout, as sharp as the photos if that many pixels allow.

    If `deep`, it has 16 bits when any photo has.
    """
    check_projection(layout, kind)
    photos = list(layout.rotations)
    tones = Tones.of(photos, deep)
    full = _Projection(layout, kind, 1.0).resized(
        layout.focal * np.median([photo.radius for photo in photos])
    )
    boxes = np.array([full.bounds(photo) for photo in photos])
    width, height = boxes[:, 2:].max(axis=0) - boxes[:, :2].min(axis=0)
    ring = kind != "planar" and width > full.circle
    area = float(np.prod(boxes[:, 2:] - boxes[:, :2], axis=1).sum())
    draft = full.resized(
        full.scale * math.sqrt(min(_DRAFT_PIXELS * len(photos), _ALL_DRAFTS, area) / area)
    )
    shrink = min(1.0, math.sqrt(most_pixels / width / height), _LONGEST_SIDE / max(width, height))
    full = full.resized(full.scale * shrink)

    with ThreadPoolExecutor(_AHEAD) as helpers:
        # The helpers warp the next photos, while this thread finds the seams and blends.
        upcoming = deque(helpers.submit(full.warp_whole, photo) for photo in photos[:_AHEAD])
        copies = _copies(draft, ring, tones)
        gains = _gains(copies)
        seams = _seams(
            [
                replace(
                    copy.draft, image=cv2.transform(copy.draft.image, np.diag(gains[copy.photo]))
                )
                for copy in copies
            ]
        )
        blender, left_edge = _blender(full, copies)
        for index, photo in enumerate(photos, _AHEAD):
            piece = upcoming.popleft().result()
            if index < len(photos):
                upcoming.append(helpers.submit(full.warp_whole, photos[index]))
            image = tones.for_blending(piece.image, gains[photo])
            for copy, seam in zip(copies, seams, strict=True):
                if copy.photo is photo:
                    _feed(blender, replace(piece, image=image), seam, copy.laps * full.circle)
    canvas, covered = blender.blend(None, None)
    left, top, width, height = cv2.boundingRect(covered)
    if ring:
        left, width = max(-full.circle // 2 - left_edge, 0), full.circle
    return tones.finished(canvas[top : top + height, left : left + width])


def _copies(draft: _Projection, ring: bool, tones: Tones) -> list[_Copy]:
    """Around a ring, the photos near one end appear again at the other."""
    copies, margin = [], 0.55 * draft.circle
    for photo in draft.layout.rotations:
        piece = draft.warp(photo, tones.for_drafts(photo.thumbnail))
        for laps in (0, -1, 1) if ring else (0,):
            left = piece.corner[0] + laps * draft.circle
            if not laps or -margin - piece.mask.shape[1] < left < margin:
                copies.append(_Copy(photo, laps, replace(piece, corner=(left, piece.corner[1]))))
    return copies


def _blender(full: _Projection, copies: list[_Copy]) -> tuple[Any, int]:
    """A blender for the whole canvas, and the canvas's left edge."""
    boxes = np.array(
        [
            full.bounds(copy.photo) + np.array([1, 0, 1, 0]) * copy.laps * full.circle
            for copy in copies
        ]
    )
    origin = boxes[:, :2].min(axis=0) - 4
    size = boxes[:, 2:].max(axis=0) + 4 - origin
    bands = math.log2(0.06 * math.sqrt(np.median(np.prod(boxes[:, 2:] - boxes[:, :2], axis=1))))
    blender = cv2.detail_MultiBandBlender(0, max(round(bands), 1))
    blender.prepare((*origin.tolist(), *size.tolist()))
    return blender, int(origin[0])


def _feed(blender: Any, piece: _Piece, seam: Array, shift: int) -> None:
    """Blend in the piece's own side of the seams, and as much around it as the bands reach."""
    own = (
        cv2.resize(cv2.dilate(seam, np.ones((3, 3), np.uint8)), piece.mask.shape[::-1]) & piece.mask
    )
    x, y, width, height = cv2.boundingRect(own)
    reach = 2 << blender.numBands()
    left, top = max(x - reach, 0), max(y - reach, 0)
    window = np.s_[top : y + height + reach, left : x + width + reach]
    if width:
        corner = piece.corner[0] + shift + left, piece.corner[1] + top
        blender.feed(piece.image[window].astype(np.int16), own[window], corner)


def _gains(copies: list[_Copy]) -> dict[Photo, Array]:
    pieces = [copy.draft for copy in copies]
    compensator = cv2.detail_ChannelsCompensator(3)
    compensator.feed(
        [p.corner for p in pieces], [p.image for p in pieces], [p.mask for p in pieces]
    )
    gains = np.array(compensator.getMatGains())[:, :3, 0]
    return {
        each.photo: gains[[copy.photo is each.photo for copy in copies]].mean(axis=0)
        for each in copies
    }


def _seams(pieces: list[_Piece]) -> list[Array]:
    finder = cv2.detail_DpSeamFinder("COLOR")
    masks = finder.find(
        [piece.image.astype(np.float32) for piece in pieces],
        [piece.corner for piece in pieces],
        [cv2.UMat(piece.mask) for piece in pieces],
    )
    return [mask.get() for mask in masks]
