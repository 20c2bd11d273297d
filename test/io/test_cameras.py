"""From images and CameraInfo to the rectified frames that the odometry sees."""

from dataclasses import replace

import cv2
import numpy as np
import pytest

from gtm_core.errors import InputError
from gtm_core.geometry import rotation_from_vector
from gtm_core.io import messages
from gtm_core.io.formats.calibration import Calibration
from gtm_core.io.sensors.camera_info import calibration_message
from gtm_core.io.sensors.camera_input import CameraInput
from gtm_core.io.sensors.images import image_message
from gtm_core.settings.groups import CameraParameters

SIZE, K = (640, 480), np.array([[400.0, 0, 325], [0, 410, 235], [0, 0, 1]])
P = np.array([[360.0, 0, 320, 0], [0, 360, 240, 0], [0, 0, 1, 0]])
POINT = np.array([1.0, 0.6, 2.0])
MILLISECOND = 10**6


def blob_image(pixel, size=SIZE, stamp=0):
    squared_distances = np.sum((np.indices(size).T - np.ravel(pixel)) ** 2, axis=2)
    return image_message(
        messages.header(stamp, "camera"), (255 * np.exp(-squared_distances / 18)).astype(np.uint8)
    )


def camera_info(**fields):
    default = calibration_message(messages.header(0, "camera"), Calibration.of(SIZE, K, p=P))
    return replace(
        default, **{name: np.ravel(v) if name in "dkrp" else v for name, v in fields.items()}
    )


def frames(*sent, topic="/image_raw", **parameters):
    sensor = CameraInput(CameraParameters(**parameters), topic)
    captures = [capture for role, message in sent for capture in sensor.accept(role, message)]
    return [sensor.frame(capture) for capture in captures + sensor.flush()]


def blob_ray(image, camera):
    moments = cv2.moments(image)
    return camera.normalise(np.array([moments["m10"], moments["m01"]]) / moments["m00"])


def assert_point_is_recovered(calibration, image, **options):
    (frame,) = frames(("camera_info", calibration), ("image", image), **options)
    assert np.allclose(blob_ray(frame.image, frame.camera), POINT[:2] / POINT[2], atol=7e-4)


@pytest.mark.parametrize(
    ("model", "d"),
    [
        ("plumb_bob", [-0.25, 0.08, 0.002, -0.003, 0.01]),
        ("rational_polynomial", [0.5, -0.1, 0.001, 0.002, 0.01, 0.8, -0.05, 0.02]),
        ("equidistant", [-0.03, 0.02, -0.01, 0.002]),
        ("fisheye", [0.0] * 4),
        ("plumb_bob", []),
        ("", []),
    ],
)
def test_distortion_models(model, d):
    lens = cv2.fisheye if model in ("equidistant", "fisheye") else cv2
    zero, coefficients = np.zeros(3), np.array(d or [0.0] * 4)
    pixel, _ = lens.projectPoints(POINT.reshape(1, 1, 3), zero, zero, K, coefficients)
    assert_point_is_recovered(camera_info(distortion_model=model, d=d), blob_image(pixel))


def test_a_region_of_interest_with_binning():
    roi = replace(camera_info().roi, x_offset=200, y_offset=100, width=400, height=300)
    pixel, _ = cv2.projectPoints(POINT, np.zeros(3), np.zeros(3), K, np.array([-0.2, 0, 0, 0]))
    binned = blob_image((pixel.ravel() - (200, 100) + 0.5) / 2 - 0.5, (200, 150))
    assert_point_is_recovered(
        camera_info(d=[-0.2, 0, 0, 0], roi=roi, binning_x=2, binning_y=2), binned
    )


def test_rectified_images_use_p():
    image, calibration = blob_image(P[:2, :3] @ POINT / 2), camera_info(d=[-0.3, 0, 0, 0, 0])
    assert_point_is_recovered(calibration, image, topic="/left/image_rect")
    assert_point_is_recovered(calibration, image, image_geometry="rectified")
    assert_point_is_recovered(camera_info(k=np.zeros(9), r=np.zeros(9)), image)


