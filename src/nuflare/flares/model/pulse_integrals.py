"""∫ h(t) a(t) dt over one side of a pulse, with its derivatives by the logarithm of that side's width.

Where a side covers many pieces of the exposure, a search takes their mean over steps far shorter than its width.
Those lie at multiples of a power of two, so they stay where they are as the pulse moves, which keeps Z smooth.
"""

import math
from typing import NamedTuple

import numpy as np

from nuflare.arrays import Floats, Ints
from nuflare.compiled import simd
from nuflare.compiled.decorators import allocating, inlined, inner
from nuflare.compiled.helpers import ZERO, normal_tail
from nuflare.flares.model.exposure import ROOT_TWO_PI, Exposure, exposure_before, first_piece_after

RISE_REACH, DECAY_REACH = 6.0, 18.0  # where the profile has fallen to 2e-8
_SHORT_RISE, _SHORT_DECAY = 4.0, 8.0  # and to 3e-4, which is enough to compare pulses roughly
_STEPS_PER_WIDTH, _FEWEST_PER_WIDTH = 8, 4  # the latter where no finer ones are tabulated
_FEWEST_PIECES, _MOST_STEPS = 48, 8192  # in reach, from which steps are worth taking; and their most in a table
_PAD = 2  # steps before time 0 and after the span


class Integrals(NamedTuple):
    value: float
    slope: float
    curvature: float


class Steps(NamedTuple):
    """∫ a dt up to the edges of steps, for each of several levels of ever longer steps. Without any, Z is exact."""

    before: Floats  # [group, edge of any level]
    first_edge: Ints  # of each level, and one past the last
    finest: float
    rise_reach: float  # in widths, at which either side is cut off
    decay_reach: float


@inlined
def reach_of(steps: Steps, mu: float, width: float, rising: bool) -> tuple[float, float]:
    """Return the times between which one side counts."""
    return (mu - steps.rise_reach * width, mu) if rising else (mu, mu + steps.decay_reach * width)


@allocating
def with_short_reach(steps: Steps) -> Steps:
    return Steps(steps.before, steps.first_edge, steps.finest, _SHORT_RISE, _SHORT_DECAY)


@allocating
def steps_for(exposure: Exposure, narrowest: float, widest: float, exact: bool) -> Steps:
    """Tabulate the exposure for sides between these widths."""
    groups = len(exposure.first_piece) - 1
    if exact or len(exposure.pieces) < _FEWEST_PIECES:
        return Steps(np.empty((groups, 0)), np.zeros(1, np.int64), math.inf, RISE_REACH, DECAY_REACH)
    finest = 2.0 ** math.floor(math.log2(max(narrowest / _STEPS_PER_WIDTH, 2 * exposure.span / _MOST_STEPS)))
    levels = max(int(math.log2(min(widest, exposure.span) / _STEPS_PER_WIDTH / finest)), 0) + 1
    first_edge = np.zeros(levels + 1, np.int64)
    for level in range(levels):
        first_edge[level + 1] = first_edge[level] + math.ceil(exposure.span / finest / 2**level) + 1 + 2 * _PAD
    before = np.empty((groups, first_edge[-1]))
    for group in range(groups):
        index, last = exposure.first_piece[group], exposure.first_piece[group + 1] - 1
        for edge in range(first_edge[1]):
            time = (edge - _PAD) * finest
            while index < last and exposure.pieces[index + 1].start <= time:
                index += 1
            piece = exposure.pieces[index]
            before[group, edge] = piece.before + piece.height * max(min(time, piece.stop) - piece.start, 0.0)
        for level in range(1, levels):
            for edge in range(first_edge[level + 1] - first_edge[level]):
                finer = min(max((edge - _PAD) * 2**level + _PAD, 0), first_edge[1] - 1)
                before[group, first_edge[level] + edge] = before[group, finer]
    return Steps(before, first_edge, finest, RISE_REACH, DECAY_REACH)


@inlined
def _antiderivatives(offset: float, width: float, rising: bool) -> Integrals:
    if rising:
        z = offset / width
        height = math.exp(-0.5 * z * z)
        area = 0.5 * ROOT_TWO_PI * math.erf(z * math.sqrt(0.5))
        return Integrals(area, area - z * height, area - (z * z + 1) * z * height)
    x = offset / width
    height = math.exp(-x)
    return Integrals(-height, -(x + 1) * height, -(x * x + x + 1) * height)


