# The parameters of localization, at their defaults.
/**/amcl:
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
    # For the scan odometry. always: GTM on every scan. on_demand: after a gap, or in doubt. (one of
    # always, on_demand)
    search: "on_demand"
    # Nearer points are dropped, in metres. (from 0 to 1000)
    min_range: 0.3
    # Farther points are dropped, in metres. (from 0.1 to 100000)
    max_range: 120.0
    # Undo the motion during a sweep, if its points have times.
    deskew: true
    # The sensor's pose in the base frame, as 'x y z roll pitch yaw' or 'x y z qx qy qz qw'; for a
    # camera, that of its optical frame. Empty: from /tf_static or /tf.
    mount: ""
    # The IMU's pose in the base frame, likewise. Empty: from tf.
    imu_mount: ""
    # The map's frame.
    global_frame_id: "map"
    # The fixed frame of the wheel odometry on tf.
    odom_frame_id: "odom"
    # The robot's frame. If tf lacks it, the child of the odometry's frame is taken.
    base_frame_id: "base_footprint"
    # Reliability of the inputs. auto: that of the publishers. (one of auto, reliable, best_effort)
    qos: "auto"
    # Length of the input queues. (from 1 to 1000)
    qos_depth: 5
    # The topic of the laser.
    scan_topic: "scan"
    # Activate at once. Set false for a lifecycle manager.
    autostart_node: true
    # Seconds between the heartbeats to a lifecycle manager. 0: none. (from 0 to 100)
    bond_heartbeat_period: 0.1
    # A Nav2 map.yaml to serve, or a cloud. Empty: the map topic.
    map_file: ""
    # The topic of the map.
    map_topic: "map"
    # Ignore later maps on that topic.
    first_map_only: false
    # Publish the correction map -> odom.
    tf_broadcast: true
    # Seconds by which the correction is dated ahead. (from 0 to 100)
    transform_tolerance: 1.0
    # Metres of motion after which amcl_pose is published. (from 0 to 1000)
    update_min_d: 0.25
    # The same, in radians. (from 0 to 100)
    update_min_a: 0.2
    # Above 0, it replaces min_range. (from -100000 to 1000)
    laser_min_range: -1.0
    # Above 0, it replaces max_range. (from -100000 to 100000)
    laser_max_range: -1.0
    # Start with initial_pose as a hint.
    set_initial_pose: false
    # In metres. (from -1e+07 to 1e+07)
    initial_pose.x: 0.0
    # In metres. (from -1e+07 to 1e+07)
    initial_pose.y: 0.0
    # In metres; only for a cloud. (from -1e+07 to 1e+07)
    initial_pose.z: 0.0
    # In radians. (from -100 to 100)
    initial_pose.yaw: 0.0
    # Forget the pose on a new map, and on a lifecycle manager's reset.
    always_reset_initial_pose: false
    # Start with the saved pose as a hint.
    initialize_at_saved_pose: false
    # The file of that pose.
    saved_pose_filepath: "/tmp/amcl_saved_pose"
    # How often it is saved, in Hz, if initialize_at_saved_pose is set. (from -1000 to 1000)
    save_pose_rate: 0.5
