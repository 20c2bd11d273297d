"""Every parameter of the nodes and the command. Launch files import this, so it stays light."""

from dataclasses import dataclass

from gtm_core.errors import InputError
from gtm_core.estimators.defaults import PLANAR_THRESHOLD
from gtm_core.search.methods import METHODS
from gtm_core.settings.definition import Parameters, parameter

MODES = ("auto", "mono", "stereo", "depth")


@dataclass(frozen=True)
class MountParameters(Parameters):
    base_frame: str = parameter("base_link", "The robot's frame: x forward, z up.")
    odom_frame: str = parameter("odom", "The fixed frame of the published poses.")
    wheel_frame: str = parameter(
        "",
        "The fixed frame of the wheel odometry. If set, tf gets the correction odom_frame -> "
        "wheel_frame, and the wheels keep their own link, which is also read as their input.",
    )
    mount: str = parameter(
        "",
        "The sensor's pose in the base frame, as 'x y z roll pitch yaw' or 'x y z qx qy qz qw'; "
        "for a camera, that of its optical frame. Empty: from /tf_static or /tf.",
    )
    imu_mount: str = parameter("", "The IMU's pose in the base frame, likewise. Empty: from tf.")

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in "base_frame", "odom_frame", "wheel_frame":
            object.__setattr__(self, name, getattr(self, name).lstrip("/"))
        if self.wheel_frame and self.wheel_frame in (self.odom_frame, self.base_frame):
            raise InputError(
                f"wheel_frame {self.wheel_frame} must differ from odom_frame and base_frame; "
                "give odom_frame another name, such as gtm_odom"
            )


@dataclass(frozen=True)
class LensParameters(Parameters):
    calibration_file: str = parameter(
        "", "A calibration of one camera or a stereo pair, to use in place of camera_info."
    )
    image_geometry: str = parameter(
        "auto",
        "Whether images are raw (K and D apply) or rectified (P applies). "
        "auto: rectified if the topic's name says so, or if K is for a larger image.",
        choices=("auto", "raw", "rectified"),
    )


@dataclass(frozen=True)
class CameraParameters(LensParameters, MountParameters):
    mode: str = parameter(
        "auto",
        "auto is depth if a depth topic is named, else stereo if there is a right camera.",
        choices=MODES,
    )
    camera_mount: str = parameter(
        "",
        "In place of mount: the camera's pose as 'x y z roll pitch yaw', with all angles zero for "
        "one that looks straight ahead. '0.1 0 0.3 0 20deg 0' looks 20 degrees down.",
    )
    right_calibration_file: str = parameter(
        "", "A calibration to use in place of right/camera_info."
    )
    stereo_slop: float = parameter(
        0.015, "Seconds by which the stamp of a right or depth image may differ.", (0.0, 1.0)
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.mount and self.camera_mount:
            raise InputError("mount and camera_mount both place the camera; set only one")


@dataclass(frozen=True)
class SearchParameters(Parameters):
    method: str = parameter("certified", "The search; direct is the paper's.", choices=METHODS)


@dataclass(frozen=True)
class OdometryParameters(Parameters):
    planar: bool = parameter(False, "Hold poses in the plane: no height, pitch or roll.")


@dataclass(frozen=True)
class VisualParameters(OdometryParameters, SearchParameters):
    camera_height: float = parameter(
        0.0, "Metres above the ground, for the monocular scale. 0: from the mount.", (0.0, 100.0)
    )
    features: str = parameter("klt", "How features are followed.", choices=("klt", "sift", "orb"))
    max_features: int = parameter(1000, "About how many features an image gets.", (100, 20_000))
    max_width: int = parameter(1400, "Wider images are scaled down to this.", (160, 16_384))
    threshold: float = parameter(PLANAR_THRESHOLD, "Truncates the epipolar residual.", (1e-5, 1.0))
    keyframe_parallax: float = parameter(
        8.0, "Pixels of parallax after which the keyframe is replaced.", (1.0, 100.0)
    )


@dataclass(frozen=True)
class RegistrationParameters(SearchParameters):
    voxel: float = parameter(
        0.0, "Metres between the points that are described. 0: from the data.", (0.0, 1000.0)
    )
    threshold: float = parameter(
        0.0, "Metres at which a match's error is truncated. 0: from the voxel.", (0.0, 1000.0)
    )
    front_end: str = parameter(
        "histograms",
        "Keypoints and descriptors; fpfh is the paper's, and needs Open3D.",
        choices=("histograms", "fpfh"),
    )
    level: bool = parameter(False, "The clouds have z up, to within a degree or two.")

    def __post_init__(self) -> None:
        super().__post_init__()
        if 0 < self.voxel < 1e-5:
            raise InputError(f"parameter voxel must be 0 or at least 1e-05, not {self.voxel}")


@dataclass(frozen=True)
class LidarParameters(OdometryParameters, RegistrationParameters):
    search: str = parameter(
        "always",
        "always: GTM on every scan. on_demand: only at the start, after a gap, or in doubt.",
        choices=("always", "on_demand"),
    )
    min_range: float = parameter(0.3, "Nearer points are dropped, in metres.", (0.0, 1000.0))
    max_range: float = parameter(120.0, "Farther points are dropped, in metres.", (0.1, 1e5))
    deskew: bool = parameter(True, "Undo the motion during a sweep, if its points have times.")


@dataclass(frozen=True)
class StitchParameters(SearchParameters):
    projection: str = parameter(
        "spherical", "Of the panorama.", choices=("spherical", "cylindrical", "planar")
    )
    threshold: float = parameter(
        2.0, "Truncates a match's error, in pixels of the reduced images.", (0.1, 100.0)
    )
    max_megapixels: float = parameter(30.0, "A larger panorama is scaled down.", (0.01, 500.0))
    max_keyframes: int = parameter(100, "The most views kept from a stream.", (2, 500))


@dataclass(frozen=True)
class InputParameters(Parameters):
    qos: str = parameter(
        "auto",
        "Reliability of the inputs. auto: that of the publishers.",
        choices=("auto", "reliable", "best_effort"),
    )
    qos_depth: int = parameter(5, "Length of the input queues.", (1, 1000))


@dataclass(frozen=True)
class LocateNodeParameters(InputParameters):
    map_file: str = parameter("", "A Nav2 map.yaml, or a cloud. Empty: the map topic.")
    map_frame: str = parameter("map", "The frame of map_file.")


@dataclass(frozen=True)
class NodeParameters(InputParameters):
    publish_tf: bool = parameter(True, "Publish the pose on /tf.", live=True)
    invert_tf: bool = parameter(False, "On /tf, make the fixed frame a child of the moving one.")


@dataclass(frozen=True)
class PanoramaNodeParameters(NodeParameters):
    panorama_frame: str = parameter(
        "panorama", "The level, fixed frame of the camera's orientation."
    )
    preview_megapixels: float = parameter(
        1.0, "The size of ~/panorama, at most.", (0.01, 50.0), live=True
    )


@dataclass(frozen=True)
class OdometryNodeParameters(NodeParameters):
    covariance_scale: float = parameter(
        1.0, "Multiplies the published covariances.", (1e-3, 1e6), live=True
    )
    twist_covariance_seconds: float = parameter(
        0.0,
        "Above 0, the twist's covariance is that of the motion over so many seconds, as RTAB-Map "
        "reads it. 0: that of the velocity.",
        (0.0, 100.0),
        live=True,
    )
    path_length: int = parameter(1000, "Poses that ~/path keeps.", (1, 100_000), live=True)
