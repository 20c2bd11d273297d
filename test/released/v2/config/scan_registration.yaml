# The parameters of scan_registration, at their defaults.
/**/scan_registration:
  ros__parameters:
    # The search; direct is the paper's. (one of certified, direct)
    method: "certified"
    # Metres between the points that are described. 0: from the data. (from 0 to 1000)
    voxel: 0.0
    # Metres at which a match's error is truncated. 0: from the voxel. (from 0 to 1000)
    threshold: 0.0
    # Keypoints and descriptors; fpfh is the paper's, and needs Open3D. (one of histograms, fpfh)
    front_end: "histograms"
    # The clouds have z up, to within a degree or two.
    level: false
    # Hold poses in the plane: no height, pitch or roll.
    planar: false
    # always: GTM on every scan. on_demand: only at the start, after a gap, or in doubt. (one of
    # always, on_demand)
    search: "always"
    # Nearer points are dropped, in metres. (from 0 to 1000)
    min_range: 0.3
    # Farther points are dropped, in metres. (from 0.1 to 100000)
    max_range: 120.0
    # Undo the motion during a sweep, if its points have times.
    deskew: true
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
