import fcntl
import os
from pathlib import Path

import pytest

from gtm_core.cli.main import main
from gtm_core.scene.indoor import write_indoor
from gtm_core.scene.sequence import write_drive, write_turn


@pytest.fixture(scope="session")
def data():
    folder = Path(__file__).resolve().parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip(f"no real data in {folder}")
    return folder


@pytest.fixture(scope="session")
def generated(tmp_path_factory):
    """Writes a folder once for all workers. Tests must not change it."""
    base = tmp_path_factory.getbasetemp()
    common = base.parent if "PYTEST_XDIST_WORKER" in os.environ else base

    def once(name, write, *arguments, **options):
        with (common / f"{name}.lock").open("w") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            if not (common / name).exists():
                draft = tmp_path_factory.mktemp(name)
                write(draft, *arguments, **options)
                draft.rename(common / name)
        return common / name

    return once


@pytest.fixture(scope="session")
def drive(generated):
    """A KITTI sequence of 24 stereo pairs and scans."""
    return generated("drive", write_drive, 24, cameras=2, scans=True)


@pytest.fixture(scope="session")
def turn(generated):
    """A folder of images from one full turn, in steps of 10 degrees."""
    return generated("turn", write_turn, 36, degrees=350)


@pytest.fixture(scope="session")
def indoor(generated):
    """The bag of a short tour: a drive on which a wheel slips, a turn on the spot, and a crawl."""
    legs = (0.4, 0, 0), (3.6, 0.6, 0), (1.0, 0, 0.8), (0.8, 0.05, 0)
    return generated("indoor", write_indoor, legs=legs) / "indoor.mcap"


@pytest.fixture
def gtm(capfd):
    """Runs the command, and returns its exit status, output and error output."""

    def run(*words):
        capfd.readouterr()
        status = main([str(word) for word in words])
        return status, *capfd.readouterr()

    return run


@pytest.fixture
def refused(gtm):
    """Runs a command that must end with status 2, and returns its last line."""

    def run(*words):
        status, _, errors = gtm(*words)
        assert status == 2, errors
        assert all(line.startswith("gtm: ") for line in errors.splitlines()), errors
        return errors.splitlines()[-1]

    return run
