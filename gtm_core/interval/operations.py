"""The basic operations on enclosures, rounded outwards.

An enclosure is a table with a column per number. It holds an interval, and an affine form in the
search's variables: a value, a gradient and a remainder. Both contain the exact result, and also the
one that float64 gives, through overflow and underflow. Where an operation has no real result, as in
the root of a negative number, they hold a placeholder.
"""

import math

import numpy as np

from gtm_core.geometry import Array
from gtm_core.runtime.jit import inlined, jit

# RADIUS is the remainder plus the gradient's L1 norm. UNDEFINED is one if no value is real.
VALUE, LOW, HIGH, REMAINDER, RADIUS, UNDEFINED, GRADIENT = range(7)
ADD, ADD_SQUARES, SUBTRACT, MULTIPLY = range(4)
SQUARE, ABSOLUTE, RECIPROCAL, ROOT, LOG, EXP, SINE, COSINE = range(4, 12)
# The work rows: the derivatives by both operands, the magnitude that rounding errors scale with,
# and the limits of the second derivative.
_D_DX, _D_DY, _MAGNITUDE, _MIN_CURVATURE, _MAX_CURVATURE = range(5)
WORK_ROWS = 5

_ROUNDING = 2.0**-48  # 32 roundings, as numpy's functions are accurate to a few
_TINY = 1e-300
_MAX_FLOAT = float(np.finfo(np.float64).max)
# Within these, no product or derivative in an affine form can overflow or be lost to underflow.
_MIN_OPERAND = 1e-60
_MAX_OPERAND = 1e60
_MAX_AFFINE = 1e150


@jit
def evaluate(operation: int, x: Array, y: Array, out: Array, count: int) -> None:
    """Applies the operation to plain numbers."""
    for i in range(count):
        if operation <= SUBTRACT:
            out[i] = x[i] - y[i] if operation == SUBTRACT else x[i] + y[i]
        elif operation <= SQUARE:
            out[i] = x[i] * y[i]
        elif operation <= RECIPROCAL:
            out[i] = abs(x[i]) if operation == ABSOLUTE else 1 / x[i]
        elif operation <= LOG:
            out[i] = math.sqrt(x[i]) if operation == ROOT else math.log(x[i])
        elif operation == EXP:
            out[i] = math.exp(x[i])
        else:
            out[i] = math.sin(x[i]) if operation == SINE else math.cos(x[i])


@jit
def load(numbers: Array, out: Array, count: int) -> None:
    """The enclosure of plain numbers. An infinite one stands for any that has overflowed."""
    for row in range(GRADIENT, len(out)):
        for i in range(count):
            out[row, i] = 0.0
    for i in range(count):
        x = numbers[i]
        moderate, undefined = abs(x) < _MAX_AFFINE, x != x
        out[LOW, i] = -np.inf if undefined else min(x, _MAX_FLOAT)
        out[HIGH, i] = np.inf if undefined else max(x, -_MAX_FLOAT)
        out[VALUE, i], out[UNDEFINED, i] = x if moderate else 0.0, 1.0 if undefined else 0.0
        out[REMAINDER, i] = out[RADIUS, i] = 0.0 if moderate else np.inf


@jit
def enclose(operation: int, x: Array, y: Array, out: Array, work: Array, count: int) -> None:
    """Applies the operation to enclosures. A unary one takes its operand as both `x` and `y`."""
    for i in range(count):
        out[UNDEFINED, i] = max(x[UNDEFINED, i], y[UNDEFINED, i])
    for i in range(count if operation == ADD_SQUARES else 0):  # numpy's hypot(inf, nan) is inf
        x_infinite = x[HIGH, i] == np.inf and not x[UNDEFINED, i]
        if x_infinite or (y[HIGH, i] == np.inf and not y[UNDEFINED, i]):
            out[UNDEFINED, i] = 0.0
    if operation <= SUBTRACT:
        _sum(x, y, -1.0 if operation == SUBTRACT else 1.0, out, work, count)
    elif operation == MULTIPLY:
        _product(x, y, out, work, count)
    else:
        if operation <= ROOT:
            _algebraic(operation, x, out, work, count)
        else:
            _transcendental(operation, x, out, work, count)
        _taylor(x, out, work, count)
    _finish(x, y, out, work, count)


