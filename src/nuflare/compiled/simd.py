"""A 512-bit vector type for Numba kernels: 8 doubles or 16 singles, with arithmetic, `exp` and `log`.

A flare's window often holds a handful of events, too few for the compiler's own vectoriser to pay off. These
vectors are plain LLVM, which splits them into whatever registers the processor has.
"""

import math
import operator
from collections.abc import Callable
from functools import reduce
from typing import Protocol

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.typing import Signature
from numba.extending import intrinsic, models, overload, register_model


class Vector(Protocol):
    """A vector as type checks see it."""

    def __add__(self, other: "Vector | float") -> "Vector": ...
    def __sub__(self, other: "Vector | float") -> "Vector": ...
    def __mul__(self, other: "Vector | float") -> "Vector": ...
    def __truediv__(self, other: "Vector | float") -> "Vector": ...
    def __rsub__(self, other: float) -> "Vector": ...
    def __rtruediv__(self, other: float) -> "Vector": ...


# An intrinsic gets the types of its arguments, and returns its signature and the function that writes its code.
_Intrinsic = tuple[Signature, Callable[..., ir.Value]]
_Combine = Callable[[ir.IRBuilder, ir.Value, ir.Value], ir.Value]
DOUBLES = 8
SINGLES = 16
CACHE_LINE = 64  # bytes
_LONG_SERIES = 8  # terms
_I32 = ir.IntType(32)
_READ_SOON = (_I32(0), _I32(3), _I32(1))  # for reading, into every cache, as data


class _VectorType(types.Type):
    def __init__(self, dtype: types.Float) -> None:
        self.dtype = dtype
        self.bits = dtype.bitwidth
        self.count = 512 // self.bits
        self.mantissa = 52 if self.bits == 64 else 23
        self.suffix = f"v{self.count}f{self.bits}"
        super().__init__(name=self.suffix)

    @property
    def llvm(self) -> ir.VectorType:
        return ir.VectorType(ir.DoubleType() if self.bits == 64 else ir.FloatType(), self.count)

    @property
    def integers(self) -> ir.VectorType:
        return ir.VectorType(ir.IntType(self.bits), self.count)


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: object, kind: _VectorType) -> None:
        super().__init__(manager, kind, kind.llvm)


def _constant(kind: ir.VectorType, value: float) -> ir.Value:
    return ir.Constant(kind, [value] * kind.count)


def _shuffle(builder: ir.IRBuilder, first: ir.Value, second: ir.Value, order: list[int]) -> ir.Value:
    return builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(_I32, len(order)), order))


def _broadcast(builder: ir.IRBuilder, value: ir.Value, count: int) -> ir.Value:
    one = builder.insert_element(ir.Constant(ir.VectorType(value.type, count), ir.Undefined), value, _I32(0))
    return _shuffle(builder, one, one, [0] * count)


def _call(builder: ir.IRBuilder, name: str, result: ir.Type, *args: ir.Value) -> ir.Value:
    signature = ir.FunctionType(result, [arg.type for arg in args])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), args)


def _address(
    context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: list[ir.Value], target: ir.Type
) -> ir.Value:
    data = context.make_array(signature.args[0])(context, builder, args[0]).data
    return builder.bitcast(builder.gep(data, [args[1]]), target.as_pointer())


def _mask(builder: ir.IRBuilder, start: ir.Value, stop: ir.Value, count: int) -> ir.Value:
    left = _broadcast(builder, builder.trunc(builder.sub(stop, start), _I32), count)
    return builder.icmp_signed("<", ir.Constant(left.type, list(range(count))), left)


@intrinsic
def load(_: object, array: types.Type, start: types.Type, stop: types.Type) -> _Intrinsic:
    """A vector from flat index `start` of a contiguous array, with zeros from `stop` on."""
    kind = _VectorType(array.dtype)

    def build(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: list[ir.Value]) -> ir.Value:
        address = _address(context, builder, signature, args, kind.llvm)
        mask = _mask(builder, args[1], args[2], kind.count)
        name = f"llvm.masked.load.{kind.suffix}.p0"
        return _call(builder, name, kind.llvm, address, _I32(4), mask, _constant(kind.llvm, 0.0))

    return kind(array, types.int64, types.int64), build


