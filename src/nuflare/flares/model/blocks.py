"""Estimate a piecewise constant rate from events, with as many blocks as the events can tell apart."""

import math

import numpy as np

from nuflare.arrays import Floats, Ints
from nuflare.compiled import simd
from nuflare.compiled.decorators import kernel

_COST_OF_A_BLOCK = 4.0  # in ln L; a little below what Bayesian Blocks take, since a missed change does more harm
_EVENTS_PER_CELL = 4
_MOST_CELLS = 1536  # the search costs their square


@kernel
def _best_partition(counts_before: Floats, exposure_before: Floats, cost: float) -> Ints:
    """Return where the last block before each edge starts, in the partition of highest Σ (n ln(n / x) − cost)."""
    edges = len(counts_before)
    best = np.zeros(edges)
    previous = np.zeros(edges, np.int64)
    scores = np.empty(edges + simd.DOUBLES)
    for stop in range(1, edges):
        for first in range(0, stop, simd.DOUBLES):
            count = counts_before[stop] - simd.load(counts_before, first, stop)
            exposure = exposure_before[stop] - simd.load(exposure_before, first, stop)
            simd.store(scores, first, simd.load(best, first, stop) + count * simd.log((count + 1e-9) / exposure))
        top = -math.inf
        for first in range(stop):
            if scores[first] > top:
                top = scores[first]
                previous[stop] = first
        best[stop] = top - cost
    return previous


def block_rates(places: Floats, weights: Floats, length: float, breaks: Floats) -> tuple[Floats, Floats]:
    """Return the edges and rates of the blocks, for weighted events at sorted places from 0 to `length`.

    Blocks may end between two events, or at one of the `breaks`, where a change is to be expected.
    """
    stride = max(_EVENTS_PER_CELL, math.ceil(len(places) / _MOST_CELLS))
    between = 0.5 * (places[stride - 1 : -1 : stride] + places[stride::stride])
    edges = np.unique(np.concatenate([[0.0, length], between, breaks[(breaks > 0) & (breaks < length)]]))
    counts_before = np.append(0.0, np.cumsum(weights))[np.searchsorted(places, edges)]
    counts_before[-1] = weights.sum()
    previous = _best_partition(counts_before, edges, _COST_OF_A_BLOCK)
    chosen = [len(edges) - 1]
    while chosen[-1]:
        chosen.append(int(previous[chosen[-1]]))
    chosen.reverse()
    # Half an event keeps an empty block from claiming that nothing can arrive in it.
    return edges[chosen], (np.diff(counts_before[chosen]) + 0.5) / np.diff(edges[chosen])
