"""Presents bags, videos and data set folders as ROS topics."""
