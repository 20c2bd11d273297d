# A preset for KITTI and other cars: params_file:=kitti. Only what differs from the defaults.
/**/planar_odom:
  ros__parameters:
    camera_height: 1.65
/**/scan_registration:
  ros__parameters:
    min_range: 3.0  # the car itself
    deskew: false  # KITTI's scans already are