@inlined
def _sum(x: Array, y: Array, sign: float, out: Array, work: Array, count: int) -> None:
    first, last = (LOW, HIGH) if sign > 0 else (HIGH, LOW)
    for i in range(count):
        out[LOW, i], out[HIGH, i] = x[LOW, i] + sign * y[first, i], x[HIGH, i] + sign * y[last, i]
    for i in range(count):
        out[VALUE, i] = x[VALUE, i] + sign * y[VALUE, i]
        out[REMAINDER, i] = x[REMAINDER, i] + y[REMAINDER, i]
    for i in range(count):
        work[_MAGNITUDE, i] = abs(x[VALUE, i]) + x[RADIUS, i] + abs(y[VALUE, i]) + y[RADIUS, i]
        work[_D_DX, i], work[_D_DY, i] = 1.0, sign


@inlined
def _times(x: float, y: float) -> float:
    return 0.0 if x == 0 or y == 0 else x * y  # also if the other is infinite


@inlined
def _product(x: Array, y: Array, out: Array, work: Array, count: int) -> None:
    for i in range(count):
        a, b = _times(x[LOW, i], y[LOW, i]), _times(x[LOW, i], y[HIGH, i])
        c, d = _times(x[HIGH, i], y[LOW, i]), _times(x[HIGH, i], y[HIGH, i])
        out[LOW, i], out[HIGH, i] = min(a, b, c, d), max(a, b, c, d)
    for i in range(count):
        u, v = x[VALUE, i], y[VALUE, i]
        out[VALUE, i] = u * v
        out[REMAINDER, i] = (
            abs(u) * y[REMAINDER, i] + abs(v) * x[REMAINDER, i] + x[RADIUS, i] * y[RADIUS, i]
        )
    for i in range(count):
        u, v = x[VALUE, i], y[VALUE, i]
        work[_MAGNITUDE, i] = (abs(u) + x[RADIUS, i]) * (abs(v) + y[RADIUS, i])
        work[_D_DX, i], work[_D_DY, i] = v, u


@inlined
def _algebraic(operation: int, x: Array, out: Array, work: Array, count: int) -> None:
    """Writes the interval, the value and derivative at the midpoint, and the curvature's limits."""
    for i in range(count):
        low, high = x[LOW, i], x[HIGH, i]
        middle, min_abs, max_abs = 0.5 * low + 0.5 * high, max(low, -high, 0.0), max(-low, high)
        smooth = min_abs > _MIN_OPERAND
        if operation == SQUARE:
            lower, upper = min_abs * min_abs, max_abs * max_abs
            value, derivative = middle * middle, 2 * middle
            smooth, curvature = True, 2.0
        elif operation == ABSOLUTE:
            lower, upper, value = min_abs, max_abs, abs(middle)
            derivative, curvature = math.copysign(1, middle), 0.0
        elif operation == RECIPROCAL:
            lower, upper = 1 / high if min_abs else -np.inf, 1 / low if min_abs else np.inf
            value = 1 / middle
            derivative = -value * value
            curvature = math.copysign(2 / (min_abs * min_abs * min_abs), middle)
        else:
            high = np.inf if low == -np.inf else high  # numpy's powers take -inf for inf
            lower, upper = math.sqrt(max(low, 0.0)), math.sqrt(max(high, 0.0))
            value, smooth = math.sqrt(max(middle, 0.0)), low > _MIN_OPERAND
            derivative, curvature = 0.5 / value, -0.25 / (lower * low)
            out[UNDEFINED, i] = 1.0 if high < 0 else out[UNDEFINED, i]
        out[LOW, i], out[HIGH, i], out[VALUE, i], work[_D_DX, i] = lower, upper, value, derivative
        work[_MIN_CURVATURE, i] = min(curvature, 0.0)
        work[_MAX_CURVATURE, i] = (
            max(curvature, 0.0) if smooth and max_abs < _MAX_OPERAND else np.inf
        )


@jit
def _transcendental(operation: int, x: Array, out: Array, work: Array, count: int) -> None:
    """Writes the same rows as `_algebraic`."""
    for i in range(count):
        low, high = x[LOW, i], x[HIGH, i]
        middle = 0.5 * low + 0.5 * high
        if operation == LOG:
            lower, upper = math.log(max(low, 0.0)), math.log(max(high, 0.0))
            value, derivative, down = math.log(middle), 1 / middle, -1 / (low * low)
            up = 0.0 if low > _MIN_OPERAND and high < _MAX_OPERAND else np.inf
            out[UNDEFINED, i] = 1.0 if high < 0 else out[UNDEFINED, i]
        elif operation == EXP:
            lower, upper, value = math.exp(low), math.exp(high), math.exp(middle)
            derivative, down = value, 0.0
            up = upper if lower > _MIN_OPERAND and upper < _MAX_OPERAND else np.inf
        else:
            if operation == SINE:
                ends, peak = (math.sin(low), math.sin(high)), 0.25
                value, derivative = math.sin(middle), math.cos(middle)
            else:
                ends, peak = (math.cos(low), math.cos(high)), 0.0
                value, derivative = math.cos(middle), -math.sin(middle)
            lower = -1.0 if _contains_angle(low, high, peak + 0.5) else min(ends)
            upper = 1.0 if _contains_angle(low, high, peak) else max(ends)
            down, up = min(-upper, 0.0), max(-lower, 0.0)
        out[LOW, i], out[HIGH, i], out[VALUE, i], work[_D_DX, i] = lower, upper, value, derivative
        work[_MIN_CURVATURE, i], work[_MAX_CURVATURE, i] = down, up


