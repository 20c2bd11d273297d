"""The optical flow, on images that OpenCV warped by a known amount."""

import cv2
import numpy as np
import pytest

from gtm_core.pipelines.visual.block_matching import coarse_disparities
from gtm_core.pipelines.visual.flow import FlowPrediction, image_shift, optical_flow, pyramid


def texture(seed=0):
    noise = np.random.default_rng(seed).normal(0, 1, (240, 320))
    layers = (width * cv2.GaussianBlur(noise, (0, 0), width) for width in (1.5, 4, 10))
    return np.clip(128 + 45 * sum(layers), 0, 255).astype(np.uint8)


IMAGE = texture()
PIXELS = cv2.goodFeaturesToTrack(IMAGE[70:170, 90:230], 70, 0.01, 8)[:, 0] + (90, 70)


def track(warp, shift, prediction_error=(0, 0), change=lambda image: image):
    """The matches and their errors, given the true warp and a slightly wrong shift."""
    affine = np.column_stack([warp, np.add((160, 120), shift) - np.dot(warp, (160, 120))])
    other = change(cv2.warpAffine(IMAGE, affine, (320, 240), flags=cv2.INTER_CUBIC))
    truth = PIXELS @ affine[:, :2].T + affine[:, 2]
    expected = FlowPrediction(truth - prediction_error, np.tile(warp, (len(truth), 1, 1)))
    matches = optical_flow(pyramid(IMAGE), pyramid(other), PIXELS, expected)
    return matches, matches.pixels - truth[matches.indices]


@pytest.mark.parametrize("warp", [np.eye(2), [[1.3, 0.4], [0, 1.5]], [[0.8, -0.3], [0.3, 0.8]]])
@pytest.mark.parametrize(("prediction_error", "share"), [((0.7, -0.4), 0.9), ((14, 9), 0.7)])
def test_tracks_warped_patches_to_a_tenth_of_a_pixel(warp, prediction_error, share):
    _, errors = track(warp, (5.3, -2.6), prediction_error, lambda image: image // 2 + 40)
    assert np.count_nonzero(np.linalg.norm(errors, axis=1) < 0.25) > share * len(PIXELS)
    assert np.median(np.linalg.norm(errors, axis=1)) < 0.1


def test_the_stated_covariance_covers_the_errors_in_noise():
    noise = np.random.default_rng(1).normal(0, 5, IMAGE.shape)
    matches, errors = track(np.eye(2), (2.5, 1.5), change=lambda image: np.uint8(image + noise))
    whitened = matches.sqrt_information[:, [[0, 1], [1, 2]]] @ errors[:, :, None]
    assert 0.25 < whitened.std() < 1


def test_an_unrelated_image_matches_little_near_the_prediction():
    expected = FlowPrediction(PIXELS, np.tile(np.eye(2), (len(PIXELS), 1, 1)))
    others = (pyramid(texture(seed)) for seed in range(1, 11))
    shares = [
        len(optical_flow(pyramid(IMAGE), other, PIXELS, expected, (21, 11), False)) / len(PIXELS)
        for other in others
    ]
    assert np.mean(shares) < 0.25
    assert max(shares) < 0.4


def test_the_shift_of_a_whole_image():
    assert np.allclose(image_shift(IMAGE, np.roll(IMAGE, (-12, 40), (0, 1))), (40, -12), atol=2)


@pytest.mark.parametrize("disparity", [0, 13, 46])
def test_block_matching_finds_a_disparity_to_a_coarse_pixel(disparity):
    right = np.roll(IMAGE, -disparity, axis=1) // 2 + 40
    found = coarse_disparities(pyramid(IMAGE), pyramid(right), PIXELS)
    assert np.mean(np.abs(found - disparity) <= 2) > 0.95


def test_block_matching_finds_nothing_in_a_blank_image_up_to_its_corners():
    pixels = np.vstack([PIXELS, [(0, 0), (319, 0), (0, 239), (319, 239)]])
    assert (coarse_disparities(pyramid(IMAGE), pyramid(0 * IMAGE + 250), pixels) < 0).all()
