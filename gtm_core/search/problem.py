"""The interface between a problem and the search: kernels for its residuals and their bounds.

The search minimises `sum_i min(|r_i(v)|, threshold)` over a box. Every kernel is called as
`kernel(terms, box, out)`:

- `terms[c, i]` is coefficient `c` of term `i`. The search drops columns that cannot matter, so a
  kernel loops over `terms.shape[1]` and uses nothing else about a term.
- `box[CENTRE, j]` and `box[HALF_WIDTH, j]` give the range of variable `j`.
- `out[w, row, i]` receives component `w` of residual `i`. It may be wider than `terms`.

An enclosure kernel also gets the problem's `table`: data that all terms share, such as a map.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass, field
from enum import IntEnum
from typing import Any

import numba
import numpy as np
from numba import types

from gtm_core.geometry import Array
from gtm_core.runtime.jit import FAST_MATH, cached

CENTRE, HALF_WIDTH = 0, 1
VALUE, LOW, HIGH, REMAINDER, JACOBIAN = 0, 1, 2, 3, 4

# Times the magnitudes of the operands, this covers the error of 128 float64 roundings in any order.
ROUNDING = 2.0**-46

Kernel = Callable[[Array, Array, Array], None]
Enclosure = Callable[[Array, Array, Array, Array], None]
FusedKernel = Callable[[Array, Array, Array, Array, Array], tuple[float, float, float, float]]
_ARGUMENT_TYPES = *[types.float64[:, ::1]] * 2, types.float64[:, :, ::1], types.float32[:, :, ::1]


class Norm(IntEnum):
    L1 = 1
    L2 = 2
    MAX = 3


@dataclass(frozen=True)
class Problem:
    terms: Array  # finite float64, coefficients x terms, C-contiguous
    domain: Array  # variables x (low, high)
    components: int
    norm: Norm
    in_python: bool = field(default=False, kw_only=True)  # numba cannot compile the kernels
    # Boxes that cover the domain, to start from where no larger box could be discarded anyway.
    partition: Array | None = field(default=None, kw_only=True)


@dataclass(frozen=True)
class EnclosedProblem(Problem):
    """The form that `method="certified"` searches.

    The kernel encloses each residual `r` over a box in two ways: by an interval, and by a linear
    model with a remainder. For every point of the box there must be one `t` in [-1, 1]^n, common to
    all terms and with the signs of the point's offset from the centre, such that, despite rounding,

        LOW <= r <= HIGH    and    |r - VALUE - sum_j out[w, JACOBIAN + j] * t_j| <= REMAINDER.

    So the JACOBIAN rows are usually the derivatives times the half-widths. A kernel may enclose a
    surrogate that is nowhere larger in norm than the residual, but a box of zero width must give
    the residual itself as VALUE. All that a kernel writes must be finite.
    """

    enclose: Enclosure
    table: Array = field(default_factory=lambda: np.zeros((0, 0, 0), np.float32), kw_only=True)
    # Per variable, a step that changes the residuals about equally. Default: the domain's widths.
    strides: Array | None = field(default=None, kw_only=True)
    # Allows interval stabbing. The residuals must be scalars whose `t_0` is the first variable's
    # offset in half-widths, and whose interval contains their linear model and its remainder.
    affine: bool = field(default=False, kw_only=True)
    # Takes the place of `enclose` in the search, for a scalar residual. See fused.py.
    fused: FusedKernel | None = field(default=None, kw_only=True)
    # How many numbers for each term the fused kernel caches by the range of the last variable.
    cached_rows: int = field(default=0, kw_only=True)


@dataclass(frozen=True)
class SeparableProblem(Problem):
    """The paper's form `r = h(v_1) + g(v_2..n)`, which `method="direct"` searches."""

    inner: Kernel  # writes h at the centre of the first variable to VALUE
    outer: Kernel  # writes the range of g over the other variables to LOW and HIGH


@functools.cache
def compile_kernel(kernel: Kernel | Enclosure) -> Any:
    """The kernel as a function pointer, so that the search is compiled once for all problems."""
    return function_pointer(kernel, types.void(*_ARGUMENT_TYPES[: kernel.__code__.co_argcount]))


def function_pointer(kernel: Callable[..., Any], signature: Any, **options: bool) -> Any:
    compiler = functools.partial(numba.cfunc, signature)
    pointer = cached(compiler, kernel, fastmath=FAST_MATH, **options)
    pointer._numba_type_ = numba.typeof(pointer)  # else numba infers the type again on every call
    return pointer