@inlined
def _contains_angle(low: float, high: float, cycles: float) -> bool:
    """Whether the interval may contain this phase, in cycles, modulo one."""
    margin = _ROUNDING * (4 + abs(low) + abs(high))
    return not np.ceil(low / math.tau - cycles - margin) > high / math.tau - cycles + margin


@inlined
def _taylor(x: Array, out: Array, work: Array, count: int) -> None:
    """The first-order Taylor form about the midpoint, unless the interval alone is tighter."""
    for i in range(count):
        middle, derivative = 0.5 * x[LOW, i] + 0.5 * x[HIGH, i], work[_D_DX, i]
        value = out[VALUE, i]
        square = 0.25 * max(x[HIGH, i] - middle, middle - x[LOW, i]) ** 2
        down, up = work[_MIN_CURVATURE, i] * square, work[_MAX_CURVATURE, i] * square
        remainder = abs(derivative) * x[REMAINDER, i] + (up - down)
        magnitude = abs(value) + abs(derivative) * (abs(x[VALUE, i]) + x[RADIUS, i] + abs(middle))
        tight = remainder <= 0.5 * (out[HIGH, i] - out[LOW, i]) + 1e-9 * abs(value)
        out[VALUE, i] = value + derivative * (x[VALUE, i] - middle) + (up + down)
        out[REMAINDER, i] = remainder
        work[_MAGNITUDE, i], work[_D_DY, i] = magnitude if tight else np.inf, 0.0


@inlined
def _finish(x: Array, y: Array, out: Array, work: Array, count: int) -> None:
    """Widens both enclosures for rounding, and intersects the interval with the affine form."""
    for i in range(count):
        low, high = min(out[LOW, i], _MAX_FLOAT), max(out[HIGH, i], -_MAX_FLOAT)
        low, high = low - _ROUNDING * abs(low) - _TINY, high + _ROUNDING * abs(high) + _TINY
        value, remainder, magnitude = out[VALUE, i], out[REMAINDER, i], work[_MAGNITUDE, i]
        linear, bounded = magnitude + remainder < _MAX_AFFINE, max(-low, high) < _MAX_AFFINE
        value = value if linear else 0.5 * (low + high) if bounded else 0.0
        remainder = remainder if linear else 0.5 * (high - low) if bounded else np.inf
        remainder += _ROUNDING * ((magnitude if linear else abs(value)) + remainder) + _TINY
        out[LOW, i], out[HIGH, i], out[VALUE, i] = low, high, value
        out[REMAINDER, i] = out[RADIUS, i] = remainder
        work[_D_DX, i] = work[_D_DX, i] if linear else 0.0
        work[_D_DY, i] = work[_D_DY, i] if linear else 0.0
    for row in range(GRADIENT, len(out)):
        for i in range(count):
            out[row, i] = work[_D_DX, i] * x[row, i] + work[_D_DY, i] * y[row, i]
        for i in range(count):
            out[RADIUS, i] += abs(out[row, i])
    for i in range(count):
        radius = out[RADIUS, i] * (1 + _ROUNDING)
        out[LOW, i] = max(out[LOW, i], out[VALUE, i] - radius)
        out[HIGH, i] = min(out[HIGH, i], out[VALUE, i] + radius)


@jit
def load_variable(index: int, centre: float, half_width: float, out: Array) -> None:
    """Writes the enclosure of a search variable to the first column."""
    for row in range(len(out)):
        out[row, 0] = 0.0
    out[VALUE, 0], out[GRADIENT + index, 0] = centre, half_width
    out[REMAINDER, 0] = _ROUNDING * (abs(centre) + half_width)
    out[RADIUS, 0] = half_width + out[REMAINDER, 0]
    out[LOW, 0], out[HIGH, 0] = centre - out[RADIUS, 0], centre + out[RADIUS, 0]
