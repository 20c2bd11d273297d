"""The launch description that the launch files share."""

from pathlib import Path
from typing import Any

from ament_index_python.packages import get_package_share_directory
from launch.actions import DeclareLaunchArgument, GroupAction, OpaqueFunction, Shutdown
from launch.logging import get_logger
from launch_ros.actions import Node
from launch_ros.parameter_descriptions import ParameterValue

from gtm_core.errors import InputError
from gtm_core.settings.definition import definitions_of
from gtm_core.settings.groups import GROUPS, ROLES, topic_option
from gtm_ros.inclusion import Inclusion
from gtm_ros.launch_arguments import launch_arguments, parsed, topic_arguments
from launch import LaunchContext, LaunchDescription


def describe(kind: str) -> LaunchDescription:
    inclusion = Inclusion.find(f"{kind}.launch.py")
    declarations = [
        DeclareLaunchArgument(name, default_value=default, description=description)
        for name, (default, description) in launch_arguments(kind).items()
    ]
    start = OpaqueFunction(function=_start, args=[kind, inclusion])
    scope = GroupAction([*declarations, start])
    return LaunchDescription([scope, OpaqueFunction(function=inclusion.restore)])


def _start(context: LaunchContext, kind: str, inclusion: Inclusion) -> list[Node]:
    config = Path(get_package_share_directory("gtm_ros"), "config")
    try:
        given = _overrides(context, kind, inclusion, config)
    except InputError as error:
        if inclusion.alone:
            raise
        get_logger(kind).error(f"not started: {error}")
        return []
    pushed = context.launch_configurations.get("ros_namespace") or ""
    if f"/{pushed}".endswith("/" + given.get("namespace", "").strip("/")):
        given.pop("namespace", None)  # a parent often both pushes it and passes it on
    return _nodes(kind, given, config, inclusion.alone)


def _overrides(
    context: LaunchContext, kind: str, inclusion: Inclusion, config: Path
) -> dict[str, Any]:
    """The arguments that are not at their defaults, each in its type."""
    log, table, given = get_logger(kind), context.launch_configurations, {}
    by_parent = {each[0] for each in table.get("global_params", ()) if isinstance(each, tuple)}
    for name, (default, _) in launch_arguments(kind).items():
        text, inherited = table[name], inclusion.inherits(name)
        if text in ("", default) or (inherited and name in by_parent):
            continue
        try:
            given[name] = parsed(kind, name, text, config)
        except InputError as error:
            if not inherited:
                raise
            log.warning(f"ignoring the parent launch file's {name}: {error}")
        else:
            log.info(f"{name}:={text}" + ", inherited from the parent launch file" * inherited)
    return given


def _nodes(kind: str, given: dict[str, Any], config: Path, alone: bool) -> list[Node]:
    def ended(event: Any, context: LaunchContext) -> Shutdown | None:
        if not alone or context.is_shutdown:
            return None
        if event.returncode:
            raise RuntimeError(f"{event.process_name} failed; its message above says why")
        return Shutdown() if event.action is nodes[0] else None

    clock = {"use_sim_time": True} if "source" in given else {}
    clock |= {name: given[name] for name in {"use_sim_time"} & given.keys()}
    overrides = clock | {
        name: ParameterValue(given[name], value_type=type(given[name]))
        for name in definitions_of(GROUPS[kind]).keys() & given.keys()
    }
    renamed = {role: given[name] for name, role in topic_arguments(kind).items() if name in given}
    shared = {
        "namespace": given.get("namespace"),
        "remappings": list(renamed.items()),
        "output": "screen",
    }
    ours = {"package": "gtm_ros", "on_exit": ended, **shared}
    parameters = [each for each in (given.get("params_file"), overrides) if each]
    nodes = [Node(executable=kind, name=kind, parameters=parameters, **ours)]
    if "source" in given:
        nodes.append(Node(executable="play", arguments=_playing(kind, given, renamed), **ours))
    if given.get("rviz"):
        layout = ["-d", str(config / f"{kind}.rviz")]
        nodes.append(
            Node(
                package="rviz2", executable="rviz2", arguments=layout, parameters=[clock], **shared
            )
        )
    return nodes


def _playing(kind: str, given: dict[str, Any], renamed: dict[str, str]) -> list[str]:
    flags = {"loop": given.get("loop"), "wait": given.get("wait", True)}
    flags["keep-tf"] = "wheel_frame" in given
    valued = {"rate", "start", "base_frame", "mode"} & given.keys()
    return [
        given["source"],
        f"--for={kind}",
        *(f"--{name}" for name, wanted in flags.items() if wanted),
        *(f"--{name.replace('_', '-')}={given[name]}" for name in valued),
        *(f"{topic_option(role)}={renamed[role]}" for role in ROLES[kind] if role in renamed),
    ]
