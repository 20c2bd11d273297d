"""Shares a first start's compiling with a second process, as numba uses only one core."""

import gc
import os
import pickle
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any

from numba.core import event

from gtm_core.runtime.log import logger
from gtm_core.runtime.startup import skip_scipy_import

Steps = dict[str, Callable[[], object]]
_GC_THRESHOLD = 200_000  # objects; at the default, collecting takes an eighth of the compiling


def run_steps(steps: Steps) -> None:
    """Runs each step, which is named after what it compiles. Put the longest first.

    If anything is not in numba's cache, a second process takes some of the steps, and this one
    then loads what they compiled. So the steps must be independent of each other, and picklable.
    """
    queue, writer = os.pipe()  # each byte is a step that no process has taken yet
    os.write(writer, bytes(range(len(steps))))
    os.close(writer)
    listener, remaining, thresholds = _Compilation(steps, queue), dict(steps), gc.get_threshold()
    try:
        with event.install_listener("numba:compile", listener):
            for name in _take_steps(steps, queue):
                listener.step = name
                remaining.pop(name)()
        if listener.process:
            listener.process.wait()
        for step in remaining.values():
            step()
    finally:
        os.close(queue)
        gc.set_threshold(*thresholds)
        if listener.process:
            listener.process.kill()


def _take_steps(steps: Steps, queue: int) -> Iterator[str]:
    while index := os.read(queue, 1):
        yield list(steps)[index[0]]


class _Compilation(event.Listener):
    """Logs each step that has to compile, and starts the second process at the first."""

    def __init__(self, steps: Steps, queue: int) -> None:
        self._steps, self._queue = steps, queue
        self.step = self._logged_step = ""
        self.process: subprocess.Popen[bytes] | None = None

    def on_start(self, started: Any) -> None:
        ours = started.data["dispatcher"].py_func.__module__.startswith("gtm_core")
        if not ours or self.step == self._logged_step:
            return
        if not self._logged_step:
            gc.set_threshold(_GC_THRESHOLD)
            self._start_process()
        self._logged_step, number = self.step, list(self._steps).index(self.step) + 1
        logger.info("compiling %s (step %d of %d)", self.step, number, len(self._steps))

    def on_end(self, _: Any) -> None:
        pass

    def _start_process(self) -> None:
        with suppress(OSError):  # without the process, compiling only takes longer
            self.process = subprocess.Popen(
                # -m would import from the working folder.
                [sys.executable, __file__, pickle.dumps(self._steps).hex(), str(os.getpid())],
                env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)},
                stdin=self._queue,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
            )


def _assist(steps: Steps, parent: int) -> None:
    for name in _take_steps(steps, sys.stdin.fileno()):
        if os.getppid() == parent:  # a node may have been stopped meanwhile
            steps[name]()


if __name__ == "__main__":
    gc.set_threshold(_GC_THRESHOLD)
    skip_scipy_import()
    _assist(pickle.loads(bytes.fromhex(sys.argv[1])), int(sys.argv[2]))
    os._exit(0)  # the cache is written, and tearing numba down would keep the parent waiting
