# A preset for a small robot on a flat floor: params_file:=indoor.
# The camera's height comes from its mount, so base_link or base_footprint must lie on the floor.
/**/planar_odom:
  ros__parameters:
    planar: true
    max_features: 600
    max_width: 848
/**/scan_registration:
  ros__parameters:
    planar: true
    search: on_demand
    max_range: 30.0
