"""Records a function's operations once, and runs them as a compiled kernel of the search."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from gtm_core.errors import check_size
from gtm_core.geometry import Array
from gtm_core.interval import operations
from gtm_core.interval.expression import Expression
from gtm_core.runtime.jit import jit
from gtm_core.search.problem import CENTRE, HALF, HIGH, LOW, REMAINDER, SLOPE, VALUE

HUGE = 1e100  # stands for infinity, which the search cannot take
_VARIABLE, _CONSTANT, _OUTPUT = -1, -2, -3
_OPERATION, _FIRST, _SECOND, _RESULT, _UNIFORM = range(5)  # the columns of a step
_CHUNK = 256  # samples at a time, to stay in the cache
_MOST_NUMBERS = 30_000_000


@dataclass(frozen=True)
class _Step:
    operation: int
    operands: tuple[int, ...]  # earlier steps
    uniform: bool  # the same for all samples
    index: int = 0  # of the variable, constant or output


class Tape:
    def __init__(self, variables: int, samples: int) -> None:
        self._steps: list[_Step] = []
        self._constants = [np.zeros(samples)]  # the search needs at least one row
        self.variables = [self._add(_Step(_VARIABLE, (), True, j)) for j in range(variables)]

    def record(self, operation: int, operands: tuple[Any, ...]) -> "_Traced":
        places = tuple(map(self._place_of, operands))
        return self._add(_Step(operation, places, all(self._steps[at].uniform for at in places)))

    def finish(self, outputs: list[Any]) -> tuple[Array, Array]:
        """The kernel's terms and table. Steps that no output needs are left out."""
        steps = [
            _Step(_OUTPUT, (self._place_of(each),), False, w) for w, each in enumerate(outputs)
        ]
        steps = self._steps + steps
        last_use: dict[int, int] = {}
        for place, step in reversed(list(enumerate(steps))):
            if step.operation == _OUTPUT or place in last_use:
                for operand in (place, *step.operands):
                    last_use.setdefault(operand, place)
        rows, free = [], list(range(len(steps), -1, -1))
        registers: dict[int, int] = {}
        for place in sorted(last_use):
            step = steps[place]
            registers[place] = free.pop()
            operands = [registers[each] for each in step.operands] or [0]
            second = operands[-1] if step.operation >= 0 else step.index
            rows.append((step.operation, operands[0], second, registers[place], step.uniform))
            for done in {each for each in step.operands if last_use[each] == place}:
                free.append(registers[done])
        return np.array(self._constants), np.array([rows], np.float32)

    def _add(self, step: _Step) -> "_Traced":
        self._steps.append(step)
        return _Traced(self, len(self._steps) - 1)

    def _place_of(self, operand: Any) -> int:
        if not isinstance(operand, _Traced):
            check_size("numbers", len(self._constants) * len(self._constants[0]), _MOST_NUMBERS)
            numbers = np.array(operand, float)
            self._constants.append(np.broadcast_to(numbers, self._constants[0].shape))
            operand = self._add(_Step(_CONSTANT, (), numbers.size == 1, len(self._constants) - 1))
        return operand.place


class _Traced(Expression):
    def __init__(self, tape: Tape, place: int) -> None:
        self._tape, self.place = tape, place

    def _apply(self, operation: int, *operands: Any) -> "_Traced":
        return self._tape.record(operation, operands)


def run_tape(terms: Array, box: Array, out: Array, table: Array) -> None:
    _run(terms, box, out, table[0])  # which, unlike a kernel, is compiled to expect NaN


@jit
def _run(terms: Array, box: Array, out: Array, steps: Array) -> None:
    total, size, used, exact = terms.shape[1], box.shape[1], 0, True
    for j in range(size):
        exact &= box[HALF, j] == 0
    for s in range(len(steps)):
        used = max(used, int(steps[s, _RESULT]) + 1)
    rows = 1 if exact else operations.SLOPES + size
    registers = np.empty((used, rows, min(total, _CHUNK)))
    work = np.empty((operations.WORK_ROWS, min(total, _CHUNK)))
    for start in range(0, total, _CHUNK):
        whole = min(total - start, _CHUNK)
        for s in range(len(steps)):
            operation, second = int(steps[s, _OPERATION]), int(steps[s, _SECOND])
            x, result = registers[int(steps[s, _FIRST])], registers[int(steps[s, _RESULT])]
            count = 1 if steps[s, _UNIFORM] else whole
            if operation == _OUTPUT:
                write(x, out[second], start, count)
            elif operation == _VARIABLE and exact:
                result[0, 0] = box[CENTRE, second]
            elif operation == _VARIABLE:
                operations.load_variable(second, box[CENTRE, second], box[HALF, second], result)
            elif operation == _CONSTANT and exact:
                for i in range(count):
                    result[0, i] = terms[second, start + i]
            elif operation == _CONSTANT:
                operations.load(terms[second, start:], result, count)
            elif exact:
                operations.evaluate(operation, x[0], registers[second, 0], result[0], count)
            else:
                operations.enclose(operation, x, registers[second], result, work, count)
            for row in range(rows if count < whole else 0):
                value = result[row, 0]
                for i in range(whole):
                    result[row, i] = value


@jit
def write(x: Array, out: Array, start: int, count: int) -> None:
    """An enclosure, or one row of plain numbers, in the form that the search takes."""
    values, lows, highs = out[VALUE, start:], out[LOW, start:], out[HIGH, start:]
    remainders = out[REMAINDER, start:]
    if len(x) == 1:
        for i in range(count):
            values[i] = lows[i] = highs[i] = x[0, i] if abs(x[0, i]) < HUGE else HUGE
            remainders[i] = 0.0
        for row in range(SLOPE, len(out)):
            for i in range(count):
                out[row, start + i] = 0.0
        return
    for i in range(count):
        void = x[operations.VOID, i] == 1
        lows[i] = HUGE if void else min(max(x[operations.LOW, i], -HUGE), HUGE)
        highs[i] = HUGE if void else min(max(x[operations.HIGH, i], -HUGE), HUGE)
    for i in range(count):
        linear = abs(x[operations.VALUE, i]) + x[operations.RADIUS, i] < HUGE
        linear &= x[operations.VOID, i] < 1
        values[i] = x[operations.VALUE, i] if linear else lows[i]
        remainders[i] = x[operations.REST, i] if linear else 2 * HUGE
    for j in range(len(out) - SLOPE):
        slopes = out[SLOPE + j, start:]
        for i in range(count):
            slopes[i] = x[operations.SLOPES + j, i] if remainders[i] < HUGE else 0.0
