"""The launch description that the three launch files share."""

from contextlib import suppress
from pathlib import Path
from typing import Any

from ament_index_python.packages import get_package_share_directory
from launch.actions import DeclareLaunchArgument, OpaqueFunction, Shutdown
from launch_ros.actions import Node
from launch_ros.parameter_descriptions import ParameterValue

from gtm_core.parameters import definitions_of
from gtm_core.settings import GROUPS, ROLES, topic_option
from gtm_ros.launch_arguments import launch_arguments, topic_arguments
from launch import LaunchContext, LaunchDescription

_FLAGS = {"true": True, "1": True, "false": False, "0": False}


def describe(kind: str) -> LaunchDescription:
    declarations = [
        DeclareLaunchArgument(name, default_value=default, description=description)
        for name, (default, description) in launch_arguments(kind).items()
    ]
    return LaunchDescription([*declarations, OpaqueFunction(function=_nodes, args=[kind])])


def _nodes(context: LaunchContext, kind: str) -> list[Node]:
    topics = topic_arguments(kind)
    given = context.launch_configurations
    config = Path(get_package_share_directory("gtm_ros"), "config")

    def flag(name: str) -> bool:
        if given[name].lower() not in _FLAGS:
            raise ValueError(f"{name} must be true or false, not {given[name]!r}")
        return _FLAGS[given[name].lower()]

    clock = {
        "use_sim_time": flag("use_sim_time") if given["use_sim_time"] else bool(given["source"])
    }
    overrides = {
        name: _value(given[name], definition.default)
        for name, definition in definitions_of(GROUPS[kind]).items()
        if given[name]
    }
    files = [_parameter_file(given["params_file"], config)] if given["params_file"] else []
    defaults = launch_arguments(kind)
    renamed = {
        role: given[name]
        for name, role in topics.items()
        if given[name] not in ("", defaults[name][0])
    }
    shared: dict[str, Any] = {
        "namespace": given["namespace"],
        "remappings": list(renamed.items()),
        "output": "screen",
    }
    nodes = [
        Node(
            package="gtm_ros",
            executable=kind,
            name=kind,
            parameters=[*files, clock | overrides],
            on_exit=lambda _, context: None if context.is_shutdown else Shutdown(),
            **shared,
        )
    ]
    if given["source"]:
        options = [str(Path(given["source"]).expanduser()), "--for", kind]
        options += ["--rate", given["rate"], "--start", given["start"]]
        options += [f"--{name}" for name in ("loop", "wait") if flag(name)]
        for name in {"base_frame", "mode"} & overrides.keys():
            options += [f"--{name.replace('_', '-')}", given[name]]
        options += [
            f"{topic_option(role)}={renamed[role]}" for role in ROLES[kind] if role in renamed
        ]
        nodes.append(
            Node(
                package="gtm_ros",
                executable="play",
                arguments=options,
                on_exit=lambda event, _: Shutdown() if event.returncode == 2 else None,
                **shared,
            )
        )
    if flag("rviz"):
        layout = ["-d", str(config / f"{kind}.rviz")]
        nodes.append(
            Node(
                package="rviz2", executable="rviz2", arguments=layout, parameters=[clock], **shared
            )
        )
    return nodes


def _value(text: str, default: object) -> Any:
    """The argument in the parameter's type. What does not fit is left for the node to refuse."""
    with suppress(ValueError, KeyError):
        if isinstance(default, bool):
            return _FLAGS[text.lower()]
        if isinstance(default, int | float):
            return type(default)(text)
    return ParameterValue(text, value_type=str)


def _parameter_file(name: str, config: Path) -> str:
    for path in Path(name).expanduser(), config / f"{name}.yaml":
        if path.is_file():
            return str(path)
    raise ValueError(f"params_file {name} is neither a file nor a preset in {config}")
