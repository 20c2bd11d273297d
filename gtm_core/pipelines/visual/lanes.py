"""Sixteen float32 as one value of compiled code, with their arithmetic. It is portable LLVM IR.

A row of an image patch is too short a loop for numba to vectorise, but it fits in one such value.
Arrays must be contiguous, and are indexed as if they were flat.
"""

import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

LANES = 16
Lanes = Any  # for annotations, as the values exist in compiled code only
_I16, _I32 = ir.IntType(16), ir.IntType(32)
_FLOATS, _INTEGERS, _PAIRS = (ir.VectorType(each, LANES) for each in (ir.FloatType(), _I32, _I16))


class _LanesType(types.Type):
    pass


_LANES_TYPE = _LanesType("Lanes")
register_model(_LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _FLOATS))


@intrinsic
def fill(_: Any, number: Any) -> Any:
    """The same number in every lane."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _as_lanes(context, builder, values[0], signature.args[0])

    return _LANES_TYPE(number), generate


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    """The elements from this index on, of an array of uint8 or float32."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector = builder.load(_address(context, builder, array, *values), align=1)
        return builder.uitofp(vector, _FLOATS) if array.dtype == types.uint8 else vector

    return _LANES_TYPE(array, types.intp), generate


@intrinsic
def store(_: Any, array: Any, index: Any, lanes: Any) -> Any:
    """Into an array of float32, from this index on."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.store(values[2], _address(context, builder, array, *values[:2]), align=1)

    return types.void(array, types.intp, lanes), generate


@intrinsic
def total(_: Any, lanes: Any) -> Any:
    """The sum of the lanes, in the same order on every processor."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector = values[0]
        while (half := vector.type.count // 2) > 0:
            parts = (ir.VectorType(_I32, half)(list(range(at, at + half))) for at in (0, half))
            vector = builder.fadd(*(builder.shuffle_vector(vector, vector, p) for p in parts))
        return builder.fpext(builder.extract_element(vector, _I32(0)), ir.DoubleType())

    return types.float64(lanes), generate


@intrinsic
def interpolate(_: Any, image: Any, x: Any, y: Any) -> Any:
    """Samples a uint8 image bilinearly. A point outside it is moved onto its border."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        array = context.make_array(image)(context, builder, values[0])
        height, width = (builder.extract_value(array.shape, axis) for axis in (0, 1))
        column, right = _split(context, builder, values[1], width)
        row, down = _split(context, builder, values[2], height)
        stride = _broadcast(builder, builder.trunc(width, _I32))
        indices = builder.add(builder.mul(row, stride), column)
        upper, lower = (
            _lerp(builder, *_gather_pairs(builder, start, indices), right)
            for start in (array.data, builder.gep(array.data, [width]))
        )
        return _lerp(builder, upper, lower, down)

    return _LANES_TYPE(image, x, y), generate


def _split(context: Any, builder: Any, coordinates: Any, size: Any) -> tuple[Any, Any]:
    """The whole and fractional parts, after clipping so that the next pixel exists too."""
    last = builder.fsub(_as_lanes(context, builder, size, types.intp), _FLOATS([1.01] * LANES))
    for comparison, limit in (">", _FLOATS(None)), ("<", last):
        inside = builder.fcmp_ordered(comparison, coordinates, limit)
        coordinates = builder.select(inside, coordinates, limit)
    whole = builder.fptosi(coordinates, _INTEGERS)
    return whole, builder.fsub(coordinates, builder.sitofp(whole, _FLOATS))


def _gather_pairs(builder: Any, start: Any, indices: Any) -> tuple[Any, Any]:
    """The bytes at these indices, and those after them. One little-endian load fetches both."""
    pairs = _PAIRS(None)
    for lane in map(_I32, range(LANES)):
        address = builder.gep(start, [builder.extract_element(indices, lane)])
        pair = builder.load(builder.bitcast(address, _I16.as_pointer()), align=1)
        pairs = builder.insert_element(pairs, pair, lane)
    low, high = builder.and_(pairs, _PAIRS([255] * LANES)), builder.lshr(pairs, _PAIRS([8] * LANES))
    return builder.uitofp(low, _FLOATS), builder.uitofp(high, _FLOATS)


def _lerp(builder: Any, first: Any, second: Any, share: Any) -> Any:
    return builder.fadd(first, builder.fmul(share, builder.fsub(second, first)))


def _address(context: Any, builder: Any, kind: Any, array: Any, index: Any) -> Any:
    data = context.make_array(kind)(context, builder, array).data
    vector = ir.VectorType(context.get_data_type(kind.dtype), LANES)
    return builder.bitcast(builder.gep(data, [index]), vector.as_pointer())


def _broadcast(builder: Any, scalar: Any) -> Any:
    vector = builder.insert_element(ir.VectorType(scalar.type, LANES)(None), scalar, _I32(0))
    return builder.shuffle_vector(vector, vector, _INTEGERS(None))


def _as_lanes(context: Any, builder: Any, value: Any, kind: Any) -> Any:
    if kind == _LANES_TYPE:
        return value
    return _broadcast(builder, context.cast(builder, value, kind, types.float32))


def _define(operation: Any, instruction: str) -> None:
    """Either operand may also be a number."""

    def result_type(first: Any, second: Any) -> Any:
        return _LANES_TYPE if _LANES_TYPE in (first, second) else None

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        operands = zip(values, signature.args, strict=True)
        return getattr(builder, instruction)(*(_as_lanes(context, builder, *o) for o in operands))

    type_callable(operation)(lambda _: result_type)
    for kinds in (_LanesType, _LanesType), (_LanesType, types.Number), (types.Number, _LanesType):
        lower_builtin(operation, *kinds)(generate)


_define(operator.add, "fadd")
_define(operator.iadd, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")
