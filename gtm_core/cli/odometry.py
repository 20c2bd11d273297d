"""`gtm odom` and `gtm lidar`: a node's pipeline, on every frame of a source."""

import argparse
from pathlib import Path
from typing import Any

import numpy as np

from gtm_core.cli.options import chosen_topics, parameter_values
from gtm_core.cli.replaying import Replay
from gtm_core.errors import InputError, NoResultError
from gtm_core.geometry import Array, inverse
from gtm_core.io.files import reading
from gtm_core.io.formats.calibration_files import read_rig
from gtm_core.io.recordings.opening import open_source
from gtm_core.io.recordings.topics import camera_roles, scan_roles
from gtm_core.io.results.run_folder import RunFolder
from gtm_core.io.results.run_plot import RunPlot
from gtm_core.io.sensors.camera_input import CameraInput
from gtm_core.io.sensors.inputs import Capture, SensorInput
from gtm_core.io.sensors.scan_input import ScanInput
from gtm_core.pipelines.frames import Scan
from gtm_core.pipelines.odometry import Odometry
from gtm_core.pipelines.pipeline import State
from gtm_core.runtime.log import logger, warn_throttled
from gtm_core.settings.groups import (
    CameraParameters,
    LidarParameters,
    MountParameters,
    VisualParameters,
)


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
    run = Replay(source, roles, sensor)
    with reading(source.path):
        sensor.check_calibration()
    if arguments.right_calibration_file and "right/image" not in roles:
        logger.warning("--right-calibration-file is not used, as this run is not stereo")
    run.suggest_topics("planar_odom")
    _write(run, VisualOdometry(visual), arguments, mode=sensor.mode)


def lidar(arguments: argparse.Namespace) -> None:
    from gtm_core.pipelines.scan.odometry import ScanOdometry

    values = parameter_values(arguments, "scan_registration")
    parameters, source = LidarParameters.pick(values), open_source(arguments.source)
    roles = scan_roles(source, chosen_topics(arguments))
    run = Replay(source, roles, ScanInput(MountParameters.pick(values), "scan" in roles))
    run.suggest_topics("scan_registration")
    _write(run, ScanOdometry(parameters, "scan" in roles), arguments, search=parameters.search)


def _write(
    run: Replay, pipeline: Odometry[Any], arguments: argparse.Namespace, **details: str
) -> None:
    source, sensor = run.source, run.sensor
    is_camera, in_base = isinstance(sensor, CameraInput), arguments.pose_frame == "base"
    plot = RunPlot(optical=not in_base and (is_camera or bool(source.pose_frame)))
    T_output_sensor: Array | None = None
    with RunFolder(arguments.out, source.files(), source.path, plot) as folder:
        folder.details |= details
        for capture, frame, estimate in run.estimates(pipeline):
            if frame and in_base:
                T_output_sensor = _base_mount(capture, sensor, pipeline)
            elif frame and T_output_sensor is None and source.pose_frame and not is_camera:
                T_output_sensor = sensor.tree.lookup(source.pose_frame, capture.sensor_frame)
            to_output = np.eye(4) if T_output_sensor is None else T_output_sensor
            pose = folder.add(capture.stamp, estimate, to_output)
            if isinstance(frame, Scan) and estimate.report.state != State.LOST:
                plot.add_scan(pose @ to_output, frame.points)
            if capture.wheels:
                plot.add_wheels(capture.wheels, pipeline.mount @ inverse(to_output))
    tracked = folder.states[State.TRACKING] + folder.states[State.STATIONARY]
    if folder.states.total() > 1 and not tracked:
        raise NoResultError(f"{source.path}: no frame could be tracked; check what the sensor sees")
    folder.print_summary()


def _base_mount(capture: Capture, sensor: SensorInput[Any], pipeline: Odometry[Any]) -> Array:
    """The sensor's pose in `base_frame`. The pipeline's mount may be in the footprint frame."""
    T_base_footprint = sensor.tree.lookup(sensor.base_frame, capture.base)
    if pipeline.T_base_sensor is None or T_base_footprint is None:
        warn_throttled("no mount is known, so the base is put at the sensor, level; set --mount")
        return pipeline.mount
    return T_base_footprint @ pipeline.mount
