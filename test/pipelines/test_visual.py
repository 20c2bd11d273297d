import weakref
from dataclasses import replace

import numpy as np
import pytest
from blinding import blind_images, with_wheels
from helpers import assert_close, degrees_between, metres_between, relative

from gtm_core.geometry import exp, inverse, rotation_from_vector, transform
from gtm_core.io.sensors.images import as_grey
from gtm_core.pipelines.frames import SECOND, CameraFrame, Reading
from gtm_core.pipelines.pipeline import State
from gtm_core.pipelines.visual.odometry import VisualOdometry
from gtm_core.scene import room
from gtm_core.scene.street import BASELINE, CAMERA, T_BASE_CAMERA, Street, drive
from gtm_core.settings.groups import VisualParameters


def render(poses, mount=T_BASE_CAMERA, stereo=False):
    street, right = Street(), transform(None, (BASELINE, 0, 0))
    return [
        CameraFrame(
            stamp=index * SECOND // 10,
            T_base_sensor=mount,
            image=as_grey(street.image(pose @ mount)),
            camera=CAMERA,
            right=as_grey(street.image(pose @ mount @ right)) if stereo else None,
            baseline=BASELINE,
        )
        for index, pose in enumerate(poses)
    ]


def constant_twist(frames, forward=0.0, yaw=0.0, start=10.0):
    """Poses at a constant speed in m/s and rad/s."""
    twist = np.array([forward, 0, 0, 0, 0, yaw]) / 10
    return [transform(None, (start, 0, 0)) @ exp(index * twist) for index in range(frames)]


def track(frames, **parameters):
    odometry = VisualOdometry(VisualParameters(**parameters))
    return [odometry.process(frame) for frame in frames]


def final_truth(poses, mount=T_BASE_CAMERA):
    return relative([pose @ mount for pose in poses])[-1]


def states(estimates):
    return [estimate.report.state for estimate in estimates]


CURVE = drive(48)[32:]


@pytest.fixture(scope="module")
def stereo_frames():
    return render(CURVE, stereo=True)


@pytest.fixture(scope="module")
def mono_frames(stereo_frames):
    return [replace(frame, right=None) for frame in stereo_frames]


@pytest.mark.parametrize("features", ["klt", "sift", "orb"])
@pytest.mark.parametrize("stereo", [False, True])
def test_tracks_a_curve(stereo_frames, mono_frames, features, stereo):
    estimates = track(stereo_frames if stereo else mono_frames, features=features)
    assert states(estimates) == [State.INITIALISING] + [State.TRACKING] * 15
    assert all(each.report.certificate.certified for each in estimates[1:])
    assert_close(
        estimates[-1].pose, final_truth(CURVE), *((0.4, 1.5) if features == "orb" else (0.15, 0.5))
    )


def test_every_run_gives_the_same_poses(mono_frames):
    assert np.array_equal(track(mono_frames)[-1].pose, track(mono_frames)[-1].pose)


def test_the_papers_method(mono_frames):
    estimates = track(mono_frames[:4], method="direct")
    assert not estimates[-1].report.certificate.certified
    assert_close(estimates[-1].pose, final_truth(CURVE[:4]), 0.1, 0.2)


def test_the_camera_height_sets_the_scale(mono_frames):
    truth = final_truth(CURVE)
    half = track(mono_frames, camera_height=1.65 / 2)[-1].pose
    assert_close(half, transform(truth[:3, :3], truth[:3, 3] / 2), 0.1, 0.3)


def test_an_unknown_height_is_never_assumed_silently(mono_frames, caplog):
    track([replace(frame, T_base_sensor=None) for frame in mono_frames[:3]])
    assert "camera_height" in caplog.text


def test_wheels_set_the_scale(mono_frames, caplog):
    frames = [replace(f, wheels=Reading(pose)) for f, pose in zip(mono_frames, CURVE, strict=True)]
    metres = 0.005 * 13.5  # half a percent of the path, as with a correct height
    assert_close(track(frames, camera_height=9.0)[-1].pose, final_truth(CURVE), metres, 0.3)
    assert "check camera_height" in caplog.text


