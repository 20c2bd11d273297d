"""The same camera and stereo pair, in the file format of each calibration tool."""

import json

import cv2
import numpy as np
import pytest

from gtm_core.errors import InputError
from gtm_core.geometry import rotation_from_vector, transform
from gtm_core.io.formats.calibration import Calibration, rectified_pair
from gtm_core.io.formats.calibration_files import read_calibration, read_rig

K, D = np.array([[400.0, 0, 325], [0, 410, 235], [0, 0, 1]]), [-0.2, 1e-5, 0.0, 0.0, 0.0]
K_LIST, SIZE = K.ravel().tolist(), "image_width: 640\nimage_height: 480\n"
KALIBR = (
    "  camera_model: pinhole\n  resolution: [640, 480]\n  intrinsics: [400, 410, 325, 235]\n"
    "  distortion_model: radtan\n  distortion_coeffs: [-0.2, 1e-05, 0, 0]\n"
)
ORB = "{0}.fx: 400\n{0}.fy: 410\n{0}.cx: 325\n{0}.cy: 235\n{0}.k1: -0.2\n{0}.k2: 1e-05\n"
ORB_SIZE = "Camera.width: 640\nCamera.height: 480\nORBextractor.nFeatures: 1000\nCamera.fps: 20\n"
FILES = {
    "ros.yaml": f"{SIZE}camera_matrix:\n  rows: 3\n  data: {K_LIST}\n"
    f"distortion_model: plumb_bob\ndistortion_coefficients:\n  data: {D}\n",
    "opencv.yaml": f"%YAML:1.0\n---\n{SIZE}camera_matrix: !!opencv-matrix\n  dt: d\n"
    f"  data: {K_LIST}\ndistortion_coefficients: !!opencv-matrix\n  data: {D}\n",
    "euroc.yaml": "resolution: [640, 480]\nintrinsics: [400, 410, 325, 235] #fu, fv, cu, cv\n"
    "distortion_model: radial-tangential\ndistortion_coefficients: [-0.2, 1e-05, 0, 0]\n",
    "kalibr.yaml": f"cam0:\n{KALIBR}",
    "nested.yaml": f"{SIZE}camera_matrix: {K.tolist()}\ndist_coeff: {[D]}\n",
    "tutorial.json": json.dumps({"mtx": K.tolist(), "dist": [D], "image_size": [640, 480]}),
    "orb_slam2.yaml": f"%YAML:1.0\n{ORB.format('Camera')}{ORB_SIZE}",
    "orb_slam3.yaml": f'%YAML:1.0\nCamera.type: "PinHole"\n{ORB.format("Camera1")}{ORB_SIZE}',
    "vins.yaml": f"%YAML:1.0\nmodel_type: PINHOLE\n{SIZE}distortion_parameters:\n  k1: -0.2\n"
    "  k2: 1e-05\nprojection_parameters:\n  fx: 400\n  fy: 410\n  cx: 325\n  cy: 235\n",
    "echo.txt": "header:\n  frame_id: camera\nheight: 480\nwidth: 640\n"
    f"distortion_model: plumb_bob\nd: {D}\nk: {K_LIST}\nroi:\n  width: 0\n  height: 0\n---\n",
    "ost.txt": "# oST version 5.0 parameters\n\n[image]\n\nwidth\n640\n\nheight\n480\n\n"
    "[narrow_stereo]\n\ncamera matrix\n400 0 325\n0 410 235\n0 0 1\n\n"
    "distortion\n-0.2 0.00001 0 0 0\n",
}


def read(tmp_path, text, name="camera.yaml", reader=read_calibration):
    (tmp_path / name).write_text(text)
    return reader(tmp_path / name)


@pytest.mark.parametrize("name", FILES)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_every_tool_gives_the_same_camera(tmp_path, name, encoding):
    (tmp_path / name).write_text(FILES[name], encoding, newline="\r\n")
    assert read_calibration(tmp_path / name) == Calibration.of((640, 480), K, D)


