"""Settings for the command's and the nodes' processes. A program that imports us keeps its own."""

import importlib
import os
import sys


def limit_blas_threads() -> None:
    """Call before numpy is imported. Our matrices are small, and idle BLAS threads spin."""
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


def skip_scipy_import(permanently: bool = False) -> None:
    """numba loads SciPy only to see whether it is there. That is slow, and no kernel here uses it.

    Unless `permanently`, numba is loaded now, so that Open3D can still have SciPy.
    """
    if "scipy.linalg" not in sys.modules:
        sys.modules["scipy.linalg"] = None  # type: ignore[assignment]
        if not permanently:
            importlib.import_module("numba.np.arraymath")
            del sys.modules["scipy.linalg"]
