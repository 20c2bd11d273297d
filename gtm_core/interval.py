"""Interval arithmetic on numpy arrays, rounded outwards.

An `Interval` takes part in `+ - * / **`, `abs`, and numpy's `sin`, `cos`, `sqrt`, `exp`, `log`,
`square` and `hypot`. So a function written for numbers also gives its own range.

Those that come from the search also remember how they depend on its variables: as a value, slopes
and a remainder. That is what lets the certified search close its gap quickly.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from numpy.typing import ArrayLike

from gtm_core.errors import InputError
from gtm_core.geometry import Array

__all__ = ["Interval"]
_ROUNDING = 2.0**-48  # 32 roundings; numpy's functions are good to a few


class Interval(NDArrayOperatorsMixin):
    """All numbers from `low` to `high`, element by element."""

    low: Array
    high: Array

    def __init__(self, low: ArrayLike, high: ArrayLike) -> None:
        self.low, self.high = np.broadcast_arrays(np.asarray(low, float), np.asarray(high, float))
        if (self.low > self.high).any():
            raise InputError("an Interval's low must not exceed its high")
        with np.errstate(invalid="ignore"):
            self._value = 0.5 * self.low + 0.5 * self.high
            self._rest = np.maximum(self.high - self._value, self._value - self.low) * (
                1 + _ROUNDING
            )
        self._slopes: dict[int, Array] = {}

    def __repr__(self) -> str:
        return f"Interval({self.low}, {self.high})"

    def __bool__(self) -> bool:
        raise InputError("an Interval has no truth value; write its range as h_range or g_range")

    def __array_ufunc__(self, function: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        if function not in _RULES or method != "__call__":
            raise InputError(
                f"Interval does not support {function.__name__}; give h_range or g_range"
            )
        if options.keys() - {"out"} or not all(
            isinstance(out, Interval) for out in options.get("out", ())
        ):
            raise InputError("an array cannot hold an Interval; write a = a + b in place of a += b")
        with np.errstate(all="ignore"):
            return _RULES[function](*inputs)

    def _radius(self) -> Array:
        return sum(map(np.abs, self._slopes.values()), self._rest)


def variable(index: int, centre: float, half: float) -> Interval:
    """The range of one of the search's variables."""
    return _formed(
        np.float64(centre), {index: np.float64(half)}, 0.0, -np.inf, np.inf, abs(centre) + half
    )


def linear_form(x: Interval) -> tuple[Array, dict[int, Array], Array]:
    """The value, the slopes by variable, and the remainder."""
    return x._value, x._slopes, x._rest


def as_interval(x: Any) -> Interval:
    return x if isinstance(x, Interval) else Interval(x, x)


def _formed(
    value: Any, slopes: dict[int, Any], rest: Any, low: Any, high: Any, magnitude: Any
) -> Interval:
    """Widen both enclosures for rounding, and narrow the range by the linear one."""
    x = Interval.__new__(Interval)
    x._value, x._slopes, x._rest = value, slopes, rest + _ROUNDING * (magnitude + rest) + 1e-300
    radius = x._radius() * (1 + _ROUNDING)
    # fmax and fmin pass over the NaN of an unbounded enclosure.
    x.low = np.fmax(np.fmax(low - _ROUNDING * np.abs(low) - 1e-300, value - radius), -np.inf)
    x.high = np.fmin(np.fmin(high + _ROUNDING * np.abs(high) + 1e-300, value + radius), np.inf)
    return x


def _magnitude(x: Interval) -> Array:
    return np.abs(x._value) + x._radius()


def _add(first: Any, second: Any) -> Interval:
    x, y = as_interval(first), as_interval(second)
    slopes = x._slopes | {j: slope + x._slopes.get(j, 0) for j, slope in y._slopes.items()}
    magnitude = _magnitude(x) + _magnitude(y)
    return _formed(
        x._value + y._value, slopes, x._rest + y._rest, x.low + y.low, x.high + y.high, magnitude
    )


def _negative(x: Any) -> Any:
    if not isinstance(x, Interval):
        return -np.asarray(x, float)
    return _formed(
        -x._value,
        {j: -slope for j, slope in x._slopes.items()},
        x._rest,
        -x.high,
        -x.low,
        _magnitude(x),
    )


def _multiply(first: Any, second: Any) -> Interval:
    x, y = as_interval(first), as_interval(second)
    slopes = {
        j: x._slopes.get(j, 0) * y._value + y._slopes.get(j, 0) * x._value
        for j in x._slopes | y._slopes
    }
    x_radius, y_radius, x_size, y_size = (
        x._radius(),
        y._radius(),
        np.abs(x._value),
        np.abs(y._value),
    )
    rest = x_size * y._rest + y_size * x._rest + x_radius * y_radius
    a, b, c, d = x.low * y.low, x.low * y.high, x.high * y.low, x.high * y.high
    low, high = np.fmin(np.fmin(a, b), np.fmin(c, d)), np.fmax(np.fmax(a, b), np.fmax(c, d))
    return _formed(
        x._value * y._value, slopes, rest, low, high, (x_size + x_radius) * (y_size + y_radius)
    )


