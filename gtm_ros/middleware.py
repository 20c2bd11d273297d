"""Initialises rclpy with a Fast DDS profile whose shared memory fits images and clouds."""

import os
import shutil
from collections.abc import Sequence
from pathlib import Path

import rclpy
from ament_index_python.packages import get_package_share_directory
from rclpy.qos import DurabilityPolicy, QoSProfile
from rclpy.signals import SignalHandlerOptions

from gtm_core.errors import InputError

# Jazzy's name, and Kilted's.
_PROFILE_VARIABLES = ("FASTRTPS_DEFAULT_PROFILES_FILE", "FASTDDS_DEFAULT_PROFILES_FILE")
_USER_VARIABLES = (*_PROFILE_VARIABLES, "FASTDDS_BUILTIN_TRANSPORTS")
_MIN_FREE_SHM_BYTES = 512 << 20  # a container's /dev/shm is often too small for the profile


def latched(depth: int = 1) -> QoSProfile:
    return QoSProfile(depth=depth, durability=DurabilityPolicy.TRANSIENT_LOCAL)


def init_ros(arguments: Sequence[str]) -> None:
    """Calls rclpy.init, and leaves the handling of signals to the caller."""
    if _can_use_profile():
        # In Fast DDS's 0.5 MB, one image evicts the odometry, which then comes seconds late.
        profile = Path(get_package_share_directory("gtm_ros"), "config/fastdds.xml")
        warns_of_old_name = os.environ.get("ROS_DISTRO", "") >= "kilted"
        names = _PROFILE_VARIABLES[1:] if warns_of_old_name else _PROFILE_VARIABLES
        os.environ.update(dict.fromkeys(names, str(profile)))
    try:
        rclpy.init(args=list(arguments), signal_handler_options=SignalHandlerOptions.NO)
    except RuntimeError as error:
        raise InputError(_explain(error)) from None


def _explain(error: RuntimeError) -> str:
    """rcl has one type of error for all that can go wrong at start-up."""
    cause = " ".join(str(error).split())
    if "failed to initialize logging" in cause:
        return f"ROS cannot write its log; set ROS_LOG_DIR to a writable folder ({cause})"
    if type(error).__name__.endswith("ArgsError") or "arguments.c" in cause:
        return f"unusable ROS arguments: {cause}"
    return f"ROS cannot start: {cause}"


def _can_use_profile() -> bool:
    """Whether the profile would override no setting of the user's, and fits into /dev/shm."""
    return (
        not any(name in os.environ for name in _USER_VARIABLES)
        and not any(Path().glob("DEFAULT_FAST*_PROFILES.xml"))
        and os.environ.get("ROS_LOCALHOST_ONLY") != "1"  # the profile's UDP would undo it
        and Path("/dev/shm").is_dir()
        and shutil.disk_usage("/dev/shm").free > _MIN_FREE_SHM_BYTES
    )
