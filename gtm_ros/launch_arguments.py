"""The arguments of the launch files: every topic and every parameter of the node."""

from gtm_core.parameters import definitions_of
from gtm_core.settings import GROUPS, ON_REQUEST, ROLES

_OUTPUTS = {"planar_odom": ("odom",), "scan_registration": ("odom",)}
_GENERAL = {
    "namespace": ("", "Of the node, the player and their relative topics."),
    "params_file": ("", "A parameter file, or the name of a preset: kitti, indoor."),
    "use_sim_time": ("", "Default: true with a source, else false."),
    "rviz": ("false", "Also start RViz."),
    "source": ("", "A folder or bag to play into the node."),
    "rate": ("1.0", "The player's speed, in times real time."),
    "loop": ("false", "Play the source again and again."),
    "start": ("0.0", "Seconds of the source to skip."),
    "wait": ("true", "The player waits for the node, so that no frame is lost."),
}


def topic_arguments(kind: str) -> dict[str, str]:
    """The node's name for each topic, by the argument that renames it."""
    return {role.replace("/", "_"): role for role in (*ROLES[kind], *_OUTPUTS.get(kind, ()))}


def launch_arguments(kind: str) -> dict[str, tuple[str, str]]:
    """The default and the description, by name."""
    topics = topic_arguments(kind).items()
    arguments = {name: (role, f"The topic for {role}.") for name, role in topics} | _GENERAL
    for role in ON_REQUEST[kind]:
        arguments[role] = "", f"The topic for {role}. Default: none is used."
    for name, definition in definitions_of(GROUPS[kind]).items():
        arguments[name] = "", f"{definition.description} Default: {definition.default!r}."
    return arguments
