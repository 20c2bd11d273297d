import json
from pathlib import Path

import cv2
import numpy as np
import pytest
from helpers import degrees_between
from ros_harness import LATCHED, recorded, to_rclpy

from gtm_core.io import messages
from gtm_core.io.formats.calibration import Calibration
from gtm_core.io.sensors.camera_info import calibration_message
from gtm_core.pipelines.pipeline import State
from gtm_core.scene.sequence import TURNING_CAMERA, TURNING_SIZE, turning_pose

STATUS, SAVE = "gtm_ros/msg/Status", "gtm_ros/srv/SavePanorama"


def orientation(tf):
    link = tf.transforms[0].transform
    return messages.to_transform(link.translation, link.rotation)


def test_a_known_camera_a_covered_lens_and_a_jump_back(ros, turn):
    ros.start("panorama")
    statuses, tf, images = (
        ros.listen("panorama/status", STATUS),
        ros.listen("/tf", messages.TF),
        recorded(turn, "/image"),
    )
    calibration = Calibration.of(TURNING_SIZE, TURNING_CAMERA.matrix)
    ros.send(
        "camera_info", to_rclpy(calibration_message(messages.header(0, "camera"), calibration))
    )
    ros.idle(0.2)
    images[13].data = bytes(len(images[13].data))
    for index in range(14, 18):
        images[index].data = images[1].data
    ros.feed("image", images[:18], statuses)
    assert (statuses[1].state, statuses[1].degraded, statuses[13].state) == (
        State.TRACKING,
        False,
        State.LOST,
    )
    assert statuses[-1].state == State.TRACKING
    assert degrees_between(orientation(tf[-1]), turning_pose(10)) < 1.5


@pytest.fixture(scope="class")
def shared_node(shared_ros, tmp_path_factory):
    shared_ros.start("panorama", preview_megapixels=0.3)
    folder = str(tmp_path_factory.mktemp("empty"))
    assert "fewer than two" in shared_ros.call("panorama/save", SAVE, folder=folder).message


class TestWithAnUnknownCamera:
    @pytest.fixture
    def ros(self, shared_ros, shared_node):
        shared_ros.reset("panorama")
        return shared_ros

    def test_a_full_turn(self, ros, turn, tmp_path):
        tf, infos = (
            ros.listen("/tf", messages.TF),
            ros.listen("panorama/camera_info", messages.CAMERA_INFO),
        )
        ros.play(turn, "panorama")
        assert len(tf) == 36
        link = tf[-1].transforms[0]
        assert (link.header.frame_id, link.child_frame_id) == ("panorama", "camera")
        assert degrees_between(orientation(tf[-1]), turning_pose(350)) < 0.3
        assert infos[-1].k[0] == pytest.approx(520, rel=0.005)

        previews = ros.listen("panorama/panorama", messages.IMAGE, LATCHED)
        ros.wait(lambda: previews and previews[-1].width > 4.5 * previews[-1].height)
        assert previews[-1].width * previews[-1].height < 0.31e6
        response = ros.call("panorama/save", SAVE, folder=str(tmp_path / "saved"))
        assert response.success
        assert cv2.imread(response.path).shape[1] == pytest.approx(2 * np.pi * 520, rel=0.005)
        assert (
            len(json.loads(Path(response.path).with_name("cameras.json").read_text())["cameras"])
            < 20
        )
        assert not ros.call("panorama/save", SAVE, folder=f"{response.path}/below").success
        assert ros.call("panorama/reset").success
        assert not ros.call("panorama/save", SAVE, folder=str(tmp_path / "saved")).success

    @pytest.mark.parametrize(("views", "start_s"), [("generated", 100), ("office", 200)])
    def test_a_few_views_are_all_saved(self, ros, request, tmp_path, views, start_s):
        """Also those that are too near the first to become keyframes."""
        if views == "office":
            images = recorded(request.getfixturevalue("data") / "panoramas/office", "/image")
        else:
            images = recorded(request.getfixturevalue("turn"), "/image")[:3:2]
        for image in images:  # stamps just before another test's last would count as out of order
            image.header.stamp.sec += start_s
        ros.feed("image", images, ros.listen("panorama/status", STATUS))
        assert ros.call("panorama/save", SAVE, folder=str(tmp_path)).success
        assert len(json.loads((tmp_path / "cameras.json").read_text())["cameras"]) == len(images)
