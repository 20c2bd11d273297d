# map -> gtm_odom -> odom -> base_link: slam_toolbox or AMCL, then our correction, then the wheels.
#   ros2 launch gtm_ros scan_registration.launch.py params_file:=<this file> odom:=gtm/odom
# The wheels keep their link and their topic, and carry us while the sensor is blind.
# If you can rename the wheels' frame, Nav2 needs none of these changes; see docs/stack.md.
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

# The rest goes into your slam_toolbox and Nav2 files, for the servers that you run.
# Change all the frames together: recoveries and docking look their poses up in the local costmap
# without transforming them. The topics are optional, since Nav2 reads only the twist from them.
slam_toolbox:
  ros__parameters:
    odom_frame: gtm_odom
amcl:
  ros__parameters:
    odom_frame_id: gtm_odom
local_costmap:
  local_costmap:
    ros__parameters:
      global_frame: gtm_odom
behavior_server:
  ros__parameters:
    local_frame: gtm_odom  # Humble calls it global_frame. From Jazzy on, that one stays map
collision_monitor:
  ros__parameters:
    odom_frame_id: gtm_odom
collision_detector:
  ros__parameters:
    odom_frame_id: gtm_odom
docking_server:
  ros__parameters:
    fixed_frame: gtm_odom
    odom_topic: gtm/odom  # from Kilted on
following_server:
  ros__parameters:
    fixed_frame: gtm_odom
    odom_topic: gtm/odom
bt_navigator:
  ros__parameters:
    odom_topic: gtm/odom
controller_server:
  ros__parameters:
    odom_topic: gtm/odom
velocity_smoother:
  ros__parameters:
    odom_topic: gtm/odom
