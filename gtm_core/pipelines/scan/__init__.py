"""Odometry and registration from scans. grid/ is for 2-D lasers, and cloud/ for 3-D LiDARs."""
