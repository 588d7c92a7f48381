"""A 512-bit vector type for Numba kernels: 8 doubles or 16 singles, with arithmetic, `exp` and `log`.

A flare's window often holds a handful of events, too few for the compiler's own vectoriser to pay off. These
vectors are plain LLVM, which splits them into whatever registers the processor has.
"""

import operator
from collections.abc import Callable
from typing import Protocol

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.typing import Signature
from numba.extending import intrinsic, lower_builtin, type_callable

from nuflare.compiled.llvm import I32, Intrinsic, VectorType, broadcast, call, constant, pick, shuffle
from nuflare.compiled.simd_math import exp as exp
from nuflare.compiled.simd_math import half_to_the as half_to_the
from nuflare.compiled.simd_math import log as log
from nuflare.compiled.simd_math import log_from_above as log_from_above
from nuflare.compiled.simd_math import multiply_add as multiply_add
from nuflare.compiled.simd_math import polynomial as polynomial
from nuflare.compiled.simd_math import rounded as rounded


class Vector(Protocol):
    """A vector as type checks see it."""

    def __add__(self, other: "Vector | float") -> "Vector": ...
    def __sub__(self, other: "Vector | float") -> "Vector": ...
    def __mul__(self, other: "Vector | float") -> "Vector": ...
    def __truediv__(self, other: "Vector | float") -> "Vector": ...
    def __rsub__(self, other: float) -> "Vector": ...
    def __rtruediv__(self, other: float) -> "Vector": ...


_Combine = Callable[[ir.IRBuilder, ir.Value, ir.Value], ir.Value]
DOUBLES = 8
SINGLES = 16
CACHE_LINE = 64  # bytes
_READ_SOON = (I32(0), I32(3), I32(1))  # for reading, into every cache, as data


def _address(
    context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: list[ir.Value], target: ir.Type
) -> ir.Value:
    data = context.make_array(signature.args[0])(context, builder, args[0]).data
    return builder.bitcast(builder.gep(data, [args[1]]), target.as_pointer())


def _check_room(
    context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: list[ir.Value], lanes: int
) -> None:
    """Under NUMBA_BOUNDSCHECK, raise IndexError unless the array holds these lanes. Numba does not see them itself."""
    if not context.enable_boundscheck:
        return
    size = context.make_array(signature.args[0])(context, builder, args[0]).nitems
    start = args[1]
    end = builder.add(start, start.type(lanes))
    if signature.args[-1] == types.int64 and len(args) == 3:  # a masked load ends at its stop
        end = builder.select(builder.icmp_signed("<", args[2], end), args[2], end)
    with builder.if_then(builder.icmp_signed("<", start, end)):
        cgutils.do_boundscheck(context, builder, start, size)
        cgutils.do_boundscheck(context, builder, builder.sub(end, end.type(1)), size)


def _mask(builder: ir.IRBuilder, start: ir.Value, stop: ir.Value, count: int) -> ir.Value:
    left = broadcast(builder, builder.trunc(builder.sub(stop, start), I32), count)
    return builder.icmp_signed("<", ir.Constant(left.type, list(range(count))), left)


@intrinsic
def load(_: object, array: types.Type, start: types.Type, stop: types.Type) -> Intrinsic:
    """Return a vector from flat index `start` of a contiguous array, with zeros from `stop` on."""
    kind = VectorType(array.dtype)

    def build(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: list[ir.Value]) -> ir.Value:
        _check_room(context, builder, signature, args, kind.count)
        address = _address(context, builder, signature, args, kind.llvm)
        mask = _mask(builder, args[1], args[2], kind.count)
        name = f"llvm.masked.load.{kind.suffix}.p0"
        return call(builder, name, kind.llvm, address, I32(4), mask, constant(kind.llvm, 0.0))

    return kind(array, types.int64, types.int64), build


@intrinsic
def store(_: object, array: types.Type, start: types.Type, vector: types.Type) -> Intrinsic:
    """Write a whole vector at flat index `start`. The array needs room for it."""

    def build(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: list[ir.Value]) -> ir.Value:
        _check_room(context, builder, signature, args, vector.count)
        builder.store(args[2], _address(context, builder, signature, args, vector.llvm), align=4)
        return context.get_dummy_value()

    return types.none(array, types.int64, vector), build


