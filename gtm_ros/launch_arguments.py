"""The arguments of the launch files: every topic and every parameter of the node."""

import re
from contextlib import suppress
from pathlib import Path
from typing import Any

from gtm_core.errors import InputError
from gtm_core.settings.definition import definitions_of
from gtm_core.settings.nodes import GROUPS, ON_REQUEST, ROLES, STAND_INS

_OTHER_TOPICS = {
    "planar_odom": ("odom",),
    "scan_registration": ("odom",),
    "locate": ("map", "initialpose"),
    "localization": ("initialpose", "amcl_pose"),
    "mapping": ("pose",),
}
_COMMON_ARGUMENTS = {
    "namespace": ("", "Of the node, the player and their relative topics."),
    "tf": ("/tf", "The topic for /tf. Give tf for the namespace's own, as Nav2 has it."),
    "tf_static": ("", "The topic for /tf_static. Default: that for /tf, with _static."),
    "params_file": ("", "A parameter file, or the name of a preset: kitti, indoor."),
    "use_sim_time": ("", "Default: true with a source, else left to the parameters."),
    "rviz": ("false", "Also start RViz."),
    "source": ("", "A folder or bag to play into the node."),
    "rate": ("1.0", "The player's speed, in times real time."),
    "loop": ("false", "Play the source again and again."),
    "start": ("0.0", "Seconds of the source to skip."),
    "wait": ("true", "The player waits for the node, so that no frame is lost."),
}
_BOOLEANS = {"true": True, "1": True, "false": False, "0": False}
_ROS_NAME = re.compile(r"(~?/)?[A-Za-z_{][\w/{}]*|/", re.ASCII)


def topic_arguments(node: str) -> dict[str, str]:
    """Maps each argument that remaps a topic to that topic's name inside the node."""
    roles = *ROLES[node], *_OTHER_TOPICS.get(node, ()), "/tf", "/tf_static"
    return {role.lstrip("/").replace("/", "_"): role for role in roles}


def launch_arguments(node: str) -> dict[str, tuple[str, str]]:
    """Maps each argument's name to its default and its description."""
    topics = topic_arguments(node).items()
    arguments = {name: (role, f"The topic for {role}.") for name, role in topics}
    arguments |= _COMMON_ARGUMENTS
    if node in STAND_INS:
        arguments["tf"] = "", "The topic for /tf. Default: tf in the namespace, as Nav2 has it."
    if node == "localization":
        arguments["map"] = "", "A Nav2 map.yaml, or a cloud. Default: the map topic is read."
    for role in ON_REQUEST[node]:
        arguments[role] = "", f"The topic for {role}. Default: none is used."
    for name, definition in definitions_of(GROUPS[node]).items():
        arguments[name] = "", f"{definition.description} Default: {definition.default!r}."
    return arguments


def parse_argument(node: str, name: str, text: str, config: Path) -> Any:
    """Converts an argument's text to its type, and validates it. `config` holds the presets."""
    if definition := definitions_of(GROUPS[node]).get(name):
        return definition.checked(name, _convert_like(definition.default, text))
    if name == "params_file":
        for path in Path(text).expanduser(), config / f"{text}.yaml":
            if path.is_file():
                return str(path)
        raise InputError(f"params_file {text} is neither a file nor a preset in {config}")
    if name in ("source", "map") and name not in topic_arguments(node):
        if not (path := Path(text).expanduser()).exists():
            raise InputError(f"{name} {text} does not exist")
        return str(path)
    if name == "namespace" or name in topic_arguments(node):
        if not _ROS_NAME.fullmatch(text):
            raise InputError(f"{name} must be a ROS name, not {text!r}")
        return text
    example, expected = (0.0, "a number") if name in ("rate", "start") else (True, "true or false")
    if isinstance(value := _convert_like(example, text), str):
        raise InputError(f"{name} must be {expected}, not {text!r}")
    return value


def _convert_like(example: object, text: str) -> Any:
    """Converts text to the example's type, or returns it unchanged if that fails."""
    with suppress(ValueError, KeyError):
        if isinstance(example, bool):
            return _BOOLEANS[text.lower()]
        if isinstance(example, int | float):
            return type(example)(text)
    return text
