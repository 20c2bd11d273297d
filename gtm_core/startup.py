"""Thread settings for the command and the nodes. A program that imports gtm_core keeps its own."""

import os


def spare_the_cores() -> None:
    """Call before numpy is imported. Our matrices are small, and idle BLAS threads spin."""
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
