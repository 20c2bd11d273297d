# We are RTAB-Map's odometry: it reads our odom topic, and owns map -> odom.
#   ros2 launch gtm_ros scan_registration.launch.py params_file:=<this file>
#   ros2 run rtabmap_slam rtabmap --ros-args --params-file <this file> -r scan_cloud:=points
# For a 2-D laser, set subscribe_scan in place of subscribe_scan_cloud; it then reads the topic scan.
# For a stereo camera, set subscribe_stereo in place of subscribe_scan_cloud, and Reg/Strategy to "0".
# RTAB-Map takes the largest twist covariance between two of its nodes for that of the link between
# them. So twist_covariance_seconds must be their spacing: one over Rtabmap/DetectionRate.
/**/planar_odom:
  ros__parameters:
    publish_tf: true
    twist_covariance_seconds: 1.0
/**/scan_registration:
  ros__parameters:
    publish_tf: true
    twist_covariance_seconds: 1.0
/**/rtabmap:
  ros__parameters:
    frame_id: base_link
    map_frame_id: map
    odom_frame_id: ""  # empty: take the topic, which has our covariance
    subscribe_depth: false
    subscribe_rgb: false
    subscribe_stereo: false
    subscribe_scan: false
    subscribe_scan_cloud: true
    subscribe_odom_info: false
    approx_sync: false  # our stamps are the sensor's
    Reg/Strategy: "1"
    Rtabmap/DetectionRate: "1"