def test_the_latest_camera_info_is_used_and_may_follow_its_image():
    first, second = frames(
        ("image", blob_image((9, 9))),
        ("camera_info", camera_info()),
        ("camera_info", camera_info(k=K + np.diag([400, 400, 0]))),
        ("image", blob_image((9, 9))),
    )
    assert (first.camera.fx, second.camera.fx) == (400, 800)


@pytest.mark.parametrize(
    ("calibration", "cause"),
    [
        (camera_info(k=np.zeros(9), p=np.zeros(12)), "focal length is zero"),
        (camera_info(distortion_model="omni", d=[1.0]), "omni"),
        (camera_info(width=800), "calibration is for 800 x 480"),
        (None, "set calibration_file"),
    ],
)
def test_unusable_calibrations(calibration, cause):
    with pytest.raises(InputError, match=cause):
        frames(*[("camera_info", calibration)] * bool(calibration), ("image", blob_image((9, 9))))


def projection_at(metres):
    return P + np.outer([-360 * metres, 0, 0], [0, 0, 0, 1])


def test_a_raw_stereo_pair_with_an_offset_in_each_p_and_stamps_apart():
    rotation = rotation_from_vector((0.01, -0.02, 0.015))
    right = K @ rotation.T @ (POINT - (0.3, 0, 0))
    (frame,) = frames(
        ("camera_info", camera_info(p=projection_at(-0.06))),
        ("right/camera_info", camera_info(p=projection_at(0.24), r=rotation)),
        ("right/image", blob_image((9, 9), stamp=0)),
        ("image", blob_image(K[:2] @ POINT / 2, stamp=100 * MILLISECOND)),
        ("right/image", blob_image(right[:2] / right[2], stamp=104 * MILLISECOND)),
    )
    assert frame.baseline == pytest.approx(0.3)
    assert np.allclose(
        blob_ray(frame.image, frame.camera) - blob_ray(frame.right, frame.camera),
        (0.15, 0),
        atol=7e-4,
    )


def test_stereo_needs_a_baseline_and_a_synchronised_right_image():
    sent = [
        ("camera_info", camera_info()),
        ("right/camera_info", camera_info()),
        ("image", blob_image((9, 9))),
    ]
    with pytest.raises(InputError, match="baseline of 0"):
        frames(*sent, ("right/image", blob_image((9, 9))), mode="stereo")
    with pytest.raises(InputError, match="stereo_slop"):
        frames(*sent, ("right/image", blob_image((9, 9), stamp=50 * MILLISECOND)), mode="stereo")


@pytest.mark.parametrize("pitch", ["20deg", "20 deg", "20°", "0.349065850"])
def test_a_camera_mount_needs_no_optical_axes(pitch):
    sent = ("camera_info", camera_info()), ("image", blob_image((0, 0)))
    (frame,) = frames(*sent, camera_mount=f"0.1 0 0.3 0 {pitch} 0")
    right, _, forward, position = frame.T_base_sensor[:3].T
    assert np.allclose(right, (0, -1, 0))
    assert np.allclose(forward, (np.cos(np.radians(20)), 0, -np.sin(np.radians(20))))
    assert np.allclose(position, (0.1, 0, 0.3))


@pytest.mark.parametrize(
    ("parameters", "cause"),
    [
        ({"camera_mount": "0 0 0.3 0 20 0"}, "write degrees as 20deg"),
        ({"camera_mount": "0 0 0.3deg 0 0 0"}, "x y z roll pitch yaw"),
        ({"camera_mount": "0 0 1 0 0 0", "mount": "0 0 1 0 0 0"}, "set only one"),
    ],
)
def test_an_invalid_mount_is_refused(parameters, cause):
    with pytest.raises(InputError, match=cause):
        frames(**parameters)
