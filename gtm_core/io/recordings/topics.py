"""Finds the topics of a source that play each of a node's roles."""

import re
from collections.abc import Collection
from contextlib import suppress

import numpy as np

from gtm_core.errors import InputError
from gtm_core.io import messages
from gtm_core.io.formats.calibration import Calibration, is_side_by_side
from gtm_core.io.recordings.source import Source
from gtm_core.io.sensors.camera_info import calibration_from_message
from gtm_core.io.sensors.depth import holds_depth
from gtm_core.io.sensors.links import links_of
from gtm_core.io.sensors.mounts import TransformTree, stereo_offset
from gtm_core.runtime.log import logger
from gtm_core.settings.groups import ROLES, topic_option

Roles = dict[str, str]  # the node's name for a topic -> the source's
_IMAGES = (messages.IMAGE, messages.COMPRESSED_IMAGE)
_AIDS = {"wheel_odom": messages.ODOMETRY, "imu": messages.IMU}
_SAME_LENS = 0.02  # of the image's size


def camera_roles(source: Source, chosen: Roles, mode: str = "auto", paired: bool = False) -> Roles:
    """A left image, its right partner if any, and their calibrations. The rest only if asked for.

    A bag's odometry may be ground truth, so it is never picked by itself. `paired` says that
    files calibrate two cameras.
    """
    depths = _depth_topics(source)
    images = [name for name in _of_type(source, _IMAGES) if name not in depths] or depths
    images = [
        name for name in images if name.removesuffix("/compressed") not in set(images) - {name}
    ]
    rights = {name: _right_of(source, name, paired) for name in images}
    lefts = [name for name in images if name not in rights.values()]
    roles = {"image": _pick(source, chosen, "image", _IMAGES, lefts)}
    if mode == "depth" or chosen.get("depth"):
        if not depths and not chosen.get("depth"):
            raise InputError(f"{source.path}: found no depth images; name them with --depth-topic")
        aligned = [name for name in depths if re.search("aligned|registered", name)]
        roles["depth"] = _pick(source, chosen, "depth", _IMAGES, aligned or depths)
        _check_lenses_agree(source, roles["image"], roles["depth"])
    elif mode != "mono" and (
        (right := _right_of(source, roles["image"], paired)) or chosen.get("right/image")
    ):
        roles["right/image"] = _pick(source, chosen, "right/image", _IMAGES, [right])
    for role in (
        chosen.keys() & {"right/image", "right/camera_info"} if "right/image" not in roles else ()
    ):
        if chosen[role]:
            logger.warning("%s is not used, as this run is not stereo", topic_option(role))
    for side in ("", "right/") if "right/image" in roles else ("",):
        info = _info_of(source, roles[f"{side}image"])
        if info or chosen.get(f"{side}camera_info"):
            kinds = [messages.CAMERA_INFO]
            roles[f"{side}camera_info"] = _pick(source, chosen, f"{side}camera_info", kinds, [info])
    return roles | _aid_roles(source, chosen) | tf_roles(source)


def scan_roles(source: Source, chosen: Roles, laser_first: bool = False) -> Roles:
    clouds = _of_type(source, [messages.CLOUD])
    lasers = _of_type(source, [messages.LASER])
    if chosen.get("scan") and chosen.get("points"):
        raise InputError("--scan-topic and --points-topic each name the scans; give only one")
    if chosen.get("scan") or (lasers and (laser_first or not clouds) and not chosen.get("points")):
        roles = {"scan": _pick(source, chosen, "scan", [messages.LASER], lasers)}
    else:
        roles = {"points": _pick(source, chosen, "points", [messages.CLOUD], clouds)}
    return roles | _aid_roles(source, chosen) | tf_roles(source)


def node_roles(source: Source, node: str, chosen: Roles, mode: str = "auto") -> Roles:
    if "points" in ROLES[node]:
        return scan_roles(source, chosen, laser_first=ROLES[node][0] == "scan")
    return camera_roles(source, chosen, mode if "right/image" in ROLES[node] else "mono")


def tf_roles(source: Source) -> Roles:
    return {name: name for name in _of_type(source, [messages.TF]) if name in ("/tf", "/tf_static")}


def unused_topics(source: Source, roles: Roles, node: str) -> Roles:
    """What else the node could use, if asked."""
    found = {
        role: _of_type(source, [kind]) for role, kind in (_AIDS | {"scan": messages.LASER}).items()
    }
    found["depth"] = [] if "right/image" in roles else _depth_topics(source)
    return {role: found[role][0] for role in ROLES[node] if found.get(role) and role not in roles}


