"""`gtm odom` and `gtm lidar`: a node's pipeline, on every frame of a source."""

import argparse
from pathlib import Path
from typing import Any

import numpy as np

from gtm_core.cli.options import chosen_topics, parameter_values
from gtm_core.errors import InputError, NoResultError
from gtm_core.geometry import Array, inverse
from gtm_core.io.files import reading
from gtm_core.io.recordings import replay
from gtm_core.io.recordings.opening import open_source
from gtm_core.io.recordings.source import Source
from gtm_core.io.recordings.topics import Roles, camera_roles, scan_roles
from gtm_core.io.results.run_folder import RunFolder
from gtm_core.io.sensors.camera_input import CameraInput
from gtm_core.io.sensors.inputs import ScanInput, SensorInput
from gtm_core.log import logger, progress, warn_throttled
from gtm_core.pipelines.odometry import Odometry
from gtm_core.pipelines.pipeline import Estimate, Report, State
from gtm_core.settings import CameraParameters, LidarParameters, MountParameters, VisualParameters


def odom(arguments: argparse.Namespace) -> None:
    from gtm_core.pipelines.visual.odometry import VisualOdometry

    values = parameter_values(arguments, "planar_odom")
    parameters, visual = CameraParameters.pick(values), VisualParameters.pick(values)
    source = open_source(arguments.source)
    roles = camera_roles(source, chosen_topics(arguments), stereo=parameters.mode != "mono")
    if parameters.mode == "stereo" and "right/image" not in roles:
        raise InputError(f"{source.path}: no right camera; use --mode mono, or --right-image-topic")
    sensor = CameraInput(parameters, roles["image"])
    if "right/image" in roles:
        sensor.expect_right_camera()
    replay.prime(source, roles, sensor)
    with reading(source.path):
        sensor.check_calibration()
    mode = "stereo" if sensor.stereo else "mono"
    _run(
        source, roles, sensor, VisualOdometry(visual), arguments.out, None, optical=True, mode=mode
    )


def lidar(arguments: argparse.Namespace) -> None:
    from gtm_core.pipelines.lidar.odometry import ScanOdometry

    values = parameter_values(arguments, "scan_registration")
    parameters, sensor = LidarParameters.pick(values), ScanInput(MountParameters.pick(values))
    source = open_source(arguments.source)
    roles, frame = scan_roles(source, chosen_topics(arguments)), source.pose_frame
    replay.prime(source, roles, sensor)
    pipeline = ScanOdometry(parameters)
    _run(
        source, roles, sensor, pipeline, arguments.out, frame, bool(frame), search=parameters.search
    )


def _run(
    source: Source,
    roles: Roles,
    sensor: SensorInput[Any],
    pipeline: Odometry[Any],
    out: Path,
    pose_frame: str | None,
    optical: bool,
    **details: str,
) -> None:
    topic, folder = roles[sensor.primary], RunFolder(out, source.files())
    captures = replay.captures(source, roles, sensor)
    pipeline.warm_up()
    problem, finished = "", False
    T_output_sensor: Array | None = None
    try:
        for capture in progress(captures, source.topics[topic].count, "frame"):
            try:
                estimate = pipeline.process(sensor.frame(capture))
            except InputError as error:
                problem = (
                    str(error)
                    if str(error).startswith((topic, str(source.path)))
                    else f"{topic}: {error}"
                )
                if source.topics[topic].count > 1:
                    warn_throttled("skipped a frame: %s", problem)
                estimate = Estimate(pipeline.pose, Report(State.SKIPPED))
            if T_output_sensor is None and pose_frame:
                T_output_sensor = sensor.tree.lookup(pose_frame, capture.sensor_frame)
            change = np.eye(4) if T_output_sensor is None else T_output_sensor
            pose = (
                estimate.pose
                if np.array_equal(estimate.pose, np.eye(4))
                else change @ estimate.pose @ inverse(change)
            )
            folder.add(capture.stamp, pose, estimate)
        finished = True
    finally:
        summary = folder.close(source.path.resolve().name, optical, complete=finished, **details)
        if not finished and summary["frames"]:
            logger.warning("stopped early; %s holds the %d poses so far", out, summary["frames"])
    if summary["skipped"] == summary["frames"]:
        raise InputError(problem or f"{source.path}: no message on {topic} could be read")
    if (
        summary["frames"] > 1
        and not folder.states[State.TRACKING] + folder.states[State.STATIONARY]
    ):
        raise NoResultError(f"{source.path}: no frame could be tracked; check what the sensor sees")
    print(
        f"{summary['frames']} frames, {summary['lost']} lost, {summary['skipped']} skipped, "
        f"{summary['metres']:.1f} m, {summary['ms_per_frame']:.1f} ms per frame; results in {out}"
    )
