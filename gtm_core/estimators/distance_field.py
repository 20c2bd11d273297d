"""The distance from every cell of a grid to its nearest marked one."""

import math
from dataclasses import dataclass

import numpy as np

from gtm_core.geometry import Array
from gtm_core.runtime.jit import jit

FARTHEST = 1000  # cells. Up to here float32 keeps a distance to a ten-thousandth of a cell.


@dataclass(frozen=True)
class DistanceField:
    table: Array  # float32 metres, by layer, y and x
    origin: Array  # the place of the first cell's centre
    cell: float

    @classmethod
    def of(cls, masks: list[Array], origin: Array, cell: float) -> "DistanceField":
        table = np.empty((len(masks), *masks[0].shape), np.float32)
        for mask, layer in zip(masks, table, strict=True):
            _fill(np.ascontiguousarray(mask), float(cell), layer)
        return cls(table, np.asarray(origin, float), float(cell))

    @classmethod
    def around(cls, points: Array, cell: float) -> "DistanceField":
        origin = points.min(axis=0) - cell
        x, y = np.rint((points - origin) / cell).astype(int).T
        mask = np.zeros((y.max() + 2, x.max() + 2), bool)
        mask[y, x] = True
        return cls.of([mask], origin, cell)


@jit
def _fill(mask: Array, cell: float, distances: Array) -> None:
    """Meijster's transform. The search's proof needs it exact, and OpenCV's rounds."""
    height, width = mask.shape
    for y in range(height):
        for x in range(width):
            above = distances[y - 1, x] + 1 if y else FARTHEST
            distances[y, x] = 0 if mask[y, x] else min(above, FARTHEST)
    for y in range(height - 2, -1, -1):
        for x in range(width):
            distances[y, x] = min(distances[y, x], distances[y + 1, x] + 1)

    # Along each row, the lower envelope of the parabolas (x - column)² + its distance².
    squares, columns, starts = (
        np.empty(width, np.int64),
        np.empty(width, np.int64),
        np.empty(width, np.int64),
    )
    for y in range(height):
        top = -1
        for x in range(width):
            squares[x], start = np.int64(distances[y, x]) ** 2, 0
            while top >= 0:
                other = columns[top]
                start = 1 + (x * x - other * other + squares[x] - squares[other]) // (
                    2 * (x - other)
                )
                if start > starts[top]:
                    break
                top, start = top - 1, 0
            if start < width:
                top += 1
                columns[top], starts[top] = x, start
        for x in range(width - 1, -1, -1):
            square = (x - columns[top]) ** 2 + squares[columns[top]]
            distances[y, x] = cell * min(math.sqrt(square), FARTHEST)
            top -= x == starts[top]
