# The parameters of planar_odom, at their defaults.
/**/planar_odom:
  ros__parameters:
    # The search; direct is the paper's. (one of certified, direct)
    method: "certified"
    # Hold poses in the plane: no height, pitch or roll.
    planar: false
    # Metres above the ground, for the monocular scale. 0: from the mount. (from 0 to 100)
    camera_height: 0.0
    # How features are followed. (one of klt, sift, orb)
    features: "klt"
    # About how many features an image gets. (from 100 to 20000)
    max_features: 1000
    # Wider images are scaled down to this. (from 160 to 16384)
    max_width: 1400
    # Truncates the epipolar residual. (from 1e-05 to 1)
    threshold: 0.005
    # Pixels of parallax after which the keyframe is replaced. (from 1 to 100)
    keyframe_parallax: 8.0
    # The robot's frame: x forward, z up.
    base_frame: "base_link"
    # The fixed frame of the published poses.
    odom_frame: "odom"
    # The fixed frame of the wheel odometry. If set, tf gets the correction odom_frame ->
    # wheel_frame, and the wheels keep their own link, which is also read as their input.
    wheel_frame: ""
    # The sensor's pose in the base frame, as 'x y z roll pitch yaw' or 'x y z qx qy qz qw'; for a
    # camera, that of its optical frame. Empty: from /tf_static or /tf.
    mount: ""
    # The IMU's pose in the base frame, likewise. Empty: from tf.
    imu_mount: ""
    # A calibration of one camera or a stereo pair, to use in place of camera_info.
    calibration_file: ""
    # Whether images are raw (K and D apply) or rectified (P applies). auto: rectified if the
    # topic's name says so, or if K is for a larger image. (one of auto, raw, rectified)
    image_geometry: "auto"
    # auto is depth if a depth topic is named, else stereo if there is a right camera. (one of auto,
    # mono, stereo, depth)
    mode: "auto"
    # In place of mount: the camera's pose as 'x y z roll pitch yaw', with all angles zero for one
    # that looks straight ahead. '0.1 0 0.3 0 20deg 0' looks 20 degrees down.
    camera_mount: ""
    # A calibration to use in place of right/camera_info.
    right_calibration_file: ""
    # Seconds by which the stamp of a right or depth image may differ. (from 0 to 1)
    stereo_slop: 0.015
    # Reliability of the inputs. auto: that of the publishers. (one of auto, reliable, best_effort)
    qos: "auto"
    # Length of the input queues. (from 1 to 1000)
    qos_depth: 5
    # Publish the pose on /tf.
    publish_tf: true
    # On /tf, make the fixed frame a child of the moving one.
    invert_tf: false
    # Multiplies the published covariances. (from 0.001 to 1e+06)
    covariance_scale: 1.0
    # Above 0, the twist's covariance is that of the motion over so many seconds, as RTAB-Map reads
    # it. 0: that of the velocity. (from 0 to 100)
    twist_covariance_seconds: 0.0
    # Poses that ~/path keeps. (from 1 to 100000)
    path_length: 1000