@intrinsic
def read(_: object, array: types.Type, start: types.Type) -> Intrinsic:
    """Return a whole vector from flat index `start`."""
    kind = VectorType(array.dtype)

    def build(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: list[ir.Value]) -> ir.Value:
        _check_room(context, builder, signature, args, kind.count)
        return builder.load(_address(context, builder, signature, args, kind.llvm), align=4)

    return kind(array, types.int64), build


@intrinsic
def prefetch(_: object, array: types.Type, start: types.Type) -> Intrinsic:
    """Start to bring the item at index `start` from memory."""
    size = array.dtype.bitwidth // 8

    def build(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: list[ir.Value]) -> ir.Value:
        address = _address(context, builder, signature, args, ir.IntType(8))
        may_straddle = isinstance(array.dtype, types.Record)
        for offset in (*range(0, size, CACHE_LINE), size - 1) if may_straddle else (0,):
            call(builder, "llvm.prefetch.p0", ir.VoidType(), builder.gep(address, [I32(offset)]), *_READ_SOON)
        return context.get_dummy_value()

    return types.none(array, types.int64), build


@intrinsic
def splat(_: object, value: types.Type) -> Intrinsic:
    """Return a vector with `value`, a double or a single, in every lane."""
    kind = VectorType(value)
    return kind(value), lambda context, builder, signature, args: broadcast(builder, args[0], kind.count)


def _unzip(builder: ir.IRBuilder, low: ir.Value, high: ir.Value) -> list[ir.Value]:
    return [shuffle(builder, low, high, list(range(lane, 2 * low.type.count, 2))) for lane in (0, 1)]


@intrinsic
def unzip(_: object, low: types.Type, high: types.Type) -> Intrinsic:
    """Return the even and the odd lanes of two vectors."""
    pair = types.UniTuple(low, 2)

    def build(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: list[ir.Value]) -> ir.Value:
        return context.make_tuple(builder, pair, _unzip(builder, *args))

    return pair(low, high), build


@intrinsic
def narrowed(_: object, low: types.Type, high: types.Type) -> Intrinsic:
    """Return two vectors of doubles as one of singles."""
    kind = VectorType(types.float32)

    def build(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: list[ir.Value]) -> ir.Value:
        return builder.fptrunc(shuffle(builder, args[0], args[1], list(range(SINGLES))), kind.llvm)

    return kind(low, high), build


@intrinsic
def transpose(
    _: object, table: types.Type, rows: types.Type, start: types.Type, column: types.Type, target: types.Type
) -> Intrinsic:
    """Set target[column + j, start + i] = table[rows[start + i], column + j], for 8 × 8 doubles."""
    kind = VectorType(table.dtype)

    def build(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: list[ir.Value]) -> ir.Value:
        def item(array: int, *indices: ir.Value) -> ir.Value:
            given = signature.args[array]
            values = context.make_array(given)(context, builder, args[array])
            return cgutils.get_item_pointer(context, builder, given, values, indices)

        def vector_at(array: int, row: ir.Value, place: ir.Value) -> ir.Value:
            return builder.bitcast(item(array, row, place), kind.llvm.as_pointer())

        steps = [ir.IntType(64)(step) for step in range(DOUBLES)]
        listed = [builder.zext(builder.load(item(1, builder.add(args[2], step))), step.type) for step in steps]
        vectors = [builder.load(vector_at(0, row, args[3]), align=8) for row in listed]
        for _ in range(3):  # each round turns the six bits of a number's place by one
            pairs = [_unzip(builder, low, high) for low, high in zip(vectors[::2], vectors[1::2], strict=True)]
            vectors = [pair[lane] for lane in (0, 1) for pair in pairs]
        for step, vector in zip(steps, vectors, strict=True):
            builder.store(vector, vector_at(4, builder.add(args[3], step), args[2]), align=8)
        return context.get_dummy_value()

    return types.none(table, rows, types.int64, types.int64, target), build


@intrinsic
def if_above(_: object, left: types.Type, right: types.Type, then: types.Type, otherwise: types.Type) -> Intrinsic:
    """Choose lane by lane: `then` where left > right."""

    def build(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: list[ir.Value]) -> ir.Value:
        return builder.select(builder.fcmp_ordered(">", args[0], args[1]), args[2], args[3])

    return then(left, right, then, otherwise), build


