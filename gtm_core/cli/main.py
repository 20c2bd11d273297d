"""Parses the command line, runs the subcommand, and turns errors into one line and a status."""

import gc
import importlib
import logging
import re
import signal
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import NoReturn

from gtm_core import __version__
from gtm_core.cli.options import SOURCE_HELP, Parser, add_parameters, add_topics
from gtm_core.errors import InputError, NoResultError
from gtm_core.runtime.interrupts import raising_interrupts
from gtm_core.runtime.log import logger, printable, reset_throttling
from gtm_core.runtime.startup import limit_blas_threads, skip_scipy_import
from gtm_core.settings.groups import MODES, MountParameters, RegistrationParameters
from gtm_core.settings.nav2 import MappingParameters, MapScanParameters
from gtm_core.settings.nodes import GROUPS, ROLES


def build_parser() -> Parser:
    parser = Parser(prog="gtm", description="Certified odometry, localization, maps and panoramas.")
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    def command(name: str, target: str, summary: str) -> Parser:
        sub = commands.add_parser(
            name, help=summary, description=f"{summary[0].upper()}{summary[1:]}."
        )
        sub.set_defaults(run=target)
        return sub

    for name, node, summary in (
        ("odom", "planar_odom", "visual odometry on every frame"),
        ("lidar", "scan_registration", "scan odometry on every scan"),
    ):
        sub = command(name, f"odometry.{name}", summary)
        sub.add_argument("source", type=Path, metavar="SOURCE", help=SOURCE_HELP)
        sub.add_argument("--out", type=Path, required=True, metavar="DIR", help="for the results")
        sub.add_argument(
            "--pose-frame",
            choices=("sensor", "base"),
            default="sensor",
            help="whose poses to write",
        )
        add_parameters(sub, *GROUPS[node][:-1])
        add_topics(sub, node)

    sub = command("register", "register.register", "one pair of clouds, with no initial guess")
    sub.add_argument(
        "source", type=Path, metavar="SOURCE_CLOUD", help="PLY, PCD, LAS, .bin or text"
    )
    sub.add_argument("target", type=Path, metavar="TARGET_CLOUD", help="the same")
    sub.add_argument("--json", action="store_true", help="print the result as JSON")
    sub.add_argument("--aligned", type=Path, metavar="CLOUD", help="save the source, moved")
    sub.add_argument("--picture", type=Path, metavar="PNG", help="save a before-and-after picture")
    add_parameters(sub, RegistrationParameters)

    sub = command("locate", "locate.locate", "where in a map the robot is, with no initial guess")
    sub.add_argument("source", type=Path, metavar="SOURCE", help="a bag, a folder or one cloud")
    sub.add_argument("map", type=Path, metavar="MAP", help="a Nav2 map.yaml, or a cloud")
    sub.add_argument("--json", action="store_true", help="print the result as JSON")
    sub.add_argument("--picture", type=Path, metavar="PNG", help="draw the scans on the map")
    add_parameters(sub, *GROUPS["locate"][:-1])
    add_topics(sub, "locate")

    sub = command("localize", "localize.localize", "the robot's pose in a map, at every scan")
    sub.add_argument("source", type=Path, metavar="SOURCE", help="a bag, or a folder of scans")
    sub.add_argument("map", type=Path, metavar="MAP", help="a Nav2 map.yaml, or a cloud")
    sub.add_argument("--out", type=Path, required=True, metavar="DIR", help="for the results")
    sub.add_argument("--initial-pose", metavar="'X Y YAW'", help="a hint, in metres and radians")
    add_parameters(sub, MapScanParameters, MountParameters)
    add_topics(sub, "localization")

    sub = command("map", "mapping.make_map", "a map for Nav2, from a 2-D laser")
    sub.add_argument("source", type=Path, metavar="SOURCE", help="a bag, or a folder of scans")
    sub.add_argument("--out", type=Path, required=True, metavar="DIR", help="for the results")
    add_parameters(sub, MappingParameters, MapScanParameters, MountParameters)
    add_topics(sub, "mapping")

    sub = command("stitch", "stitch.stitch", "a panorama from a camera that turns on the spot")
    sub.add_argument(
        "images", type=Path, nargs="+", metavar="IMAGE", help="or a folder, video or bag"
    )
    sub.add_argument("--out", type=Path, required=True, metavar="DIR", help="for the results")
    add_parameters(sub, *GROUPS["panorama"][:-1])
    add_topics(sub, "panorama")

    sub = command("eval", "evaluate.evaluate", "errors against ground truth, and a plot")
    sub.add_argument("estimate", type=Path, metavar="ESTIMATE", help="KITTI or TUM poses, or a bag")
    sub.add_argument(
        "truth", type=Path, metavar="GROUND_TRUTH", help="the same, or a KITTI raw drive"
    )
    for side in "estimate", "truth":
        sub.add_argument(
            f"--{side}-topic", metavar="TOPIC", help="in a bag; or frames, as /tf:map.base_link"
        )
    sub.add_argument("--relations", action="store_true", help="the truth is a file of relations")
    sub.add_argument("--same-frame", action="store_true", help="both are in one map's frame")
    sub.add_argument("--length", type=float, action="append", metavar="M", help="of the segments")
    sub.add_argument("--plot", type=Path, metavar="PNG", help="default: beside ESTIMATE")
    sub.add_argument("--json", action="store_true", help="print the result as JSON")

    sub = command("bag", "bag.bag", "write a ROS 2 MCAP bag")
    sub.add_argument("source", type=Path, metavar="SOURCE", help=SOURCE_HELP)
    sub.add_argument(
        "out", type=Path, metavar="OUT", help="a new folder, or a file ending in .mcap"
    )
    sub.add_argument("--keep-tf", action="store_true", help="keep recorded poses on /tf")

    sub = command("play", "play.play", "publish a source with /clock and /tf_static (needs ROS 2)")
    sub.add_argument("source", type=Path, metavar="SOURCE", help=SOURCE_HELP)
    sub.add_argument("--rate", type=float, default=1.0, help="times real time; inf for no pauses")
    sub.add_argument("--loop", action="store_true", help="start again at the end")
    sub.add_argument("--start", type=float, default=0.0, metavar="S", help="seconds to skip")
    sub.add_argument("--wait", action="store_true", help="wait for the node's status on each frame")
    sub.add_argument(
        "--for", dest="node", choices=ROLES, help="only this node's inputs, by its names"
    )
    sub.add_argument("--mode", choices=MODES, default="auto", help="that of the node, with --for")
    sub.add_argument("--keep-tf", action="store_true", help="keep recorded poses on /tf")
    sub.add_argument("--base-frame", default="base_link", help="the frame to keep free of a parent")
    add_topics(sub, *ROLES)
    return parser