@pytest.mark.parametrize("height", [0.2, 0.7, 9.0])
def test_stereo_needs_no_true_height(stereo_frames, height):
    assert_close(track(stereo_frames, camera_height=height)[-1].pose, final_truth(CURVE), 0.05, 0.1)


def test_a_stereo_rig_that_is_out_by_a_pixel_keeps_its_scale(stereo_frames):
    frames = [replace(frame, right=np.roll(frame.right, 1, axis=1)) for frame in stereo_frames]
    assert_close(track(frames)[-1].pose, final_truth(CURVE), 0.15, 0.3)


def test_wide_images_are_scaled_down(mono_frames):
    assert_close(track(mono_frames, max_width=600)[-1].pose, final_truth(CURVE), 0.2, 0.4)


def test_exposure_may_jump(mono_frames):
    frames = [replace(f, image=f.image // (1 + i % 2)) for i, f in enumerate(mono_frames)]
    assert_close(track(frames)[-1].pose, final_truth(CURVE), 0.2, 0.3)


def test_planar_holds_poses_in_the_plane(mono_frames):
    pose = T_BASE_CAMERA @ track(mono_frames, planar=True)[-1].pose @ inverse(T_BASE_CAMERA)
    assert np.allclose(pose[2], [0, 0, 1, 0], atol=1e-9)
    assert_close(pose, relative(CURVE)[-1], 0.3, 1.5)


@pytest.mark.parametrize(("pitch", "yaw"), [(20, 0), (5, 90), (0, 180)])
def test_tilted_sideways_and_backward_cameras(pitch, yaw):
    rotation = rotation_from_vector((0, 0, np.radians(yaw))) @ rotation_from_vector(
        (0, np.radians(pitch), 0)
    )
    mount, poses = (
        transform(rotation @ T_BASE_CAMERA[:3, :3], (0.5, 0, 0.6)),
        constant_twist(12, 2.0, 0.1),
    )
    assert_close(track(render(poses, mount))[-1].pose, final_truth(poses, mount), 0.08, 0.4)


def test_reversing():
    poses = constant_twist(10, -3.0)
    estimates = track(render(poses))
    assert estimates[-1].motion.twist[2] == pytest.approx(-3, rel=0.03)
    assert_close(estimates[-1].pose, final_truth(poses), 0.08, 0.2)


@pytest.mark.parametrize("stereo", [False, True])
def test_turning_on_the_spot(stereo):
    poses = constant_twist(2) + constant_twist(16, yaw=1.5)
    estimates = track(render(poses, stereo=stereo))
    assert State.LOST not in states(estimates)
    # One camera has no scale before it drives, but must stay within two cells of a 5 cm costmap.
    assert_close(estimates[-1].pose, final_truth(poses), 0.03 if stereo else 0.1, 0.4)


@pytest.mark.parametrize("stereo", [False, True])
def test_crawling_holds_the_keyframe_until_there_is_parallax(stereo):
    mount = transform(rotation_from_vector((0, 0.25, 0)) @ T_BASE_CAMERA[:3, :3], (0, 0, 0.3))
    poses = constant_twist(40, 0.05)
    estimates = track(render(poses, mount, stereo))
    assert_close(estimates[-1].pose, final_truth(poses, mount), 0.015, 0.1)
    speeds = [np.linalg.norm(each.motion.twist[:3]) for each in estimates]
    assert max(speeds) < 0.1
    assert np.mean(speeds[-15:]) == pytest.approx(0.05, rel=0.15)


def test_standing_while_a_truck_passes():
    frames = render(constant_twist(5, 5.0) + constant_twist(14, start=12.5))
    truck = np.kron(np.random.default_rng(0).integers(0, 255, (30, 60)), np.ones((7, 7)))
    for index, frame in enumerate(frames[7:]):
        visible = truck[:, -45 * (index + 1) :]
        left = max(45 * (index + 1) - truck.shape[1], 0)
        frame.image[30:240, left : left + visible.shape[1]] = visible
    estimates = track(frames)
    assert set(states(estimates[7:])) == {State.STATIONARY}
    assert not np.any([each.motion.twist for each in estimates[7:]])
    assert np.allclose(estimates[7].pose, estimates[-1].pose, rtol=0, atol=1e-12)


def covered(frames, cover="black"):
    level, noise = {"black": (0, 0), "wall": (180, 1), "noise": (30, 9)}[cover]
    pixels = np.random.default_rng(0).normal(level, noise, (len(frames), *frames[0].image.shape))
    images = pixels.clip(0, 255).astype(np.uint8)
    return [replace(frame, image=image) for frame, image in zip(frames, images, strict=True)]


@pytest.mark.parametrize("cover", ["black", "wall", "noise"])
def test_a_covered_lens_is_lost_and_the_missed_motion_is_recovered(mono_frames, cover):
    estimates = track([*mono_frames[:4], *covered(mono_frames[4:11], cover), *mono_frames[11:]])
    assert states(estimates[4:]) == [State.LOST] * 7 + [State.TRACKING] * 5
    assert all(each.motion is None for each in estimates[4:11])
    assert estimates[11].report.certificate.certified
    assert_close(estimates[-1].pose, final_truth(CURVE), 0.3, 0.5)


@pytest.mark.parametrize("stereo", [False, True])
def test_the_motion_over_dropped_frames_is_recovered(stereo_frames, mono_frames, stereo):
    frames = stereo_frames if stereo else mono_frames
    assert_close(track(frames[:4] + frames[11:])[-1].pose, final_truth(CURVE), 0.3, 0.5)


def test_the_images_around_a_gap_are_freed_once_tracking_has_moved_on(mono_frames):
    odometry, images = VisualOdometry(VisualParameters()), []
    for frame in mono_frames[:4] + mono_frames[11:]:
        images.append(weakref.ref(image := frame.image.copy()))
        odometry.process(replace(frame, image=image))
    assert [each() is None for each in images[:5]] == [True] * 5


def test_after_a_gap_with_no_overlap_it_resumes_from_the_last_pose(mono_frames):
    elsewhere = drive(128)[122:]
    later = [replace(f, stamp=f.stamp + 7 * SECOND // 10) for f in render(elsewhere)]
    estimates = track([*mono_frames[:4], *covered(mono_frames[4:7]), *later])
    assert states(estimates[4:]) == [State.LOST] * 4 + [State.TRACKING] * 5
    assert np.array_equal(estimates[7].pose, estimates[3].pose)
    assert 2 < np.sqrt(estimates[8].motion.step_covariance[2, 2]) < 8  # 3.6 m were missed
    since = inverse(estimates[7].pose) @ estimates[-1].pose
    assert_close(since, final_truth(elsewhere), 0.1, 0.3)


@pytest.mark.parametrize("kind", ["spray", "unrelated"])
@pytest.mark.parametrize("stereo", [False, True])
def test_unrelated_images_are_never_tracked(stereo_frames, mono_frames, kind, stereo):
    frames = list(stereo_frames if stereo else mono_frames)[:10]
    images = blind_images(kind, np.random.default_rng(0), frames[0].image.shape)
    frames[3:8] = (replace(f, image=image) for f, image in zip(frames[3:8], images, strict=False))
    assert states(track(frames)[3:]) == [State.LOST] * 5 + [State.TRACKING] * 2


@pytest.mark.parametrize("patterned", [False, True])
def test_wheels_carry_the_pose_under_a_cover_and_it_never_jumps(mono_frames, patterned):
    cloth = next(blind_images("spray", np.random.default_rng(0), mono_frames[0].image.shape))
    hidden = [replace(frame, image=cloth * patterned) for frame in mono_frames[4:12]]
    estimates = track(with_wheels([*mono_frames[:4], *hidden, *mono_frames[12:]], CURVE))
    assert states(estimates[4:]) == [State.LOST] * 8 + [State.TRACKING] * 4
    poses = np.array([each.pose for each in estimates])
    assert np.allclose(np.linalg.norm(np.diff(poses[:, :3, 3], axis=0), axis=1), 0.9, atol=0.04)
    assert_close(poses[-1], final_truth(CURVE), 0.3, 1.5)
    assert all(each.motion for each in estimates)


def test_a_step_that_no_vehicle_could_make_is_refused(caplog):
    frames = render(constant_twist(8, 1.0) + constant_twist(1, start=11.7), stereo=True)
    estimates = track(frames)
    assert estimates[-1].report.state == State.LOST
    assert "no ground vehicle" in caplog.text


@pytest.mark.parametrize("stereo", [False, True])
def test_a_part_of_the_robot_in_view_is_ignored(stereo):
    mount = transform(rotation_from_vector((0, 0.2, 0)) @ T_BASE_CAMERA[:3, :3], (0.2, 0, 0.6))
    poses = constant_twist(24, 1.0, 0.2)
    frames = render(poses, mount, stereo)
    plate = np.kron(np.random.default_rng(0).integers(0, 255, (36, 90)), np.ones((5, 5)))
    for frame in frames:
        frame.image[-180:, 190:640] = plate
        if stereo:
            frame.right[-180:, 90:540] = plate
    estimates = track(frames)
    assert set(states(estimates[1:])) == {State.TRACKING}
    assert_close(estimates[-1].pose, final_truth(poses, mount), 0.1, 0.5)


def test_one_black_frame_loses_no_motion(mono_frames):
    frames = [
        *mono_frames[:6],
        replace(mono_frames[6], image=0 * mono_frames[6].image),
        *mono_frames[7:],
    ]
    assert_close(track(frames)[-1].pose, final_truth(CURVE), 0.15, 0.3)


def test_without_ground_the_scale_is_kept_and_degraded(mono_frames):
    frames = [replace(frame, image=frame.image.copy()) for frame in mono_frames]
    for frame in frames[6:]:
        frame.image[135:] = 100
    estimates = track(frames)
    before, after = estimates[5], estimates[-1]
    assert (before.report.degraded, after.report.degraded) == (False, True)
    assert after.motion.twist_covariance[2, 2] > 9 * before.motion.twist_covariance[2, 2]
    assert_close(after.pose, final_truth(CURVE), 0.4, 0.5)


def test_dropped_frames_use_the_real_time_step(mono_frames):
    estimates = track([*mono_frames[:5], mono_frames[7], mono_frames[8]])
    assert estimates[5].motion.twist[2] == pytest.approx(9, rel=0.03)


def test_repeated_and_slightly_older_stamps_are_dropped(mono_frames):
    estimates = track([*mono_frames[:5], mono_frames[4], mono_frames[2], *mono_frames[5:]])
    assert states(estimates[5:7]) == [State.SKIPPED] * 2
    assert np.array_equal(estimates[-1].pose, track(mono_frames)[-1].pose)


def test_a_looping_recording_keeps_the_pose_continuous(mono_frames):
    estimates = track(mono_frames + mono_frames)
    assert estimates[16].report.state == State.INITIALISING
    assert metres_between(estimates[15].pose, estimates[16].pose) == 0
    assert degrees_between(estimates[-1].pose, final_truth(CURVE) @ final_truth(CURVE)) < 0.5


def test_a_passer_by_who_hides_the_view_does_not_move_a_parked_robot():
    class Crossing(room.Room):
        def _with_person(self, seconds):
            person = [0.65, 0.9 - seconds, 1, 0, 0.12, 0.25, 1.7, 90, 0.35]
            return np.vstack([self._boxes, person])

    world, mount, frames = Crossing(3), room.T_BASE_CAMERA, []
    for index in range(28):
        image, depth = world.view(mount, index / 15, 0.0, room.CAMERA, (640, 480))
        readings = {"stamp": index * SECOND // 15, "wheels": Reading(np.eye(4))}
        images = {"image": as_grey(image), "depth": depth.astype(np.float32)}
        frames.append(CameraFrame(T_base_sensor=mount, camera=room.CAMERA, **readings, **images))
    estimates = track(frames)
    assert_close(estimates[-1].pose, np.eye(4), 0.01, 0.2)
    assert (estimates[14].report.degraded, estimates[-1].report.doubt) == (True, "")


def test_dead_wheels_do_not_hold_a_camera_that_drives(stereo_frames):
    estimates = track([replace(each, wheels=Reading(np.eye(4))) for each in stereo_frames])
    assert_close(estimates[-1].pose, final_truth(CURVE), 0.2, 0.5)
    assert "the wheels stand while the camera moves" in estimates[-1].report.doubt
