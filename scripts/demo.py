"""Plays a generated scene, or the user's data, through a real node, and shows the results."""

import argparse
import functools
import sys
from pathlib import Path

import numpy as np
from demo_building import localize, make_map
from demo_playback import Recorder, call_save, played
from gtm_ros.srv import SavePanorama

from gtm_core.cli.main import main as gtm
from gtm_core.errors import InputError, NoResultError
from gtm_core.geometry import Array, inverse, planar_pose
from gtm_core.io.formats.images import write_image
from gtm_core.io.formats.maps import read_map
from gtm_core.io.formats.points import points_and_times
from gtm_core.io.formats.trajectories import tum_row
from gtm_core.io.messages import stamp_of, to_transform
from gtm_core.io.recordings.opening import open_source, open_trajectory
from gtm_core.io.recordings.topics import scan_roles
from gtm_core.io.results.drawing import plot_registration, plot_trajectories
from gtm_core.io.results.metrics import drift, path_lengths
from gtm_core.io.sensors.clouds import cloud_records
from gtm_core.io.sensors.images import ImageDecoder
from gtm_core.io.sensors.mounts import TransformTree
from gtm_core.io.sensors.tf_messages import decode_transforms
from gtm_core.pipelines.frames import SECOND
from gtm_core.pipelines.scan.registration import register
from gtm_core.scene import indoor, sequence
from gtm_core.settings.groups import RegistrationParameters

NODES = {
    "odom": "planar_odom",
    "indoor": "planar_odom",
    "lidar": "scan_registration",
    "panorama": "panorama",
    "locate": "locate",
}
MAP_JOBS = {"localize": localize, "map": make_map}
FRAME_COUNT = 200


