import copy
import signal
from pathlib import Path

import cv2
import numpy as np
import pytest
import yaml
from helpers import assert_close, before_release, poses_in, true_poses
from rig import ODOM, STATUS, TF, OdometryHarness, in_base
from ros_harness import command, parameter, pose_of, recorded, remap, ros_type, to_rclpy

from gtm_core.geometry import inverse, rotation_from_vector, transform
from gtm_core.io import messages
from gtm_core.io.sensors.images import ImageDecoder
from gtm_core.pipelines.pipeline import State
from gtm_core.scene.street import CAMERA, T_BASE_CAMERA
from gtm_core.settings.groups import VisualParameters
from gtm_core.settings.nodes import GROUPS


@pytest.mark.parametrize("mode", [before_release("mono"), "auto"])
def test_gives_the_poses_of_the_command(ros, gtm, drive, tmp_path, mode):
    gtm("odom", drive, "--out", tmp_path / "run", "--mode", mode)
    ros.start("planar_odom", mode=mode, use_sim_time=True)
    odom, tf, statuses = (
        ros.listen("odom", ODOM),
        ros.listen("/tf", TF),
        ros.listen("planar_odom/status", STATUS),
    )
    paths = ros.listen("planar_odom/path", "nav_msgs/msg/Path")
    debug_images = ros.listen("planar_odom/debug_image", "sensor_msgs/msg/Image")
    ros.play(drive, "planar_odom")

    assert np.allclose(
        [pose_of(each) for each in odom], in_base(poses_in(tmp_path / "run")), atol=1e-6
    )
    assert [messages.stamp_of(each) for each in odom] == [i * 10**8 for i in range(24)]
    last, link = odom[-1], tf[-1].transforms[0]
    assert (last.header.frame_id, last.child_frame_id) == ("odom", "base_link")
    assert (link.header, link.child_frame_id) == (last.header, "base_link")
    assert np.allclose(
        messages.to_transform(link.transform.translation, link.transform.rotation), pose_of(last)
    )
    assert last.twist.twist.linear.x == pytest.approx(9, rel=0.03)
    for message in odom:
        for covariance in message.pose.covariance, message.twist.covariance:
            smallest = np.linalg.eigvalsh(np.reshape(covariance, (6, 6))).min()
            assert 0 < smallest <= max(covariance) < 9999
    status = statuses[-1]
    assert (status.state, status.certified, status.dropped_frames) == (status.TRACKING, True, 0)
    assert status.matches >= status.inliers > 100
    assert 0 < status.lower_bound <= status.cost
    assert 0 < status.search_ms < status.frame_ms
    ros.wait(lambda: len(paths[-1].poses) == 24)
    assert ImageDecoder().decode(debug_images[-1]).shape == (256, 832, 3)


def test_the_states_are_those_of_the_message():
    assert all(getattr(ros_type(STATUS), state.name) == state for state in State)


@pytest.fixture(scope="class")
def shared_rig(shared_ros, drive):
    rig = OdometryHarness(shared_ros, drive)
    rig.reports = shared_ros.listen("/diagnostics", "diagnostic_msgs/msg/DiagnosticArray")
    return rig


