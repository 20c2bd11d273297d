"""`gtm odom` and `gtm lidar`: a node's pipeline, on every frame of a source."""

import argparse
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np

from gtm_core.cli.options import chosen_topics, parameter_values
from gtm_core.errors import InputError, NoResultError
from gtm_core.geometry import Array
from gtm_core.io.files import reading
from gtm_core.io.formats.calibration_files import read_rig
from gtm_core.io.recordings import replay
from gtm_core.io.recordings.opening import open_source
from gtm_core.io.recordings.source import Source
from gtm_core.io.recordings.topics import Roles, camera_roles, scan_roles, unused_topics
from gtm_core.io.results.run_folder import RunFolder
from gtm_core.io.sensors.camera_input import CameraInput
from gtm_core.io.sensors.inputs import Capture, SensorInput
from gtm_core.io.sensors.scan_input import ScanInput
from gtm_core.pipelines.odometry import Odometry
from gtm_core.pipelines.pipeline import State
from gtm_core.runtime.log import logger, progress, warn_throttled
from gtm_core.settings.groups import (
    CameraParameters,
    LidarParameters,
    MountParameters,
    VisualParameters,
    topic_option,
)

_WARN_DEGRADED_FRACTION = 0.2


def odom(arguments: argparse.Namespace) -> None:
    from gtm_core.pipelines.visual.odometry import VisualOdometry

    values = parameter_values(arguments, "planar_odom")
    parameters, visual = CameraParameters.pick(values), VisualParameters.pick(values)
    source = open_source(arguments.source)
    file = parameters.calibration_file
    has_stereo_calibration = bool(
        parameters.right_calibration_file or (file and read_rig(Path(file).expanduser())[1:])
    )
    roles = camera_roles(source, chosen_topics(arguments), parameters.mode, has_stereo_calibration)
    if parameters.mode == "stereo" and "right/image" not in roles:
        raise InputError(f"{source.path}: no right camera; use --mode mono, or --right-image-topic")
    sensor = CameraInput(parameters, roles["image"], "depth" in roles)
    if "right/image" in roles:
        sensor.expect_right_camera()
    replay.prime(source, roles, sensor)
    with reading(source.path):
        sensor.check_calibration()
    if arguments.right_calibration_file and "right/image" not in roles:
        logger.warning("--right-calibration-file is not used, as this run is not stereo")
    _suggest_topics(unused_topics(source, roles, "planar_odom"))
    _run(source, roles, sensor, VisualOdometry(visual), arguments, mode=sensor.mode)


def lidar(arguments: argparse.Namespace) -> None:
    from gtm_core.pipelines.scan.odometry import ScanOdometry

    values = parameter_values(arguments, "scan_registration")
    parameters, source = LidarParameters.pick(values), open_source(arguments.source)
    roles = scan_roles(source, chosen_topics(arguments))
    sensor = ScanInput(MountParameters.pick(values), "scan" in roles)
    replay.prime(source, roles, sensor)
    _suggest_topics(unused_topics(source, roles, "scan_registration"))
    _run(source, roles, sensor, ScanOdometry(parameters), arguments, search=parameters.search)


def _suggest_topics(unused: Roles) -> None:
    if unused:
        options = (f"{topic_option(role)} {topic}" for role, topic in unused.items())
        logger.info("this recording also allows %s", ", ".join(options))


def _run(
    source: Source,
    roles: Roles,
    sensor: SensorInput[Any],
    pipeline: Odometry[Any],
    arguments: argparse.Namespace,
    **details: str,
) -> None:
    topic, folder = roles[sensor.primary], RunFolder(arguments.out, source.files())
    is_camera, in_base = isinstance(sensor, CameraInput), arguments.pose_frame == "base"
    captures = replay.captures(source, roles, sensor)
    pipeline.warm_up()
    last_error, finished = "", False
    T_output_sensor: Array | None = None
    try:
        for capture in progress(captures, source.topics[topic].count, "frame"):
            try:
                frame = sensor.frame(capture)
                estimate = pipeline.process(frame)
                if in_base:
                    T_output_sensor = _base_mount(capture, sensor, pipeline)
                elif T_output_sensor is None and source.pose_frame and not is_camera:
                    T_output_sensor = sensor.tree.lookup(source.pose_frame, capture.sensor_frame)
            except InputError as error:
                names_source = str(error).startswith((topic, str(source.path)))
                last_error = str(error) if names_source else f"{topic}: {error}"
                if source.topics[topic].count > 1:
                    warn_throttled("skipped a frame: %s", last_error)
                estimate = pipeline.skip(capture.readings)
            folder.add(
                capture.stamp, estimate, np.eye(4) if T_output_sensor is None else T_output_sensor
            )
        finished = True
    finally:
        optical = not in_base and (is_camera or bool(source.pose_frame))
        summary = folder.close(source.path.resolve().name, optical, complete=finished, **details)
        if not finished and summary["frames"]:
            logger.warning(
                "stopped early; %s holds the %d poses so far", arguments.out, summary["frames"]
            )
    if summary["skipped"] == summary["frames"]:
        raise InputError(last_error or f"{source.path}: no message on {topic} could be read")
    tracked = folder.states[State.TRACKING] + folder.states[State.STATIONARY]
    if summary["frames"] > 1 and not tracked:
        raise NoResultError(f"{source.path}: no frame could be tracked; check what the sensor sees")
    _print_summary(summary, folder.doubts, arguments.out)


def _print_summary(summary: dict[str, Any], doubts: Counter[str], out: Path) -> None:
    degraded = summary["degraded"] / summary["frames"]
    percent = 100 * degraded
    if degraded > _WARN_DEGRADED_FRACTION:
        cause = doubts.most_common(1)[0][0]
        logger.warning("%.0f %% of the poses are degraded, mostly because %s", percent, cause)
    print(
        f"{summary['frames']} frames, {summary['lost']} lost, {summary['skipped']} skipped, "
        f"{percent:.0f} % degraded, {summary['metres']:.1f} m, "
        f"{summary['ms_per_frame']:.1f} ms per frame; results in {out}"
    )


def _base_mount(capture: Capture, sensor: SensorInput[Any], pipeline: Odometry[Any]) -> Array:
    """The sensor's pose in `base_frame`. The pipeline's mount may be in the footprint frame."""
    T_base_footprint = sensor.tree.lookup(sensor.base_frame, capture.base)
    if pipeline.T_base_sensor is None or T_base_footprint is None:
        warn_throttled("no mount is known, so the base is put at the sensor, level; set --mount")
        return pipeline.mount
    return T_base_footprint @ pipeline.mount
