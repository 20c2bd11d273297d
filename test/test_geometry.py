import numpy as np
import pytest
import scipy.linalg
from scipy.spatial.transform import Rotation

from gtm_core import geometry

VECTORS = [
    np.zeros(3),
    [1e-9, 0, 0],
    [0, 3.14159, 0],
    *Rotation.random(10, random_state=0).as_rotvec(),
]


@pytest.mark.parametrize("vector", VECTORS)
def test_rotations_agree_with_scipy(vector):
    reference = Rotation.from_rotvec(vector)
    assert np.allclose(geometry.rotation_from_vector(vector), reference.as_matrix())
    assert np.allclose(geometry.rotation_vector(reference.as_matrix()), vector)
    assert np.allclose(
        geometry.quaternion_from_rotation(reference.as_matrix()), reference.as_quat()
    )


@pytest.mark.parametrize("vector", VECTORS)
def test_twists(vector):
    twist, generator = np.array([1, -2, 3, *vector]), np.zeros((4, 4))
    generator[:3, :3], generator[:3, 3] = geometry.skew(twist[3:]), twist[:3]
    pose = geometry.exp(twist)
    assert np.allclose(pose, scipy.linalg.expm(generator))
    assert np.allclose(geometry.log(pose), twist)
    other = np.arange(6) / 10
    moved = pose @ geometry.exp(other) @ geometry.inverse(pose)
    assert np.allclose(geometry.exp(geometry.adjoint(pose) @ other), moved)
