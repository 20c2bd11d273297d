"""Asks a running scan_registration node for a loop closure between two cloud files.

ros2 launch gtm_ros scan_registration.launch.py
python3 examples/loop_closure.py current.bin earlier.bin
"""

import sys

import numpy as np
import rclpy
from gtm_ros.srv import Register
from rclpy.node import Node
from sensor_msgs.msg import PointCloud2, PointField


def kitti_cloud(path: str) -> PointCloud2:
    """A back end would pass its keyframes' messages instead."""
    points = np.fromfile(path, np.float32).reshape(-1, 4)
    fields = [
        PointField(name=name, offset=4 * i, datatype=PointField.FLOAT32, count=1)
        for i, name in enumerate("xyz")
    ]
    return PointCloud2(
        height=1,
        width=len(points),
        fields=fields,
        point_step=16,
        row_step=points.nbytes,
        data=points.tobytes(),
    )


rclpy.init()
node = Node("loop_closure")
client = node.create_client(Register, "scan_registration/register")
if not client.wait_for_service(timeout_sec=60):
    sys.exit("scan_registration is not running")
future = client.call_async(
    Register.Request(source=kitti_cloud(sys.argv[1]), target=kitti_cloud(sys.argv[2]))
)
rclpy.spin_until_future_complete(node, future)
response = future.result()
if not response.reliable:
    sys.exit(f"no loop closure: {response.message}")

# A pose graph's edge: the current scan's pose in the earlier one's frame, and its information.
t = response.pose.pose.position
information = np.linalg.inv(response.pose.covariance.reshape(6, 6))
print(f"loop closure at x={t.x:.2f} y={t.y:.2f} z={t.z:.2f}, overlap {response.overlap:.0%}")
print("information:", information.diagonal().round())
