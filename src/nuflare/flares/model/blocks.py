"""Estimate a piecewise constant rate from events, with as many blocks as the events can tell apart."""

import math
from typing import NamedTuple

import numpy as np

from nuflare.arrays import Floats, Ints
from nuflare.compiled import simd
from nuflare.compiled.decorators import allocating, inlined, inner, kernel
from nuflare.compiled.helpers import ZERO, unsigned
from nuflare.flares.model.curve_rows import (
    NO_CURVE,
    STARTS,
    STOPS,
    amounts_before_pieces,
    amounts_before_times,
    product_rows,
    rows_between,
    turn_into_times,
)

_COST_OF_A_BLOCK = 4.0  # in ln L; a little below what Bayesian Blocks take, since a missed change does more harm
_EVENTS_PER_CELL = 4
_MOST_CELLS = 1536  # finer edges than so many hardly change a rate that a few dozen blocks describe
_EDGES_PER_PRUNING = 8  # which costs as much as two edges do
_ROUNDING = 1e-6  # of ln L, by which a start has to fall behind to be dropped


class Tracer(NamedTuple):
    """The exposure of the events from which a rate is estimated. Along its integral, a constant rate is uniform."""

    curve: Floats
    breaks: Floats  # integrals at which a change is to be expected, from 0 to the whole


NO_TRACER = Tracer(NO_CURVE, np.zeros(0))


class _Starts(NamedTuple):
    """The edges at which the last block may still start, each with a vector's room."""

    edge: Ints
    counts_before: Floats
    exposure_before: Floats
    best: Floats  # score of all before that edge


@inlined
def _block_score(count: simd.Vector, exposure: simd.Vector) -> simd.Vector:
    return count * simd.log((count + 1e-9) / exposure)


@inner
def _prune(starts: _Starts, count: int, leads: Floats) -> int:
    """Drop the starts that are the best at no rate, and return how many are left.

    At any rate, a start's score is linear in its counts, its exposure and its best. So it is never the best if, for
    some factor m ≥ 0, its lead over the newest start plus m times its lead over the one before is below 0 at all rates.
    That sum peaks at n ln(n / x) plus a constant, and the factor that makes this lowest has a closed form.
    """
    _, counts, exposures, best = starts
    newest = count - 1
    for first in range(1, newest, simd.DOUBLES):
        own_count, own_exposure, own_best = (
            simd.read(counts, first),
            simd.read(exposures, first),
            simd.read(best, first),
        )
        n_after, n_before = counts[newest] - own_count, own_count - simd.read(counts, first - 1)
        x_after, x_before = exposures[newest] - own_exposure, own_exposure - simd.read(exposures, first - 1)
        gain_after, gain_before = best[newest] - own_best, own_best - simd.read(best, first - 1)
        rate_after, rate_before = n_after / x_after, n_before / x_before
        rate = simd.exp((gain_after / x_after - gain_before / x_before) / (rate_after - rate_before) - 1.0)
        factor = simd.maximum((n_after - rate * x_after) / (n_before - rate * x_before), 0.0)
        n, x = n_after - factor * n_before, x_after - factor * x_before
        lead = _block_score(n, x) - gain_after + factor * gain_before + (factor + 1.0) * _ROUNDING
        zero = simd.splat(0.0)
        plain_lead = _block_score(n_after, x_after) - gain_after + _ROUNDING  # for m = 0
        lead = simd.if_above(n, zero, simd.if_above(x, zero, simd.minimum(lead, plain_lead), plain_lead), plain_lead)
        simd.store(leads, first, lead)
    kept = ZERO + 1
    for place in range(1, count):
        starts.edge[kept], counts[kept] = starts.edge[place], counts[place]
        exposures[kept], best[kept] = exposures[place], best[place]
        kept += (place == newest) | (not leads[place] < 0)
    return kept


@kernel
def best_partition(counts_before: Floats, exposure_before: Floats, cost: float) -> Ints:
    """Return the edges of the partition with the highest Σ (n ln(n / x) − cost) over its blocks."""
    edges = len(counts_before)
    room = edges + simd.DOUBLES
    starts = _Starts(np.zeros(room, np.int64), np.zeros(room), np.zeros(room), np.zeros(room))
    starts.counts_before[0], starts.exposure_before[0] = counts_before[0], exposure_before[0]
    previous, scores = np.zeros(edges, np.int64), np.empty(room)
    count = ZERO + 1
    for stop in range(1, edges):
        for first in range(0, count, simd.DOUBLES):
            events = counts_before[stop] - simd.read(starts.counts_before, first)
            exposure = exposure_before[stop] - simd.read(starts.exposure_before, first)
            simd.store(scores, first, simd.read(starts.best, first) + _block_score(events, exposure))
        top, winner = -math.inf, unsigned(0)
        for place in range(unsigned(count)):
            winner = place if scores[place] > top else winner
            top = max(top, scores[place])
        previous[stop] = starts.edge[winner]
        starts.edge[count], starts.best[count] = stop, top - cost
        starts.counts_before[count], starts.exposure_before[count] = counts_before[stop], exposure_before[stop]
        count += 1
        if stop % _EDGES_PER_PRUNING == 0:
            count = _prune(starts, count, scores)
    chosen = np.empty(edges, np.int64)
    first = edges - 1
    chosen[first] = edges - 1
    while chosen[first]:
        chosen[first - 1] = previous[chosen[first]]
        first -= 1
    return chosen[first:]


@allocating
def _possible_edges(places: Floats, breaks: Floats) -> Floats:
    """Return the breaks, and the middles between some of the events, in order and without repeats."""
    stride = max(_EVENTS_PER_CELL, math.ceil(len(places) / _MOST_CELLS))
    edges = np.empty(len(places) // stride + len(breaks))
    count = next_break = ZERO
    event = stride
    while next_break < len(breaks):
        middle = 0.5 * (places[event - 1] + places[event]) if event < len(places) else math.inf
        edges[count] = min(middle, breaks[next_break])
        if middle < breaks[next_break]:
            event += stride
        else:
            next_break += 1
        count += count == 0 or edges[count] > edges[count - 1]
    return edges[:count]


@kernel
def block_rates(times: Floats, weights: Floats, tracer: Tracer, live: Floats) -> Floats:
    """Return the `live` curve times the rate of the blocks, for weighted events at sorted times."""
    places = amounts_before_times(tracer.curve, times)
    edges = _possible_edges(places, tracer.breaks)
    counts_before = np.empty(len(edges))
    total, event = 0.0, unsigned(0)
    for edge in range(len(edges)):
        limit = edges[edge] if edge < len(edges) - 1 else math.inf
        while event < unsigned(len(places)) and places[event] < limit:
            total += weights[event]
            event += unsigned(1)
        counts_before[edge] = total
    chosen = best_partition(counts_before, edges, _COST_OF_A_BLOCK)
    moments, rates = np.zeros(len(chosen)), np.empty(len(chosen) - 1)
    for block in range(len(rates)):
        first, last = chosen[block], chosen[block + 1]
        moments[block + 1] = edges[last]
        # Half an event keeps an empty block from claiming that nothing can arrive in it.
        rates[block] = (counts_before[last] - counts_before[first] + 0.5) / (edges[last] - edges[first])
    turn_into_times(tracer.curve, amounts_before_pieces(tracer.curve), moments)
    moments[0], moments[-1] = live[STARTS, 0], live[STOPS, -1]
    return product_rows(live, rows_between(moments, rates))
