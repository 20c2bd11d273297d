# map -> gtm_odom -> odom -> base_link: slam_toolbox or AMCL, then our correction, then the wheels.
#   ros2 launch gtm_ros scan_registration.launch.py params_file:=<this file> odom:=gtm/odom
# The wheels keep their link and their topic, and carry us while the sensor is blind.
# With no wheel odometry, delete the wheel_frame lines: we then publish gtm_odom -> base_link.
# The other sections are the values to put into your slam_toolbox and Nav2 files.
/**/planar_odom:
  ros__parameters:
    odom_frame: gtm_odom
    wheel_frame: odom
    planar: true
/**/scan_registration:
  ros__parameters:
    odom_frame: gtm_odom
    wheel_frame: odom
    planar: true
slam_toolbox:
  ros__parameters:
    odom_frame: gtm_odom
    map_frame: map
    base_frame: base_link
    transform_timeout: 0.3  # our tf carries the sensor's stamp, so it comes one frame's work late
amcl:
  ros__parameters:
    odom_frame_id: gtm_odom
    base_frame_id: base_link
bt_navigator:
  ros__parameters:
    odom_topic: gtm/odom
    robot_base_frame: base_link
controller_server:
  ros__parameters:
    odom_topic: gtm/odom
velocity_smoother:
  ros__parameters:
    odom_topic: gtm/odom
local_costmap:
  local_costmap:
    ros__parameters:
      global_frame: gtm_odom
      robot_base_frame: base_link
