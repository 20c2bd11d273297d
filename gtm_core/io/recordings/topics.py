"""Assigns a source's topics to a node's inputs. A role is the node's name for an input topic."""

import re
from collections.abc import Collection
from contextlib import suppress

import numpy as np

from gtm_core.errors import InputError
from gtm_core.io import messages
from gtm_core.io.formats.calibration import Calibration, is_side_by_side
from gtm_core.io.recordings.source import Source
from gtm_core.io.sensors.camera_info import calibration_from_message
from gtm_core.io.sensors.depth import is_depth_image
from gtm_core.io.sensors.mounts import TransformTree, stereo_offset
from gtm_core.io.sensors.tf_messages import decode_transforms
from gtm_core.runtime.log import logger
from gtm_core.settings.nodes import ROLES, topic_option

Roles = dict[str, str]  # role -> the source's topic
_IMAGE_TYPES = (messages.IMAGE, messages.COMPRESSED_IMAGE)
_MOTION_TYPES = {"wheel_odom": messages.ODOMETRY, "imu": messages.IMU}
_MAX_INTRINSICS_DIFFERENCE = 0.02  # between aligned depth and colour, relative to the image size


def camera_roles(
    source: Source, chosen: Roles, mode: str = "auto", stereo_calibrated: bool = False
) -> Roles:
    """The image topic, the right image's if any, and their camera_info topics.

    Depth, wheel odometry and the IMU are used only on request: a bag's odometry may be ground
    truth. `stereo_calibrated` is true if calibration files describe two cameras.
    """
    depths = _depth_topics(source)
    images = [
        name for name in _topics_of_type(source, _IMAGE_TYPES) if name not in depths
    ] or depths
    images = [
        name for name in images if name.removesuffix("/compressed") not in set(images) - {name}
    ]
    rights = {name: _right_image_topic(source, name, stereo_calibrated) for name in images}
    lefts = [name for name in images if name not in rights.values()]
    roles = {"image": _select_topic(source, chosen, "image", _IMAGE_TYPES, lefts)}
    if mode == "depth" or chosen.get("depth"):
        if not depths and not chosen.get("depth"):
            raise InputError(f"{source.path}: found no depth images; name them with --depth-topic")
        aligned = [name for name in depths if re.search("aligned|registered", name)]
        roles["depth"] = _select_topic(source, chosen, "depth", _IMAGE_TYPES, aligned or depths)
        _check_depth_is_aligned(source, roles["image"], roles["depth"])
    elif mode != "mono" and (
        (right := _right_image_topic(source, roles["image"], stereo_calibrated))
        or chosen.get("right/image")
    ):
        roles["right/image"] = _select_topic(source, chosen, "right/image", _IMAGE_TYPES, [right])
    for role in "right/image", "right/camera_info":
        if chosen.get(role) and "right/image" not in roles:
            logger.warning("%s is not used, as this run is not stereo", topic_option(role))
    for side in ("", "right/") if "right/image" in roles else ("",):
        info = _camera_info_topic(source, roles[f"{side}image"])
        if info or chosen.get(f"{side}camera_info"):
            msgtypes = [messages.CAMERA_INFO]
            roles[f"{side}camera_info"] = _select_topic(
                source, chosen, f"{side}camera_info", msgtypes, [info]
            )
    return roles | _motion_roles(source, chosen) | _tf_roles(source)


def scan_roles(source: Source, chosen: Roles, laser_first: bool = False) -> Roles:
    clouds = _topics_of_type(source, [messages.CLOUD])
    lasers = _topics_of_type(source, [messages.LASER])
    if chosen.get("scan") and chosen.get("points"):
        raise InputError("--scan-topic and --points-topic each name the scans; give only one")
    if chosen.get("scan") or (lasers and (laser_first or not clouds) and not chosen.get("points")):
        roles = {"scan": _select_topic(source, chosen, "scan", [messages.LASER], lasers)}
    else:
        roles = {"points": _select_topic(source, chosen, "points", [messages.CLOUD], clouds)}
    return roles | _motion_roles(source, chosen) | _tf_roles(source)


def node_roles(source: Source, node: str, chosen: Roles, mode: str = "auto") -> Roles:
    if "points" in ROLES[node]:
        return scan_roles(source, chosen, laser_first=ROLES[node][0] == "scan")
    return camera_roles(source, chosen, mode if "right/image" in ROLES[node] else "mono")


def _tf_roles(source: Source) -> Roles:
    return {
        name: name
        for name in _topics_of_type(source, [messages.TF])
        if name in ("/tf", "/tf_static")
    }


def unused_topics(source: Source, roles: Roles, node: str) -> Roles:
    """The optional inputs of the node that the source has, but that were not requested."""
    found = {
        role: _topics_of_type(source, [msgtype])
        for role, msgtype in (_MOTION_TYPES | {"scan": messages.LASER}).items()
    }
    found["depth"] = [] if "right/image" in roles else _depth_topics(source)
    return {role: found[role][0] for role in ROLES[node] if found.get(role) and role not in roles}


