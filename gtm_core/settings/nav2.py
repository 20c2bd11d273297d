"""The parameters of the stand-ins for AMCL and slam_toolbox, which keep the originals' names."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from gtm_core.settings.definition import Parameters, parameter
from gtm_core.settings.groups import InputParameters, LidarParameters, MountParameters

AMCL_ONLY = (
    r"alpha\d|beam_skip_\w+|do_beamskip|lambda_short|laser_likelihood_max_dist|\w+_model_type"
    r"|max_beams|\w+_particles|pf_\w+|recovery_alpha_\w+|resample_interval|sigma_hit|z_\w+"
    r"|freespace_downsampling|random_seed|introspection_mode|allow_parameter_qos_overrides"
)
SLAM_TOOLBOX_ONLY = (
    r"solver_plugin|ceres_\w+|use_\w+|debug_logging|throttle_scans|minimum_time_interval"
    r"|tf_buffer_duration|stack_size_to_use|enable_interactive_mode|scan_(buffer|queue)_\w+"
    r"|(link|loop|correlation)_\w+|\w+_penalty|\w+_angle_(offset|resolution)|min_pass_through"
    r"|occupancy_threshold|\w+_covariance_scale|restamp_tf|paused_\w+|check_min_dist\w+"
    r"|introspection_mode|allow_parameter_qos_overrides"
)
_MOUNT = MountParameters.definitions()["mount"].description
_IMU_MOUNT = MountParameters.definitions()["imu_mount"].description
_ODOM = "The fixed frame of the wheel odometry on tf."
_BASE = "The robot's frame. If tf lacks it, the child of the odometry's frame is taken."
_POSITION_LIMITS_M = -1e7, 1e7


@dataclass(frozen=True)
class MapScanParameters(LidarParameters):
    search: str = parameter(
        "on_demand",
        "For the scan odometry. always: GTM on every scan. on_demand: after a gap, or in doubt.",
        choices=("always", "on_demand"),
    )


@dataclass(frozen=True)
class FrameParameters(Parameters):
    mount: str = parameter("", _MOUNT)
    imu_mount: str = parameter("", _IMU_MOUNT)

    def frames(self) -> tuple[str, str, str]:
        """The map's, the wheel odometry's and the base's."""
        raise NotImplementedError

    def mounts(self, values: Mapping[str, Any]) -> MountParameters:
        """The command's `base_frame` and `wheel_frame` win, as they do for `gtm lidar`."""
        frames = dict(zip(("odom_frame", "wheel_frame", "base_frame"), self.frames(), strict=True))
        given = {name: values[name] for name in ("base_frame", "wheel_frame") if values.get(name)}
        return MountParameters(**frames | given, mount=self.mount, imu_mount=self.imu_mount)


@dataclass(frozen=True)
class AmclFrameParameters(FrameParameters):
    global_frame_id: str = parameter("map", "The map's frame.")
    odom_frame_id: str = parameter("odom", _ODOM)
    base_frame_id: str = parameter("base_footprint", _BASE)

    def frames(self) -> tuple[str, str, str]:
        return self.global_frame_id, self.odom_frame_id, self.base_frame_id


@dataclass(frozen=True)
class LifecycleParameters(InputParameters):
    scan_topic: str = parameter("scan", "The topic of the laser.")
    autostart_node: bool = parameter(True, "Activate at once. Set false for a lifecycle manager.")
    bond_heartbeat_period: float = parameter(
        0.1, "Seconds between the heartbeats to a lifecycle manager. 0: none.", (0.0, 100.0)
    )


