"""Reads ROS 2 parameter files, and generates the default ones from the definitions."""

import json
import textwrap
from pathlib import Path
from typing import Any

from gtm_core.io.files import reading
from gtm_core.io.formats.text import read_yaml
from gtm_core.runtime.installation import config_folder
from gtm_core.settings.definition import definitions_of, reject_unknown
from gtm_core.settings.nodes import GROUPS, is_ignored, ros_name

_PRESETS = "indoor", "kitti"


def read_parameters(path: Path, node: str, strict: bool = True) -> dict[str, Any]:
    """This node's values in a file or preset. A file may also plainly map names to values."""
    if str(path) in _PRESETS and not path.is_file():
        path = config_folder() / f"{path}.yaml"
    content, definitions = read_yaml(path), definitions_of(GROUPS[node])
    sections, own = _node_sections(content, "", depth=8), ros_name(node)
    all_names = {name for groups in GROUPS.values() for name in definitions_of(groups)}
    values: dict[str, Any] = {}
    with reading(path):
        for name, section in sorted(
            sections.items() or [(own, content)], key=lambda s: s[0] == own
        ):
            if name in (own, "*", "**"):
                known = {*definitions, "use_sim_time", *(all_names if name != own else ())}
                section = _flattened(section)
                if strict:
                    reject_unknown((each for each in section if not is_ignored(node, each)), known)
                values |= {
                    k: definitions[k].checked(k, v) for k, v in section.items() if k in definitions
                }
    return values


def _flattened(section: dict[Any, Any]) -> dict[str, Any]:
    """ROS names the parameters in a nested mapping `a.b`."""
    values: dict[str, Any] = {}
    for name, value in section.items():
        is_nested = isinstance(value, dict) and value
        values |= {f"{name}.{k}": v for k, v in value.items()} if is_nested else {str(name): value}
    return values


def _node_sections(content: dict[str, Any], name: str, depth: int) -> dict[str, dict[str, Any]]:
    """The `ros__parameters` by node name, in whatever namespace."""
    found = {}
    for key, value in content.items():
        if key == "ros__parameters" and isinstance(value, dict):
            found[name] = value
        elif isinstance(value, dict) and depth:
            found |= _node_sections(value, str(key).rpartition("/")[2], depth - 1)
    return found


def default_file(node: str) -> str:
    lines = [
        f"# The parameters of {node}, at their defaults.",
        f"/**/{ros_name(node)}:",
        "  ros__parameters:",
    ]
    for name, definition in definitions_of(GROUPS[node]).items():
        allowed = f" ({definition.allowed})" if definition.allowed else ""
        lines += [f"    # {line}" for line in textwrap.wrap(definition.description + allowed, 94)]
        lines.append(f"    {name}: {json.dumps(definition.default)}")
    return "\n".join(lines) + "\n"