def generate_scene(job: str, out: Path) -> Path:
    folder = out / "generated"
    in_room = job in ("indoor", "locate")
    if not (folder / (indoor.TRUTH if in_room else "times.txt")).exists():  # written last
        print(f"Generating the scene in {folder}")
        if job == "indoor":
            indoor.write_indoor(folder)
        elif job == "locate":
            indoor.write_laser_tour(folder)
        elif job == "panorama":
            sequence.write_turn(folder, FRAME_COUNT // 2)
        else:
            sequence.write_drive(
                folder, FRAME_COUNT, cameras=int(job == "odom"), scans=job == "lidar"
            )
    return folder / indoor.BAG if in_room else folder


def ground_truth(path: Path) -> Array | None:
    """The base's ground truth, if it is where KITTI or the generated room keeps it."""
    if path.name == indoor.BAG and path.with_name(indoor.TRUTH).exists():
        return open_trajectory(path.with_name(indoor.TRUTH)).poses
    files = path / "poses.txt", path.parent.parent / "poses" / f"{path.name}.txt", path / "oxts"
    found = next((file for file in files if file.exists()), None)
    if found is None:
        return None
    source, tree = open_source(path), TransformTree()
    for message in source.first_messages("/tf_static"):
        tree.add(decode_transforms(message))
    mount = tree.lookup("base_link", source.pose_frame or "camera_left")
    poses = open_trajectory(path if found.is_dir() else found).poses
    return None if mount is None else mount @ inverse(poses[0]) @ poses @ inverse(mount)


def report_odometry(recorder: Recorder, path: Path, out: Path) -> None:
    if not recorder.poses:
        raise NoResultError("the node published no odometry; its messages above say why")
    rows = (tum_row(stamp, pose) + "\n" for stamp, pose in recorder.poses.items())
    (out / "poses_tum.txt").write_text("".join(rows))
    latest, poses = np.eye(4), []
    for status in recorder.statuses:
        poses.append(latest := recorder.poses.get(stamp_of(status), latest))
    estimate, truth = np.array(poses), ground_truth(path)
    title, trajectories = f"{path_lengths(estimate)[-1]:.1f} m", {"estimate": estimate[:, :3, 3]}
    if truth is not None and len(truth) >= len(estimate) and path_lengths(truth)[-1] > 1:
        truth = truth[: len(estimate)]
        lengths = [length for length in (25, 5) if length < path_lengths(truth)[-1]]
        result = drift(estimate, truth, lengths[:1])
        title += f", drift {result.translation:.2f} % over {result.lengths[0]} m segments"
        trajectories["ground truth"] = truth[:, :3, 3]
    else:
        title += "; drift unknown, for want of ground truth"
    plot_trajectories(out / "trajectory.png", title, trajectories, optical=False)
    print(f"{title}\nTrajectory: {out / 'trajectory.png'}")
    if recorder.debug_image:
        write_image(out / "matches.png", ImageDecoder().decode(recorder.debug_image))
        print(f"Matches:    {out / 'matches.png'}")


def report_registration(path: Path, chosen_topics: dict[str, str], out: Path) -> None:
    """Registers two scans that lie up to ten frames apart, as a loop closure would."""
    source = open_source(path)
    clouds = list(source.first_messages(scan_roles(source, chosen_topics)["points"], 48))[-11:]
    first, last = (points_and_times(cloud_records(clouds[index]))[0] for index in (0, -1))
    result = register(last, first, RegistrationParameters())
    plot_registration(out / "registration.png", last, first, result.T_target_source)
    print(f"Registration: {out / 'registration.png'} ({result.doubt or 'reliable'})")


def report_location(recorder: Recorder, path: Path, map_file: str, out: Path) -> None:
    gtm(["locate", str(path), map_file, "--picture", str(out / "location.png")])
    print(f"Picture: {out / 'location.png'}")
    if not recorder.initial_poses:
        raise NoResultError("the node published no initialpose; its messages above say why")
    message = recorder.initial_poses[0]
    pose = to_transform(message.pose.pose.position, message.pose.pose.orientation)
    print(
        "The node's initialpose: x {:.2f} m, y {:.2f} m, yaw {:.2f} rad".format(*planar_pose(pose))
    )
    if (file := path.with_name(indoor.TRUTH)).exists():
        truth = open_trajectory(file)
        true_pose = truth.poses[np.abs(truth.seconds - stamp_of(message) / SECOND).argmin()]
        print(f"That is {100 * np.linalg.norm((pose - true_pose)[:3, 3]):.1f} cm from the truth")


def demo(job: str, path: Path | None, settings: dict[str, str], out: Path) -> None:
    node = NODES[job]
    if job == "indoor" and path is None:
        settings = {
            "depth": indoor.DEPTH,
            "wheel_odom": indoor.WHEELS,
            "imu": indoor.IMU,
        } | settings
    path = (path or generate_scene(job, out)).resolve()
    if job == "locate":
        settings.setdefault("map_file", str(path.with_name(indoor.MAP)))
        read_map(Path(settings["map_file"]))  # fails before anything is started
    with played(node, path, settings) as recorder:
        if job == "panorama":
            print(call_save(recorder, SavePanorama, "panorama/save", folder=str(out.resolve())))
            print(f"Panorama: {out / 'panorama.png'}")
        elif job == "locate":
            report_location(recorder, path, settings["map_file"], out)
        else:
            report_odometry(recorder, path, out)
    if job == "lidar":
        report_registration(path, {"points": settings.get("points", "")}, out)


def main() -> int:
    parser = argparse.ArgumentParser(prog="scripts/demo", description=__doc__)
    parser.add_argument(
        "words", nargs="*", metavar=f"[{'|'.join(NODES | MAP_JOBS)}] [PATH] [NAME:=VALUE ...]"
    )
    parser.add_argument("--out", type=Path, help="default: out/demo/<job>")
    arguments = parser.parse_intermixed_args()
    settings = dict(word.split(":=", 1) for word in arguments.words if ":=" in word)
    words = [word for word in arguments.words if ":=" not in word]
    job = words.pop(0) if words and words[0] in NODES | MAP_JOBS else "odom"
    if len(words) > 1:
        parser.error("give one PATH at most")
    try:
        path, out = Path(words[0]) if words else None, arguments.out or Path("out/demo", job)
        out.mkdir(parents=True, exist_ok=True)
        MAP_JOBS.get(job, functools.partial(demo, job))(path, settings, out)
    except (InputError, NoResultError) as error:
        print(f"demo: {error}", file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1
    except KeyboardInterrupt:
        return 130
    return 0


if __name__ == "__main__":
    sys.exit(main())
