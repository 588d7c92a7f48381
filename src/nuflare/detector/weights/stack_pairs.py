"""The *pairs* of an event and a stack's source that it reaches, each with its term of S; see `stack.py`."""

import math
from typing import NamedTuple

import numpy as np

from nuflare.arrays import Ints, Records, record
from nuflare.compiled import simd
from nuflare.compiled.decorators import inlined, inner, kernel
from nuflare.compiled.helpers import ZERO, count_below, quick_exp, signed, unsigned
from nuflare.detector.background.modulation import STEP
from nuflare.detector.signal.psf import HARD, SOFT, TAILS, extended_limit, king
from nuflare.detector.signal.response import RECO_BINS
from nuflare.detector.weights.candidates import KEPT_SIGMAS
from nuflare.detector.weights.haversines import on_the_sphere
from nuflare.detector.weights.stack import Stacked, Tables

_CIRCLE = np.exp(2j * np.pi * np.arange(257) / 256)
_QUARTER_TURN = 0.25 * math.pi**2  # squared
_USUAL_PAIRS, _SPARE_SOURCES = 4, 2  # the first room: for each event, and for each source
_PAIR = record(event=np.uint32, source=np.uint32, hav=float, hard=float, soft=float)


class Pair(NamedTuple):
    """One source's term of S without its table's factor, under the hard and the soft point-spread function."""

    hard: float
    soft: float


@inlined
def direction_of(events: Records, index: int) -> tuple[float, float, float]:
    """Return the event's unit vector. The RA's sine and cosine come from a table, turned by the small angle left."""
    event = events[index]
    steps = len(_CIRCLE) - 1
    point = unsigned(signed(event.ra * steps + 0.5))
    angle = 2 * math.pi * (event.ra - point / steps)
    square = angle * angle
    rest = complex(1 - square * (1 / 2 - square * (1 / 24)), angle * (1 - square * (1 / 6 - square * (1 / 120))))
    across = _CIRCLE[point] * rest * math.sqrt(1 - event.sin_dec**2)
    return across.real, across.imag, event.sin_dec


