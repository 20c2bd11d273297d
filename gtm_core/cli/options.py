"""Command-line options made from the nodes' parameters and topics."""

import argparse
from pathlib import Path
from typing import Any, NoReturn

from gtm_core.errors import InputError
from gtm_core.settings.definition import Parameters, definitions_of
from gtm_core.settings.nodes import ROLES, topic_option

SOURCE_HELP = "a KITTI sequence or raw drive, a folder of images or scans, a video, or a bag"


class Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}; see {self.prog} --help")


def add_parameters(parser: argparse.ArgumentParser, *groups: type[Parameters]) -> None:
    section = parser.add_argument_group("parameters")
    section.add_argument(
        "--params-file",
        type=Path,
        metavar="YAML",
        help="the node's parameter file, or a preset: kitti, indoor",
    )
    for name, definition in definitions_of(groups).items():
        default = f" Default: {definition.default}." if definition.default != "" else ""
        keywords: dict[str, Any] = {
            "type": type(definition.default),
            "choices": definition.choices or None,
        }
        if isinstance(definition.default, bool):
            keywords = {"action": argparse.BooleanOptionalAction}
        elif not definition.choices:
            keywords["metavar"] = "N" if definition.limits else "TEXT"
        section.add_argument(
            f"--{name.replace('_', '-')}", help=definition.description + default, **keywords
        )


def parameter_values(arguments: argparse.Namespace, node: str) -> dict[str, Any]:
    """The parameter file's values, overridden by the options given."""
    values = {}
    if arguments.params_file:
        from gtm_core.io.formats.parameters import read_parameters

        values = read_parameters(arguments.params_file, node)
    return values | {name: value for name, value in vars(arguments).items() if value is not None}


def add_topics(parser: argparse.ArgumentParser, *nodes: str) -> None:
    section = parser.add_argument_group("topics of a bag, where it has several")
    for role in dict.fromkeys(role for node in nodes for role in ROLES[node]):
        section.add_argument(topic_option(role), dest=f"topic {role}", metavar="TOPIC")


def chosen_topics(arguments: argparse.Namespace) -> dict[str, str]:
    """The topics that the user named, by role."""
    given = vars(arguments).items()
    return {name.split()[1]: topic for name, topic in given if name.startswith("topic ") and topic}