@intrinsic
def store(_: object, array: types.Type, start: types.Type, vector: types.Type) -> _Intrinsic:
    """Write a whole vector at flat index `start`. The array needs room for it."""

    def build(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: list[ir.Value]) -> ir.Value:
        builder.store(args[2], _address(context, builder, signature, args, vector.llvm), align=4)
        return context.get_dummy_value()

    return types.none(array, types.int64, vector), build


@intrinsic
def read(_: object, array: types.Type, start: types.Type) -> _Intrinsic:
    """A whole vector from flat index `start`."""
    kind = _VectorType(array.dtype)

    def build(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: list[ir.Value]) -> ir.Value:
        return builder.load(_address(context, builder, signature, args, kind.llvm), align=4)

    return kind(array, types.int64), build


@intrinsic
def prefetch(_: object, array: types.Type, start: types.Type) -> _Intrinsic:
    """Start to bring the item at index `start` from memory."""
    size = array.dtype.bitwidth // 8

    def build(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: list[ir.Value]) -> ir.Value:
        address = _address(context, builder, signature, args, ir.IntType(8))
        may_straddle = isinstance(array.dtype, types.Record)
        for offset in (*range(0, size, CACHE_LINE), size - 1) if may_straddle else (0,):
            _call(builder, "llvm.prefetch.p0", ir.VoidType(), builder.gep(address, [_I32(offset)]), *_READ_SOON)
        return context.get_dummy_value()

    return types.none(array, types.int64), build


@intrinsic
def splat(_: object, value: types.Type) -> _Intrinsic:
    """A vector with `value`, a double or a single, in every lane."""
    kind = _VectorType(value)
    return kind(value), lambda context, builder, signature, args: _broadcast(builder, args[0], kind.count)


def _unzip(builder: ir.IRBuilder, low: ir.Value, high: ir.Value) -> list[ir.Value]:
    return [_shuffle(builder, low, high, list(range(lane, 2 * low.type.count, 2))) for lane in (0, 1)]


@intrinsic
def unzip(_: object, low: types.Type, high: types.Type) -> _Intrinsic:
    """The even and the odd lanes of two vectors."""
    pair = types.UniTuple(low, 2)

    def build(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: list[ir.Value]) -> ir.Value:
        return context.make_tuple(builder, pair, _unzip(builder, *args))

    return pair(low, high), build


@intrinsic
def narrowed(_: object, low: types.Type, high: types.Type) -> _Intrinsic:
    """Two vectors of doubles as one of singles."""
    kind = _VectorType(types.float32)

    def build(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: list[ir.Value]) -> ir.Value:
        return builder.fptrunc(_shuffle(builder, args[0], args[1], list(range(SINGLES))), kind.llvm)

    return kind(low, high), build


@intrinsic
def transpose(
    _: object, table: types.Type, rows: types.Type, start: types.Type, column: types.Type, target: types.Type
) -> _Intrinsic:
    """target[column + j, start + i] = table[rows[start + i], column + j], for 8 × 8 doubles."""
    kind = _VectorType(table.dtype)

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
def if_above(_: object, left: types.Type, right: types.Type, then: types.Type, otherwise: types.Type) -> _Intrinsic:
    """Lane by lane, `then` where left > right."""

    def build(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: list[ir.Value]) -> ir.Value:
        return builder.select(builder.fcmp_ordered(">", args[0], args[1]), args[2], args[3])

    return then(left, right, then, otherwise), build


@intrinsic
def lanes_above(_: object, vector: types.Type, limit: types.Type) -> _Intrinsic:
    """One bit for each lane that exceeds the number `limit`."""

    def build(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: list[ir.Value]) -> ir.Value:
        limits = _broadcast(builder, context.cast(builder, args[1], limit, vector.dtype), vector.count)
        bits = builder.bitcast(builder.fcmp_ordered(">", args[0], limits), ir.IntType(vector.count))
        return builder.zext(bits, ir.IntType(64))

    return types.int64(vector, limit), build


@intrinsic
def lowest_bit(_: object, bits: types.Type) -> _Intrinsic:
    """The place of the lowest bit that is set."""
    return types.int64(types.int64), lambda context, builder, signature, args: builder.cttz(args[0], cgutils.true_bit)


@intrinsic
def count_bits(_: object, bits: types.Type) -> _Intrinsic:
    """How many are set."""
    return types.int64(types.int64), lambda context, builder, signature, args: builder.ctpop(args[0])


