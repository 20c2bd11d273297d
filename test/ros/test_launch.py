"""The launch files under the real `ros2 launch`, wherever that is installed."""

import shutil

import pytest
from ros_harness import pose_of

pytest.importorskip("launch_ros")
pytestmark = pytest.mark.skipif(not shutil.which("ros2"), reason="no ros2 command")


def launch(ros, node, *arguments):
    return ros.run(["ros2", "launch", "gtm_ros", f"{node}.launch.py", *arguments])


@pytest.mark.parametrize("node", ["planar_odom", "scan_registration"])
def test_a_source_plays_through_a_namespaced_node(ros, drive, node):
    launch(
        ros,
        node,
        f"source:={drive}",
        "namespace:=car",
        "odom:=ego",
        "params_file:=kitti",
        "odom_frame:=start",
    )
    ros.wait(lambda: ros.count_publishers("/car/ego"), 120)
    odom = ros.listen("/car/ego", "nav_msgs/msg/Odometry")
    ros.wait(
        lambda: (
            odom and odom[-1].header.stamp.nanosec == 3 * 10**8 and odom[-1].header.stamp.sec == 2
        )
    )
    assert odom[-1].header.frame_id == "start"
    assert pose_of(odom[-1])[0, 3] == pytest.approx(20.7, abs=0.3)


@pytest.mark.parametrize(
    ("argument", "cause"),
    [("threshold:=much", "must be a number"), ("source:=/nowhere", "/nowhere")],
)
def test_a_bad_argument_ends_the_launch(ros, argument, cause):
    process = launch(ros, "planar_odom", argument)
    process.wait(90)
    assert cause in process.output


def test_the_panorama(ros, turn):
    launch(ros, "panorama", f"source:={turn}", "rate:=5")
    ros.wait(lambda: ros.count_publishers("/panorama/panorama"), 120)
    ros.wait(ros.listen("/panorama/panorama", "sensor_msgs/msg/Image").__len__)
