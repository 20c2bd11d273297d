"""The main function of a node's executable: start-up, signal handling and exit."""

import gc
import importlib
import os
import signal
import sys
from typing import NoReturn

from gtm_core.runtime.environment import enter_venv
from gtm_core.runtime.startup import limit_blas_threads, skip_scipy_import

_SIGNALS = signal.SIGINT, signal.SIGTERM


def run_node(module: str, class_name: str) -> NoReturn:
    enter_venv()
    # Loading and compiling take seconds, and can be cut short with nothing to clean up.
    for number in _SIGNALS:
        signal.signal(number, lambda *_: _exit(0))
    limit_blas_threads()
    skip_scipy_import()
    import rclpy
    from rclpy.executors import SingleThreadedExecutor

    from gtm_core.errors import InputError
    from gtm_ros.middleware import init_ros

    try:
        init_ros(sys.argv)
        node = getattr(importlib.import_module(module), class_name)()
    except InputError as error:
        print(f"{module.rpartition('.')[2]}: {error}", file=sys.stderr)
        rclpy.try_shutdown()
        sys.exit(2)

    received_signals: list[int] = []
    for number in _SIGNALS:
        signal.signal(number, lambda number, _: received_signals.append(number))
    executor = SingleThreadedExecutor()
    executor.add_node(node)
    gc.freeze()  # or each full collection traverses all of numba's objects, while frames wait
    node.start()
    while not received_signals:
        executor.spin_once()  # the node's timers wake it
    if node.stop():
        node.destroy_node()
        rclpy.shutdown()
    _exit(0)


def _exit(status: int) -> NoReturn:
    sys.stdout.flush()
    sys.stderr.flush()
    os._exit(status)  # without waiting for a thread that is deep in compiled code
