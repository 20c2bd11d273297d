# Finds the robot at start-up, so that nobody has to click its pose in RViz.
#   ros2 launch gtm_ros locate.launch.py params_file:=<this file> wheel_odom:=odom
#   ros2 service call /locate/locate std_srvs/srv/Trigger    # after the robot was carried
# The map comes from Nav2's map_server. The other section is for your Nav2 file.
# Of slam_toolbox, only the localization nodes take an initialpose; the mapping nodes ignore it.
/**/locate:
  ros__parameters:
    min_range: 0.2  # the robot's own parts
amcl:
  ros__parameters:
    set_initial_pose: false  # it waits for our initialpose