@inner
def _tabulated(stacked: Stacked, events: Records, index: int, number: int, square: float) -> Pair:
    """Return the hard and soft point-spread functions at the squared distance, times their contrasts."""
    source = stacked.sources[number]
    event = events[index]
    psf = stacked.tables.psf
    error = math.degrees(math.sqrt(event.variance))
    extension = math.degrees(math.sqrt(source.variance))
    limit = extended_limit(error, extension)
    hard = soft = 0.0
    for spectrum in range(SOFT + 1 if square <= limit * limit else 0):
        kind = (source.table, event.spectrum // RECO_BINS, spectrum, event.energy_class, event.error_class)
        variance, peak_weight = king(psf.widths[kind], psf.tails[kind], error, extension, limit)
        tail = TAILS[psf.tails[kind]]
        soft = psf.contrasts[kind] * peak_weight * (1 + tail * square / (2 * variance)) ** (-1 / tail)
        hard = soft if spectrum == HARD else hard
    return Pair(hard, soft)


@inlined
def haversine_to(stacked: Stacked, at: tuple[float, float, float], number: int) -> float:
    source = stacked.sources[number]
    return 0.5 * (1 - source.x * at[0] - source.y * at[1] - source.z * at[2])


@inlined
def pair_weight(stacked: Stacked, events: Records, index: int, number: int, hav: float) -> Pair:
    """Return the weights of an event and source `number`. An event counts as far out as in a search at that place."""
    source = stacked.sources[number]
    event = events[index]
    variance = event.variance + source.variance
    if 4 * hav > event.farthest * variance or not source.start <= event.time <= source.stop:
        return Pair(0.0, 0.0)
    square, curvature = on_the_sphere(min(max(hav, 0.0), 0.6))
    if len(stacked.tables.psf.widths):
        hard, soft = _tabulated(stacked, events, index, number, square)
    else:
        hard = quick_exp(-0.5 * square / variance) / (2 * math.pi * variance)
        light = hard * event.inverse_background * stacked.tables.largest[source.table, event.spectrum] < source.lightest
        hard = soft = hard * (not (light & (square > KEPT_SIGMAS**2 * variance)))
    factor = event.inverse_background * curvature * source.weight * (square <= _QUARTER_TURN)
    if source.decay < math.inf:
        factor *= math.exp((source.start - event.time) / source.decay)
    if len(stacked.yearly):
        factor /= stacked.yearly[event.curve, int(event.time * (1 / STEP))]
    return Pair(factor * hard, factor * soft)


@inlined
def term_at(tables: Tables, pair: Pair, table: int, spectrum: int, node: int) -> float:
    """Return one source's term of S at a node of γ, from a `Pair` or a record of `pairs_of`."""
    return (pair.hard + tables.soft_shares[node] * (pair.soft - pair.hard)) * tables.products[table, spectrum, node]


@inlined
def _sources_near(stacked: Stacked, events: Records, index: int, at: tuple[float, float, float], near: Ints) -> int:
    """List the sources worth a closer look, by time or by place, whichever has fewer to try. Return their number."""
    event = events[index]
    window = count_below(stacked.window_stops, event.time, ZERO, len(stacked.window_stops) - 1)
    low, high = stacked.first_by_time[window], stacked.first_by_time[window + 1]
    if high - low < max(event.last_source - event.first_source, 2):
        for place in range(low, high):
            near[place - low] = stacked.by_time[place]
        return high - low
    count = 0
    total = len(stacked.sources)
    for start in range(event.first_source, event.last_source, simd.DOUBLES):
        cosine = simd.splat(0.0)
        for axis in range(3):
            cosine = cosine + simd.load(stacked.places, axis * total + start, axis * total + total) * at[axis]
        variance = simd.load(stacked.places, 3 * total + start, 4 * total) + event.variance
        close = simd.lanes_above(variance * event.farthest + cosine * 2.0, 2 - 1e-12)  # 4 hav = 2 − 2 cos
        close &= (1 << min(event.last_source - start, simd.DOUBLES)) - 1
        while close:
            near[count] = start + simd.lowest_bit(close)
            count += 1
            close &= close - 1
    return count


@inner
def _find_pairs(stacked: Stacked, events: Records, near: Ints, pairs: Records) -> int:
    """List the pairs that may count, and return their number, or −1 if `pairs` has too little room."""
    count = unsigned(0)
    for index in range(unsigned(len(events))):
        if count + len(near) > len(pairs):
            return -1
        at = direction_of(events, index)
        for place in range(unsigned(_sources_near(stacked, events, index, at, near))):
            pairs[count].event = index
            pairs[count].source = near[place]
            pairs[count].hav = haversine_to(stacked, at, unsigned(near[place]))
            count += unsigned(1)
    return signed(count)


@inner
def _weigh_pairs(stacked: Stacked, events: Records, pairs: Records) -> int:
    """Weigh the pairs, move those that count to the front, and return their number."""
    for place in range(len(pairs)):
        pair = pairs[place]
        pair.hard, pair.soft = pair_weight(stacked, events, pair.event, pair.source, pair.hav)
    kept = unsigned(0)
    for place in range(len(pairs)):
        pairs[kept] = pairs[place]
        kept += unsigned(pairs[place].hard > 0)
    return signed(kept)


@kernel
def pairs_of(stacked: Stacked, events: Records) -> Records:
    """Return the pairs in the order of the events. They are found and weighed in two passes, so no branch stalls."""
    near = np.empty(len(stacked.sources), np.int64)
    pairs = np.empty(_USUAL_PAIRS * len(events) + _SPARE_SOURCES * len(near), _PAIR)
    count = _find_pairs(stacked, events, near, pairs)
    while count < 0:
        pairs = np.empty(_USUAL_PAIRS * len(pairs), _PAIR)
        count = _find_pairs(stacked, events, near, pairs)
    return pairs[: _weigh_pairs(stacked, events, pairs[:count])]