class TestWithDefaultParameters:
    @pytest.fixture
    def rig(self, shared_rig):
        assert shared_rig.ros.call("planar_odom/resume").success
        shared_rig.ros.reset("planar_odom")
        return shared_rig

    def test_services(self, rig, drive):
        ros, truth = rig.ros, in_base(true_poses(drive))
        rig.feed(rig.images[:4])
        assert ros.call("planar_odom/pause").success
        rig.feed(rig.images[4:6])
        assert (len(rig.odom), rig.statuses[-1].state) == (4, State.PAUSED)
        assert ros.call("planar_odom/resume").success
        rig.feed(rig.images[6:8])
        assert np.allclose(pose_of(rig.odom[4]), pose_of(rig.odom[3]))

        pose = ros_type("geometry_msgs/msg/PoseWithCovarianceStamped")()
        pose.pose.pose.position.y, pose.pose.pose.orientation.z = 5.0, 1.0
        assert ros.call("planar_odom/set_pose", "gtm_ros/srv/SetPose", pose=pose).success
        rig.feed(rig.images[8:10])
        T_odom_base = transform(rotation_from_vector((0, 0, np.pi / 2)), (0, 5, 0))
        assert_close(pose_of(rig.odom[-1]), T_odom_base @ inverse(truth[7]) @ truth[9], 0.1, 0.2)
        pose.header.frame_id = "map"
        response = ros.call("planar_odom/set_pose", "gtm_ros/srv/SetPose", pose=pose)
        assert (response.success, "odom" in response.message) == (False, True)

        assert ros.call("planar_odom/reset").success
        rig.feed(rig.images[10:11])
        assert np.allclose(pose_of(rig.odom[-1]), np.eye(4))

    def test_bad_and_blank_frames_are_counted_and_the_node_carries_on(self, rig):
        def totals():
            rig.reports.clear()
            rig.ros.wait(lambda: len(rig.reports) > 1)  # the first may have been on its way
            values = {pair.key: pair.value for pair in rig.reports[-1].status[0].values}
            return np.array([int(values[key]) for key in ("bad_messages", "lost_frames", "frames")])

        before = totals()
        short, unknown, blank = (copy.deepcopy(rig.images[index]) for index in (2, 3, 4))
        short.data, unknown.encoding = short.data[:1000], "cuneiform"
        blank.data = bytes(len(blank.data))
        rig.feed([*rig.images[:2], short, unknown, blank, rig.images[1], *rig.images[5:8]])
        states = [each.state for each in rig.statuses[2:6]]
        assert states == [State.SKIPPED, State.SKIPPED, State.LOST, State.SKIPPED]
        assert len(rig.odom) == 5
        assert rig.statuses[-1].state == State.TRACKING
        assert rig.node.output.count("skipped a message on /image: 1000 bytes") == 1
        assert "cuneiform" not in rig.node.output  # throttled
        assert (totals() - before).tolist() == [2, 1, 9]

    def test_parameters_are_described(self, rig):
        names = [name for group in GROUPS["planar_odom"] for name in group.definitions()]
        response = rig.ros.call(
            "planar_odom/describe_parameters", "rcl_interfaces/srv/DescribeParameters", names=names
        )
        described = {each.name: each for each in response.descriptors}
        assert all(described[name].description for name in names)
        assert (
            described["threshold"].floating_point_range[0].to_value
            == VisualParameters.definitions()["threshold"].limits[1]
        )

    def test_parameters_that_change_at_run_time(self, rig, request):
        def change(**values):
            parameters = [parameter(name, value) for name, value in values.items()]
            service = "planar_odom/set_parameters", "rcl_interfaces/srv/SetParameters"
            return [each.successful for each in ros.call(*service, parameters=parameters).results]

        ros = rig.ros
        defaults = {"covariance_scale": 1.0, "twist_covariance_seconds": 0.0, "publish_tf": True}
        request.addfinalizer(lambda: change(**defaults))
        assert change(publish_tf=False) == [True]
        ros.wait(lambda: not ros.count_publishers("/tf"))
        rig.feed(rig.images[:5])
        assert change(covariance_scale=100.0, publish_tf=True) == [True, True]
        assert change(covariance_scale=-1.0, features="orb") == [False, False]
        tf = ros.listen("/tf", TF)
        rig.feed(rig.images[5:6])
        assert change(twist_covariance_seconds=1.0) == [True]
        rig.feed(rig.images[6:7])
        plain, scaled, per_second = (each.twist.covariance[0] for each in rig.odom[-3:])
        assert (scaled / plain, per_second / scaled) == pytest.approx((100, 0.1), rel=0.3)
        assert len(tf) == 2


@pytest.fixture(scope="class")
def rig_with_file(shared_ros, drive, tmp_path_factory):
    file = tmp_path_factory.mktemp("calibration") / "camera.yaml"
    file.write_text(yaml.safe_dump({"camera_matrix": {"data": CAMERA.matrix.ravel().tolist()}}))
    return OdometryHarness(shared_ros, drive, info=False, calibration_file=file)


class TestWithACalibrationFile:
    @pytest.mark.parametrize("topic", ["image", "image/compressed"])
    def test_compressed_images(self, rig_with_file, drive, topic):
        rig = rig_with_file
        rig.ros.reset("planar_odom")
        frames = [
            ros_type(messages.COMPRESSED_IMAGE)(
                header=each.header,
                format="jpeg",
                data=cv2.imencode(".jpg", ImageDecoder().decode(each))[1].tobytes(),
            )
            for each in rig.images[:5]
        ]
        rig.feed(frames, topic=topic)
        rig.ros.close_publisher(topic)
        assert_close(pose_of(rig.odom[-1]), in_base(true_poses(drive)[4]), 0.1, 0.2)


