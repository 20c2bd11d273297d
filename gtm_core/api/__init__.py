"""The pipelines for programs that have arrays, and neither ROS nor files."""