@dataclass(frozen=True)
class AmclParameters(LifecycleParameters):
    map_file: str = parameter("", "A Nav2 map.yaml to serve, or a cloud. Empty: the map topic.")
    map_topic: str = parameter("map", "The topic of the map.")
    first_map_only: bool = parameter(False, "Ignore later maps on that topic.", live=True)
    tf_broadcast: bool = parameter(True, "Publish the correction map -> odom.", live=True)
    transform_tolerance: float = parameter(
        1.0, "Seconds by which the correction is dated ahead.", (0.0, 100.0), live=True
    )
    update_min_d: float = parameter(
        0.25, "Metres of motion after which amcl_pose is published.", (0.0, 1000.0), live=True
    )
    update_min_a: float = parameter(0.2, "The same, in radians.", (0.0, 100.0), live=True)
    laser_min_range: float = parameter(-1.0, "Above 0, it replaces min_range.", (-1e5, 1000.0))
    laser_max_range: float = parameter(-1.0, "Above 0, it replaces max_range.", (-1e5, 1e5))
    set_initial_pose: bool = parameter(False, "Start with initial_pose as a hint.")
    initial_pose__x: float = parameter(0.0, "In metres.", _POSITION_LIMITS_M)
    initial_pose__y: float = parameter(0.0, "In metres.", _POSITION_LIMITS_M)
    initial_pose__z: float = parameter(0.0, "In metres; only for a cloud.", _POSITION_LIMITS_M)
    initial_pose__yaw: float = parameter(0.0, "In radians.", (-100.0, 100.0))
    always_reset_initial_pose: bool = parameter(
        False, "Forget the pose on a new map, and on a lifecycle manager's reset."
    )
    initialize_at_saved_pose: bool = parameter(False, "Start with the saved pose as a hint.")
    saved_pose_filepath: str = parameter("/tmp/amcl_saved_pose", "The file of that pose.")
    save_pose_rate: float = parameter(
        0.5, "How often it is saved, in Hz, if initialize_at_saved_pose is set.", (-1000.0, 1000.0)
    )

    @property
    def initial_pose(self) -> tuple[float, float, float]:
        return self.initial_pose__x, self.initial_pose__y, self.initial_pose__yaw

    def with_laser_limits(self, scans: LidarParameters) -> LidarParameters:
        limits: dict[str, Any] = {
            "min_range": self.laser_min_range,
            "max_range": self.laser_max_range,
        }
        return replace(scans, **{name: value for name, value in limits.items() if value > 0})


@dataclass(frozen=True)
class MappingParameters(Parameters):
    resolution: float = parameter(0.05, "Metres per cell of the map.", (0.005, 1.0))
    max_laser_range: float = parameter(
        20.0, "Farther returns draw no wall, in metres.", (0.5, 1000.0)
    )
    minimum_travel_distance: float = parameter(0.5, "Metres between keyframes.", (0.0, 100.0))
    minimum_travel_heading: float = parameter(0.5, "Radians between keyframes.", (0.0, 100.0))
    do_loop_closing: bool = parameter(True, "Look for loop closures.")
    min_laser_range: float = parameter(0.0, "Above 0, it replaces min_range.", (0.0, 1000.0))

    def with_laser_limits(self, scans: LidarParameters) -> LidarParameters:
        return replace(scans, min_range=self.min_laser_range or scans.min_range)


@dataclass(frozen=True)
class SlamFrameParameters(FrameParameters):
    map_frame: str = parameter("map", "The map's frame.")
    odom_frame: str = parameter("odom", _ODOM)
    base_frame: str = parameter("base_footprint", _BASE)

    def frames(self) -> tuple[str, str, str]:
        return self.map_frame, self.odom_frame, self.base_frame


@dataclass(frozen=True)
class SlamParameters(LifecycleParameters):
    mode: str = parameter(
        "mapping", "To localize in a map, use localization.launch.py.", choices=("mapping",)
    )
    map_file: str = parameter("map.yaml", "Where ~/save writes, unless told.", live=True)
    map_name: str = parameter("map", "The topic of the map.")
    map_update_interval: float = parameter(5.0, "Seconds between two maps on it.", (0.1, 1e5))
    transform_publish_period: float = parameter(
        0.02, "Seconds between two corrections map -> odom. 0: none.", (0.0, 100.0)
    )
    transform_timeout: float = parameter(
        0.2, "Seconds by which the correction is dated after the latest scan.", (0.0, 100.0)
    )
    use_lifecycle_manager: bool = parameter(False, "As autostart_node, but the other way round.")
