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
def drive(tmp_path_factory):
    """A generated KITTI sequence of 24 stereo pairs and scans. Tests must not change it."""
    folder = tmp_path_factory.mktemp("generated") / "drive"
    write_drive(folder, 24, cameras=2, scans=True)
    return folder


@pytest.fixture(scope="session")
def turn(tmp_path_factory):
    """A folder of images from one full turn, in steps of 10 degrees."""
    folder = tmp_path_factory.mktemp("generated") / "turn"
    write_turn(folder, 36, degrees=350)
    return folder


@pytest.fixture(scope="session")
def indoor(tmp_path_factory):
    """The bag of a short tour: a drive on which a wheel slips, a turn on the spot, and a crawl."""
    folder = tmp_path_factory.mktemp("generated")
    write_indoor(folder, legs=((0.4, 0, 0), (3.6, 0.6, 0), (1.0, 0, 0.8), (0.8, 0.05, 0)))
    return folder / "indoor.mcap"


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
