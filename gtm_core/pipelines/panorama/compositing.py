"""Composites registered photos: exposure compensation, seam finding and multi-band blending."""

import math
from collections import deque
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import cv2
import numpy as np

from gtm_core.geometry import Array
from gtm_core.pipelines.panorama.bit_depth import BitDepth
from gtm_core.pipelines.panorama.layout import Layout
from gtm_core.pipelines.panorama.photo import Photo
from gtm_core.pipelines.panorama.warping import WarpedImage, Warper, check_projection

_MAX_SEAM_PIXELS_PER_PHOTO = 0.02e6  # gains and seams are estimated on warped thumbnails
_MAX_SEAM_PIXELS = 1e6
_MAX_CANVAS_SIDE_PX = 32_000
_CANVAS_PADDING_PX = 4
_BLEND_WIDTH_FRACTION = 0.06  # of a warped photo's side
_PREFETCHED_PHOTOS = 2


def composite(
    layout: Layout, projection: str, max_pixels: float, allow_16_bits: bool = True
) -> Array:
    """The BGR panorama of a wave-corrected layout, at the photos' resolution up to `max_pixels`.

    With `allow_16_bits`, it has 16 bits if any photo has.
    """
    check_projection(layout, projection)
    photos = list(layout.rotations)
    bit_depth = BitDepth(photos, allow_16_bits)
    warper, seam_warper, is_ring = _choose_scales(layout, projection, max_pixels)

    with ThreadPoolExecutor(_PREFETCHED_PHOTOS) as pool:
        # The pool warps the next photos, while this thread finds the seams and blends.
        jobs = deque(pool.submit(warper.load_and_warp, p) for p in photos[:_PREFETCHED_PHOTOS])
        thumbnails = _warp_thumbnails(seam_warper, is_ring, bit_depth)
        gains = _exposure_gains(thumbnails)
        blender = _Blender(warper, _find_seams(thumbnails, gains))
        for next_index, photo in enumerate(photos, _PREFETCHED_PHOTOS):
            warped = jobs.popleft().result()
            if next_index < len(photos):
                jobs.append(pool.submit(warper.load_and_warp, photos[next_index]))
            blender.feed(replace(warped, image=bit_depth.to_blender(warped.image, gains[photo])))
    return bit_depth.from_blender(blender.blend(is_ring))


def distortion_coefficients(layout: Layout) -> Array:
    """OpenCV's five distortion coefficients, fitted to the inverse of the layout's model."""
    distorted = np.linspace(0.01, 1.1, 50)
    ideal = distorted * (1 + layout.distortion * distorted**2)
    powers = np.array([2, 4, 6])
    fitted = np.linalg.lstsq(ideal[:, None] ** powers, distorted / ideal - 1, rcond=None)[0]
    k1, k2, k3 = fitted * layout.focal**powers
    return np.array([k1, k2, 0, 0, k3])


def _choose_scales(
    layout: Layout, projection: str, max_pixels: float
) -> tuple[Warper, Warper, bool]:
    """The warpers for the output and for the seams, and whether the photos span 360 degrees."""
    focal_px = layout.focal * np.median([photo.half_diagonal for photo in layout.rotations])
    native = Warper(layout, projection, distortion_coefficients(layout)).with_scale(focal_px)
    bounds = np.array([native.bounds(photo) for photo in layout.rotations])
    width, height = bounds[:, 2:].max(axis=0) - bounds[:, :2].min(axis=0)
    zoom = min(1, math.sqrt(max_pixels / width / height), _MAX_CANVAS_SIDE_PX / max(width, height))
    area = float(_areas(bounds).sum())
    seam_area = min(_MAX_SEAM_PIXELS_PER_PHOTO * len(bounds), _MAX_SEAM_PIXELS, area)
    return (
        native.with_scale(native.scale * zoom),
        native.with_scale(native.scale * math.sqrt(seam_area / area)),
        projection != "planar" and width > native.circumference,
    )