def _motion_roles(source: Source, chosen: Roles) -> Roles:
    return {
        role: _select_topic(source, chosen, role, [msgtype], [])
        for role, msgtype in _MOTION_TYPES.items()
        if chosen.get(role)
    }


def _depth_topics(source: Source) -> list[str]:
    """Checks the name as well, since a thermal camera's images have the same encodings."""
    named = [name for name in _topics_of_type(source, _IMAGE_TYPES) if "depth" in name.lower()]
    return [name for name in named if any(map(is_depth_image, source.first_messages(name)))]


def _check_depth_is_aligned(source: Source, image: str, depth: str) -> None:
    calibrations = [_first_calibration(source, topic) for topic in (image, depth)]
    intrinsics = [
        np.divide(each.matrix[:2], np.c_[list(each.size)])
        for each in calibrations
        if each and min(each.size)
    ]
    if (
        len(intrinsics) == 2
        and np.abs(intrinsics[0] - intrinsics[1]).max() > _MAX_INTRINSICS_DIFFERENCE
    ):
        raise InputError(
            f"{source.path}: the depth is not aligned: {depth} and {image} have different camera "
            "matrices; record the driver's aligned or registered depth"
        )


def _topics_of_type(source: Source, msgtypes: Collection[str]) -> list[str]:
    return [name for name, topic in source.topics.items() if topic.type in msgtypes]


def _select_topic(
    source: Source, chosen: Roles, role: str, msgtypes: Collection[str], candidates: list[str]
) -> str:
    msgtype = next(iter(msgtypes)).rpartition("/")[2]
    listing = ", ".join(f"{name} ({topic.type})" for name, topic in source.topics.items())
    if requested := chosen.get(role):
        if (name := "/" + requested.lstrip("/")) in _topics_of_type(source, msgtypes):
            return name
        raise InputError(f"{source.path}: no {msgtype} topic {requested}; it has {listing}")
    if len(candidates) == 1:
        return candidates[0]
    if candidates:
        raise InputError(
            f"{source.path}: several {msgtype} topics; choose one of {', '.join(candidates)} "
            f"with {topic_option(role)}"
        )
    has_packets = re.search("packet|VelodyneScan", listing, re.IGNORECASE) and role == "points"
    advice = (
        "decode the raw packets with the sensor's driver first" if has_packets else "record one"
    )
    raise InputError(f"{source.path}: no {msgtype} topic, only {listing or 'nothing'}; {advice}")


def _camera_info_topic(source: Source, image: str) -> str:
    infos = _topics_of_type(source, [messages.CAMERA_INFO])
    sibling = re.sub("/compressed(Depth)?$", "", image).rpartition("/")[0] + "/camera_info"
    for candidate in sibling, image.replace("/image/data", "/info/camera_info"):  # RealSense Viewer
        if candidate in infos:
            return candidate
    cameras = set(_topics_of_type(source, _IMAGE_TYPES)) - set(_depth_topics(source)) | {image}
    return infos[0] if len(infos) == 1 == len(cameras) else ""


def _right_image_topic(source: Source, image: str, stereo_calibrated: bool) -> str:
    """The right camera's topic, found by name. Numbered cameras must also have a baseline."""
    folder, _, name = image.rpartition("/")
    images = set(_topics_of_type(source, _IMAGE_TYPES)) - {image}
    for candidate in image.replace("left", "right"), f"{folder}/right/{name}":
        if candidate in images:
            return candidate
    numbered = re.sub(
        r"(?<=[a-z_])(0?)([02])(?=/)", lambda m: f"{m[1]}{int(m[2]) + 1}", image, count=1
    )
    for candidate in numbered, image.replace("infra1", "infra2"):
        if candidate in images and (
            stereo_calibrated
            or _x_offset(source, candidate) < _x_offset(source, image)
            or _is_stereo_pair_on_tf(source, image, candidate)
        ):
            return candidate
    return ""


def _is_stereo_pair_on_tf(source: Source, left: str, right: str) -> bool:
    tree = TransformTree()
    for topic in _tf_roles(source):
        for message in source.first_messages(topic, 100):
            tree.add(decode_transforms(message))
    frames = [
        messages.frame_name(each.header.frame_id)
        for topic in (left, right)
        for each in source.first_messages(topic)
    ]
    T_left_right = stereo_offset(tree, *frames) if len(frames) == 2 else None
    return T_left_right is not None and is_side_by_side(T_left_right)


def _x_offset(source: Source, image: str) -> float:
    calibration = _first_calibration(source, image)
    return float(calibration.offset[0]) if calibration else 0.0


def _first_calibration(source: Source, image: str) -> Calibration | None:
    for info in source.first_messages(_camera_info_topic(source, image)):
        with suppress(InputError):
            return calibration_from_message(info)
    return None
