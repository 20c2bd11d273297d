"""Finds the Python environment that scripts/install made, so that nobody has to activate it."""

import os
import sys
from importlib.util import find_spec
from pathlib import Path

_VENV_NAME = ".gtm_venv"
_PIP_PACKAGES = "numba", "rosbags"


def enter_venv() -> None:
    """Starts the program again in its workspace's environment, unless one is active already."""
    if sys.prefix == sys.base_prefix:
        _restart_in_venv()
    if missing := [name for name in _PIP_PACKAGES if not find_spec(name)]:
        advice = "run gtm_ros/scripts/install, which adds what rosdep cannot"
        print(f"gtm_ros: no module named {', '.join(missing)}; {advice}", file=sys.stderr)
        sys.exit(2)


def _restart_in_venv() -> None:
    for folder in Path(sys.argv[0]).absolute().parents:
        python = folder.with_name(_VENV_NAME) / "bin/python" if folder.name == "install" else None
        if python and python.exists():
            os.execv(python, [str(python), *sys.argv])
