# The parameters of mapping, at their defaults.
/**/slam_toolbox:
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
    # Metres per cell of the map. (from 0.005 to 1)
    resolution: 0.05
    # Farther returns draw no wall, in metres. (from 0.5 to 1000)
    max_laser_range: 20.0
    # Metres between keyframes. (from 0 to 100)
    minimum_travel_distance: 0.5
    # Radians between keyframes. (from 0 to 100)
    minimum_travel_heading: 0.5
    # Look for loop closures.
    do_loop_closing: true
    # Above 0, it replaces min_range. (from 0 to 1000)
    min_laser_range: 0.0
    # The sensor's pose in the base frame, as 'x y z roll pitch yaw' or 'x y z qx qy qz qw'; for a
    # camera, that of its optical frame. Empty: from /tf_static or /tf.
    mount: ""
    # The IMU's pose in the base frame, likewise. Empty: from tf.
    imu_mount: ""
    # The map's frame.
    map_frame: "map"
    # The fixed frame of the wheel odometry on tf.
    odom_frame: "odom"
    # The robot's frame. If tf lacks it, the child of the odometry's frame is taken.
    base_frame: "base_footprint"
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
    # To localize in a map, use localization.launch.py. (one of mapping)
    mode: "mapping"
    # Where ~/save writes, unless told.
    map_file: "map.yaml"
    # The topic of the map.
    map_name: "map"
    # Seconds between two maps on it. (from 0.1 to 100000)
    map_update_interval: 5.0
    # Seconds between two corrections map -> odom. 0: none. (from 0 to 100)
    transform_publish_period: 0.02
    # Seconds by which the correction is dated after the latest scan. (from 0 to 100)
    transform_timeout: 0.2
    # As autostart_node, but the other way round.
    use_lifecycle_manager: false
