"""Scan registration and scan odometry."""