def test_a_slow_node_takes_the_newest_frame_and_still_answers(ros, drive):
    rig = OdometryHarness(ros, drive, features="sift", qos_depth=50)
    for image in rig.images:
        ros.send("image", image, 50)
    assert ros.call("planar_odom/resume").success
    ros.wait(lambda: rig.statuses and rig.statuses[-1].header.stamp == rig.images[-1].header.stamp)
    assert 0 < rig.statuses[-1].dropped_frames == 24 - len(rig.statuses)


def test_a_timeout_and_unpaired_stereo_are_reported_with_names_and_counts(ros, drive):
    node = ros.start("planar_odom", *remap("image:=/front/raw"), mode="stereo")
    for topic in "camera_info", "right/camera_info":
        ros.send(topic, recorded(drive, f"/{topic}")[0])
    ros.send("/front/raw", recorded(drive, "/image")[0])
    ros.send("right/image", recorded(drive, "/right/image")[5])
    ros.wait(
        lambda: (
            "/front/raw: 1 messages" in node.output and "/right/image: 1 messages" in node.output
        )
    )
    assert "/wheel_odom: 0 messages, 0 publishers" in node.output


def test_an_unknown_mount_is_reported_and_a_late_one_is_used(ros, drive):
    rig = OdometryHarness(ros, drive, tf=False, camera_height=1.65, base_frame="/chassis")
    rig.feed(rig.images[:3])
    assert "no transform from chassis to the sensor's frame 'camera_left'" in rig.node.output
    assert rig.odom[-1].child_frame_id == "camera_left"
    links = {
        ("/chassis", "mast"): transform(None, (0, 0, 1)),
        ("mast", "/camera_left"): transform(None, (0, 0, -1)) @ T_BASE_CAMERA,
    }
    ros.send("/tf", to_rclpy(messages.tf_message(0, links)))
    ros.idle(0.3)
    rig.feed(rig.images[3:6])
    assert rig.odom[-1].child_frame_id == "chassis"
    assert_close(pose_of(rig.odom[-1]), in_base(true_poses(drive)[5]), 0.1, 0.2)


def test_the_mount_as_a_parameter_and_wheels_for_scale(ros, drive):
    rig = OdometryHarness(
        ros,
        drive,
        tf=False,
        mount="0 0 1.65 -1.5707963 0 -1.5707963",
        camera_height=7,
        publish_tf=False,
    )
    truth = in_base(true_poses(drive))
    for image, pose in zip(rig.images[:6], truth, strict=False):
        wheels = ros_type(ODOM)(header=image.header)
        wheels.pose.pose.position.x = pose[0, 3]
        ros.send("wheel_odom", wheels)
        ros.idle(0.05)
        rig.feed([image])
    assert_close(pose_of(rig.odom[-1]), truth[5], 0.05, 0.2)
    assert not ros.count_publishers("/tf")


def test_a_preset_reaches_the_node(ros):
    preset = Path(__file__).parents[2] / "config/indoor.yaml"
    ros.start("planar_odom", "--ros-args", "--params-file", preset, "--")
    response = ros.call(
        "planar_odom/get_parameters", "rcl_interfaces/srv/GetParameters", names=["max_width"]
    )
    assert response.values[0].integer_value == 848


@pytest.mark.parametrize(
    ("parameters", "cause"),
    [
        ({"camera_hieght": 1.0}, "did you mean camera_height"),
        ({"threshold": 7.0}, "threshold must be from"),
        ({"features": "surf"}, "one of klt"),
        ({"calibration_file": "/nowhere.yaml"}, "/nowhere.yaml"),
    ],
)
def test_a_bad_parameter_is_reported_at_start_up(ros, parameters, cause):
    node = ros.run(command("planar_odom", **parameters))
    assert node.wait(60) == 2
    assert cause in node.output


@pytest.mark.parametrize(
    "signals", [before_release([signal.SIGINT]), [signal.SIGTERM], [signal.SIGINT] * 2]
)
def test_exits_cleanly_while_busy(ros, drive, signals):
    rig = OdometryHarness(ros, drive, features="sift")
    for image in rig.images[:5]:
        ros.send("image", image)
    for number in signals:
        rig.node.send_signal(number)
    assert rig.node.wait(10) == 0


def test_exits_cleanly_while_compiling(ros, tmp_path):
    node = ros.run(command("planar_odom"), {"NUMBA_CACHE_DIR": str(tmp_path)})
    ros.wait(lambda: "compiling" in node.output)
    assert not ros.count_subscribers("/image")
    node.send_signal(signal.SIGINT)
    assert node.wait(10) == 0
