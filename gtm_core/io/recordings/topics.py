"""Finds the topics of a source that play each of a node's roles."""

import re
from collections.abc import Collection
from contextlib import suppress

from gtm_core.errors import InputError
from gtm_core.io import messages
from gtm_core.io.recordings.source import Source
from gtm_core.io.sensors.camera_info import calibration_from_message
from gtm_core.settings import ROLES, topic_option

Roles = dict[str, str]  # the node's name for a topic -> the source's
_IMAGES = (messages.IMAGE, messages.COMPRESSED_IMAGE)


def camera_roles(source: Source, chosen: Roles, stereo: bool = True) -> Roles:
    """A left image, its right partner if any, their calibrations, and wheels only if chosen.

    A bag's odometry may be ground truth, so it is never picked by itself.
    """
    images = _of_type(source, _IMAGES)
    images = [
        name for name in images if name.removesuffix("/compressed") not in set(images) - {name}
    ]
    rights = {name: _right_of(source, name) for name in images}
    lefts = [name for name in images if name not in rights.values()]
    roles = {"image": _pick(source, chosen, "image", _IMAGES, lefts)}
    if stereo and (chosen.get("right/image") or _right_of(source, roles["image"])):
        right = [_right_of(source, roles["image"])]
        roles["right/image"] = _pick(source, chosen, "right/image", _IMAGES, right)
    for side in ("", "right/") if "right/image" in roles else ("",):
        info = _info_of(source, roles[f"{side}image"])
        if info or chosen.get(f"{side}camera_info"):
            kinds = [messages.CAMERA_INFO]
            roles[f"{side}camera_info"] = _pick(source, chosen, f"{side}camera_info", kinds, [info])
    if chosen.get("wheel_odom"):
        roles["wheel_odom"] = _pick(source, chosen, "wheel_odom", [messages.ODOMETRY], [])
    return roles | tf_roles(source)


def scan_roles(source: Source, chosen: Roles) -> Roles:
    clouds = _of_type(source, [messages.CLOUD])
    return {"points": _pick(source, chosen, "points", [messages.CLOUD], clouds)} | tf_roles(source)


def node_roles(source: Source, node: str, chosen: Roles) -> Roles:
    if "points" in ROLES[node]:
        return scan_roles(source, chosen)
    return camera_roles(source, chosen, stereo="right/image" in ROLES[node])


def tf_roles(source: Source) -> Roles:
    return {name: name for name in _of_type(source, [messages.TF]) if name in ("/tf", "/tf_static")}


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
    sibling = image.removesuffix("/compressed").rpartition("/")[0] + "/camera_info"
    if sibling in infos:
        return sibling
    return infos[0] if len(infos) == 1 == len(_of_type(source, _IMAGES)) else ""


def _right_of(source: Source, image: str) -> str:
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
        if candidate in images and _offset(source, candidate) < _offset(source, image):
            return candidate
    return ""


def _offset(source: Source, image: str) -> float:
    for info in source.first_messages(_info_of(source, image)):
        with suppress(InputError):
            return float(calibration_from_message(info).offset[0])
    return 0.0
