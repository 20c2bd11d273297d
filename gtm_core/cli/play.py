"""`gtm play`, the one subcommand that needs ROS 2. It hands over to the ROS package."""

import argparse
import importlib

from gtm_core.cli.options import chosen_topics
from gtm_core.errors import InputError


def play(arguments: argparse.Namespace) -> None:
    try:
        player = importlib.import_module("gtm_ros.player")
    except ImportError as error:
        raise InputError(
            f"playing needs ROS 2 and the built gtm_ros package ({error}); source both first"
        ) from None
    player.play(arguments, chosen_topics(arguments))
