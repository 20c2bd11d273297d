"""`gtm bag`: converts a source to a ROS 2 bag."""

import argparse

from gtm_core.io.recordings.opening import open_source
from gtm_core.io.results.bag import write_bag


def bag(arguments: argparse.Namespace) -> None:
    count = write_bag(open_source(arguments.source), arguments.out, arguments.keep_tf)
    print(f"{count} messages in {arguments.out}")
