"""A user's residual as a problem for the search: compiled if it can be traced, else in Python."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from gtm_core.errors import MAX_MATCHES, InputError, check_size
from gtm_core.estimators.matches import as_domain
from gtm_core.geometry import Array
from gtm_core.interval import operations
from gtm_core.interval.ranges import CLAIMED_UNDEFINED, broadcast_enclosure, enclosure, variables
from gtm_core.interval.tape import HUGE, Tape, run_tape, write_enclosure
from gtm_core.search.problem import (
    CENTRE,
    HALF_WIDTH,
    HIGH,
    LOW,
    VALUE,
    EnclosedProblem,
    Norm,
    SeparableProblem,
)

_NORMS = {"l1": (Norm.L1, 1), "l2": (Norm.L2, 2), "max": (Norm.MAX, np.inf)}


@dataclass(frozen=True)
class Problem:
    """Residuals `norm(h(v[0]) + g(*v[1:]))`, for `v` within n x 2 `bounds` (low, high).

    `h` and `g` return one number per sample, or a tuple of such arrays for a vector residual.
    `h_range` and `g_range` take and return `Interval`s in place of those numbers. They may be left
    out if `h` and `g` use only what `Interval` supports.
    """

    h: Callable[..., Any]
    g: Callable[..., Any]
    bounds: ArrayLike
    norm: Literal["l1", "l2", "max"] = "l2"
    h_range: Callable[..., Any] | None = None
    g_range: Callable[..., Any] | None = None


def components(result: Any) -> Sequence[Any]:
    return result if isinstance(result, tuple | list) else [result]


class Residuals:
    """Evaluates and encloses a problem's residuals. One with no real value is an outlier."""

    def __init__(self, problem: Problem) -> None:
        if problem.norm not in _NORMS:
            raise InputError(f"norm must be 'l1', 'l2' or 'max', not {problem.norm!r}")
        self._problem, self.domain = problem, as_domain(problem.bounds)
        self._ranges = problem.h_range or problem.h, problem.g_range or problem.g
        low, high = self.domain.T
        probes = np.random.default_rng(0).uniform(low, high, (16, len(low)))
        shape = self.at(probes[0]).shape
        if len(shape) != 2 or not shape[1]:
            raise InputError("h + g must give one number per sample, or a tuple of such arrays")
        check_size("samples", shape[1], MAX_MATCHES)
        self._components, self._count = shape
        # A user's range of two NaNs is trusted only for a sample that is finite at no probe.
        self._ever_finite = np.any([np.isfinite(self.at(v)).all(axis=0) for v in probes], axis=0)

    def at(self, v: Array) -> Array:
        """The residuals at `v`, as components x samples."""
        h, g = components(self._problem.h(v[0])), components(self._problem.g(*v[1:]))
        try:
            sums = np.broadcast_arrays(*(np.add(*pair) for pair in zip(h, g, strict=True)))
        except ValueError:
            raise InputError(
                "h and g must agree in their numbers of components and samples"
            ) from None
        return np.array(sums, float)

    def errors(self, v: Array) -> Array:
        return np.linalg.norm(_clip_to_finite(self.at(v)), _NORMS[self._problem.norm][1], axis=0)

    def enclosed(self) -> EnclosedProblem:
        shared = self.domain, self._components, _NORMS[self._problem.norm][0]
        if traced := self._trace():
            return EnclosedProblem(traced[0], *shared, run_tape, table=traced[1])
        indices = np.arange(float(self._count))[None]
        return EnclosedProblem(indices, *shared, self._enclose, in_python=True)

    def separable(self) -> SeparableProblem:
        shared = self.domain, self._components, _NORMS[self._problem.norm][0]
        indices = np.zeros((1, self._count))
        return SeparableProblem(indices, *shared, self._inner, self._outer, in_python=True)

    def _trace(self) -> tuple[Array, Array] | None:
        if self._problem.h_range or self._problem.g_range:
            return None
        tape = Tape(len(self.domain), self._count)
        try:
            return tape.finish(self._sums_of(tape.variables))
        except Exception:  # the function uses an Interval's ends or type, so it cannot be traced
            return None

    def _sums_of(self, v: list[Any]) -> list[Any]:
        h, g = components(self._ranges[0](v[0])), components(self._ranges[1](*v[1:]))
        return [np.add(first, second) for first, second in zip(h, g, strict=True)]

    def _enclose(self, terms: Array, box: Array, out: Array, _: Array) -> None:
        active = terms[0].astype(int)
        if box[HALF_WIDTH].any():
            tables = [self._table(each) for each in self._sums_of(variables(*box))]
        else:
            tables = list(self.at(box[CENTRE])[:, None])
        for table, component in zip(tables, out, strict=True):
            write_enclosure(np.ascontiguousarray(table[:, active]), component, 0, len(active))

    def _table(self, x: Any) -> Array:
        rows = operations.GRADIENT + len(self.domain)
        table = broadcast_enclosure(enclosure(x), rows, (self._count,))
        undefined = table[operations.UNDEFINED]
        undefined[(undefined == CLAIMED_UNDEFINED) & ~self._ever_finite] = 1
        return table

    def _inner(self, terms: Array, box: Array, out: Array) -> None:
        for row, value in zip(out, components(self._problem.h(box[CENTRE, 0])), strict=True):
            row[VALUE] = _clip_to_finite(value)

    def _outer(self, terms: Array, box: Array, out: Array) -> None:
        wide = box[HALF_WIDTH, 1:].any()
        result = (
            self._ranges[1](*variables(*box)[1:]) if wide else self._problem.g(*box[CENTRE, 1:])
        )
        for row, table in zip(out, map(self._table, components(result)), strict=True):
            ends = table[[operations.LOW, operations.HIGH]].clip(-HUGE, HUGE)
            row[[LOW, HIGH]] = np.where(table[operations.UNDEFINED] == 1, 2 * HUGE, ends)


def _clip_to_finite(values: Array) -> Array:
    return np.clip(np.where(np.isnan(values), HUGE, values), -HUGE, HUGE)