class _ConsoleHandler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        from tqdm import tqdm

        kind = "warning: " if record.levelno >= logging.WARNING else ""
        tqdm.write(f"gtm: {kind}{printable(record.getMessage())}", file=sys.stderr)


@contextmanager
def _quiet_libraries() -> Iterator[None]:
    """Hides the libraries' warnings, and turns their out-of-memory errors into one message."""
    for name in "matplotlib", "PIL", "laspy":
        logging.getLogger(name).setLevel(logging.CRITICAL)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except Exception as error:
        no_memory = re.search("Insufficient memory|bad_alloc|start new thread", str(error))
        if isinstance(error, MemoryError) or (no_memory and not isinstance(error, InputError)):
            raise InputError(
                "out of memory; use smaller inputs, or lower --max-megapixels or --max-width"
            ) from None
        raise


def main(argv: Sequence[str] | None = None) -> int:
    args = list(sys.argv[1:] if argv is None else argv)
    has_ros_args = args[:1] == ["play"] and "--ros-args" in args
    ros_start = args.index("--ros-args") if has_ros_args else len(args)
    logger.addHandler(console := _ConsoleHandler())
    reset_throttling()
    logger.setLevel(logging.INFO)
    try:
        with raising_interrupts():
            arguments = build_parser().parse_args(args[:ros_start])
            arguments.ros_arguments = args[ros_start:]
            module, function = arguments.run.split(".")
            with _quiet_libraries():
                getattr(importlib.import_module(f"gtm_core.cli.{module}"), function)(arguments)
    except (InputError, NoResultError) as error:
        print(f"gtm: {printable(str(error))}", file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1
    except KeyboardInterrupt as interrupt:
        return 128 + int(interrupt.args[0] if interrupt.args else signal.SIGINT)
    finally:
        logger.removeHandler(console)
    return 0


def run() -> NoReturn:
    """The entry point. It trims start-up and tear-down, or they would be half of a short run."""
    limit_blas_threads()
    gc.set_threshold(200_000)  # imports make many objects, and no garbage
    command = sys.argv[1] if len(sys.argv) > 3 else ""  # fewer arguments only get help
    if command in ("odom", "lidar", "register", "locate", "localize", "stitch"):
        # stitch loads numba while it reads the photos.
        skip_scipy_import(permanently=command == "stitch")
    status = main()
    gc.freeze()
    sys.exit(status)
