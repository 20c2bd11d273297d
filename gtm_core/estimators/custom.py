"""Users' own residuals, on the same search as the built-in ones."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from gtm_core.errors import MAX_MATCHES, InputError, check_size
from gtm_core.estimators.matches import as_domain, stands_out
from gtm_core.geometry import Array
from gtm_core.interval import Interval, as_interval, linear_form, variable
from gtm_core.search.engine import TIME_LIMIT, TOLERANCE, Certificate, Limits, check_options, search
from gtm_core.search.methods import Method
from gtm_core.search.problem import (
    CENTRE,
    HALF,
    HIGH,
    LOW,
    REMAINDER,
    SLOPE,
    VALUE,
    EnclosedProblem,
    Norm,
    SeparableProblem,
)

_NORMS = {"l1": (Norm.L1, 1), "l2": (Norm.L2, 2), "max": (Norm.MAX, np.inf)}
_HUGE = 1e100  # stands for infinity, which the search cannot take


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


@dataclass(frozen=True)
class Minimum:
    x: Array
    inliers: Array
    certificate: Certificate  # it holds if the problem's ranges do
    reliable: bool  # the inliers far outnumber the samples just beyond the threshold


def minimize(
    problem: Problem,
    *,
    threshold: float,
    method: Method = "certified",
    time_limit: float | None = TIME_LIMIT,
    tolerance: float = TOLERANCE,
) -> Minimum:
    """The global minimiser of the sum of the residuals, each truncated at `threshold`."""
    check_options(threshold, method)
    kernels, limits = _Kernels(problem), Limits(time_limit, tolerance)
    with np.errstate(all="ignore"):
        best, certificate = search(kernels.searchable(method), threshold, limits)
    errors = np.linalg.norm(kernels.residuals(best), _NORMS[problem.norm][1], axis=0)
    return Minimum(best, errors < threshold, certificate, stands_out(errors, threshold, len(best)))


def check_bounds(problem: Problem, *, boxes: int = 200, seed: int = 0) -> None:
    """Raise an `InputError` if sampling finds a value of `h` or `g` outside its stated range."""
    kernels, random = _Kernels(problem), np.random.default_rng(seed)
    low, high = kernels.domain.T
    for _ in range(boxes):
        half = (
            (high - low) / 2 * 10 ** random.uniform(-1, 0, len(low)) * 10.0 ** -random.integers(4)
        )
        centre = random.uniform(low + half, np.maximum(high - half, low + half))
        offsets = random.uniform(-1, 1, (4, len(low)))
        for name, function, ranges, part in kernels.parts:
            stated = _intervals(ranges(*_variables(np.array([centre, half]))[part]))
            for v in centre + half * np.vstack([offsets, np.sign(offsets)]):
                for w, (value, span) in enumerate(
                    zip(_components(function(*v[part])), stated, strict=True)
                ):
                    slack = 1e-12 * (1 + np.abs(value))
                    outside = np.flatnonzero(
                        (value < span.low - slack) | (value > span.high + slack)
                    )
                    if len(outside):
                        raise InputError(
                            f"{name} leaves its range for sample {outside[0]}, component {w}, "
                            f"at {v[part]} in the box {centre[part]} +- {half[part]}; "
                            f"widen {name}_range"
                        )


def _components(result: Any) -> Sequence[Any]:
    return result if isinstance(result, tuple | list) else [result]


def _intervals(result: Any) -> list[Interval]:
    return [as_interval(each) for each in _components(result)]


def _variables(box: Array) -> list[Interval]:
    return [variable(j, box[CENTRE, j], box[HALF, j]) for j in range(box.shape[1])]


class _Kernels:
    """The search's three kernels, in Python. A term holds only its sample's index."""

    def __init__(self, problem: Problem) -> None:
        if problem.norm not in _NORMS:
            raise InputError(f"norm must be 'l1', 'l2' or 'max', not {problem.norm!r}")
        self._problem, self.domain = problem, as_domain(problem.bounds)
        self.parts = (
            ("h", problem.h, problem.h_range or problem.h, slice(1)),
            ("g", problem.g, problem.g_range or problem.g, slice(1, None)),
        )
        low, high = self.domain.T
        probes = np.random.default_rng(0).uniform(low, high, (16, len(low)))
        self._shape = self._sums(probes[0]).shape
        if len(self._shape) != 2 or not self._shape[1]:
            raise InputError("h + g must give one number per sample, or a tuple of such arrays")
        check_size("samples", self._shape[1], MAX_MATCHES)
        # Samples that are nowhere a number count as outliers everywhere.
        self._void = ~np.any([np.isfinite(self._sums(v)).all(axis=0) for v in probes], axis=0)

    def residuals(self, v: Array) -> Array:
        """Components x samples."""
        return np.where(self._void, _HUGE, _finite(self._sums(v), _HUGE))

    def _sums(self, v: Array) -> Array:
        with np.errstate(all="ignore"):
            h, g = _components(self._problem.h(v[0])), _components(self._problem.g(*v[1:]))
            try:
                sums = np.broadcast_arrays(*(np.add(*pair) for pair in zip(h, g, strict=True)))
            except ValueError:
                raise InputError(
                    "h and g must agree in their numbers of components and samples"
                ) from None
        return np.array(sums, float)

    def searchable(self, method: Method) -> EnclosedProblem | SeparableProblem:
        components, count = self._shape
        form = np.arange(float(count))[None], self.domain, components, _NORMS[self._problem.norm][0]
        if method == "direct":
            return SeparableProblem(*form, self._inner, self._outer, in_python=True)
        return EnclosedProblem(*form, self._enclose, in_python=True)

    def _enclose(self, terms: Array, box: Array, out: Array, _: Array) -> None:
        variables = _variables(box)
        h, g = (_intervals(ranges(*variables[part])) for _, _, ranges, part in self.parts)
        rows = np.zeros((*out.shape[:2], self._shape[1]))
        for row, first, second in zip(rows, h, g, strict=True):
            total = first + second
            row[VALUE], slopes, row[REMAINDER] = linear_form(total)
            row[LOW], row[HIGH] = _finite(total.low, -_HUGE), _finite(total.high, _HUGE)
            for j, slope in slopes.items():
                row[SLOPE + j] = slope
            if (loose := ~(np.abs(row) < _HUGE).all(axis=0)).any():
                row[VALUE, loose], row[REMAINDER, loose], row[SLOPE:, loose] = 0, _HUGE, 0
        rows[:, LOW, self._void], rows[:, HIGH, self._void] = _HUGE, _HUGE
        if not box[HALF].any():
            rows[:, VALUE] = self.residuals(box[CENTRE])
        out[:, :, : terms.shape[1]] = rows[:, :, terms[0].astype(int)]

    def _inner(self, terms: Array, box: Array, out: Array) -> None:
        for row, value in zip(out, _components(self._problem.h(box[CENTRE, 0])), strict=True):
            row[VALUE] = _finite(value, _HUGE)

    def _outer(self, terms: Array, box: Array, out: Array) -> None:
        _, g, ranges, part = self.parts[1]
        result = ranges(*_variables(box)[part]) if box[HALF, part].any() else g(*box[CENTRE, part])
        for row, span in zip(out, _intervals(result), strict=True):
            row[LOW], row[HIGH] = _finite(span.low, -_HUGE), _finite(span.high, _HUGE)
        out[:, LOW, self._void] = out[:, HIGH, self._void] = 2 * _HUGE


def _finite(values: Array, for_nan: float) -> Array:
    return np.clip(np.where(np.isnan(values), for_nan, values), -_HUGE, _HUGE)
