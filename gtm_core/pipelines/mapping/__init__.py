"""Makes a 2-D map: keyframes, submaps, loop closures, a pose graph and an occupancy grid."""
