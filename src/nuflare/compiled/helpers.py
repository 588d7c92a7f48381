"""Small tools for kernels."""

import math
from collections.abc import Callable
from typing import TypeVar, cast

import numpy as np

from nuflare.arrays import Floats, Ints, Singles
from nuflare.compiled import simd
from nuflare.compiled.decorators import allocating, inlined, inner

# As an argument, a literal 0, True or False would make Numba compile the callee once more.
ZERO = cast(int, np.int64(0))
TRUE = cast(bool, np.True_)
FALSE = cast(bool, np.False_)
# An unsigned index spares Numba's test for a negative one.
unsigned = cast(Callable[[float], int], np.uint64)
signed = cast(Callable[[float], int], np.int64)
Number = TypeVar("Number", float, simd.Vector)
WORD = 64  # items whose flags fit one integer
_SINE_SERIES = tuple((-1) ** order / math.factorial(2 * order + 1) for order in range(10))


@allocating
def aligned_singles(count: int) -> Singles:
    """Return unset numbers that start on a cache line, so that no vector straddles two."""
    room = np.empty(count + simd.SINGLES, np.float32)
    start = -np.int64(room.ctypes.data) % simd.CACHE_LINE // room.itemsize
    return room[start : start + count]


@allocating
def aligned_doubles(count: int) -> Floats:
    return aligned_singles(2 * count).view(np.float64)


@inlined
def whole_vectors(count: int) -> int:
    """Return the room for a row of `count` numbers. An odd number of vectors keeps rows in other cache sets."""
    return (count + simd.SINGLES - 1) & -simd.SINGLES | simd.SINGLES


@inlined
def lowest_bits(count: int) -> int:
    """Return a word in which so many of the lowest bits are set, or all."""
    return -1 if count >= WORD else (1 << count) - 1


@inlined
def single(value: float) -> simd.Vector:
    """Return a vector of single precision, with `value` in every lane."""
    return simd.splat(np.float32(value))


@inlined
def quick_exp(value: float) -> float:
    """Return `simd.exp` of one number. A loop that calls no library works on several events at once."""
    return simd.first(simd.exp(simd.splat(value)))


@inlined
def normal_tail(z: simd.Vector, height: simd.Vector) -> simd.Vector:
    """Return ∫ exp(−x²/2) dx beyond z ≥ 0, where `height` is exp(−z²/2): Abramowitz and Stegun's 26.2.17, to 2e-7."""
    t = 1.0 / (z * 0.2316419 + 1.0)
    return height * t * (t * (t * (t * (t * 1.330274429 - 1.821255978) + 1.781477937) - 0.356563782) + 0.319381530)


@inlined
def magnitude(vector: simd.Vector) -> simd.Vector:
    return simd.maximum(vector, 0.0 - vector)


@inlined
def wrapped(turns: Number) -> Number:
    """Return a difference of angles, brought between −1/2 and 1/2 of a turn."""
    return turns - simd.rounded(turns)


@inlined
def quick_sin(angle: Number) -> Number:
    """Return the sine of an angle within ±π/2. Unlike the library's, it has no branch to mispredict."""
    return angle * simd.polynomial(angle * angle, _SINE_SERIES)


@inlined
def read_at(table: Singles | Floats, row: int, column: int) -> simd.Vector:
    return simd.read(table, row * table.shape[1] + column)


@inlined
def store_at(table: Singles | Floats, row: int, column: int, vector: simd.Vector) -> None:
    simd.store(table, row * table.shape[1] + column, vector)


@inlined
def clamp(value: float, low: float, high: float) -> float:
    return min(max(value, low), high)


@inner
def count_below(values: Floats | Singles | Ints, limit: float, low: int, high: int) -> int:
    """Return the index of the first of the sorted `values[low:high]` that is not below `limit`."""
    size = high - low
    while size > 1:  # No branch depends on the values, so the processor can work on several searches at once.
        half = size >> 1
        low += half * (values[unsigned(low + half - 1)] < limit)
        size -= half
    return low + (size == 1 and values[unsigned(low)] < limit)


@inner
def summed(values: Floats) -> float:
    """Return the sum. Unlike Numba's own, it adds a vector at a time."""
    total = simd.splat(0.0)
    for start in range(0, len(values), simd.DOUBLES):
        total = total + simd.load(values, start, len(values))
    return simd.total(total)
