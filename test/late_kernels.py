"""Runs the command, and prints each place that compiles or loads a kernel after the warm-up.

It needs a process of its own, in which no other test has loaded the kernels.
"""

import contextlib
import sys
import traceback

from numba.core import event

from gtm_core.cli.main import main
from gtm_core.pipelines.panorama import pairwise
from gtm_core.pipelines.pipeline import Pipeline


def is_warming_up():
    return any(each.name == "warm_up" for each in traceback.extract_stack())


class LateKernels(event.Listener):
    def __init__(self):
        self.frames, self.places = 0, set()

    def on_start(self, _):
        ours = [each for each in traceback.extract_stack() if "gtm_core" in each.filename]
        if self.frames and ours and not is_warming_up():
            self.places.add(f"{ours[-1].filename}:{ours[-1].lineno} {ours[-1].line}")

    def on_end(self, _):
        pass

    def count_frames_in(self, owner, name):
        original = getattr(owner, name)

        def counted(*arguments):
            self.frames += not is_warming_up()
            return original(*arguments)

        setattr(owner, name, counted)


if __name__ == "__main__":
    listener = LateKernels()
    listener.count_frames_in(Pipeline, "process")
    listener.count_frames_in(pairwise, "fit_rotation_and_focal")
    # Unlike numba:compile, this event also comes when the kernel is in the cache.
    with (
        event.install_listener("numba:compiler_lock", listener),
        contextlib.redirect_stdout(sys.stderr),
    ):
        assert main(sys.argv[1:]) == 0
    assert listener.frames
    print(*sorted(listener.places), sep="\n", end="")
