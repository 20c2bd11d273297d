"""The basic operations on enclosures, rounded outwards.

An enclosure is a table with a column per number. It holds a range, and a linear form in the
search's variables: a value, slopes and a remainder. Both hold the exact result, and also the one
that float64 gives, through overflow and underflow. Where an operation has no real result, as in the
root of a negative number, they hold a stand-in.
"""

import math

import numpy as np

from gtm_core.geometry import Array
from gtm_core.runtime.jit import inlined, jit

# RADIUS is the remainder plus the slopes' sizes. VOID is one if there is no real value at all.
VALUE, LOW, HIGH, REST, RADIUS, VOID, SLOPES = range(7)
ADD, ADD_SQUARES, SUBTRACT, MULTIPLY = range(4)
SQUARE, ABSOLUTE, RECIPROCAL, ROOT, LOG, EXP, SINE, COSINE = range(4, 12)
_GAIN, _OTHER_GAIN, _SIZE, _BEND_DOWN, _BEND_UP = range(5)
WORK_ROWS = 5

_ROUNDING, _TINY = 2.0**-48, 1e-300  # 32 roundings, as numpy's functions are good to a few
_LARGEST = float(np.finfo(np.float64).max)
# Within these, no product or derivative in a linear form can overflow or be lost to underflow.
_SMALL, _LARGE, _LARGEST_FORM = 1e-60, 1e60, 1e150


@jit
def evaluate(operation: int, x: Array, y: Array, out: Array, count: int) -> None:
    """On plain numbers."""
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
    for row in range(SLOPES, len(out)):
        for i in range(count):
            out[row, i] = 0.0
    for i in range(count):
        x = numbers[i]
        usual, void = abs(x) < _LARGEST_FORM, x != x
        out[LOW, i] = -np.inf if void else min(x, _LARGEST)
        out[HIGH, i] = np.inf if void else max(x, -_LARGEST)
        out[VALUE, i], out[VOID, i] = x if usual else 0.0, 1.0 if void else 0.0
        out[REST, i] = out[RADIUS, i] = 0.0 if usual else np.inf


@jit
def enclose(operation: int, x: Array, y: Array, out: Array, work: Array, count: int) -> None:
    """An operation with one operand takes it as both `x` and `y`."""
    for i in range(count):
        out[VOID, i] = max(x[VOID, i], y[VOID, i])
    for i in range(count if operation == ADD_SQUARES else 0):  # numpy's hypot(inf, nan) is inf
        if (x[HIGH, i] == np.inf and not x[VOID, i]) or (y[HIGH, i] == np.inf and not y[VOID, i]):
            out[VOID, i] = 0.0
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
        out[VALUE, i], out[REST, i] = x[VALUE, i] + sign * y[VALUE, i], x[REST, i] + y[REST, i]
    for i in range(count):
        work[_SIZE, i] = abs(x[VALUE, i]) + x[RADIUS, i] + abs(y[VALUE, i]) + y[RADIUS, i]
        work[_GAIN, i], work[_OTHER_GAIN, i] = 1.0, sign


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
        out[REST, i] = abs(u) * y[REST, i] + abs(v) * x[REST, i] + x[RADIUS, i] * y[RADIUS, i]
    for i in range(count):
        u, v = x[VALUE, i], y[VALUE, i]
        work[_SIZE, i] = (abs(u) + x[RADIUS, i]) * (abs(v) + y[RADIUS, i])
        work[_GAIN, i], work[_OTHER_GAIN, i] = v, u


@inlined
def _algebraic(operation: int, x: Array, out: Array, work: Array, count: int) -> None:
    """Writes the range, the value and slope amid `x`, and limits of the second derivative."""
    for i in range(count):
        low, high = x[LOW, i], x[HIGH, i]
        middle, near, far = 0.5 * low + 0.5 * high, max(low, -high, 0.0), max(-low, high)
        smooth = near > _SMALL
        if operation == SQUARE:
            least, most, value, gain = near * near, far * far, middle * middle, 2 * middle
            smooth, bend = True, 2.0
        elif operation == ABSOLUTE:
            least, most, value, gain, bend = near, far, abs(middle), math.copysign(1, middle), 0.0
        elif operation == RECIPROCAL:
            least, most = 1 / high if near else -np.inf, 1 / low if near else np.inf
            value = 1 / middle
            gain, bend = -value * value, math.copysign(2 / (near * near * near), middle)
        else:
            high = np.inf if low == -np.inf else high  # numpy's powers take -inf for inf
            least, most = math.sqrt(max(low, 0.0)), math.sqrt(max(high, 0.0))
            value, smooth = math.sqrt(max(middle, 0.0)), low > _SMALL
            gain, bend = 0.5 / value, -0.25 / (least * low)
            out[VOID, i] = 1.0 if high < 0 else out[VOID, i]
        out[LOW, i], out[HIGH, i], out[VALUE, i], work[_GAIN, i] = least, most, value, gain
        work[_BEND_DOWN, i] = min(bend, 0.0)
        work[_BEND_UP, i] = max(bend, 0.0) if smooth and far < _LARGE else np.inf


