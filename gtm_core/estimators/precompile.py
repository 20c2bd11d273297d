"""Compiles the search in a second process, as it takes as long as the rest of a pipeline."""

import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np
from numba.core import event

from gtm_core.estimators.planar_problem import search_planar
from gtm_core.search.engine import Limits


class _BackgroundCompiler(event.Listener):
    process: subprocess.Popen[bytes] | None = None

    def on_start(self, started: Any) -> None:
        ours = started.data["dispatcher"].py_func.__module__.startswith("gtm_core")
        if ours and self.process is None:
            with suppress(OSError):  # without the process, compiling only takes longer
                self.process = subprocess.Popen(
                    [sys.executable, __file__],  # -m would import from the working folder
                    env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)},
                    stdout=subprocess.DEVNULL,
                    stderr=subprocess.DEVNULL,
                )

    def on_end(self, _: Any) -> None:
        pass


@contextmanager
def compile_search_in_background() -> Iterator[None]:
    """If the block has to compile anything, the search is in numba's cache when it ends."""
    with event.install_listener("numba:compile", compiler := _BackgroundCompiler()):
        yield
    if compiler.process:
        compiler.process.wait()


if __name__ == "__main__":
    search_planar(np.eye(4), 0.1, "certified", Limits(nodes=1))