@intrinsic
def lanes_above(_: object, vector: types.Type, limit: types.Type) -> Intrinsic:
    """Return one bit for each lane that exceeds the number `limit`."""

    def build(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: list[ir.Value]) -> ir.Value:
        limits = broadcast(builder, context.cast(builder, args[1], limit, vector.dtype), vector.count)
        bits = builder.bitcast(builder.fcmp_ordered(">", args[0], limits), ir.IntType(vector.count))
        return builder.zext(bits, ir.IntType(64))

    return types.int64(vector, limit), build


@intrinsic
def lowest_bit(_: object, bits: types.Type) -> Intrinsic:
    """Return the place of the lowest bit that is set."""
    return types.int64(types.int64), lambda context, builder, signature, args: builder.cttz(args[0], cgutils.true_bit)


@intrinsic
def count_bits(_: object, bits: types.Type) -> Intrinsic:
    """Count the bits that are set."""
    return types.int64(types.int64), lambda context, builder, signature, args: builder.ctpop(args[0])


@intrinsic
def total(_: object, vector: types.Type) -> Intrinsic:
    """Return the sum of the lanes."""

    def build(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: list[ir.Value]) -> ir.Value:
        return _fold(builder, args[0], builder.fadd)

    return vector.dtype(vector), build


@intrinsic
def first(_: object, vector: types.Type) -> Intrinsic:
    """Return lane 0."""
    return vector.dtype(vector), lambda context, builder, signature, args: builder.extract_element(args[0], I32(0))


@intrinsic
def largest(_: object, vector: types.Type) -> Intrinsic:
    """Return the largest lane."""

    def build(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: list[ir.Value]) -> ir.Value:
        return _fold(builder, args[0], lambda left, right: pick(builder, ">", left, right))

    return vector.dtype(vector), build


def _fold(builder: ir.IRBuilder, vector: ir.Value, combine: Callable[[ir.Value, ir.Value], ir.Value]) -> ir.Value:
    while half := vector.type.count // 2:
        halves = (shuffle(builder, vector, vector, list(range(first, first + half))) for first in (0, half))
        vector = combine(*halves)
    return builder.extract_element(vector, I32(0))


def _vector_type(left: types.Type, right: types.Type) -> types.Type:
    return left if isinstance(left, VectorType) else right


def _builder_of(combine: _Combine) -> Callable[..., ir.Value]:
    """Return what writes the code of an operation on two vectors, or on a vector and a number."""

    def build(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: list[ir.Value]) -> ir.Value:
        kind = signature.return_type
        operands = [
            arg if given == kind else broadcast(builder, context.cast(builder, arg, given, kind.dtype), kind.count)
            for arg, given in zip(args, signature.args, strict=True)
        ]
        return combine(builder, *operands)

    return build


@intrinsic
def minimum(_: object, left: types.Type, right: types.Type) -> Intrinsic:
    """Return the smaller of two vectors, or of a vector and a number, lane by lane."""
    return _vector_type(left, right)(left, right), _builder_of(lambda builder, *pair: pick(builder, "<", *pair))


@intrinsic
def maximum(_: object, left: types.Type, right: types.Type) -> Intrinsic:
    """Return the larger of two vectors, or of a vector and a number, lane by lane."""
    return _vector_type(left, right)(left, right), _builder_of(lambda builder, *pair: pick(builder, ">", *pair))


def _result_type(left: types.Type, right: types.Type) -> types.Type | None:
    kind = _vector_type(left, right)
    return kind if isinstance(kind, VectorType) else None


def _define_operator(operation: Callable[..., object], instruction: str) -> None:
    """Teach Numba one of + − × ÷ for vectors. An `overload` would compile a function for each pair of types."""
    type_callable(operation)(lambda context: _result_type)
    build = _builder_of(lambda builder, left, right: getattr(builder, instruction)(left, right))
    for other in (VectorType, types.Number, types.Boolean):
        lower_builtin(operation, VectorType, other)(build)
    lower_builtin(operation, types.Number, VectorType)(build)


for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _define_operator(getattr(operator, _name), _instruction)