@intrinsic
def total(_: object, vector: types.Type) -> _Intrinsic:
    """The sum of the lanes."""

    def build(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: list[ir.Value]) -> ir.Value:
        return _fold(builder, args[0], builder.fadd)

    return vector.dtype(vector), build


@intrinsic
def first(_: object, vector: types.Type) -> _Intrinsic:
    """Lane 0."""
    return vector.dtype(vector), lambda context, builder, signature, args: builder.extract_element(args[0], _I32(0))


@intrinsic
def largest(_: object, vector: types.Type) -> _Intrinsic:
    """The largest lane."""

    def build(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: list[ir.Value]) -> ir.Value:
        return _fold(builder, args[0], lambda left, right: _pick(builder, ">", left, right))

    return vector.dtype(vector), build


def _pick(builder: ir.IRBuilder, comparison: str, left: ir.Value, right: ir.Value) -> ir.Value:
    return builder.select(builder.fcmp_ordered(comparison, left, right), left, right)


def _fold(builder: ir.IRBuilder, vector: ir.Value, combine: Callable[[ir.Value, ir.Value], ir.Value]) -> ir.Value:
    while half := vector.type.count // 2:
        halves = (_shuffle(builder, vector, vector, list(range(first, first + half))) for first in (0, half))
        vector = combine(*halves)
    return builder.extract_element(vector, _I32(0))


def _lanewise(combine: _Combine) -> Callable[[Vector, Vector | float], Vector]:
    """An intrinsic of two vectors, or of a vector and a number."""

    @intrinsic
    def apply(_: object, left: types.Type, right: types.Type) -> _Intrinsic:
        kind = left if isinstance(left, _VectorType) else right

        def build(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: list[ir.Value]) -> ir.Value:
            operands = [
                arg if given == kind else _broadcast(builder, context.cast(builder, arg, given, kind.dtype), kind.count)
                for arg, given in zip(args, signature.args, strict=True)
            ]
            return combine(builder, *operands)

        return kind(left, right), build

    return apply


def _define_operator(operation: Callable[..., object], instruction: str) -> None:
    apply = _lanewise(lambda builder, left, right: getattr(builder, instruction)(left, right))

    @overload(operation, inline="never", jit_options={"_nrt": False, "forceinline": True})
    def choose(left, right):  # type: ignore[no-untyped-def]  # Numba wants the lambda's very signature
        if isinstance(left, _VectorType) or isinstance(right, _VectorType):
            return lambda left, right: apply(left, right)
        return None


for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _define_operator(getattr(operator, _name), _instruction)

minimum = _lanewise(lambda builder, left, right: _pick(builder, "<", left, right))
maximum = _lanewise(lambda builder, left, right: _pick(builder, ">", left, right))


def _suffix(kind: ir.Type) -> str:
    """By which LLVM names the version of a function for a vector, or for a lone double."""
    return f"v{kind.count}f{512 // kind.count}" if isinstance(kind, ir.VectorType) else "f64"


def _multiply_add(builder: ir.IRBuilder, x: ir.Value, y: ir.Value, z: ir.Value) -> ir.Value:
    return _call(builder, f"llvm.fmuladd.{_suffix(x.type)}", x.type, x, y, z)


@intrinsic
def multiply_add(_: object, x: types.Type, y: types.Type, z: types.Type) -> _Intrinsic:
    """x y + z of three vectors, in one instruction where the processor has it."""
    return x(x, y, z), lambda context, builder, signature, args: _multiply_add(builder, *args)


def _series(builder: ir.IRBuilder, x: ir.Value, terms: list[ir.Value]) -> ir.Value:
    """By Horner's rule. A long one is two, in x², so that the processor does not wait for each step."""
    if len(terms) < _LONG_SERIES:
        return reduce(lambda result, term: _multiply_add(builder, result, x, term), reversed(terms))
    square = builder.fmul(x, x)
    return _multiply_add(builder, _series(builder, square, terms[1::2]), x, _series(builder, square, terms[::2]))


def _polynomial(builder: ir.IRBuilder, x: ir.Value, coefficients: list[float]) -> ir.Value:
    return _series(builder, x, [_constant(x.type, coefficient) for coefficient in coefficients])


