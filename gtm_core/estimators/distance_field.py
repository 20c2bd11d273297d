"""The exact Euclidean distance transform of a grid."""

import math
from dataclasses import dataclass

import numpy as np

from gtm_core.geometry import Array
from gtm_core.runtime.jit import jit

MAX_DISTANCE_CELLS = 1000  # up to here float32 keeps a distance to a ten-thousandth of a cell.


@dataclass(frozen=True)
class DistanceField:
    table: Array  # float32 metres, by layer, y and x
    origin: Array  # the position of the first cell's centre
    cell: float  # metres

    @classmethod
    def of(cls, masks: list[Array], origin: Array, cell: float) -> "DistanceField":
        table = np.empty((len(masks), *masks[0].shape), np.float32)
        for mask, layer in zip(masks, table, strict=True):
            distance_transform(np.ascontiguousarray(mask), float(cell), layer)
        return cls(table, np.asarray(origin, float), float(cell))

    @classmethod
    def around(cls, points: Array, cell: float) -> "DistanceField":
        origin = points.min(axis=0) - cell
        x, y = np.rint((points - origin) / cell).astype(int).T
        mask = np.zeros((y.max() + 2, x.max() + 2), bool)
        mask[y, x] = True
        return cls.of([mask], origin, cell)


@jit
def distance_transform(mask: Array, cell: float, distances: Array) -> None:
    """Meijster's transform. The search's proof needs it exact, and OpenCV's rounds."""
    height, width = mask.shape
    for y in range(height):
        for x in range(width):
            above = distances[y - 1, x] + 1 if y else MAX_DISTANCE_CELLS
            distances[y, x] = 0 if mask[y, x] else min(above, MAX_DISTANCE_CELLS)
    for y in range(height - 2, -1, -1):
        for x in range(width):
            distances[y, x] = min(distances[y, x], distances[y + 1, x] + 1)

    # Along each row, the lower envelope of the parabolas (x - column)² + its distance².
    squares, columns = np.empty(width, np.int64), np.empty(width, np.int64)
    starts = np.empty(width, np.int64)
    for y in range(height):
        top = -1
        for x in range(width):
            squares[x], start = np.int64(distances[y, x]) ** 2, 0
            while top >= 0:
                other = columns[top]
                numerator = x * x - other * other + squares[x] - squares[other]
                start = 1 + numerator // (2 * (x - other))
                if start > starts[top]:
                    break
                top, start = top - 1, 0
            if start < width:
                top += 1
                columns[top], starts[top] = x, start
        for x in range(width - 1, -1, -1):
            square = (x - columns[top]) ** 2 + squares[columns[top]]
            distances[y, x] = cell * min(math.sqrt(square), MAX_DISTANCE_CELLS)
            top -= x == starts[top]
