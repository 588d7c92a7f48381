"""Series, `exp` and `log` for the vectors of `simd.py`."""

import math
from functools import reduce

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.typing import Signature
from numba.extending import intrinsic

from nuflare.arrays import Floats
from nuflare.compiled.llvm import I32, Intrinsic, VectorType, broadcast, call, constant, pick

_LONG_SERIES = 8  # terms


def _suffix(kind: ir.Type) -> str:
    """Return the suffix by which LLVM names a function's version for a vector, or for one double."""
    return f"v{kind.count}f{512 // kind.count}" if isinstance(kind, ir.VectorType) else "f64"


def _multiply_add(builder: ir.IRBuilder, x: ir.Value, y: ir.Value, z: ir.Value) -> ir.Value:
    return call(builder, f"llvm.fmuladd.{_suffix(x.type)}", x.type, x, y, z)


@intrinsic
def multiply_add(_: object, x: types.Type, y: types.Type, z: types.Type) -> Intrinsic:
    """Return x y + z of three vectors, in one instruction where the processor has it."""
    return x(x, y, z), lambda context, builder, signature, args: _multiply_add(builder, *args)


def _series(builder: ir.IRBuilder, x: ir.Value, terms: list[ir.Value]) -> ir.Value:
    """Sum a series by Horner's rule. A long one is two, in x², so that the processor does not wait for each step."""
    if len(terms) < _LONG_SERIES:
        return reduce(lambda result, term: _multiply_add(builder, result, x, term), reversed(terms))
    square = builder.fmul(x, x)
    return _multiply_add(builder, _series(builder, square, terms[1::2]), x, _series(builder, square, terms[::2]))


def _polynomial(builder: ir.IRBuilder, x: ir.Value, coefficients: list[float]) -> ir.Value:
    return _series(builder, x, [constant(x.type, coefficient) for coefficient in coefficients])


@intrinsic
def polynomial(_: object, x: types.Type, coefficients: types.Type) -> Intrinsic:
    """Return Σ coefficients[k] x^k, of a double or a vector of them."""

    def build(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: list[ir.Value]) -> ir.Value:
        terms = cgutils.unpack_tuple(builder, args[1])
        if isinstance(x, VectorType):
            terms = [broadcast(builder, term, x.count) for term in terms]
        return _series(builder, args[0], terms)

    return x(x, coefficients), build


@intrinsic
def rounded(_: object, x: types.Type) -> Intrinsic:
    """Return the whole number nearest to a double, or to each lane of a vector."""

    def build(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: list[ir.Value]) -> ir.Value:
        return call(builder, f"llvm.rint.{_suffix(args[0].type)}", args[0].type, args[0])

    return x(x), build


@intrinsic
def exp(_: object, kind: types.Type) -> Intrinsic:
    """Return e^x to 3e-13 in doubles and 3e-7 in singles. It is clipped, so never denormal or infinite."""
    limit, degree, bias = (300.0, 10, 1023) if kind.bits == 64 else (80.0, 6, 127)
    # Without a fused multiply-add, singles keep their digits only if the product with the first part is exact.
    parts_of_ln2 = [math.log(2)] if kind.bits == 64 else [355 / 512, math.log(2) - 355 / 512]

    def build(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: list[ir.Value]) -> ir.Value:
        x = pick(builder, ">", args[0], constant(kind.llvm, -limit))
        x = pick(builder, "<", x, constant(kind.llvm, limit))
        # Adding 1.5 * 2^mantissa rounds to an integer, and leaves it in the lowest bits.
        magic = 1.5 * 2.0**kind.mantissa + bias
        shifted = _polynomial(builder, x, [magic, 1 / math.log(2)])
        whole = builder.fsub(shifted, constant(kind.llvm, magic))
        rest = x
        for part in parts_of_ln2:
            rest = _multiply_add(builder, whole, constant(kind.llvm, -part), rest)
        power = builder.shl(builder.bitcast(shifted, kind.integers), constant(kind.integers, kind.mantissa))
        series = _polynomial(builder, rest, [1 / math.factorial(order) for order in range(degree + 1)])
        return builder.fmul(series, builder.bitcast(power, kind.llvm))

    return kind(kind), build