def _smooth(
    x: Interval,
    function: Callable[[Array], Array],
    slope: Callable[[Array], Array],
    bend: Any,
    low: Any,
    high: Any,
) -> Interval:
    """Taylor's form about the middle of the range; `bend` bounds the second derivative there.

    Where that is no tighter than the range itself, the range takes its place.
    """
    middle = 0.5 * x.low + 0.5 * x.high
    at_middle, gain = function(middle), slope(middle)
    rest = np.abs(gain) * x._rest + 0.5 * bend * np.maximum(x.high - middle, middle - x.low) ** 2
    linear = rest <= 0.5 * (high - low) + 1e-9 * np.abs(at_middle)
    gain = np.where(linear, gain, 0.0)
    value = np.where(linear, at_middle + gain * (x._value - middle), 0.5 * low + 0.5 * high)
    rest = np.where(linear, rest, 0.5 * (high - low))
    magnitude = np.abs(value) + np.where(
        linear, np.abs(gain) * (_magnitude(x) + np.abs(middle)), 0.0
    )
    return _formed(
        value, {j: gain * each for j, each in x._slopes.items()}, rest, low, high, magnitude
    )


def _nearest_and_farthest(x: Interval) -> tuple[Array, Array]:
    return np.maximum(np.maximum(x.low, -x.high), 0), np.maximum(-x.low, x.high)


def _square(x: Interval) -> Interval:
    near, far = _nearest_and_farthest(x)
    return _smooth(x, np.square, lambda t: 2 * t, 2.0, near * near, far * far)


def _absolute(x: Interval) -> Interval:
    near, far = _nearest_and_farthest(x)
    return _smooth(x, np.abs, np.sign, np.where(near > 0, 0.0, np.inf), near, far)


def _reciprocal(denominator: Any) -> Interval:
    x = as_interval(denominator)
    near = _nearest_and_farthest(x)[0]
    low, high = np.where(near > 0, 1 / x.high, -np.inf), np.where(near > 0, 1 / x.low, np.inf)
    return _smooth(x, np.reciprocal, lambda t: -1 / t**2, 2 / near**3, low, high)


def _sqrt(x: Interval) -> Interval:
    least, most = np.maximum(x.low, 0), np.maximum(x.high, 0)
    return _smooth(
        x, np.sqrt, lambda t: 0.5 / np.sqrt(t), 0.25 / least**1.5, np.sqrt(least), np.sqrt(most)
    )


def _log(x: Interval) -> Interval:
    least, most = np.maximum(x.low, 0), np.maximum(x.high, 0)
    return _smooth(x, np.log, np.reciprocal, 1 / least**2, np.log(least), np.log(most))


def _exp(x: Interval) -> Interval:
    return _smooth(x, np.exp, np.exp, np.exp(x.high), np.exp(x.low), np.exp(x.high))


def _wave(x: Interval, function: Any, slope: Any, peak: float) -> Interval:
    def reaches(place: float) -> Array:
        margin = _ROUNDING * (4 + np.abs(x.low) + np.abs(x.high))
        return ~(
            np.ceil((x.low - place) / (2 * np.pi) - margin)
            > (x.high - place) / (2 * np.pi) + margin
        )

    ends = function(x.low), function(x.high)
    low = np.where(reaches(peak + np.pi), -1.0, np.minimum(*ends))
    high = np.where(reaches(peak), 1.0, np.maximum(*ends))
    return _smooth(x, function, slope, np.maximum(-low, high), low, high)


def _power(x: Any, exponent: Any) -> Interval:
    if isinstance(exponent, Interval) or np.ndim(exponent) or 2 * exponent != round(2 * exponent):
        raise InputError(
            "an Interval's exponent must be a whole or half number; else use exp and log"
        )
    if exponent < 0:
        return _reciprocal(_power(x, -exponent))
    if exponent in (0, 0.5, 1):
        return x if exponent == 1 else _sqrt(x) if exponent else as_interval(np.ones_like(x.low))
    return (
        _multiply(x, _power(x, exponent - 1)) if exponent % 2 else _square(_power(x, exponent / 2))
    )


_RULES: dict[np.ufunc, Callable[..., Interval]] = {
    np.add: _add,
    np.subtract: lambda x, y: _add(x, _negative(y)),
    np.multiply: _multiply,
    np.divide: lambda x, y: _multiply(x, _reciprocal(y)),
    np.negative: _negative,
    np.positive: as_interval,
    np.power: _power,
    np.square: _square,
    np.absolute: _absolute,
    np.reciprocal: _reciprocal,
    np.sqrt: _sqrt,
    np.log: _log,
    np.exp: _exp,
    np.sin: lambda x: _wave(x, np.sin, np.cos, np.pi / 2),
    np.cos: lambda x: _wave(x, np.cos, lambda t: -np.sin(t), 0.0),
    np.hypot: lambda x, y: _sqrt(_add(_square(as_interval(x)), _square(as_interval(y)))),
}
