"""The numba settings that all compiled code shares."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import event
from numba.extending import register_jitable

from gtm_core.runtime.fingerprint import fingerprint
from gtm_core.runtime.log import logger, warn_throttled

Function = TypeVar("Function", bound=Callable[..., Any])

# Reordered sums let loops vectorise. Approximate functions stay off: the bounds rely on exact ones.
FAST_MATH = {"reassoc", "contract", "nsz", "nnan"}
_OPTIONS: dict[str, object] = {"nogil": True, "no_cfunc_wrapper": True}  # none is passed by address
_HELPER_OPTIONS = {
    "fastmath": FAST_MATH,
    "error_model": "numpy",
    "forceinline": True,
    "_nrt": False,
}


class _CompileNotice(event.Listener):
    """Explains the wait, the first time that a function of ours is not in the cache."""

    logged = False

    def on_start(self, started: Any) -> None:
        if not self.logged and started.data["dispatcher"].py_func.__module__.startswith("gtm_core"):
            self.logged = True
            logger.info("compiling, which takes up to half a minute; later runs use numba's cache")

    def on_end(self, _: Any) -> None:
        pass


event.register("numba:compile", _CompileNotice())


def cached(compiler: Callable[..., Any], function: Callable[..., Any], **options: Any) -> Any:
    """Apply a numba decorator with the disk cache on, or off where no folder is writable."""
    # numba names its cache files after this, and by itself notices changes only in the one file.
    suffix = "_" + fingerprint(Path(function.__code__.co_filename))
    function.__qualname__ = function.__qualname__.removesuffix(suffix) + suffix
    try:
        return compiler(cache=True, error_model="numpy", **options)(function)
    except RuntimeError:
        warn_throttled(
            "no folder for numba's cache is writable, so every start compiles; set NUMBA_CACHE_DIR"
        )
        return compiler(error_model="numpy", **options)(function)


def jit(function: Function) -> Function:
    """Compile on first call, with IEEE arithmetic and without the GIL."""
    return cast(Function, cached(numba.njit, function, fastmath=False, **_OPTIONS))


def fast_jit(function: Function) -> Function:
    """Like `jit`, for loops that must vectorise. The input must be free of NaN."""
    # Each caller reorders its own copy's sums anew. Of copies that are called, the linker keeps
    # the first that it sees, so the run that compiles would round otherwise than later ones.
    options = _OPTIONS | {"fastmath": FAST_MATH, "forceinline": True}
    return cast(Function, cached(numba.njit, function, **options))


def helper(function: Function) -> Function:
    """Like `fast_jit`, for a function that only compiled code calls and that allocates nothing."""
    return cast(Function, register_jitable(**_HELPER_OPTIONS)(function))


def borrowing_jit(function: Function) -> Function:
    """Like `jit`, without counting references to arrays. It must not allocate or return one."""
    return cast(Function, cached(numba.njit, function, fastmath=False, _nrt=False, **_OPTIONS))


def inlined(function: Function) -> Function:
    """A helper of a `fast_jit` loop. A call would count references to each of its arrays."""
    return cast(Function, numba.njit(inline="always", error_model="numpy")(function))
