"""Opens a path as the kind of source or trajectory that it holds."""

from pathlib import Path

from gtm_core.errors import InputError
from gtm_core.io.files import BAG_SUFFIXES, VIDEO_SUFFIXES, files_in, reading
from gtm_core.io.formats.trajectories import Trajectory, read_trajectory
from gtm_core.io.recordings import kitti
from gtm_core.io.recordings.bag import Bag
from gtm_core.io.recordings.layouts import open_generic_folder
from gtm_core.io.recordings.source import Source
from gtm_core.io.recordings.video import Video


def is_bag(path: Path) -> bool:
    if path.is_dir():
        return bool(files_in(path, BAG_SUFFIXES))
    return path.suffix.lower() in BAG_SUFFIXES


def open_source(path: Path) -> Source:
    with reading(path):
        path.stat()
    if kitti.is_raw_drive(path):
        return kitti.open_raw_drive(path)
    if kitti.is_sequence(path):
        return kitti.open_sequence(path)
    if is_bag(path):
        return Bag(path)
    if path.is_dir():
        return open_generic_folder(path)
    if path.suffix.lower() in VIDEO_SUFFIXES:
        return Video(path)
    if path.name == "metadata.yaml":
        return open_source(path.parent)
    raise InputError(f"{path}: not a bag (.mcap, .db3, .bag), video or folder; give one of those")


def open_trajectory(path: Path) -> Trajectory:
    """Reads a pose file, a run's output folder, or the OXTS records of a KITTI raw drive."""
    if (path / "oxts").is_dir():
        seconds, poses = kitti.raw_ground_truth(path)
        return Trajectory(poses, seconds)
    return read_trajectory(path)
