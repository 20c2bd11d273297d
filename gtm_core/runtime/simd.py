"""Aligned arrays, and a vector kernel in portable LLVM IR that numba cannot derive from a loop."""

import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from gtm_core.geometry import Array

VECTOR_BYTES = 64  # the widest vector, and a cache line
BLOCK = 4
_I8, _I16, _I32, _I64 = (ir.IntType(bits) for bits in (8, 16, 32, 64))
_BYTES, _SUMS = (ir.VectorType(each, BLOCK**2) for each in (_I8, _I16))


def aligned_empty(shape: tuple[int, ...], dtype: type = np.float64) -> Array:
    """Starts on a cache line, so that no vector load spans two."""
    buffer: Array = np.empty(math.prod(shape) + VECTOR_BYTES, dtype)
    return np.ndarray(shape, dtype, buffer, -buffer.ctypes.data % VECTOR_BYTES)


@intrinsic
def sum_blocks(
    _: Any, table: Any, base: Any, stride: Any, offsets: Any, slacks: Any, cap: Any, sums: Any
) -> Any:
    """Sums `clip(block - slacks[i], 0, cap)` over i, into 16 uint16.

    Block i is the 4 x 4 bytes at `base + offsets[i]`, with rows `stride` apart. One that would
    leave the table is read from its end. All arrays must be contiguous.
    """

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        table, base, stride, offsets, slacks, cap, sums = (
            context.make_array(kind)(context, builder, value)
            if isinstance(kind, types.Array)
            else context.cast(builder, value, kind, types.int64)
            for kind, value in zip(signature.args, values, strict=True)
        )
        last = builder.sub(table.nitems, builder.mul(stride, _I64(BLOCK)))
        caps = _broadcast(builder, builder.trunc(cap, _I8))
        total = cgutils.alloca_once_value(builder, _SUMS(None))
        with cgutils.for_range(builder, offsets.nitems) as loop:
            offset, slack = (
                builder.load(builder.gep(each.data, [loop.index])) for each in (offsets, slacks)
            )
            start = _minimum(builder, builder.add(base, builder.sext(offset, _I64)), last)
            block = _load_block(builder, builder.gep(table.data, [start]), stride)
            excess = builder.sub(block, _minimum(builder, block, _broadcast(builder, slack)))
            terms = builder.zext(_minimum(builder, excess, caps), _SUMS)
            builder.store(builder.add(builder.load(total), terms), total)
        builder.store(builder.load(total), builder.bitcast(sums.data, _SUMS.as_pointer()), align=2)

    return types.void(table, base, stride, offsets, slacks, cap, sums), generate


def _load_block(builder: Any, address: Any, stride: Any) -> Any:
    rows = ir.VectorType(_I32, BLOCK)(None)
    for row in range(BLOCK):
        start = builder.gep(address, [builder.mul(stride, _I64(row))])
        word = builder.load(builder.bitcast(start, _I32.as_pointer()), align=1)
        rows = builder.insert_element(rows, word, _I32(row))
    return builder.bitcast(rows, _BYTES)


def _broadcast(builder: Any, byte: Any) -> Any:
    vector = builder.insert_element(_BYTES(None), byte, _I32(0))
    return builder.shuffle_vector(vector, vector, ir.VectorType(_I32, BLOCK**2)(None))


def _minimum(builder: Any, first: Any, second: Any) -> Any:
    """Unsigned, so that a negative number counts as a large one."""
    return builder.select(builder.icmp_unsigned("<", first, second), first, second)