@intrinsic
def polynomial(_: object, x: types.Type, coefficients: types.Type) -> _Intrinsic:
    """Σ coefficients[k] x^k, of a double or a vector of them."""

    def build(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: list[ir.Value]) -> ir.Value:
        terms = cgutils.unpack_tuple(builder, args[1])
        if isinstance(x, _VectorType):
            terms = [_broadcast(builder, term, x.count) for term in terms]
        return _series(builder, args[0], terms)

    return x(x, coefficients), build


@intrinsic
def rounded(_: object, x: types.Type) -> _Intrinsic:
    """The whole number nearest to a double, or to each lane of a vector."""

    def build(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: list[ir.Value]) -> ir.Value:
        return _call(builder, f"llvm.rint.{_suffix(args[0].type)}", args[0].type, args[0])

    return x(x), build


@intrinsic
def exp(_: object, kind: types.Type) -> _Intrinsic:
    """e^x to 3e-13 in doubles and 3e-7 in singles. Arguments are clipped, so no result is denormal or infinite."""
    limit, degree, bias = (300.0, 10, 1023) if kind.bits == 64 else (80.0, 6, 127)

    def build(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: list[ir.Value]) -> ir.Value:
        x = _pick(builder, ">", args[0], _constant(kind.llvm, -limit))
        x = _pick(builder, "<", x, _constant(kind.llvm, limit))
        # Adding 1.5 * 2^mantissa rounds to an integer, and leaves it in the lowest bits.
        magic = 1.5 * 2.0**kind.mantissa + bias
        shifted = _polynomial(builder, x, [magic, 1 / math.log(2)])
        whole = builder.fsub(shifted, _constant(kind.llvm, magic))
        rest = _multiply_add(builder, whole, _constant(kind.llvm, -math.log(2)), x)
        power = builder.shl(builder.bitcast(shifted, kind.integers), _constant(kind.integers, kind.mantissa))
        series = _polynomial(builder, rest, [1 / math.factorial(order) for order in range(degree + 1)])
        return builder.fmul(series, builder.bitcast(power, kind.llvm))

    return kind(kind), build


@intrinsic
def half_to_the(_: object, kind: types.Type) -> _Intrinsic:
    """2^−x in singles, for x from 0 to 100. As accurate as `exp`, in two thirds of the steps."""
    fitted = np.polynomial.Chebyshev.interpolate(np.exp2, 5, [-0.5, 0.5]).convert(kind=np.polynomial.Polynomial)

    def build(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: list[ir.Value]) -> ir.Value:
        magic = _constant(kind.llvm, 1.5 * 2.0**kind.mantissa)
        shifted = builder.fsub(magic, args[0])
        rest = builder.fsub(builder.fsub(magic, shifted), args[0])
        octaves = builder.shl(builder.bitcast(shifted, kind.integers), _constant(kind.integers, kind.mantissa))
        series = _polynomial(builder, rest, fitted.coef.real.tolist())
        return builder.bitcast(builder.add(builder.bitcast(series, kind.integers), octaves), kind.llvm)

    return kind(kind), build


@intrinsic
def log(_: object, kind: types.Type) -> _Intrinsic:
    """ln x for positive, normal x, as accurate as `exp`."""
    terms = 8 if kind.bits == 64 else 4
    root_half = int(np.array(math.sqrt(0.5), f"f{kind.bits // 8}").view(f"i{kind.bits // 8}"))

    def build(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: list[ir.Value]) -> ir.Value:
        bits = builder.bitcast(args[0], kind.integers)
        shift = _constant(kind.integers, kind.mantissa)
        exponent = builder.ashr(builder.sub(bits, _constant(kind.integers, root_half)), shift)
        mantissa = builder.bitcast(builder.sub(bits, builder.shl(exponent, shift)), kind.llvm)
        if kind.bits == 64:  # Only AVX-512 converts 64-bit integers in vectors.
            exponent = builder.trunc(exponent, ir.VectorType(_I32, kind.count))
        one = _constant(kind.llvm, 1.0)
        ratio = builder.fdiv(builder.fsub(mantissa, one), builder.fadd(mantissa, one))
        series = _polynomial(builder, builder.fmul(ratio, ratio), [2 / (2 * order + 1) for order in range(terms)])
        octaves = builder.fmul(builder.sitofp(exponent, kind.llvm), _constant(kind.llvm, math.log(2)))
        return builder.fadd(builder.fmul(series, ratio), octaves)

    return kind(kind), build
