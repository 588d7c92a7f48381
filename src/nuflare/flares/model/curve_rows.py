"""Curves as kernels take them: three rows, with the starts, the stops and the heights of the pieces.

`rates.Curve` is the same for Python. All `times` here are sorted.
"""

import math

import numpy as np

from nuflare.arrays import Floats, Ints
from nuflare.compiled import simd
from nuflare.compiled.decorators import allocating, inlined, inner, kernel
from nuflare.compiled.helpers import ZERO, count_below, unsigned

STARTS, STOPS, HEIGHTS = range(3)
NO_CURVE = np.zeros((3, 0))
_STRIDE = 4 * simd.DOUBLES


@allocating
def _first_pieces(rows: Floats, count: int) -> Floats:
    """Return a copy of so many pieces. Unlike a slice it is contiguous, so that kernels see one type of array."""
    kept = np.empty((3, count))
    for row in range(3):
        for piece in range(unsigned(count)):
            kept[row, piece] = rows[row, piece]
    return kept


@kernel
def product_rows(first: Floats, second: Floats) -> Floats:
    rows = np.empty((3, first.shape[1] + second.shape[1]))
    count = one = other = ZERO
    while one < first.shape[1] and other < second.shape[1]:
        start, stop = max(first[STARTS, one], second[STARTS, other]), min(first[STOPS, one], second[STOPS, other])
        height = first[HEIGHTS, one] * second[HEIGHTS, other]
        rows[STARTS, count], rows[STOPS, count], rows[HEIGHTS, count] = start, stop, height
        count += stop > start and height > 0
        if first[STOPS, one] <= stop:
            one += 1
        else:
            other += 1
    return _first_pieces(rows, count)


@allocating
def rows_between(edges: Floats, heights: Floats) -> Floats:
    """Return the curve that has these heights between the edges."""
    rows = np.empty((3, len(heights)))
    count = ZERO
    for step in range(len(heights)):
        rows[STARTS, count], rows[STOPS, count], rows[HEIGHTS, count] = edges[step], edges[step + 1], heights[step]
        count += heights[step] > 0
    return _first_pieces(rows, count)


@allocating
def with_mean_one(rows: Floats) -> Floats:
    """Return the curve scaled to a mean of 1 over its pieces."""
    length = amount = 0.0
    for piece in range(rows.shape[1]):
        length += rows[STOPS, piece] - rows[STARTS, piece]
        amount += (rows[STOPS, piece] - rows[STARTS, piece]) * rows[HEIGHTS, piece]
    scaled = _first_pieces(rows, rows.shape[1])
    for piece in range(rows.shape[1]):
        scaled[HEIGHTS, piece] *= length / amount
    return scaled


@allocating
def ratio_rows(numerator: Floats, denominator: Floats) -> Floats:
    inverse = _first_pieces(denominator, denominator.shape[1])
    for piece in range(inverse.shape[1]):
        inverse[HEIGHTS, piece] = 1 / denominator[HEIGHTS, piece]
    return product_rows(numerator, inverse)


@allocating
def amounts_before_pieces(rows: Floats) -> Floats:
    """Return the integral up to the start of each piece, and then the whole."""
    before = np.empty(rows.shape[1] + 1)
    total = 0.0
    for piece in range(rows.shape[1]):
        amount = (rows[STOPS, piece] - rows[STARTS, piece]) * rows[HEIGHTS, piece]
        total += amount
        before[piece] = total - amount  # as `Curve` rounds it
    before[-1] = total
    return before


@inlined
def walk_up_to(values: Floats, limit: float, first: int) -> int:
    """Do `count_below` from the `first` value on. For many limits in order, a walk is faster than bisections."""
    while first + _STRIDE <= len(values):
        if values[unsigned(first + _STRIDE - 1)] >= limit:
            for start in range(first, first + _STRIDE, simd.DOUBLES):
                first += simd.count_bits(simd.lanes_above(limit - simd.read(values, start), 0.0))
            return first
        first += _STRIDE
    return count_below(values, limit, first, len(values))


@allocating
def first_in_each(starts: Floats, values: Floats) -> Ints:
    """Return the first of the values in each piece, and one past the last. Earlier ones count for the first piece."""
    firsts = np.empty(len(starts) + 1, np.int64)
    firsts[0] = 0
    for piece in range(1, len(starts)):
        firsts[piece] = walk_up_to(values, starts[piece], firsts[piece - 1])
    firsts[-1] = len(values)
    return firsts


@allocating
def amounts_before_times(rows: Floats, times: Floats) -> Floats:
    """Do `Curve.before`."""
    before, firsts = amounts_before_pieces(rows), first_in_each(rows[STARTS], times)
    amounts = np.empty(len(times))
    for piece in range(rows.shape[1]):
        start, stop, height, earlier = rows[STARTS, piece], rows[STOPS, piece], rows[HEIGHTS, piece], before[piece]
        for event in range(unsigned(firsts[piece]), unsigned(firsts[piece + 1])):
            amounts[event] = earlier + height * (max(min(times[event], stop), start) - start)
    return amounts


@allocating
def turn_into_times(rows: Floats, before: Floats, amounts: Floats) -> None:
    """Do `Curve.time_of` for sorted amounts, in place. `before` is from `amounts_before_pieces`."""
    firsts = first_in_each(before[:-1], amounts)
    for piece in range(rows.shape[1]):
        start, height, earlier = rows[STARTS, piece], rows[HEIGHTS, piece], before[piece]
        for place in range(unsigned(firsts[piece]), unsigned(firsts[piece + 1])):
            amounts[place] = (amounts[place] - earlier) / height + start


@inner
def multiply_by(values: Floats, factor: float, low: int, high: int, product: Floats) -> None:
    for event in range(unsigned(low), unsigned(high)):
        product[event] = values[event] * factor


@allocating
def log_likelihood(rows: Floats, times: Floats) -> float:
    """Return Σ ln of the height at live times."""
    firsts = first_in_each(rows[STARTS], times)
    total = 0.0
    for piece in range(rows.shape[1]):
        if firsts[piece + 1] > firsts[piece]:
            total += (firsts[piece + 1] - firsts[piece]) * math.log(rows[HEIGHTS, piece])
    return total
