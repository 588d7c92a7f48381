"""Narrow flares, whose grid would have far more cells than there are events: find the events worth scanning."""

import math
from typing import NamedTuple

import numpy as np

from nuflare.arrays import Bools, Floats, Ints, Singles
from nuflare.compiled import simd
from nuflare.compiled.decorators import allocating, inner
from nuflare.compiled.helpers import single, unsigned
from nuflare.flares.model.exposure import Exposure, acceptances_around, exposure_steps

BOX_SHARE = 0.8  # of a Gaussian flare's ln Λ, the least that its best box is taken to reach
_BOX_EXCESS = 2.5  # by which the best box may beat every Gaussian
_RATE_STEP = 3.3  # between the signal rates tried; 16 of them then span eight decades
_FAINTEST, _BRIGHTEST = 0.3, 30  # those rates, in events per widest and per narrowest σ
_MOST_EVENTS = 6.0  # per σ. A flare of more shows at lower rates too.
_SHORTEST_BOX = 0.4  # σ; shorter than any that matches the narrowest Gaussian
_MOST_COUNTED = 2**24  # where a count in single precision stops


class _BoxEnds(NamedTuple):
    """A summary, for each event, of the boxes that end on it and pass the floor."""

    score: Floats  # the highest ln Λ
    length: Floats  # the most events before it


@inner
def _run_boxes(
    weights: Floats, steps: Floats, lanes: Singles, shortest: float, floor: float, follow: bool, ends: _BoxEnds
) -> float:
    """Note the boxes above `floor` in `ends`, and return the floor. With `follow`, it rises with the best box so far.

    At a signal rate r, a box has ln Λ = Σ ln(1 + r W_i) − r ∫ a dt, a sum over time. So Kadane's running maximum finds
    the best box of any length in one pass, here for 16 rates at once. `lanes` holds those, then their handicaps.
    """
    rate = simd.read(lanes, 0)
    handicap = simd.read(lanes, simd.SINGLES)
    zero = single(0.0)
    opening = rate * -shortest
    score = opening
    length = zero
    for event in range(unsigned(len(steps))):
        carried = score - rate * steps[event]
        length = simd.if_above(carried, opening, length + 1.0, zero)
        weight = min(weights[event] + 1e-20, 1e15)  # within single precision
        score = simd.maximum(carried, opening) + simd.log_from_above(rate * weight + 1.0)
        if simd.lanes_above(score - handicap, floor):
            top = simd.largest(score - handicap)
            floor = max(floor, BOX_SHARE * top - _BOX_EXCESS) if follow else floor
            longest = simd.largest(simd.if_above(score - handicap, zero + floor, length, zero))
            ends.score[event] = max(ends.score[event], top)
            ends.length[event] = max(ends.length[event], longest if longest < _MOST_COUNTED else math.inf)
    return floor


@allocating
def walk_through(times: Floats, weights: Floats, exposure: Exposure, acceptance: Floats) -> tuple[Floats, Floats]:
    """Return each [γ, event] weight, and ∫ A a dt since the previous event.

    Both are divided by the acceptance at the time, so that a signal rate is one of detected events.
    """
    steps = exposure_steps(exposure, times, acceptance)
    relative = acceptances_around(exposure, times, acceptance)
    for gamma in range(len(weights)):
        for event in range(len(times)):
            inverse = 1 / relative[gamma, event]
            steps[gamma, event] *= inverse
            relative[gamma, event] = weights[gamma, event] * inverse
    return relative, steps


@allocating
def in_good_boxes(
    weights: Floats, steps: Floats, exposure: Exposure, sigmas: Floats, level: float, penalty: float
) -> tuple[Bools, float]:
    """Return which events lie in a box with ln Λ above a floor, and that floor at the widest σ.

    The floor is `level`; if that is NaN, the best box sets it. A high signal rate needs a narrow flare, so under a
    `penalty` it needs a better box.
    """
    events = steps.shape[1]
    lowest = _FAINTEST / sigmas[-1]
    octaves = math.log2(_BRIGHTEST / sigmas[0] / lowest)
    count = simd.SINGLES * math.ceil(octaves / math.log2(_RATE_STEP) / simd.SINGLES)
    lanes = np.empty((count // simd.SINGLES, 2 * simd.SINGLES), np.float32)
    for number in range(count):
        rate = lowest * math.exp(math.log(2) * octaves * number / (count - 1))
        widest = min(_MOST_EVENTS / rate, sigmas[-1])
        row, lane = divmod(number, simd.SINGLES)
        lanes[row, lane] = rate
        lanes[row, simd.SINGLES + lane] = BOX_SHARE * penalty * math.log(sigmas[-1] / widest)

    follow = math.isnan(level)
    floor = 0.0 if follow else max(level, 0.0)
    shortest = _SHORTEST_BOX * sigmas[0] * exposure.lowest
    ends = _BoxEnds(np.zeros(events), np.zeros(events))
    for gamma in range(len(weights)):
        for row in range(len(lanes)):
            floor = _run_boxes(weights[gamma], steps[gamma], lanes[row], shortest, floor, follow, ends)

    chosen = np.empty(events, np.bool_)
    first_event = math.inf
    for event in range(events - 1, -1, -1):
        if ends.score[event] >= floor:
            first_event = min(first_event, event - ends.length[event])
        chosen[event] = event >= first_event
    return chosen, floor


@allocating
def in_heavy_clusters(
    times: Floats, weights: Floats, gap: float, least_norm: float, floor: float, fewest: int
) -> Bools:
    """Return which events lie in a cluster of at least `fewest` events whose ln Λ might reach `floor`.

    m events of summed odds S stay below m ln(1 + S).
    """
    chosen = np.empty(len(times), np.bool_)
    first = 0
    summed = 0.0
    for event in range(len(times)):
        heaviest = 0.0
        for gamma in range(len(weights)):
            heaviest = max(heaviest, weights[gamma, event])
        summed += heaviest
        if event + 1 == len(times) or times[event + 1] - times[event] > gap:
            size = event + 1 - first
            heavy = size >= fewest and size * math.log1p(summed / least_norm) > floor
            for member in range(first, event + 1):
                chosen[member] = heavy
            first = event + 1
            summed = 0.0
    return chosen


@allocating
def subset(times: Floats, weights: Floats, chosen: Bools) -> tuple[Floats, Floats]:
    """Return the times and the [γ, event] weights of the chosen events."""
    count = 0
    for event in range(len(times)):
        count += chosen[event]
    kept = np.empty(count + 1, np.uint64)
    count = 0
    for event in range(len(times)):
        kept[count] = event  # without a branch to mispredict
        count += chosen[event]
    fewer_times = np.empty(count)
    fewer_weights = np.empty((len(weights), count))
    for place in range(count):
        fewer_times[place] = times[kept[place]]
    for gamma in range(len(weights)):
        for place in range(count):
            fewer_weights[gamma, place] = weights[gamma, kept[place]]
    return fewer_times, fewer_weights


@allocating
def close_gaps(times: Floats, width: float, reach: int, last: int) -> tuple[Ints, Floats]:
    """Return the numbers of the cells within `reach` bins of an event, and each event's place among those bins."""
    numbers = np.empty(min(2 * reach * len(times), last + 1), np.int64)
    places = np.empty(len(times))
    count = 0
    following = 0
    for event in range(len(times)):
        place = min(max(times[event] / width, 0.0), last)
        own = int(place)
        for number in range(max(following, own - reach + 1), min(own + reach, last) + 1):
            numbers[count] = number
            following = number + 1
            count += 1
        places[event] = place - own + (count - following + own)
    return numbers[:count], places
