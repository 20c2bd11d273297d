# The EKF owns odom -> base_link, and fuses our twist with the wheels'. Give this file to both:
#   ros2 launch gtm_ros planar_odom.launch.py params_file:=<this file> odom:=gtm/odom
#   ros2 run robot_localization ekf_node --ros-args -r __node:=ekf_filter_node --params-file <this file>
# Turn off the wheels' own transform, as with enable_odom_tf: false for diff_drive_controller.
/**/planar_odom:
  ros__parameters:
    publish_tf: false
/**/scan_registration:
  ros__parameters:
    publish_tf: false
/**/ekf_filter_node:
  ros__parameters:
    frequency: 30.0
    sensor_timeout: 0.3
    two_d_mode: true
    publish_tf: true
    odom_frame: odom
    # The root of your URDF: base_footprint, if that is the parent of base_link.
    base_link_frame: base_link
    world_frame: odom
    odom0: gtm/odom
    odom0_queue_size: 10
    # Position, orientation, velocity, angular velocity, acceleration.
    odom0_config: [false, false, false,
                   false, false, false,
                   true,  true,  false,
                   false, false, true,
                   false, false, false]
    # The wheels. Without a second input, the EKF drives on at its last speed while we are LOST.
    odom1: odom
    odom1_queue_size: 10
    odom1_config: [false, false, false,
                   false, false, false,
                   true,  true,  false,
                   false, false, true,
                   false, false, false]