def _aid_roles(source: Source, chosen: Roles) -> Roles:
    return {
        role: _pick(source, chosen, role, [kind], [])
        for role, kind in _AIDS.items()
        if chosen.get(role)
    }


def _depth_topics(source: Source) -> list[str]:
    """By name too, since a thermal camera's images have the same encodings."""
    named = [name for name in _of_type(source, _IMAGES) if "depth" in name.lower()]
    return [name for name in named if any(map(holds_depth, source.first_messages(name)))]


def _check_lenses_agree(source: Source, image: str, depth: str) -> None:
    lenses = [_calibration_of(source, topic) for topic in (image, depth)]
    views = [
        np.divide(each.matrix[:2], np.c_[list(each.size)])
        for each in lenses
        if each and min(each.size)
    ]
    if len(views) == 2 and np.abs(views[0] - views[1]).max() > _SAME_LENS:
        raise InputError(
            f"{source.path}: the depth is not aligned: {depth} and {image} have different camera "
            "matrices; record the driver's aligned or registered depth"
        )


def _of_type(source: Source, kinds: Collection[str]) -> list[str]:
    return [name for name, topic in source.topics.items() if topic.type in kinds]


def _pick(
    source: Source, chosen: Roles, role: str, kinds: Collection[str], found: list[str]
) -> str:
    kind = next(iter(kinds)).rpartition("/")[2]
    listing = ", ".join(f"{name} ({topic.type})" for name, topic in source.topics.items())
    if wanted := chosen.get(role):
        if (name := "/" + wanted.lstrip("/")) in _of_type(source, kinds):
            return name
        raise InputError(f"{source.path}: no {kind} topic {wanted}; it has {listing}")
    if len(found) == 1:
        return found[0]
    if found:
        raise InputError(
            f"{source.path}: several {kind} topics; choose one of {', '.join(found)} "
            f"with {topic_option(role)}"
        )
    raw = re.search("packet|VelodyneScan", listing, re.IGNORECASE) and role == "points"
    advice = "decode the raw packets with the sensor's driver first" if raw else "record one"
    raise InputError(f"{source.path}: no {kind} topic, only {listing or 'nothing'}; {advice}")


def _info_of(source: Source, image: str) -> str:
    infos = _of_type(source, [messages.CAMERA_INFO])
    sibling = re.sub("/compressed(Depth)?$", "", image).rpartition("/")[0] + "/camera_info"
    for candidate in sibling, image.replace("/image/data", "/info/camera_info"):  # RealSense Viewer
        if candidate in infos:
            return candidate
    cameras = set(_of_type(source, _IMAGES)) - set(_depth_topics(source)) | {image}
    return infos[0] if len(infos) == 1 == len(cameras) else ""


def _right_of(source: Source, image: str, paired: bool) -> str:
    """The topic named like the right partner. Numbered cameras must also show a baseline."""
    folder, _, name = image.rpartition("/")
    images = set(_of_type(source, _IMAGES)) - {image}
    for candidate in image.replace("left", "right"), f"{folder}/right/{name}":
        if candidate in images:
            return candidate
    numbered = re.sub(
        r"(?<=[a-z_])(0?)([02])(?=/)", lambda m: f"{m[1]}{int(m[2]) + 1}", image, count=1
    )
    for candidate in numbered, image.replace("infra1", "infra2"):
        if candidate in images and (
            paired
            or _offset(source, candidate) < _offset(source, image)
            or _beside_on_tf(source, image, candidate)
        ):
            return candidate
    return ""


def _beside_on_tf(source: Source, left: str, right: str) -> bool:
    tree = TransformTree()
    for topic in tf_roles(source):
        for message in source.first_messages(topic, 100):
            tree.add(links_of(message))
    frames = [
        messages.frame_name(each.header.frame_id)
        for topic in (left, right)
        for each in source.first_messages(topic)
    ]
    offset = stereo_offset(tree, *frames) if len(frames) == 2 else None
    return offset is not None and is_side_by_side(offset)


def _offset(source: Source, image: str) -> float:
    calibration = _calibration_of(source, image)
    return float(calibration.offset[0]) if calibration else 0.0


def _calibration_of(source: Source, image: str) -> Calibration | None:
    for info in source.first_messages(_info_of(source, image)):
        with suppress(InputError):
            return calibration_from_message(info)
    return None
