"""Starts rclpy, with room in shared memory for images and clouds."""

import os
import shutil
from collections.abc import Sequence
from pathlib import Path

import rclpy
from ament_index_python.packages import get_package_share_directory
from rclpy.signals import SignalHandlerOptions

from gtm_core.errors import InputError

_PROFILES = ("FASTRTPS_DEFAULT_PROFILES_FILE", "FASTDDS_DEFAULT_PROFILES_FILE")  # Jazzy's, Kilted's
_OWN_SETTINGS = (*_PROFILES, "FASTDDS_BUILTIN_TRANSPORTS")
_ROOM = 512 << 20  # a container's /dev/shm is often too small for the profile


def start_ros(arguments: Sequence[str]) -> None:
    """Signals stay with the caller."""
    if _profile_is_welcome():
        profile = Path(get_package_share_directory("gtm_ros"), "config/fastdds.xml")
        renamed = os.environ.get("ROS_DISTRO", "") >= "kilted"  # which warns of the old name
        os.environ.update(dict.fromkeys(_PROFILES[renamed:], str(profile)))
    try:
        rclpy.init(args=list(arguments), signal_handler_options=SignalHandlerOptions.NO)
    except RuntimeError as error:
        raise InputError(f"unusable ROS arguments: {' '.join(str(error).split())}") from None


def _profile_is_welcome() -> bool:
    """In Fast DDS's default 0.5 MB, one image evicts the odometry, which comes seconds late."""
    return (
        not any(name in os.environ for name in _OWN_SETTINGS)
        and not any(Path().glob("DEFAULT_FAST*_PROFILES.xml"))
        and os.environ.get("ROS_LOCALHOST_ONLY") != "1"  # the profile's UDP would undo it
        and Path("/dev/shm").is_dir()
        and shutil.disk_usage("/dev/shm").free > _ROOM
    )
