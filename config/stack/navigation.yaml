# We own odom -> base_link, and slam_toolbox or AMCL owns map -> odom.
#   ros2 launch gtm_ros scan_registration.launch.py params_file:=<this file>
# The other sections are the values to put into your slam_toolbox and Nav2 files.
/**/planar_odom:
  ros__parameters:
    publish_tf: true
    planar: true
/**/scan_registration:
  ros__parameters:
    publish_tf: true
    planar: true
slam_toolbox:
  ros__parameters:
    odom_frame: odom
    map_frame: map
    base_frame: base_link
    transform_timeout: 0.3  # our tf carries the sensor's stamp, so it comes one frame's work late
amcl:
  ros__parameters:
    odom_frame_id: odom
    base_frame_id: base_link
bt_navigator:
  ros__parameters:
    odom_topic: odom
    robot_base_frame: base_link
controller_server:
  ros__parameters:
    odom_topic: odom
velocity_smoother:
  ros__parameters:
    odom_topic: odom
local_costmap:
  local_costmap:
    ros__parameters:
      global_frame: odom
      robot_base_frame: base_link
