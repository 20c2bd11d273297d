"""Finds the Python environment that scripts/install made, so that nobody has to activate it."""

import os
import sys
from pathlib import Path

_VENV_NAME = ".gtm_venv"


def enter_venv() -> None:
    """Starts the program again in its workspace's environment, unless one is active already."""
    if sys.prefix != sys.base_prefix:
        return
    for folder in Path(sys.argv[0]).absolute().parents:
        python = folder.with_name(_VENV_NAME) / "bin/python" if folder.name == "install" else None
        if python and python.exists():
            os.execv(python, [str(python), *sys.argv])
