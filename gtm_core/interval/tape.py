"""Records a function's operations once, and runs them as a compiled kernel of the search."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from gtm_core.errors import check_size
from gtm_core.geometry import Array
from gtm_core.interval import operations
from gtm_core.interval.expression import Expression
from gtm_core.runtime.jit import jit
from gtm_core.search.problem import CENTRE, HALF_WIDTH, HIGH, JACOBIAN, LOW, REMAINDER, VALUE

HUGE = 1e100  # stands for infinity, which the search cannot take
_VARIABLE, _CONSTANT, _OUTPUT = -1, -2, -3
_OPERATION, _FIRST, _SECOND, _RESULT, _UNIFORM = range(5)  # the columns of a step
_CHUNK_SAMPLES = 256  # to stay in the cache
_MAX_CONSTANTS = 30_000_000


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
        positions = tuple(map(self._position_of, operands))
        uniform = all(self._steps[at].uniform for at in positions)
        return self._add(_Step(operation, positions, uniform))

    def finish(self, outputs: list[Any]) -> tuple[Array, Array]:
        """The kernel's terms and table. Steps that no output needs are left out."""
        steps = [
            _Step(_OUTPUT, (self._position_of(each),), False, w) for w, each in enumerate(outputs)
        ]
        steps = self._steps + steps
        last_use: dict[int, int] = {}
        for position, step in reversed(list(enumerate(steps))):
            if step.operation == _OUTPUT or position in last_use:
                for operand in (position, *step.operands):
                    last_use.setdefault(operand, position)
        rows, free = [], list(range(len(steps), -1, -1))
        registers: dict[int, int] = {}
        for position in sorted(last_use):
            step = steps[position]
            registers[position] = free.pop()
            operands = [registers[each] for each in step.operands] or [0]
            second = operands[-1] if step.operation >= 0 else step.index
            rows.append((step.operation, operands[0], second, registers[position], step.uniform))
            for done in {each for each in step.operands if last_use[each] == position}:
                free.append(registers[done])
        return np.array(self._constants), np.array([rows], np.float32)

    def _add(self, step: _Step) -> "_Traced":
        self._steps.append(step)
        return _Traced(self, len(self._steps) - 1)

    def _position_of(self, operand: Any) -> int:
        if not isinstance(operand, _Traced):
            check_size("numbers", len(self._constants) * len(self._constants[0]), _MAX_CONSTANTS)
            numbers = np.array(operand, float)
            self._constants.append(np.broadcast_to(numbers, self._constants[0].shape))
            operand = self._add(_Step(_CONSTANT, (), numbers.size == 1, len(self._constants) - 1))
        return operand.position


class _Traced(Expression):
    def __init__(self, tape: Tape, position: int) -> None:
        self._tape, self.position = tape, position

    def _apply(self, operation: int, *operands: Any) -> "_Traced":
        return self._tape.record(operation, operands)


def run_tape(terms: Array, box: Array, out: Array, table: Array) -> None:
    _run(terms, box, out, table[0])  # which, unlike a kernel, is compiled to expect NaN


@jit
def _run(terms: Array, box: Array, out: Array, steps: Array) -> None:
    total, size, used, is_point = terms.shape[1], box.shape[1], 0, True
    for j in range(size):
        is_point &= box[HALF_WIDTH, j] == 0
    for s in range(len(steps)):
        used = max(used, int(steps[s, _RESULT]) + 1)
    rows = 1 if is_point else operations.GRADIENT + size
    registers = np.empty((used, rows, min(total, _CHUNK_SAMPLES)))
    work = np.empty((operations.WORK_ROWS, min(total, _CHUNK_SAMPLES)))
    for start in range(0, total, _CHUNK_SAMPLES):
        chunk = min(total - start, _CHUNK_SAMPLES)
        for s in range(len(steps)):
            operation, second = int(steps[s, _OPERATION]), int(steps[s, _SECOND])
            x, result = registers[int(steps[s, _FIRST])], registers[int(steps[s, _RESULT])]
            count = 1 if steps[s, _UNIFORM] else chunk
            if operation == _OUTPUT:
                write_enclosure(x, out[second], start, count)
            elif operation == _VARIABLE and is_point:
                result[0, 0] = box[CENTRE, second]
            elif operation == _VARIABLE:
                operations.load_variable(
                    second, box[CENTRE, second], box[HALF_WIDTH, second], result
                )
            elif operation == _CONSTANT and is_point:
                for i in range(count):
                    result[0, i] = terms[second, start + i]
            elif operation == _CONSTANT:
                operations.load(terms[second, start:], result, count)
            elif is_point:
                operations.evaluate(operation, x[0], registers[second, 0], result[0], count)
            else:
                operations.enclose(operation, x, registers[second], result, work, count)
            for row in range(rows if count < chunk else 0):
                value = result[row, 0]
                for i in range(chunk):
                    result[row, i] = value


@jit
def write_enclosure(x: Array, out: Array, start: int, count: int) -> None:
    """Writes an enclosure, or one row of plain numbers, in the search's layout."""
    values, lows, highs = out[VALUE, start:], out[LOW, start:], out[HIGH, start:]
    remainders = out[REMAINDER, start:]
    if len(x) == 1:
        for i in range(count):
            values[i] = lows[i] = highs[i] = x[0, i] if abs(x[0, i]) < HUGE else HUGE
            remainders[i] = 0.0
        for row in range(JACOBIAN, len(out)):
            for i in range(count):
                out[row, start + i] = 0.0
        return
    for i in range(count):
        undefined = x[operations.UNDEFINED, i] == 1
        lows[i] = HUGE if undefined else min(max(x[operations.LOW, i], -HUGE), HUGE)
        highs[i] = HUGE if undefined else min(max(x[operations.HIGH, i], -HUGE), HUGE)
    for i in range(count):
        linear = abs(x[operations.VALUE, i]) + x[operations.RADIUS, i] < HUGE
        linear &= x[operations.UNDEFINED, i] < 1
        values[i] = x[operations.VALUE, i] if linear else lows[i]
        remainders[i] = x[operations.REMAINDER, i] if linear else 2 * HUGE
    for j in range(len(out) - JACOBIAN):
        jacobian = out[JACOBIAN + j, start:]
        for i in range(count):
            jacobian[i] = x[operations.GRADIENT + j, i] if remainders[i] < HUGE else 0.0
