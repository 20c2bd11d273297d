import numpy as np

from gtm_core.geometry import adjoint, exp, inverse, transform
from gtm_core.pipelines.frames import R_BASE_OPTICAL
from gtm_core.pipelines.motion.base_motion import BaseMotion
from gtm_core.pipelines.pipeline import Motion

MOUNT = exp(np.array([1.0, 0.2, 0.7, 0.1, 0.3, 2.0])) @ transform(R_BASE_OPTICAL)
TWIST = np.array([1.0, 0, 0, 0, 0, 0.3])
MOTION = Motion(adjoint(inverse(MOUNT)) @ TWIST, np.eye(6) * 1e-2, np.eye(6) * 1e-4)


def sensor_pose(seconds):
    return inverse(MOUNT) @ exp(seconds * TWIST) @ MOUNT


def test_gives_the_pose_and_twist_of_the_base_with_growing_doubt():
    base = BaseMotion(transform(R_BASE_OPTICAL))
    first, second = (base.update(sensor_pose(seconds), MOTION, MOUNT) for seconds in (1, 2))
    assert np.allclose(second.pose, exp(2 * TWIST))
    assert np.allclose(second.twist, TWIST)
    assert np.linalg.eigvalsh(first.pose_covariance).min() > 0
    assert np.trace(second.pose_covariance) > np.trace(first.pose_covariance)


def test_a_late_mount_corrects_the_whole_way():
    base = BaseMotion(transform(R_BASE_OPTICAL))
    unmounted = base.update(sensor_pose(1), MOTION, None)
    assert np.allclose(unmounted.twist, MOTION.twist)
    assert np.allclose(base.update(sensor_pose(2), MOTION, MOUNT).pose, exp(2 * TWIST))


def test_set_pose_is_where_later_poses_start():
    base, place = BaseMotion(np.eye(4)), exp(np.arange(6) / 5)
    base.update(sensor_pose(1), MOTION, MOUNT)
    base.set_pose(place, np.diag([4.0, 1, 1, 0, 0, 0]))
    state = base.update(sensor_pose(2), MOTION, MOUNT)
    assert np.allclose(state.pose, place @ exp(TWIST))
    assert np.allclose(state.pose_covariance.diagonal()[:3], [4, 1, 1], atol=0.01)


def test_no_covariance_ever_says_lost_to_rtabmap():
    vague = Motion(MOTION.twist, np.diag([1e7, 1, 1, 1, 1, 1.0]), np.diag([1e5, 1, 1, 1, 1, 1.0]))
    state = BaseMotion(np.eye(4), covariance_scale=10).update(np.eye(4), vague, MOUNT)
    for covariance in state.pose_covariance, state.twist_covariance:
        assert 0 < np.linalg.eigvalsh(covariance).min() < 1000 < covariance.max() < 9999