def _warp_thumbnails(warper: Warper, is_ring: bool, bit_depth: BitDepth) -> list[WarpedImage]:
    """Around a ring, the photos near one end of the canvas appear again at the other."""
    thumbnails, max_x = [], 0.55 * warper.circumference
    for photo in warper.layout.rotations:
        warped = warper.warp(photo, bit_depth.to_8_bit(photo.thumbnail))
        for wraps in (0, -1, 1) if is_ring else (0,):
            left = warped.corner[0] + wraps * warper.circumference
            if not wraps or -max_x - warped.mask.shape[1] < left < max_x:
                thumbnails.append(replace(warped, corner=(left, warped.corner[1]), wraps=wraps))
    return thumbnails


def _exposure_gains(thumbnails: list[WarpedImage]) -> dict[Photo, Array]:
    """A gain for each channel of each photo."""
    compensator = cv2.detail_ChannelsCompensator(3)
    compensator.feed(
        [each.corner for each in thumbnails],
        [each.image for each in thumbnails],
        [each.mask for each in thumbnails],
    )
    gains = np.array(compensator.getMatGains())[:, :3, 0]
    photos = [each.photo for each in thumbnails]
    return {photo: gains[[other is photo for other in photos]].mean(axis=0) for photo in photos}


def _find_seams(thumbnails: list[WarpedImage], gains: dict[Photo, Array]) -> list[WarpedImage]:
    """The thumbnails, with their masks cut back to the seams."""
    compensated = (cv2.transform(each.image, np.diag(gains[each.photo])) for each in thumbnails)
    masks = cv2.detail_DpSeamFinder("COLOR").find(
        [image.astype(np.float32) for image in compensated],
        [each.corner for each in thumbnails],
        [cv2.UMat(each.mask) for each in thumbnails],
    )
    return [replace(each, mask=mask.get()) for each, mask in zip(thumbnails, masks, strict=True)]


def _areas(bounds: Array) -> Array:
    return np.prod(bounds[:, 2:] - bounds[:, :2], axis=1)


class _Blender:
    """OpenCV's multi-band blender, on a canvas that holds every photo."""

    def __init__(self, warper: Warper, seams: list[WarpedImage]) -> None:
        self._seams, self._circumference = seams, warper.circumference
        bounds = np.array([warper.bounds(seam.photo, seam.wraps) for seam in seams])
        origin = bounds[:, :2].min(axis=0) - _CANVAS_PADDING_PX
        size = bounds[:, 2:].max(axis=0) + _CANVAS_PADDING_PX - origin
        bands = math.log2(_BLEND_WIDTH_FRACTION * math.sqrt(np.median(_areas(bounds))))
        self._blender = cv2.detail_MultiBandBlender(0, max(round(bands), 1))
        self._blender.prepare((*origin.tolist(), *size.tolist()))
        self._left = int(origin[0])

    def feed(self, warped: WarpedImage) -> None:
        """Adds the photo's side of its seams, with the border that the pyramid needs."""
        border = 2 << self._blender.numBands()
        for seam in (seam for seam in self._seams if seam.photo is warped.photo):
            mask = cv2.dilate(seam.mask, np.ones((3, 3), np.uint8))
            mask = cv2.resize(mask, warped.mask.shape[::-1]) & warped.mask
            x, y, width, height = cv2.boundingRect(mask)
            if width:
                left, top = max(x - border, 0), max(y - border, 0)
                roi = np.s_[top : y + height + border, left : x + width + border]
                offset = seam.wraps * self._circumference
                corner = warped.corner[0] + offset + left, warped.corner[1] + top
                self._blender.feed(warped.image[roi].astype(np.int16), mask[roi], corner)

    def blend(self, is_ring: bool) -> Array:
        """The canvas, cropped to the photos, or to one circumference around a ring."""
        canvas, covered = self._blender.blend(None, None)
        left, top, width, height = cv2.boundingRect(covered)
        if is_ring:
            left, width = max(-self._circumference // 2 - self._left, 0), self._circumference
        return canvas[top : top + height, left : left + width]
