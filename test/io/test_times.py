"""Frame timestamps from times.txt, from file names, and from a bag's receive times."""

from dataclasses import replace

import numpy as np
import pytest
from recordings import write_ros2

from gtm_core.errors import InputError
from gtm_core.io import messages
from gtm_core.io.formats.points import as_records
from gtm_core.io.recordings.opening import open_source
from gtm_core.io.sensors.clouds import cloud_message, cloud_records
from gtm_core.runtime.log import reset_throttling

COUNT, START, PERIOD_NS = 12, 1_700_000_000 * 10**9, 50_000_000
STAMPS = [START + index * PERIOD_NS for index in range(COUNT)]


def stamps_and_order(source):
    clouds = [record.message() for record in open_source(source).records(["/points"])]
    order = [int(cloud_records(cloud)["x"][0]) - 1 for cloud in clouds]
    return [messages.stamp_of(cloud) for cloud in clouds], order


def write_scans(folder, names=range(COUNT), times=None):
    for index, name in enumerate(names):
        (folder / f"{name}.xyz").write_text(f"{index + 1}.5 2.5 3.5\n")
    if times:
        (folder / "times.txt").write_text("\n".join(times))
    return folder


TIMES = {
    "with exposures": [f"{n:05d} {t / 1e9:.2f} {8 + np.sin(n):.3f}" for n, t in enumerate(STAMPS)],
    "with names": [f"{t / 1e9:.2f} {n}.xyz" for n, t in enumerate(STAMPS)],
    "nanoseconds": list(map(str, STAMPS)),
    "microseconds": [str(stamp // 1000) for stamp in STAMPS],
    "a header": ["frame;time [ms]", *(f"{n};{t // 10**6}" for n, t in enumerate(STAMPS))],
    "an empty cell": [f"{n},{f'{t / 1e9:.2f}' * bool(n)},8" for n, t in enumerate(STAMPS)],
    "an outlier": [f"{(n != 5) * t / 1e9:.2f}" for n, t in enumerate(STAMPS)],
}


@pytest.mark.parametrize("kind", TIMES)
def test_variants_of_times_txt(tmp_path, kind):
    stamps, order = stamps_and_order(write_scans(tmp_path, times=TIMES[kind]))
    assert order == list(range(COUNT))
    assert np.abs(np.subtract(stamps, STAMPS)).max() < 1000


def test_milliseconds_from_zero(tmp_path):
    stamps, _ = stamps_and_order(write_scans(tmp_path, times=[str(50 * n) for n in range(COUNT)]))
    assert stamps == [stamp - START for stamp in STAMPS]


@pytest.mark.parametrize(
    ("times", "cause"),
    [(["3", "2", "1"] * 4, "no column of it rises"), (["1", "2"], "only 2 times")],
)
def test_invalid_times_are_rejected(tmp_path, times, cause):
    with pytest.raises(InputError, match=cause):
        open_source(write_scans(tmp_path, times=times))


@pytest.mark.parametrize("name", [lambda t: t // 10**6 / 1e3, str, lambda t: f"scan_{t // 1000}"])
def test_stamps_in_file_names(tmp_path, name):
    assert stamps_and_order(write_scans(tmp_path, map(name, STAMPS))) == (
        STAMPS,
        list(range(COUNT)),
    )


@pytest.mark.parametrize(
    "corrupt",
    [
        lambda n, t: 0,
        lambda n, t: t // 10**9 * 10**9,
        lambda n, t: t * (n != 0),
        lambda n, t: t * (n != 9),
        lambda n, t: t + (n == 4) * 3600 * 10**9,
    ],
)
def test_receive_times_replace_bad_stamps(tmp_path, caplog, corrupt):
    reset_throttling()
    cloud = cloud_message(messages.header(0, "lidar"), as_records(np.ones((1, 3))))
    entries = [
        ("/points", time, replace(cloud, header=messages.header(corrupt(index, time), "lidar")))
        for index, time in enumerate(STAMPS)
    ]
    assert stamps_and_order(write_ros2(tmp_path / "bag", entries))[0] == STAMPS
    assert "the bag's" in caplog.text
