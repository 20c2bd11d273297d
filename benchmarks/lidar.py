"""Scan odometry beside KISS-ICP."""

from collections.abc import Callable, Iterable

import numpy as np
from kiss_icp.config import load_config
from kiss_icp.kiss_icp import KissICP
from tqdm import tqdm

from benchmarks.report import Run, megabytes, timed
from benchmarks.visual import sequences
from gtm_core.geometry import Array, inverse
from gtm_core.io.files import files_in
from gtm_core.io.formats.clouds import read_points
from gtm_core.io.formats.tables import read_labelled_rows
from gtm_core.io.results.metrics import drift, path_lengths
from gtm_core.pipelines.frames import SECOND, Scan
from gtm_core.pipelines.scan.odometry import ScanOdometry
from gtm_core.scene.street import T_BASE_LIDAR, Street, drive
from gtm_core.settings.groups import LidarParameters

_COLUMNS = 1950  # with 64 rings, about 120,000 points


def _tracker(name: str) -> Callable[[Scan], Array]:
    if name == "KISS-ICP":
        theirs = KissICP(load_config(None))
        return lambda scan: (
            theirs.register_frame(scan.points, np.array([])),
            theirs.last_pose.copy(),
        )[1]
    ours = ScanOdometry(LidarParameters(search=name))
    ours.warm_up()
    return lambda scan: ours.process(scan).pose


def _compare(title: str, clouds: Iterable[Array], truth: Array) -> list[list[object]]:
    runs = {
        (name, step): (_tracker(name), [])
        for step in (1, 10)
        for name in ("always", "on_demand", "KISS-ICP")
    }
    for index, points in enumerate(tqdm(clouds, title, len(truth), disable=None, leave=False)):
        for (_, step), (track, results) in runs.items():
            if index % step == 0:
                results.append(timed(track, Scan(stamp=index * SECOND // 10, points=points)))
    length, rows = 25 if path_lengths(truth)[-1] > 25 else 10, []
    for step in 1, 10:
        cells = []
        for name in "always", "on_demand", "KISS-ICP":
            poses, ms = zip(*runs[name, step][1], strict=True)
            percent = drift(np.array(poses), truth[::step], [length]).translation
            cells.append(f"{percent:.3g} %, {np.median(ms):.0f} ms")
        rows.append(
            [
                f"{title}, {len(truth[::step])} scans{'' if step == 1 else ', every 10th'}",
                length,
                *cells,
            ]
        )
    return rows


def measure(run: Run) -> None:
    poses = drive(200 if run.quick else 2000) @ T_BASE_LIDAR
    street = Street(path_lengths(poses)[-1], seed=1)
    clouds = (street.scan(pose, 64, _COLUMNS)[0] for pose in poses)
    track, results = _tracker("always"), []
    for index, points in enumerate(
        tqdm(clouds, "endurance", len(poses), disable=None, leave=False)
    ):
        results.append(
            (
                len(points),
                timed(track, Scan(stamp=index * SECOND // 10, points=points))[1],
                megabytes(),
            )
        )
    counts, ms, memory = np.transpose(results)
    header = [
        "Scans",
        "Points",
        "Median ms",
        "99th percentile",
        "MB after a tenth",
        "MB at the end",
    ]
    run.table(
        "A long generated drive, default mode",
        header,
        [
            [
                len(poses),
                counts.mean(),
                *np.quantile(ms, [0.5, 0.99]),
                memory[len(poses) // 10],
                memory[-1],
            ]
        ],
    )

    poses = poses[:500]
    rows = _compare(
        "generated", (street.scan(pose)[0] for pose in poses), inverse(poses[0]) @ poses
    )
    for folder, truth in sequences(run):
        if files := files_in(folder / "velodyne", {".bin"}):
            mount = np.vstack(
                [read_labelled_rows(folder / "calib.txt")["Tr"].reshape(3, 4), [0, 0, 0, 1]]
            )
            rows += _compare(
                f"KITTI {folder.name}",
                map(read_points, files),
                np.linalg.inv(mount) @ truth[: len(files)] @ mount,
            )
    run.table(
        "Scan odometry: drift and time per scan",
        ["Drive", "Segments, m", "always", "on_demand", "KISS-ICP"],
        rows,
    )