@jit
def _transcendental(operation: int, x: Array, out: Array, work: Array, count: int) -> None:
    """Writes the same."""
    for i in range(count):
        low, high = x[LOW, i], x[HIGH, i]
        middle = 0.5 * low + 0.5 * high
        if operation == LOG:
            least, most = math.log(max(low, 0.0)), math.log(max(high, 0.0))
            value, gain, down = math.log(middle), 1 / middle, -1 / (low * low)
            up = 0.0 if low > _SMALL and high < _LARGE else np.inf
            out[VOID, i] = 1.0 if high < 0 else out[VOID, i]
        elif operation == EXP:
            least, most, value = math.exp(low), math.exp(high), math.exp(middle)
            gain, down, up = value, 0.0, most if least > _SMALL and most < _LARGE else np.inf
        else:
            if operation == SINE:
                ends, peak = (math.sin(low), math.sin(high)), 0.25
                value, gain = math.sin(middle), math.cos(middle)
            else:
                ends, peak = (math.cos(low), math.cos(high)), 0.0
                value, gain = math.cos(middle), -math.sin(middle)
            least = -1.0 if _reaches(low, high, peak + 0.5) else min(ends)
            most = 1.0 if _reaches(low, high, peak) else max(ends)
            down, up = min(-most, 0.0), max(-least, 0.0)
        out[LOW, i], out[HIGH, i], out[VALUE, i], work[_GAIN, i] = least, most, value, gain
        work[_BEND_DOWN, i], work[_BEND_UP, i] = down, up


@inlined
def _reaches(low: float, high: float, turns: float) -> bool:
    """Whether the range may hold this angle, give or take whole turns."""
    margin = _ROUNDING * (4 + abs(low) + abs(high))
    return not np.ceil(low / math.tau - turns - margin) > high / math.tau - turns + margin


@inlined
def _taylor(x: Array, out: Array, work: Array, count: int) -> None:
    """The linear form about the middle of the range, unless the range alone is tighter."""
    for i in range(count):
        middle, gain, value = 0.5 * x[LOW, i] + 0.5 * x[HIGH, i], work[_GAIN, i], out[VALUE, i]
        square = 0.25 * max(x[HIGH, i] - middle, middle - x[LOW, i]) ** 2
        down, up = work[_BEND_DOWN, i] * square, work[_BEND_UP, i] * square
        rest = abs(gain) * x[REST, i] + (up - down)
        size = abs(value) + abs(gain) * (abs(x[VALUE, i]) + x[RADIUS, i] + abs(middle))
        tight = rest <= 0.5 * (out[HIGH, i] - out[LOW, i]) + 1e-9 * abs(value)
        out[VALUE, i], out[REST, i] = value + gain * (x[VALUE, i] - middle) + (up + down), rest
        work[_SIZE, i], work[_OTHER_GAIN, i] = size if tight else np.inf, 0.0


@inlined
def _finish(x: Array, y: Array, out: Array, work: Array, count: int) -> None:
    """Widens both enclosures for rounding, and narrows the range by the linear form."""
    for i in range(count):
        low, high = min(out[LOW, i], _LARGEST), max(out[HIGH, i], -_LARGEST)
        low, high = low - _ROUNDING * abs(low) - _TINY, high + _ROUNDING * abs(high) + _TINY
        value, rest, size = out[VALUE, i], out[REST, i], work[_SIZE, i]
        linear, bounded = size + rest < _LARGEST_FORM, max(-low, high) < _LARGEST_FORM
        value = value if linear else 0.5 * (low + high) if bounded else 0.0
        rest = rest if linear else 0.5 * (high - low) if bounded else np.inf
        rest += _ROUNDING * ((size if linear else abs(value)) + rest) + _TINY
        out[LOW, i], out[HIGH, i], out[VALUE, i] = low, high, value
        out[REST, i] = out[RADIUS, i] = rest
        work[_GAIN, i] = work[_GAIN, i] if linear else 0.0
        work[_OTHER_GAIN, i] = work[_OTHER_GAIN, i] if linear else 0.0
    for row in range(SLOPES, len(out)):
        for i in range(count):
            out[row, i] = work[_GAIN, i] * x[row, i] + work[_OTHER_GAIN, i] * y[row, i]
        for i in range(count):
            out[RADIUS, i] += abs(out[row, i])
    for i in range(count):
        radius = out[RADIUS, i] * (1 + _ROUNDING)
        out[LOW, i] = max(out[LOW, i], out[VALUE, i] - radius)
        out[HIGH, i] = min(out[HIGH, i], out[VALUE, i] + radius)


@jit
def load_variable(index: int, centre: float, half: float, out: Array) -> None:
    """Into the first column."""
    for row in range(len(out)):
        out[row, 0] = 0.0
    out[VALUE, 0], out[SLOPES + index, 0] = centre, half
    out[REST, 0] = _ROUNDING * (abs(centre) + half)
    out[RADIUS, 0] = half + out[REST, 0]
    out[LOW, 0], out[HIGH, 0] = centre - out[RADIUS, 0], centre + out[RADIUS, 0]
