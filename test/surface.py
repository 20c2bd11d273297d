"""The public surface, as lines of text. A release keeps every line of the releases before it."""

import argparse
import dataclasses
import inspect
import json
import re

import gtm_core
from gtm_core.cli.main import build_parser
from gtm_core.settings.definition import definitions_of
from gtm_core.settings.nodes import GROUPS


def python_lines():
    for name in gtm_core.__all__:
        value = getattr(gtm_core, name)
        yield f"python {name}"
        if inspect.isclass(value):
            fields = dataclasses.fields(value) if dataclasses.is_dataclass(value) else ()
            members = {*vars(value), *(field.name for field in fields)}
            yield from (f"python {name}.{each}" for each in members if not each.startswith("_"))
            if issubclass(value, Exception):
                yield from (f"python {name} is a {base.__name__}" for base in value.__mro__[1:-2])
                continue
            for method, function in inspect.getmembers(value, inspect.isfunction):
                if not method.startswith("_"):
                    yield from _arguments(f"{name}.{method}", function)
        yield from _arguments(name, value)


def _arguments(name, function):
    for place, each in enumerate(inspect.signature(function).parameters.values()):
        where = "keyword" if each.kind == each.KEYWORD_ONLY else place
        default = "" if each.default is each.empty else f"={each.default!r}"
        yield f"python {name}({where}: {each.name}{default})"


def command_lines():
    parser = build_parser()
    yield from (f"command {flag}" for each in parser._actions for flag in each.option_strings)
    commands = next(a for a in parser._actions if isinstance(a, argparse._SubParsersAction))
    for name, command in commands.choices.items():
        places = [each.metavar for each in command._actions if not each.option_strings]
        yield f"command {name} {' '.join(places)}"
        for action in command._actions:
            for flag in action.option_strings:
                yield f"command {name} {flag}"
                yield from (f"command {name} {flag} {each}" for each in action.choices or ())


def parameter_lines():
    """A number's default is tuning, and may change. A name or a switch may not."""
    for node, groups in GROUPS.items():
        for name, each in definitions_of(groups).items():
            if each.limits:
                low, high = each.limits
                yield f"parameter {node} {name}: {type(each.default).__name__} {low:g} to {high:g}"
            else:
                yield f"parameter {node} {name} = {each.default!r}"
            yield from (f"parameter {node} {name} may be {choice}" for choice in each.choices)


def interface_lines(root):
    """Each definition is one line, since a message with another field is another type."""
    for file in [*root.glob("msg/*.msg"), *root.glob("srv/*.srv")]:
        rows = (" ".join(row.partition("#")[0].split()) for row in file.read_text().splitlines())
        yield f"interface {file.name}: {'; '.join(filter(None, rows))}"


def output_lines(gtm, drive, turn, folder):
    """Runs the commands, and names the files, columns and keys that they write."""
    for command in "odom", "lidar":
        gtm(command, drive, "--out", folder / command)
        columns = (folder / command / "frames.csv").read_text().splitlines()[0].split(",")
        yield from (f"output {command} column {place} {name}" for place, name in enumerate(columns))
    gtm("stitch", *sorted(turn.glob("*.png"))[:3], "--out", folder / "stitch")
    for file in sorted(folder.glob("*/*")):
        name = f"{file.parent.name} {file.name}"
        yield f"output {name}"
        if file.suffix == ".json":
            yield from _keys(f"output {name}", json.loads(file.read_text()))
    for command, *files in (
        ("eval", folder / "odom", drive / "poses.txt"),
        ("register", *sorted(drive.glob("velodyne/*"))[:2]),
        ("locate", *sorted(drive.glob("velodyne/*"))[:2]),
    ):
        yield from _keys(f"output {command}", json.loads(gtm(command, *files, "--json")[1]))


def _keys(prefix, content):
    if isinstance(content, list) and content:
        yield from _keys(prefix, content[0])
    for key, value in content.items() if isinstance(content, dict) else ():
        yield f"{prefix} {key}"
        yield from _keys(f"{prefix} {key}", value)


def graph_lines(ros, node):
    """The topics and services of a running node, but for those that rclpy gives every node."""
    for verb, ask in (
        ("subscribes", ros.get_subscriber_names_and_types_by_node),
        ("publishes", ros.get_publisher_names_and_types_by_node),
        ("serves", ros.get_service_names_and_types_by_node),
    ):
        for name, (kind, *_) in ask(node, "/"):
            if not re.match("rcl_interfaces|type_description", kind):
                yield f"node {node} {verb} {name} {kind}"


def released(root, prefix):
    files = (root / "test/released").glob("*/surface.txt")
    lines = {line for file in files for line in file.read_text().splitlines()}
    wanted = {line for line in lines if line.startswith(f"{prefix} ")}
    assert wanted, prefix
    return wanted