@inner
def _over_pieces(exposure: Exposure, steps: Steps, group: int, mu: float, width: float, rising: bool) -> Integrals:
    start, stop = reach_of(steps, mu, width, rising)
    value = slope = curvature = 0.0
    reached = math.nan
    upper = Integrals(0.0, 0.0, 0.0)
    for index in range(first_piece_after(exposure, group, start), exposure.first_piece[group + 1]):
        piece = exposure.pieces[index]
        if piece.start >= stop:
            break
        low, high = max(piece.start, start), min(piece.stop, stop)
        if high > low:
            lower = upper if low == reached else _antiderivatives(low - mu, width, rising)
            upper = _antiderivatives(high - mu, width, rising)
            reached = high
            value += piece.height * (upper.value - lower.value)
            slope += piece.height * (upper.slope - lower.slope)
            curvature += piece.height * (upper.curvature - lower.curvature)
    return Integrals(width * value, width * slope, width * curvature)


@inlined
def _beyond(distance: simd.Vector, rising: bool) -> tuple[simd.Vector, simd.Vector, simd.Vector]:
    """Return the three integrals of a side of width 1, from that distance to the peak outward."""
    if not rising:
        height = simd.exp(0.0 - distance)
        return height, (distance + 1.0) * height, (distance * distance + distance + 1.0) * height
    height = simd.exp(distance * distance * -0.5)
    area = normal_tail(distance, height)
    return area, area + distance * height, area + (distance * distance + 1.0) * distance * height


@inner
def _over_steps(
    exposure: Exposure, steps: Steps, level: int, group: int, mu: float, width: float, rising: bool
) -> Integrals:
    """Sum each change of the mean exposure, going outward, times the integral beyond it."""
    step = steps.finest * 2**level
    before = steps.before[group, steps.first_edge[level] : steps.first_edge[level + 1]]
    outward = -1 if rising else 1
    nearest = (math.ceil(mu / step) - 1 if rising else math.floor(mu / step) + 1) + _PAD
    gap = abs((nearest - _PAD) * step - mu)
    at_peak = abs(before[nearest] - exposure_before(exposure, group, mu)) / max(gap, 1e-6 * step)
    change = abs(before[nearest + outward] - before[nearest]) / step - at_peak
    first = _beyond(simd.splat(gap / width), rising)
    whole = at_peak * (0.5 * ROOT_TWO_PI if rising else 1.0)
    value = slope = curvature = simd.splat(0.0)
    reach = int((steps.rise_reach if rising else steps.decay_reach) * width / step)
    low, high = (max(nearest - reach, 1), nearest) if rising else (nearest + 1, min(nearest + reach, len(before) - 1))
    ramp = simd.load(exposure.nodes, ZERO, ZERO + simd.DOUBLES)
    for edge in range(low, high, simd.DOUBLES):
        bend = simd.load(before, edge + 1, high + 1) - simd.load(before, edge, high) * 2.0
        changes = (bend + simd.load(before, edge - 1, high - 1)) * (outward / step)
        distance = simd.maximum(((ramp + float(edge - _PAD)) * step - mu) * (outward / width), 0.0)
        own = _beyond(distance, rising)
        value, slope, curvature = value + changes * own[0], slope + changes * own[1], curvature + changes * own[2]
    return Integrals(
        width * (whole + change * simd.first(first[0]) + simd.total(value)),
        width * (whole + change * simd.first(first[1]) + simd.total(slope)),
        width * (whole + change * simd.first(first[2]) + simd.total(curvature)),
    )


@inner
def side_integrals(exposure: Exposure, steps: Steps, group: int, mu: float, width: float, rising: bool) -> Integrals:
    start, stop = reach_of(steps, mu, width, rising)
    first, end = exposure.first_piece[group], exposure.first_piece[group + 1]
    if stop <= exposure.pieces[first].start or start >= exposure.pieces[end - 1].stop:
        return Integrals(0.0, 0.0, 0.0)
    pieces = (end - first) * (stop - start) / (exposure.pieces[end - 1].stop - exposure.pieces[first].start)
    if width < _FEWEST_PER_WIDTH * steps.finest or min(pieces, end - first) < _FEWEST_PIECES:
        return _over_pieces(exposure, steps, group, mu, width, rising)
    level = min(max(int(math.log2(width / (_STEPS_PER_WIDTH * steps.finest))), 0), len(steps.first_edge) - 2)
    return _over_steps(exposure, steps, level, group, mu, width, rising)
