"""The motion model that cameras and scanners share: wheels, gyro and constant velocity."""
