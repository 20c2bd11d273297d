import cv2
import numpy as np
import pytest
from families import FAMILIES, count_outcomes

import gtm_core
from gtm_core.scene.simulations import rigid_matches, rotation_matches

WELL_POSED = "outliers", "narrow", "holes", "strays"


@pytest.mark.parametrize("name", FAMILIES)
def test_no_wrong_answer_is_reliable(name):
    correct, reliable, misleading = count_outcomes(FAMILIES[name], range(10))
    assert misleading == 0
    if name.endswith(WELL_POSED):
        assert reliable >= max(correct - 2, 6)
    elif name.endswith("repeats"):
        assert reliable == 0


def test_a_camera_that_stands_in_traffic_has_no_heading(data):
    images = [cv2.imread(str(f), 0) for f in sorted((data / "kitti/standstill/image_2").iterdir())]
    for first, second in zip(images, images[1:], strict=False):
        source = cv2.goodFeaturesToTrack(first, 1000, 0.01, 8)[:, 0]
        target = cv2.calcOpticalFlowPyrLK(first, second, source, None)[0]
        points = ((each - (609.6, 172.9)) / 721.5 for each in (source, target))
        assert not gtm_core.estimate_planar_motion(*points).reliable


@pytest.mark.parametrize("hole", [0.0, 0.4], ids=["origin", "moved into the base"])
@pytest.mark.parametrize("options", [{}, {"prune": False}, {"level": True}])
def test_a_depth_cameras_holes_do_not_win(hole, options):
    source, target, motion = rigid_matches(np.random.default_rng(0), 280, 0.8, level=True)
    source[:200] = target[:200] = hole
    result = gtm_core.estimate_rigid_transform(source, target, threshold=0.1, **options)
    assert np.allclose(result.translation, motion[:3, 3], atol=0.03)
    assert (result.reliable, result.inliers[:200].any()) == (True, False)
    assert result.searched[:200].sum() <= 1


def test_duplicate_matches_do_not_change_the_result():
    source, target, _, _ = rotation_matches(np.random.default_rng(0), 60, 0.5)
    once = gtm_core.estimate_rotation_and_focal(source, target)
    rows = np.r_[:60, [0] * 100, 59]
    again = gtm_core.estimate_rotation_and_focal(source[rows], target[rows])
    assert np.array_equal(again.inliers, once.inliers[rows])
    assert again.focal == once.focal
