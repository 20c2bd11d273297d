# A preset for KITTI and other cars: params_file:=kitti.
/**/planar_odom:
  ros__parameters:
    camera_height: 1.65
