"""What a robot and Nav2's lifecycle manager do to a node."""

from ros_harness import LATCHED, ros_type, to_rclpy

from gtm_core.io import messages

CONFIGURE, ACTIVATE, DEACTIVATE = 1, 3, 4


class Robot:
    """Sends a recording's scans one by one, each after its wheels."""

    def __init__(self, ros, entries, node="amcl", scan_topic="scan"):
        self.ros, self.scan_topic, self.sent = ros, scan_topic, 0
        self.entries = iter([each for each in entries if each[0] != "/odom"])
        self.statuses = ros.listen(f"{node}/status", "gtm_ros/msg/Status")

    def drive(self, scans):
        end = self.sent + scans
        while self.sent < end:
            topic, _, message = next(self.entries)
            if topic == "/scan":
                expected, self.sent = len(self.statuses) + 1, self.sent + 1
                self.ros.send(self.scan_topic, to_rclpy(message))
                self.ros.wait(lambda expected=expected: len(self.statuses) >= expected)
            elif topic == "/tf":
                self.ros.connect(topic, to_rclpy(message), 100)
                self.ros.send(topic, to_rclpy(message))
            else:
                self.ros.send(topic, to_rclpy(message), LATCHED)
        self.ros.idle(0.3)


def corrections(received):
    return [each for m in received for each in m.transforms if each.child_frame_id == "odom"]


def matrix(stamped):
    return messages.to_transform(stamped.transform.translation, stamped.transform.rotation)


def transition(ros, number, node="amcl"):
    wanted = ros_type("lifecycle_msgs/msg/Transition")(id=number)
    changed = ros.call(f"{node}/change_state", "lifecycle_msgs/srv/ChangeState", transition=wanted)
    state = ros.call(f"{node}/get_state", "lifecycle_msgs/srv/GetState").current_state
    return changed.success, state.label
