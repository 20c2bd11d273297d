"""Reads a trajectory from a bag's topic of poses."""

import re
from collections import deque
from collections.abc import Iterator

import numpy as np

from gtm_core.errors import InputError
from gtm_core.geometry import Array
from gtm_core.io import messages
from gtm_core.io.files import reading
from gtm_core.io.formats.trajectories import Trajectory
from gtm_core.io.messages import Message
from gtm_core.io.recordings.source import Source
from gtm_core.io.recordings.tf_chain import read_tf_chain
from gtm_core.pipelines.frames import SECOND
from gtm_core.runtime.log import logger, warn_throttled

_PATH = "nav_msgs/msg/Path"
_POSE_TYPES = (
    messages.ODOMETRY,
    "geometry_msgs/msg/PoseStamped",
    "geometry_msgs/msg/PoseWithCovarianceStamped",
    "geometry_msgs/msg/TransformStamped",
    _PATH,
)
_TF_CHAIN = re.compile(r"(?P<topic>[^:]+):(?P<parent>[^.]+)\.(?P<child>.+)")  # as evo spells it


def choose_pose_topic(bag: Source, requested: str | None, option: str) -> str:
    """The requested topic or tf chain, or else the bag's only topic of poses."""
    topics = [name for name, topic in bag.topics.items() if topic.type in _POSE_TYPES]
    tf_topics = [name for name, topic in bag.topics.items() if topic.type == messages.TF]
    choices = topics + [f"{name}:PARENT.CHILD" for name in tf_topics if "static" not in name]
    if not choices:
        listing = ", ".join(f"{name} ({topic.type})" for name, topic in bag.topics.items())
        raise InputError(f"{bag.path}: no topic of poses, only {listing or 'nothing'}; record one")
    if requested:
        name = "/" + requested.lstrip("/")
        chain = _TF_CHAIN.fullmatch(name)
        if name in topics or (chain and chain["topic"] in tf_topics):
            return name
        if name in tf_topics:
            problem = f"{name} needs two frames, as in {name}:map.base_link"
        elif name in bag.topics:
            problem = f"{name} is a {bag.topics[name].type}, which is not a stamped pose"
        else:
            problem = f"no topic {requested}"
    elif len(topics) == 1:
        logger.info("%s: taking the poses on %s", bag.path, topics[0])
        return topics[0]
    else:
        problem = "several topics of poses" if topics else "its poses are only on tf"
    raise InputError(f"{bag.path}: {problem}; choose one of {', '.join(choices)} with {option}")


def read_pose_topic(bag: Source, topic: str) -> Trajectory:
    """Reads what `choose_pose_topic` has named."""
    with reading(f"{bag.path}: {topic}"):
        if chain := _TF_CHAIN.fullmatch(topic):
            frames = (messages.frame_name(chain[each]) for each in ("parent", "child"))
            return read_tf_chain(bag, chain["topic"], *frames)
        is_path = bag.topics[topic].type == _PATH
        return _trajectory(_last_path(bag, topic) if is_path else _messages(bag, topic), topic)


def _messages(bag: Source, topic: str) -> Iterator[tuple[int, Message]]:
    """Each readable message, after the time at which it was recorded."""
    for record in bag.records({topic}):
        try:
            yield record.time, record.message()
        except InputError as error:
            warn_throttled("skipped a message: %s", error)


def _last_path(bag: Source, topic: str) -> Iterator[tuple[int, Message]]:
    """The poses of the last message, since each one repeats and may correct those before it."""
    (last,) = deque(bag.records({topic}), maxlen=1)
    path = last.message()
    if len({messages.stamp_of(pose) for pose in path.poses}) < 2:
        raise InputError("the last path's poses have no stamps of their own, as in a plan")
    for pose in path.poses:
        pose.header.frame_id = pose.header.frame_id or path.header.frame_id
        yield last.time, pose


def _trajectory(received: Iterator[tuple[int, Message]], topic: str) -> Trajectory:
    times, stamps, poses, frames, invalid = [], [], [], set(), 0
    for time, message in received:
        try:
            poses.append(_pose_of(message))
        except InputError:
            invalid += 1
            continue
        times.append(time)
        stamps.append(messages.stamp_of(message))
        names = message.header.frame_id, getattr(message, "child_frame_id", "")
        frames.add(tuple(map(messages.frame_name, names)))
    if invalid:
        logger.warning("%s: left out %d poses with a NaN or a zero quaternion", topic, invalid)
    if len(poses) < 2:
        raise InputError("it has fewer than two valid poses; record a longer drive")
    if len(frames) > 1:
        listing = ", ".join(sorted(" -> ".join(filter(None, each)) or "none" for each in frames))
        raise InputError(f"its poses are in several frames ({listing}); record each on its own")
    if len(set(stamps)) == 1:
        logger.warning("the stamps of %s stand still, so the bag's own times are used", topic)
        stamps = times
    ((frame, child_frame),) = frames
    seconds = np.array(stamps) / SECOND
    return Trajectory(np.array(poses), seconds, frame=frame, child_frame=child_frame)


def _pose_of(message: Message) -> Array:
    if hasattr(message, "transform"):
        return messages.to_transform(message.transform.translation, message.transform.rotation)
    pose = getattr(message.pose, "pose", message.pose)
    return messages.to_transform(pose.position, pose.orientation)
