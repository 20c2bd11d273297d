"""Operator overloading that decomposes a user's function into basic operations."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from gtm_core.errors import InputError
from gtm_core.interval import operations

Apply = Callable[..., Any]  # takes an operation, and its one or two operands
_BASIC = {
    np.add: operations.ADD,
    np.subtract: operations.SUBTRACT,
    np.multiply: operations.MULTIPLY,
    np.square: operations.SQUARE,
    np.absolute: operations.ABSOLUTE,
    np.reciprocal: operations.RECIPROCAL,
    np.sqrt: operations.ROOT,
    np.log: operations.LOG,
    np.exp: operations.EXP,
    np.sin: operations.SINE,
    np.cos: operations.COSINE,
}


class Expression(NDArrayOperatorsMixin):
    def _apply(self, operation: int, *operands: Any) -> Any:
        raise NotImplementedError

    def __bool__(self) -> bool:
        raise InputError("an Interval has no truth value; write its range as h_range or g_range")

    def __array_ufunc__(self, function: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        if function not in _BASIC | _COMPOSED or method != "__call__":
            raise InputError(
                f"Interval does not support {function.__name__}; give h_range or g_range"
            )
        in_place = (isinstance(out, Expression) for out in options.get("out", ()))
        if options.keys() - {"out"} or not all(in_place):
            raise InputError("an array cannot hold an Interval; write a = a + b in place of a += b")
        if function in _BASIC:
            return self._apply(_BASIC[function], *inputs)
        return _COMPOSED[function](self._apply, *inputs)


def _power(apply: Apply, x: Any, exponent: Any) -> Any:
    if isinstance(exponent, Expression) or np.ndim(exponent) or (2 * exponent) % 1:
        raise InputError(
            "an Interval's exponent must be a whole or half number; else use exp and log"
        )
    if exponent < 0:
        return apply(operations.RECIPROCAL, _power(apply, x, -exponent))
    if exponent in (0, 0.5, 1):
        return x if exponent == 1 else np.sqrt(x) if exponent else apply(operations.ADD, 0.0, 1.0)
    if exponent % 2:
        return (abs(x) if exponent % 1 else x) * _power(apply, x, exponent - 1)
    return np.square(_power(apply, x, exponent / 2))


def _hypot(apply: Apply, x: Any, y: Any) -> Any:
    squares = apply(operations.SQUARE, x), apply(operations.SQUARE, y)
    return np.sqrt(apply(operations.ADD_SQUARES, *squares))


_COMPOSED: dict[np.ufunc, Callable[..., Any]] = {
    np.negative: lambda _, x: 0.0 - x,
    np.positive: lambda _, x: x,
    np.divide: lambda apply, x, y: x * apply(operations.RECIPROCAL, y),
    np.power: _power,
    np.hypot: _hypot,
}
