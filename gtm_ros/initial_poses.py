"""The ways in which AMCL takes an initial pose: a topic, a service, parameters and a file."""

from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from geometry_msgs.msg import PoseWithCovarianceStamped
from rclpy.node import Node
from rclpy.qos import QoSProfile, ReliabilityPolicy

from gtm_core.errors import InputError
from gtm_core.geometry import Array, planar_transform, transform
from gtm_core.io.formats.saved_pose import read_saved_pose
from gtm_core.io.messages import frame_name, stamp_of, to_transform
from gtm_core.pipelines.localization.initial_pose import InitialPose
from gtm_core.runtime.log import logger, warn_throttled
from gtm_core.settings.nav2 import AmclParameters


def listen_for_initial_poses(node: Node, frame: str, take: Callable[[InitialPose], None]) -> None:
    def on_pose(message: PoseWithCovarianceStamped) -> None:
        try:
            take(_decode(message, frame))
        except InputError as error:
            warn_throttled("ignored an initial pose: %s", error)

    def on_request(request: Any, response: Any) -> Any:
        on_pose(request.pose)
        return response

    qos = QoSProfile(depth=1, reliability=ReliabilityPolicy.BEST_EFFORT)  # suits every publisher
    node.create_subscription(PoseWithCovarianceStamped, "initialpose", on_pose, qos)
    with suppress(ImportError):  # without Nav2, nothing could call it
        from nav2_msgs.srv import SetInitialPose

        node.create_service(SetInitialPose, "set_initial_pose", on_request)


def configured_initial_pose(parameters: AmclParameters, frame: str) -> InitialPose | None:
    if parameters.set_initial_pose:
        height = transform(None, (0, 0, parameters.initial_pose__z))
        return InitialPose(height @ planar_transform(*parameters.initial_pose))
    if parameters.initialize_at_saved_pose:
        try:
            return InitialPose(read_saved_pose(Path(parameters.saved_pose_filepath), frame))
        except InputError as error:
            logger.info("starting without a saved pose: %s", error)
    return None


def _decode(message: PoseWithCovarianceStamped, frame: str) -> InitialPose:
    if (given := frame_name(message.header.frame_id)) != frame:
        raise InputError(f"it is in the frame '{given}', and must be in '{frame}'")
    variances: Array = np.reshape(message.pose.covariance, (6, 6)).diagonal()
    if not (np.isfinite(variances) & (variances >= 0)).all():
        raise InputError("its covariance must be finite and not negative")
    pose = to_transform(message.pose.pose.position, message.pose.pose.orientation)
    return InitialPose(pose, np.diag(variances), stamp_of(message) or None)
