# The parameters of panorama, at their defaults.
/**/panorama:
  ros__parameters:
    # The search; direct is the paper's. (one of certified, direct)
    method: "certified"
    # Of the panorama. (one of spherical, cylindrical, planar)
    projection: "spherical"
    # Truncates a match's error, in pixels of the reduced images. (from 0.1 to 100)
    threshold: 2.0
    # A larger panorama is scaled down. (from 0.01 to 500)
    max_megapixels: 30.0
    # The most views kept from a stream. (from 2 to 500)
    max_keyframes: 100
    # A calibration of one camera or a stereo pair, to use in place of camera_info.
    calibration_file: ""
    # Whether images are raw (K and D apply) or rectified (P applies). auto: rectified if the
    # topic's name says so, or if K is for a larger image. (one of auto, raw, rectified)
    image_geometry: "auto"
    # Reliability of the inputs. auto: that of the publishers. (one of auto, reliable, best_effort)
    qos: "auto"
    # Length of the input queues. (from 1 to 1000)
    qos_depth: 5
    # Publish the pose on /tf.
    publish_tf: true
    # On /tf, make the fixed frame a child of the moving one.
    invert_tf: false
    # The level, fixed frame of the camera's orientation.
    panorama_frame: "panorama"
    # The size of ~/panorama, at most. (from 0.01 to 50)
    preview_megapixels: 1.0
