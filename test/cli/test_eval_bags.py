"""`gtm eval` on bags and on relations. The robot drives a circle of 5 m radius at 1 m/s."""

import json

import numpy as np
import pytest
from recordings import write_ros1, write_ros2

from gtm_core.geometry import inverse, planar_pose, planar_transform, transform
from gtm_core.io import messages
from gtm_core.io.formats.trajectories import tum_row
from gtm_core.pipelines.frames import SECOND

START = 1_700_000_000 * SECOND
STAMPS = [START + index * SECOND // 10 for index in range(121)]
OFFSET = transform(None, (0.12, -0.16, 0))  # 0.2 m, in the map
T_MAP_ODOM = planar_transform(3, -2, 1)
T_FOOTPRINT_BASE = transform(None, (0.1, 0, 0.05))
TYPES = "Odometry", "PoseStamped", "PoseWithCovarianceStamped", "TransformStamped"


def true_pose(stamp):
    angle = 0.2 * (stamp - START) / SECOND
    return planar_transform(7 + 5 * np.sin(angle), -5 * np.cos(angle), angle)


def pose_message(kind, stamp, pose, frame="map"):
    odometry = messages.odometry_message(messages.header(stamp, frame), "base_link", pose)
    if kind == "TransformStamped":
        return messages.tf_message(stamp, {(frame, "base_link"): pose}).transforms[0]
    if kind == "Odometry":
        return odometry
    field = odometry.pose.pose if kind == "PoseStamped" else odometry.pose
    return messages.make(f"geometry_msgs/msg/{kind}", header=odometry.header, pose=field)


def topic(name, kind="PoseStamped", offset=OFFSET, stamps=STAMPS, frame="map"):
    return [(name, s, pose_message(kind, s, offset @ true_pose(s), frame)) for s in stamps]


def path_entry(entries):
    poses, header = [message for *_, message in entries], messages.header(STAMPS[-1], "map")
    return "/path", entries[-1][1], messages.make("nav_msgs/msg/Path", header=header, poses=poses)


def tf_entries():
    """As Nav2 has them. The correction is slow, dated ahead, and drifts by 1 cm/s."""

    def correction(stamp):
        return transform(None, (0.01 * (stamp - START) / SECOND, 0, 0)) @ T_MAP_ODOM

    mount = messages.tf_message(0, {("base_footprint", "base_link"): T_FOOTPRINT_BASE})
    entries = [("/tf_static", START, mount)]
    for stamp in STAMPS:
        wheels = inverse(correction(stamp)) @ OFFSET @ true_pose(stamp) @ inverse(T_FOOTPRINT_BASE)
        links = {("odom", "base_footprint"): wheels}
        entries.append(("/tf", stamp, messages.tf_message(stamp, links)))
    for stamp in STAMPS[::10]:
        links = {("map", "odom"): correction(stamp + SECOND)}
        entries.append(("/tf", stamp, messages.tf_message(stamp + SECOND, links)))
    return entries


TRUTH = topic("/truth", "Odometry", np.eye(4))


def write_tum(path, pose_at=true_pose):
    path.parent.mkdir(exist_ok=True)
    path.write_text("".join(f"{tum_row(stamp, pose_at(stamp))}\n" for stamp in STAMPS))
    return path


@pytest.fixture
def score(gtm, monkeypatch):
    for name in "plot_trajectories", "plot_relation_errors":  # they are slow
        monkeypatch.setattr(f"gtm_core.cli.evaluate.{name}", lambda *_: None)

    def run(*words):
        status, output, run.errors = gtm("eval", *words, "--json")
        assert status == 0, run.errors
        return json.loads(output)

    return run


def assert_offset(result, poses):
    errors = result["unaligned"]
    assert [errors[f"{name}_m"] for name in ("mean", "median", "rmse", "max")] == pytest.approx(
        [0.2] * 4, abs=1e-5
    )
    assert errors["max_degrees"] < 1e-3
    assert errors["poses"] == poses


@pytest.mark.parametrize("kind", TYPES)
@pytest.mark.parametrize("write", [write_ros1, write_ros2])
def test_the_only_topic_is_taken(score, tmp_path, kind, write):
    bag = write(tmp_path / ("a.bag" if write is write_ros1 else "a"), topic("/pose", kind))
    result = score(bag, write_tum(tmp_path / "truth.txt"))
    assert_offset(result, 121)
    assert result["aligned_rmse_m"] < 1e-5


def test_the_last_path_counts(score, tmp_path):
    paths = [path_entry(topic("", offset=T_MAP_ODOM)[:50]), path_entry(topic(""))]
    assert_offset(score(write_ros2(tmp_path / "a", paths), write_tum(tmp_path / "t.txt")), 121)


def test_a_chain_on_tf(score, tmp_path):
    bag = write_ros2(tmp_path / "a", tf_entries() + TRUTH)
    assert_offset(score(bag, bag, "--estimate-topic", "/tf:map.base_link"), 111)
    inverted = write_tum(tmp_path / "t.txt", lambda stamp: inverse(OFFSET @ true_pose(stamp)))
    result = score(bag, inverted, "--estimate-topic", "/tf:base_link.map")
    assert result["unaligned"]["max_m"] < 1e-5


@pytest.mark.parametrize("sides", [("/amcl_pose", "/truth"), ("/truth", "/amcl_pose")])
def test_a_sparse_side_is_not_interpolated(score, tmp_path, sides):
    stamps = [STAMPS[index] + SECOND // 30 for index in (0, 3, 9, 14, 60, 66, 70, 79, 110)]
    sparse = topic("/amcl_pose", "PoseWithCovarianceStamped", stamps=stamps)
    bag = write_ros2(tmp_path / "a", sparse + TRUTH)
    assert_offset(score(bag, bag, "--estimate-topic", sides[0], "--truth-topic", sides[1]), 9)


def test_frames_decide_whether_there_is_an_unaligned_error(score, tmp_path):
    entries = TRUTH + topic("/world", frame="world") + topic("/lost", offset=T_MAP_ODOM)
    bag = write_ros2(tmp_path / "a", entries)
    both = bag, bag, "--truth-topic", "truth", "--estimate-topic"
    assert score(*both, "world")["unaligned"] is None
    assert_offset(score(*both, "world", "--same-frame"), 121)
    assert score(*both, "lost")["unaligned"]["mean_degrees"] == pytest.approx(np.degrees(1))
    truth = write_tum(tmp_path / "t.txt")
    assert score(bag, truth, "--estimate-topic", "lost")["unaligned"] is None
    odometry = write_tum(tmp_path / "o.txt", lambda s: inverse(true_pose(START)) @ true_pose(s))
    assert score(odometry, odometry)["unaligned"] is None


def test_a_run_with_only_stamped_poses(gtm, tmp_path):
    write_tum(tmp_path / "run/poses_tum.txt", lambda stamp: OFFSET @ true_pose(stamp))
    _, output, _ = gtm("eval", tmp_path / "run", write_ros2(tmp_path / "a", TRUTH))
    assert output.splitlines()[1].startswith("without alignment: mean error 0.200 m and 0.00 deg")
    assert (tmp_path / "run/poses_tum_eval.png").exists()


def test_zero_stamps_and_invalid_poses(score, tmp_path):
    entries = [("/pose", s, pose_message("PoseStamped", 0, OFFSET @ true_pose(s))) for s in STAMPS]
    entries[5][2].pose.position.x = np.nan
    assert_offset(score(write_ros2(tmp_path / "a", entries), write_tum(tmp_path / "t.txt")), 120)
    assert "stand still" in score.errors
    assert "left out 1 poses" in score.errors


PLAN = [("", START, pose_message("PoseStamped", START, true_pose(stamp))) for stamp in STAMPS]


@pytest.mark.parametrize(
    ("entries", "name", "cause"),
    [
        (TRUTH + topic("/pose"), "", "/pose, /truth with --estimate-topic"),
        (TRUTH, "/pos", "no topic /pos; choose one of /truth"),
        (tf_entries(), "", "only on tf; choose one of /tf:PARENT.CHILD"),
        (tf_entries(), "/tf", "needs two frames"),
        (tf_entries(), "/tf:map.base", "nothing links map to base; there is only base_footprint"),
        (tf_entries(), "/tf:base_footprint.base_link", "is fixed to"),
        (tf_entries()[:5] + tf_entries()[-3:], "/tf:map.base_link", "check the clocks"),
        (tf_entries()[:1], "", "no topic of poses"),
        (TRUTH[:1], "", "fewer than two"),
        (topic("/pose")[:9] + topic("/pose", frame="odom")[9:], "", "several frames (map, odom)"),
        ([path_entry(PLAN)], "", "as in a plan"),
    ],
)
def test_refusals_of_bags(refused, tmp_path, entries, name, cause):
    bag = write_ros2(tmp_path / "a", sorted(entries, key=lambda entry: entry[0]))
    assert cause in refused("eval", bag, write_tum(tmp_path / "t.txt"), "--estimate-topic", name)


def test_refusals_of_topics(refused, tmp_path):
    bag, file = write_ros2(tmp_path / "a", TRUTH), write_tum(tmp_path / "t.txt")
    assert "both sides are /truth" in refused("eval", bag, bag)
    assert "leave out --truth-topic" in refused("eval", bag, file, "--truth-topic", "/truth")


def relation_rows():
    """Off by 0.1 m and 1 degree, and by 0.3 m and 3 degrees, in turn. Some run back in time."""
    rows = []
    for index, (first, second) in enumerate([(0, 7), (10, 115), (90, 20), (33, 34)]):
        stamps, size = (STAMPS[first], STAMPS[second] + SECOND // 25), (1, -3)[index % 2]
        error = planar_transform(0.06 * size, 0.08 * size, np.radians(size))
        x, y, yaw = planar_pose(inverse(true_pose(stamps[0])) @ true_pose(stamps[1]) @ error)
        rows.append([stamps[0] / SECOND, stamps[1] / SECOND, x, y, 0, 0, 0, yaw])
    return np.array(rows)


ROWS = relation_rows()
DEGREES = np.degrees(1)


def write_rows(path, rows, header=""):
    np.savetxt(path, rows, "%.7f", header=header, comments="")
    return path


@pytest.mark.parametrize(
    ("rows", "header"),
    [
        (ROWS, ""),
        (ROWS[:, ::-1], "yaw pitch roll z y x stamp2 stamp1"),
        (ROWS[:, [1, 0, 2, 3, 7]] * [1, 1, 1e3, 1e3, DEGREES], "to from dx_mm dy_mm dtheta_deg"),
        (ROWS * [1e9, 1e9, 1, 1, 1, 1, 1, 1], ""),
        (np.vstack([ROWS, np.full(8, np.nan)]), "# the relations of 4 pairs"),
    ],
)
def test_relations(score, tmp_path, rows, header):
    estimate = write_tum(tmp_path / "e.txt", lambda stamp: T_MAP_ODOM @ true_pose(stamp))
    result = score(estimate, write_rows(tmp_path / "r.txt", rows, header), "--relations")
    names = "translation_mean_m translation_std_m rotation_mean_degrees rotation_std_degrees"
    assert [result[name] for name in names.split()] == pytest.approx([0.2, 0.1, 2, 1], abs=1e-4)
    assert (result["relations"], result["relations_skipped"]) == (4, 0)


def test_relations_beyond_the_estimate_are_counted(gtm, tmp_path):
    bag = write_ros2(tmp_path / "a", TRUTH[:100])
    _, output, errors = gtm("eval", bag, write_rows(tmp_path / "r.txt", ROWS), "--relations")
    assert output.startswith("error 0.1667 +- 0.0943 m and 1.667 +- 0.943 deg over 3 relations")
    assert "only 3 of the 4" in errors
    assert (tmp_path / "a_eval.png").exists()


def test_refusals_of_relations(refused, tmp_path):
    poses, file = write_tum(tmp_path / "e.txt"), tmp_path / "r.txt"
    for rows, header, cause in (
        (ROWS[:, :7], "", "have 7 plain numbers"),
        (ROWS, "a b c d e f g h", "are a, b, c, d, e, f, g, h, but"),
        (ROWS + np.array([99, 99, 0, 0, 0, 0, 0, 0]), "", "check the clocks"),
    ):
        assert cause in refused("eval", poses, write_rows(file, rows, header), "--relations")
    assert "they are poses" in refused("eval", poses, poses, "--relations")
    assert "with --relations" in refused("eval", poses, write_rows(file, ROWS))
    assert "--length has no meaning" in refused("eval", poses, file, "--relations", "--length", 2)
    unstamped = write_rows(tmp_path / "k.txt", np.loadtxt(poses)[:, 1:])
    assert "with stamps" in refused("eval", unstamped, file, "--relations")
