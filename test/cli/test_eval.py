"""`gtm eval`, on a curved path of 60 m."""

import json

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from gtm_core.geometry import transform
from gtm_core.pipelines.frames import R_BASE_OPTICAL

START_S = 1.7e9
SECONDS = np.arange(121) / 10
W_FIRST_COLUMNS = [0, 1, 2, 3, 7, 4, 5, 6]


def true_path(seconds=SECONDS):
    angles = np.column_stack([0.2 * seconds, 0.05 * np.sin(seconds), 0.03 * np.cos(seconds)])
    positions = np.column_stack(
        [25 * np.sin(0.2 * seconds), -25 * np.cos(0.2 * seconds), seconds / 9]
    )
    return np.array(list(map(transform, Rotation.from_euler("ZYX", angles).as_matrix(), positions)))


def tum(poses, seconds=SECONDS):
    quaternions = Rotation.from_matrix(poses[:, :3, :3]).as_quat()
    return np.column_stack([START_S + seconds, poses[:, :3, 3], quaternions])


@pytest.fixture
def score(gtm, tmp_path, monkeypatch):
    """Evaluates a run's folder against ground truth with these rows."""
    monkeypatch.setattr("gtm_core.cli.evaluate.plot_trajectories", lambda *_: None)  # it is slow

    def run(truth, header="", estimate=None):
        estimate = true_path() if estimate is None else estimate
        np.savetxt(tmp_path / "poses_kitti.txt", estimate[:, :3].reshape(-1, 12))
        np.savetxt(tmp_path / "poses_tum.txt", tum(estimate), "%.9f")
        np.savetxt(tmp_path / "truth.csv", truth, "%.9f", ",", header=header, comments="")
        status, output, run.errors = gtm("eval", tmp_path, tmp_path / "truth.csv", "--json")
        return json.loads(output) if status == 0 else None

    return run


ROWS = tum(true_path())
DENSE_SECONDS = np.arange(0.003, 12, 0.01)
IN_NANOSECONDS = ROWS[:, W_FIRST_COLUMNS] * [1e9, 1, 1, 1, 1, 1, 1, 1]
ANGLES = Rotation.from_quat(ROWS[:, 4:]).as_euler("xyz", degrees=True)
TRUTHS = {
    "tum": (ROWS, ""),
    "faster": (tum(true_path(DENSE_SECONDS), DENSE_SECONDS), ""),
    "later": (ROWS[20:], ""),
    "shuffled": (np.random.default_rng(0).permutation(ROWS), ""),
    "holes": (np.where((np.arange(121) % 20 == 7)[:, None], np.nan, ROWS), ""),
    "w first": (ROWS[:, W_FIRST_COLUMNS], "t,x,y,z,qw,qx,qy,qz"),
    "units": (ROWS[:, W_FIRST_COLUMNS], "t,x,y,z,qw,qx,qy,qz\ns,m,m,m,-,-,-,-"),
    "indexed": (np.column_stack([np.arange(121), ROWS]), "num,t,x,y,z,qx,qy,qz,qw"),
    "tum vi": (IN_NANOSECONDS, "#timestamp [ns], p_x [m], p_y [m], p_z [m], q_w, q_x, q_y, q_z"),
    "euroc": (np.pad(IN_NANOSECONDS, ((0, 0), (0, 9))), ""),
    "millimetres": (ROWS * [1, 1e3, 1e3, 1e3, 1, 1, 1, 1], "time,x_mm,y_mm,z_mm,qx,qy,qz,qw"),
    "angles": (
        np.column_stack([ROWS[:, :4], ANGLES]),
        "time,x,y,z,roll (deg),pitch (deg),yaw (deg)",
    ),
    "matrices": (true_path().reshape(-1, 16), ""),
}


@pytest.mark.parametrize("kind", TRUTHS)
def test_a_perfect_run_scores_zero(score, kind):
    result = score(*TRUTHS[kind])
    assert result["translation_percent"] + result["rotation_degrees_per_100m"] < 0.01
    assert (result["scale"], result["doubt"]) == (pytest.approx(1, abs=1e-4), "")


@pytest.mark.parametrize(
    ("truth", "cause"),
    [
        (tum(true_path() @ transform(R_BASE_OPTICAL)), "--pose-frame base"),
        (ROWS[:, W_FIRST_COLUMNS], "w first"),
        (tum(np.linalg.inv(true_path())), "invert them"),
    ],
)
def test_ground_truth_in_another_convention_is_diagnosed(score, truth, cause):
    assert cause in score(truth)["doubt"]
    assert cause in score.errors


@pytest.mark.parametrize("truth", [ROWS[:, :4], ROWS * [1, 1, 1, 1, 0, 0, 0, 0] + np.eye(8)[7]])
def test_truth_without_attitude_is_compared_by_position(score, truth):
    result = score(truth, estimate=transform(R_BASE_OPTICAL) @ true_path())
    assert (result["translation_percent"] < 0.01, result["rotation_degrees_per_100m"]) == (1, None)
    assert "no attitude" in score.errors


@pytest.mark.parametrize(
    ("truth", "header", "cause"),
    [
        (ROWS[:100] + 500 * np.eye(8)[0], "", "check the clocks"),
        (ROWS, "t,x,y,z,q0,q1,q2,q3", "is unclear"),
        (ROWS[:, :4], "t,lat,lon,alt", "latitude"),
        (ROWS[:, :6], "", "rows of 6 numbers"),
    ],
)
def test_refusals_name_the_cause(score, truth, header, cause):
    assert score(truth, header) is None
    assert cause in score.errors


def test_the_figures_are_those_of_evo(score):
    from evo.core import metrics, trajectory

    steps, random = np.linalg.solve(true_path()[:-1], true_path()[1:]), np.random.default_rng(0)
    drifting = [true_path()[0]]
    for step in steps:
        noise = Rotation.from_rotvec(random.normal(0, 0.002, 3)).as_matrix()
        drifting.append(drifting[-1] @ transform(step[:3, :3] @ noise, 1.03 * step[:3, 3]))
    result = score(ROWS, estimate=np.array(drifting))
    truth, estimate = (
        trajectory.PosePath3D(poses_se3=list(each)) for each in (true_path(), drifting)
    )

    def statistic(metric, kind):
        metric.process_data((truth, estimate))
        return metric.get_statistic(metrics.StatisticsType[kind])

    translation = metrics.PoseRelation.translation_part
    rotation = metrics.PoseRelation.rotation_angle_deg
    frames = int(25 / np.linalg.norm(steps[0, :3, 3])) + 1  # per segment, at constant speed
    for name, relation in (
        ("translation_percent", translation),
        ("rotation_degrees_per_100m", rotation),
    ):
        relative = metrics.RPE(relation, frames, all_pairs=True)
        assert result[name] == pytest.approx(100 * statistic(relative, "mean") / 25, rel=1e-4)
    statistic(absolute := metrics.APE(translation), "rmse")
    assert result["end_error_m"] == pytest.approx(absolute.error[-1], rel=1e-4)
    estimate.align(truth)
    assert result["aligned_rmse_m"] == pytest.approx(statistic(absolute, "rmse"), rel=1e-4)
    assert result["scale"] == pytest.approx(1 / estimate.align(truth, True)[2], rel=1e-4)