@intrinsic
def half_to_the(_: object, kind: types.Type) -> Intrinsic:
    """Return 2^−x in singles, for x from 0 to 100. It is as accurate as `exp`, in two thirds of the steps."""
    fitted = np.polynomial.Chebyshev.interpolate(np.exp2, 5, [-0.5, 0.5]).convert(kind=np.polynomial.Polynomial)

    def build(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: list[ir.Value]) -> ir.Value:
        magic = constant(kind.llvm, 1.5 * 2.0**kind.mantissa)
        shifted = builder.fsub(magic, args[0])
        rest = builder.fsub(builder.fsub(magic, shifted), args[0])
        octaves = builder.shl(builder.bitcast(shifted, kind.integers), constant(kind.integers, kind.mantissa))
        series = _polynomial(builder, rest, fitted.coef.real.tolist())
        return builder.bitcast(builder.add(builder.bitcast(series, kind.integers), octaves), kind.llvm)

    return kind(kind), build


@intrinsic
def log(_: object, kind: types.Type) -> Intrinsic:
    """Return ln x for positive, normal x, as accurately as `exp`."""
    terms = 8 if kind.bits == 64 else 4
    root_half = int(np.array(math.sqrt(0.5), f"f{kind.bits // 8}").view(f"i{kind.bits // 8}"))

    def build(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: list[ir.Value]) -> ir.Value:
        bits = builder.bitcast(args[0], kind.integers)
        shift = constant(kind.integers, kind.mantissa)
        exponent = builder.ashr(builder.sub(bits, constant(kind.integers, root_half)), shift)
        mantissa = builder.bitcast(builder.sub(bits, builder.shl(exponent, shift)), kind.llvm)
        if kind.bits == 64:  # Only AVX-512 converts 64-bit integers in vectors.
            exponent = builder.trunc(exponent, ir.VectorType(I32, kind.count))
        one = constant(kind.llvm, 1.0)
        ratio = builder.fdiv(builder.fsub(mantissa, one), builder.fadd(mantissa, one))
        series = _polynomial(builder, builder.fmul(ratio, ratio), [2 / (2 * order + 1) for order in range(terms)])
        octaves = builder.fmul(builder.sitofp(exponent, kind.llvm), constant(kind.llvm, math.log(2)))
        return builder.fadd(builder.fmul(series, ratio), octaves)

    return kind(kind), build


def _quartic_above_log() -> Floats:
    """Return the coefficients of f to f⁴ that touch ln(1 + f) at 0 and at one more f, and meet it at 1.

    Their difference goes as f² (f − touch)² (1 − f), and so never changes its sign.
    """
    touch, orders = 0.45, np.arange(1, 5)
    conditions = np.array([orders == 1, touch**orders, orders * touch ** (orders - 1), np.ones(4)])
    return np.linalg.solve(conditions, [1, math.log1p(touch), 1 / (1 + touch), math.log(2)]).astype(float).round(9)


@intrinsic
def log_from_above(_: object, kind: types.Type) -> Intrinsic:
    """Return ln x in singles for x ≥ 1, in half the steps of `log`. It errs high, by at most 0.1% and 7e-4."""
    unit = 2.0**-kind.mantissa
    # With x = 2^e (1 + f), its bits less those of 1 are the number e + f. That times ln 2 leaves a polynomial in f.
    terms = (_quartic_above_log() - [math.log(2), 0, 0, 0]) * unit ** np.arange(1, 5)

    def build(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: list[ir.Value]) -> ir.Value:
        one = builder.bitcast(constant(kind.llvm, 1.0), kind.integers)
        bits = builder.sub(builder.bitcast(args[0], kind.integers), one)
        fraction = builder.sitofp(builder.and_(bits, constant(kind.integers, 2**kind.mantissa - 1)), kind.llvm)
        octaves = builder.fmul(builder.sitofp(bits, kind.llvm), constant(kind.llvm, math.log(2) * unit))
        return _multiply_add(builder, _polynomial(builder, fraction, terms.tolist()), fraction, octaves)

    return kind(kind), build
