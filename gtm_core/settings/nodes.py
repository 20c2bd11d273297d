"""The nodes, by the names of their launch files: their parameters and their inputs."""

import re

from gtm_core.settings.definition import Parameters
from gtm_core.settings.groups import (
    CameraParameters,
    LensParameters,
    LidarParameters,
    LocateNodeParameters,
    MountParameters,
    OdometryNodeParameters,
    PanoramaNodeParameters,
    StitchParameters,
    VisualParameters,
)
from gtm_core.settings.nav2 import (
    AMCL_ONLY,
    SLAM_TOOLBOX_ONLY,
    AmclFrameParameters,
    AmclParameters,
    MappingParameters,
    MapScanParameters,
    SlamFrameParameters,
    SlamParameters,
)

# By node: the groups that the command shares, then the one that only the node has.
GROUPS: dict[str, tuple[type[Parameters], ...]] = {
    "planar_odom": (VisualParameters, CameraParameters, OdometryNodeParameters),
    "scan_registration": (LidarParameters, MountParameters, OdometryNodeParameters),
    "panorama": (StitchParameters, LensParameters, PanoramaNodeParameters),
    "locate": (LidarParameters, MountParameters, LocateNodeParameters),
    "localization": (MapScanParameters, AmclFrameParameters, AmclParameters),
    "mapping": (MapScanParameters, MappingParameters, SlamFrameParameters, SlamParameters),
}
# By node: its inputs, of which the first sets the pace.
ROLES = {
    "planar_odom": (
        "image",
        "camera_info",
        "right/image",
        "right/camera_info",
        "wheel_odom",
        "depth",
        "imu",
    ),
    "scan_registration": ("points", "scan", "wheel_odom", "imu"),
    "panorama": ("image", "camera_info"),
    "locate": ("scan", "points", "wheel_odom", "imu"),
    "localization": ("scan", "points", "wheel_odom", "imu"),
    "mapping": ("scan", "points", "wheel_odom", "imu"),
}
# These are used only when the user names their topic: a robot may have them for other ends.
ON_REQUEST = {
    "planar_odom": ("depth", "imu"),
    "scan_registration": ("scan", "wheel_odom", "imu"),
    "panorama": (),
    "locate": ("points", "wheel_odom", "imu"),
    "localization": ("points", "wheel_odom", "imu"),
    "mapping": ("points", "wheel_odom", "imu"),
}
# These stand in for another package's node. They take its name, and ignore its further parameters.
STAND_INS = {"localization": ("amcl", AMCL_ONLY), "mapping": ("slam_toolbox", SLAM_TOOLBOX_ONLY)}


def ros_name(node: str) -> str:
    return STAND_INS[node][0] if node in STAND_INS else node


def is_ignored(node: str, parameter: str) -> bool:
    return node in STAND_INS and bool(re.fullmatch(STAND_INS[node][1], parameter))


def topic_option(role: str) -> str:
    """The command-line option that picks a bag's topic for a role."""
    return f"--{role.replace('/', '-').replace('_', '-')}-topic"