@pytest.mark.parametrize("suffix", [".yaml", ".xml", ".json", ".npz"])
def test_files_saved_by_opencv_and_numpy(tmp_path, suffix):
    path = tmp_path / f"camera{suffix}"
    if suffix == ".npz":
        np.savez(path, mtx=K, dist=[D], rvecs=np.ones((9, 3, 1)))
    else:
        storage = cv2.FileStorage(str(path), cv2.FILE_STORAGE_WRITE)
        storage.write("camera_matrix", K)
        storage.write("distortion_coefficients", np.array([D]))
        storage.write("per_view_reprojection_errors", np.full((5, 1), 0.3))
        storage.release()
    assert read_calibration(path) == Calibration.of(k=K, d=D)


def test_a_matrix_without_keys(tmp_path):
    assert read(tmp_path, "400 0 325\n0 410 235\n0 0 1\n", "K.txt") == Calibration.of(k=K)


def test_vins_fisheye_coefficients_start_at_k2(tmp_path):
    camera = read(
        tmp_path,
        "model_type: KANNALA_BRANDT\nprojection_parameters:\n"
        "  {k2: 0.1, k3: 0.2, k4: 0.3, k5: 0.4, mu: 400, mv: 410, u0: 325, v0: 235}\n",
    )
    assert camera == Calibration.of(k=K, d=[0.1, 0.2, 0.3, 0.4], model="equidistant")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (f"K: {K_LIST}\nlens: {D}\n", "the key lens"),
        (f"K: {K_LIST}\nRadialDistortion: [-0.2, 0.1]\n", "the key RadialDistortion"),
        (f"K: {K_LIST}\nxi: 1.7\n", "the key xi"),
        (f"cam0:\n{KALIBR.replace('pinhole', 'omni')}", "omni"),
        (f"K: {K.T.tolist()}\n", "transposed"),
        (f"K: {K_LIST[:8]}\n", "9 finite numbers"),
        ("K: [400, 410, 325, 235, 0, 0, 0, 0, 1]\n", "not of the form"),
        ("fx: 400\nfy: 410\ncx: 325\n", "no cy"),
        ("name: front\nexposure: 3\n", "only name, exposure"),
    ],
)
def test_the_error_names_the_invalid_entry(tmp_path, text, cause):
    with pytest.raises(InputError, match=cause):
        read(tmp_path, text)


T_LEFT_RIGHT = transform(rotation_from_vector((0.01, -0.02, 0.015)), (0.3, 0.004, -0.002))
T_RIGHT_LEFT = np.linalg.inv(T_LEFT_RIGHT)
RIGS = {
    "kalibr": f"cam0:\n{KALIBR}cam1:\n{KALIBR}  T_cn_cnm1: {T_RIGHT_LEFT.tolist()}\n",
    "orb_slam3": f"{ORB.format('Camera1')}{ORB.format('Camera2')}"
    f"Stereo.T_c1_c2:\n  data: {T_LEFT_RIGHT.ravel().tolist()}\n",
    "opencv": f"K1: {K_LIST}\nD1: {D}\nK2: {K_LIST}\nD2: {D}\n"
    f"R: {T_RIGHT_LEFT[:3, :3].tolist()}\nT: {T_RIGHT_LEFT[:3, 3].tolist()}\n",
}


@pytest.mark.parametrize("tool", RIGS)
def test_a_stereo_pair_is_rectified_from_its_extrinsics(tmp_path, tool):
    left, right = rectified_pair(*read(tmp_path, RIGS[tool], reader=read_rig))
    point = np.array([1.0, 0.6, 4.0, 1.0])
    in_left, in_right = (
        np.reshape(camera.r, (3, 3)) @ in_camera[:3]
        for camera, in_camera in ((left, point), (right, T_RIGHT_LEFT @ point))
    )
    baseline = np.linalg.norm(T_LEFT_RIGHT[:3, 3])
    assert np.allclose(in_left - in_right, (baseline, 0, 0))
    assert left.offset[0] - right.offset[0] == pytest.approx(baseline)


def test_the_baseline_comes_from_orb_slams_bf(tmp_path):
    _, right = read(tmp_path, f"{ORB.format('Camera')}Camera.bf: 120\n", reader=read_rig)
    assert right.offset[0] == pytest.approx(-0.3)


def test_swapped_cameras_are_refused(tmp_path):
    text = f"cam0:\n{KALIBR}cam1:\n{KALIBR}  T_cn_cnm1: {T_LEFT_RIGHT.tolist()}\n"
    with pytest.raises(InputError, match="swap them"):
        rectified_pair(*read(tmp_path, text, reader=read_rig))
