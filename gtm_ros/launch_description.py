"""The launch description that all launch files share: a node, and perhaps the player and RViz.

The node's executable is in gtm_ros/bin, and its class in the module of the same name.
"""

from pathlib import Path
from typing import Any

from ament_index_python.packages import PackageNotFoundError, get_package_share_directory
from launch.actions import DeclareLaunchArgument, GroupAction, OpaqueFunction, Shutdown
from launch.logging import get_logger
from launch_ros.actions import Node
from launch_ros.parameter_descriptions import ParameterValue

from gtm_core.errors import InputError
from gtm_core.settings.definition import definitions_of, misspelling_of
from gtm_core.settings.groups import MODES
from gtm_core.settings.nodes import GROUPS, ROLES, STAND_INS, ros_name, topic_option
from gtm_ros.launch_arguments import launch_arguments, parse_argument, topic_arguments
from gtm_ros.launch_scope import LaunchScope
from launch import LaunchContext, LaunchDescription

_LAUNCH_OPTIONS = {  # which launch reads itself
    "emulate_tty",
    "launch-prefix",
    "launch-prefix-filter",
    "sigkill_timeout",
    "sigterm_timeout",
}


def launch_description(node: str) -> LaunchDescription:
    scope = LaunchScope.from_call_stack(f"{node}.launch.py")
    declarations = [
        DeclareLaunchArgument(name, default_value=default, description=description)
        for name, (default, description) in launch_arguments(node).items()
    ]
    group = GroupAction([*declarations, OpaqueFunction(function=_launch_setup, args=[node, scope])])
    return LaunchDescription([group, OpaqueFunction(function=scope.restore_parent)])


def _launch_setup(context: LaunchContext, node: str, scope: LaunchScope) -> list[Node]:
    config = Path(get_package_share_directory("gtm_ros"), "config")
    try:
        _check_names(node, scope)
        arguments = _changed_arguments(context, node, scope, config)
    except InputError as error:
        if scope.is_top_level:
            raise
        get_logger(node).error(f"not started: {error}")
        return []
    pushed_namespace = context.launch_configurations.get("ros_namespace") or ""
    if f"/{pushed_namespace}".endswith("/" + arguments.get("namespace", "").strip("/")):
        arguments.pop("namespace", None)  # a parent often both pushes it and passes it on
    if node in STAND_INS:
        _follow_nav2(node, arguments)
    if "tf" in arguments:
        arguments.setdefault("tf_static", f"{arguments['tf']}_static")
    return _node_actions(node, arguments, config, scope.is_top_level)


def _follow_nav2(node: str, arguments: dict[str, Any]) -> None:
    """Nav2 keeps tf in the namespace, and applies a parameter file in whatever namespace."""
    from gtm_core.io.formats.parameters import read_parameters

    arguments.setdefault("tf", "tf")
    if "map" in arguments:
        arguments["map_file"] = arguments.pop("map")
    if "params_file" in arguments:
        values = read_parameters(Path(arguments["params_file"]), node, strict=False)
        arguments |= values | arguments


def _check_names(node: str, scope: LaunchScope) -> None:
    """launch itself ignores an argument that nothing declares."""
    known = launch_arguments(node)
    of_all_nodes = {name for each in GROUPS for name in launch_arguments(each)}
    for name in sorted(scope.passed_arguments - known.keys() - _LAUNCH_OPTIONS):
        meant = misspelling_of(name, known, of_all_nodes)
        problem = f"unknown argument {name}" + f"; did you mean {meant}?" * bool(meant)
        if meant and scope.is_top_level:  # a parent may pass one list to all its includes
            raise InputError(problem)
        get_logger(node).warning(f"ignoring the {problem}")


def _changed_arguments(
    context: LaunchContext, node: str, scope: LaunchScope, config: Path
) -> dict[str, Any]:
    """The parsed values of the arguments that are not at their defaults."""
    log, configurations, arguments = get_logger(node), context.launch_configurations, {}
    global_parameters = {  # by a parent's SetParameter
        each[0] for each in configurations.get("global_params", ()) if isinstance(each, tuple)
    }
    for name, (default, _) in launch_arguments(node).items():
        text, inherited = configurations[name], scope.is_inherited(name)
        if text in ("", default) or (inherited and name in global_parameters):
            continue
        try:
            value = parse_argument(node, name, text, config)
            if name == "rviz" and value:
                _check_rviz()
        except InputError as error:
            if not inherited:
                raise
            log.warning(f"ignoring the parent launch file's {name}: {error}")
        else:
            arguments[name] = value
            log.info(f"{name}:={text}" + ", inherited from the parent launch file" * inherited)
    return arguments


def _check_rviz() -> None:
    """If launch fails on it later, the node has started already, and is left running."""
    try:
        get_package_share_directory("rviz2")
    except PackageNotFoundError:
        raise InputError("rviz needs the package rviz2, which is not installed") from None


def _node_actions(
    node: str, arguments: dict[str, Any], config: Path, is_top_level: bool
) -> list[Node]:
    def on_exit(event: Any, context: LaunchContext) -> Shutdown | None:
        if not is_top_level or context.is_shutdown:
            return None
        if event.returncode:
            raise RuntimeError(f"{event.process_name} failed; its message above says why")
        return Shutdown() if event.action is actions[0] else None

    sim_time = {"use_sim_time": True} if "source" in arguments else {}
    sim_time |= {name: arguments[name] for name in {"use_sim_time"} & arguments.keys()}
    overrides = sim_time | {
        name: ParameterValue(arguments[name], value_type=type(arguments[name]))
        for name in definitions_of(GROUPS[node]).keys() & arguments.keys()
    }
    remappings = {
        role: arguments[name] for name, role in topic_arguments(node).items() if name in arguments
    }
    common: dict[str, Any] = {
        "namespace": arguments.get("namespace"),
        "remappings": list(remappings.items()),
        "output": "screen",
    }
    in_package: dict[str, Any] = {"package": "gtm_ros", "on_exit": on_exit, **common}
    parameters = [each for each in (arguments.get("params_file"), overrides) if each]
    actions = [Node(executable=node, name=ros_name(node), parameters=parameters, **in_package)]
    if "source" in arguments:
        options = _player_options(node, arguments, remappings)
        actions.append(Node(executable="play", arguments=options, **in_package))
    if arguments.get("rviz"):
        rviz: dict[str, Any] = {
            "package": "rviz2",
            "executable": "rviz2",
            "parameters": [sim_time],
            **common,
        }
        actions.append(Node(arguments=["-d", str(config / f"{node}.rviz")], **rviz))
    return actions


def _player_options(node: str, arguments: dict[str, Any], remappings: dict[str, str]) -> list[str]:
    flags = {
        "loop": arguments.get("loop"),
        "wait": arguments.get("wait", True),
        "keep-tf": "wheel_frame" in arguments,
    }
    with_values = {"rate", "start", "base_frame"} & arguments.keys()
    with_values |= {"mode"} if arguments.get("mode") in MODES else set()
    return [
        arguments["source"],
        f"--for={node}",
        *(f"--{name}" for name, is_set in flags.items() if is_set),
        *(f"--{name.replace('_', '-')}={arguments[name]}" for name in with_values),
        *(f"{topic_option(role)}={remappings[role]}" for role in ROLES[node] if role in remappings),
    ]
