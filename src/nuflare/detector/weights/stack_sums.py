"""Sums over the pairs of a stack: for each event, and for each source."""

import math

import numpy as np

from nuflare.arrays import Floats, Ints, Records
from nuflare.compiled import simd
from nuflare.compiled.decorators import allocating, kernel
from nuflare.compiled.helpers import ZERO
from nuflare.detector.weights.stack import NODES, Stacked
from nuflare.detector.weights.stack_pairs import pairs_of, term_at
from nuflare.flares.search.window import fit_window

_SCANNED_NODES = (0, 3, 5, 7, 9, 11)  # at which a map's pixels are compared
_EVENTS_TOGETHER = 50_000  # whose pairs and sums take some tens of megabytes in the largest stacks
_NONE_LIGHT = np.full(NODES, -1.0)
_LARGE = 1e140  # from which a product is moved into its logarithm; its square still fits in a double


@allocating
def _sums_by_event(stacked: Stacked, events: Records, pairs: Records) -> tuple[Ints, Floats]:
    """Return the events that have a pair, and their S as [event, node] with a spare row. Two vectors hold a row."""
    tables = stacked.tables
    reached = np.empty(len(pairs), np.int64)
    sums = np.empty((len(pairs) + 1, NODES))
    first_shares = simd.read(tables.soft_shares, 0)
    other_shares = simd.load(tables.soft_shares, simd.DOUBLES, NODES)
    first = other = simd.splat(0.0)
    last = previous = -1
    for place in range(len(pairs)):
        pair = pairs[place]
        row = (stacked.sources[pair.source].table * tables.products.shape[1] + events[pair.event].spectrum) * NODES
        goes_on = pair.event == previous
        softer = pair.soft - pair.hard
        first = first * goes_on + simd.read(tables.products, row) * (first_shares * softer + pair.hard)
        products = simd.load(tables.products, row + simd.DOUBLES, row + NODES)
        other = other * goes_on + products * (other_shares * softer + pair.hard)
        last += not goes_on
        reached[last] = previous = pair.event
        simd.store(sums, last * NODES, first)
        simd.store(sums, last * NODES + simd.DOUBLES, other)
    return reached[: last + 1], sums


@kernel
def sifted_weights(stacked: Stacked, events: Records, limits: Floats) -> tuple[Ints, Floats, Floats]:
    """Return the events whose S exceeds a limit at any node, their S as [event, node], and Σ S and Σ S² of the rest."""
    reached, sums = _sums_by_event(stacked, events, pairs_of(stacked, events))
    first_limits = simd.read(limits, 0)
    other_limits = simd.load(limits, simd.DOUBLES, NODES)
    first_linear = first_square = other_linear = other_square = simd.splat(0.0)
    count = 0
    for place in range(len(reached)):
        first = simd.read(sums, place * NODES)
        other = simd.load(sums, place * NODES + simd.DOUBLES, (place + 1) * NODES)
        if simd.lanes_above(simd.maximum(first - first_limits, other - other_limits), 0.0):
            reached[count] = reached[place]
            for node in range(NODES):
                sums[count, node] = sums[place, node]
            count += 1
        else:
            first_linear = first_linear + first
            first_square = first_square + first * first
            other_linear = other_linear + other
            other_square = other_square + other * other
    moments = np.empty((2, 2 * simd.DOUBLES))
    for place, vector in enumerate((first_linear, other_linear, first_square, other_square)):
        simd.store(moments, place * simd.DOUBLES, vector)
    return reached[:count], sums[:count], moments[:, :NODES]


def in_parts(count: int) -> list[slice]:
    """Split so many events into parts whose pairs take little memory. Without any, there is one empty part."""
    return [slice(first, first + _EVENTS_TOGETHER) for first in range(0, max(count, 1), _EVENTS_TOGETHER)]


def summed_weights(stacked: Stacked, events: Records) -> tuple[Ints, Floats]:
    """Return the events that reach a source, and their S as [event, node]."""
    if len(events) <= _EVENTS_TOGETHER:
        return sifted_weights(stacked, events, _NONE_LIGHT)[:2]
    reached, sums = np.empty(len(events), np.int64), np.empty((len(events), NODES))  # only their used part is resident
    count = 0
    for part in in_parts(len(events)):
        own_reached, own_sums = summed_weights(stacked, events[part])
        own = slice(count, count + len(own_reached))
        reached[own], sums[own], count = part.start + own_reached, own_sums, own.stop
    return reached[:count], sums[:count]


def apportion(
    stacked: Stacked, events: Records, amounts: Floats, products: Floats, soft_share: float
) -> tuple[Floats, Ints]:
    """Return each source's part of the events' amounts, and each event's likeliest source, at one γ."""
    found = [_apportion(stacked, events[part], amounts[part], products, soft_share) for part in in_parts(len(events))]
    parts, likeliest = zip(*found, strict=True)
    return np.sum(parts, axis=0), np.concatenate(likeliest)


def _apportion(
    stacked: Stacked, events: Records, amounts: Floats, products: Floats, soft_share: float
) -> tuple[Floats, Ints]:
    pairs = pairs_of(stacked, events)
    event, source = pairs["event"], pairs["source"]
    terms = pairs["hard"] + soft_share * (pairs["soft"] - pairs["hard"])
    terms *= products[stacked.sources["table"][source], events["spectrum"][event]]
    totals = np.maximum(np.bincount(event, terms, len(events)), 1e-300)
    parts = np.bincount(source, amounts[event] * terms / totals[event], len(stacked.sources)).astype(float)
    largest = np.zeros(len(events))
    np.maximum.at(largest, event, terms)
    likeliest = np.zeros(len(events), np.int64)
    is_largest = terms == largest[event]
    likeliest[event[is_largest]] = source[is_largest]
    return parts, likeliest


@allocating
def _linked_by_source(pairs: Records, sources: int) -> tuple[Ints, Ints]:
    """Return each source's last pair, and for each pair its source's one before. Where there is none, that is -1."""
    last = np.full(sources, -1)
    earlier = np.empty(len(pairs), np.int64)
    for place in range(len(pairs)):
        earlier[place] = last[pairs[place].source]
        last[pairs[place].source] = place
    return last, earlier


@kernel
def mean_over_sources(stacked: Stacked, events: Records, nodes: Ints, amplitudes: Floats, log_guesses: Floats) -> float:
    """Return the mean of Π(1 + u) / Ẑ over the strengths and, by their weights, the sources.

    Here u is one source's term of S for a weight of 1, times the amplitude. That and ln Ẑ are [table, strength].
    """
    pairs = pairs_of(stacked, events)
    last, earlier = _linked_by_source(pairs, len(stacked.sources))
    without_events = np.exp(-log_guesses).sum(axis=1)
    total = all_weights = 0.0
    for number in range(len(stacked.sources)):
        source = stacked.sources[number]
        all_weights += source.weight
        if last[number] < 0:
            total += source.weight * without_events[source.table]
            continue
        for lane in range(len(nodes)):
            amplitude = amplitudes[source.table, lane] / source.weight
            log_ratio = -log_guesses[source.table, lane]
            product = 1.0
            place = last[number]
            while place >= 0:
                spectrum = events[pairs[place].event].spectrum
                product *= 1 + amplitude * term_at(stacked.tables, pairs[place], source.table, spectrum, nodes[lane])
                if product > _LARGE:
                    log_ratio += math.log(product)
                    product = 1.0
                place = earlier[place]
            total += source.weight * product * math.exp(min(log_ratio, math.log(_LARGE)))
    return total / (all_weights * len(nodes))


@kernel
def each_alone(stacked: Stacked, events: Records, norms: Floats, n_total: float) -> Floats:
    """Return each source's own ln Λ, at the best of a few γ. `norms` is Z for a weight of 1, as [table, node]."""
    pairs = pairs_of(stacked, events)
    last, earlier = _linked_by_source(pairs, len(stacked.sources))
    log_ratios = np.zeros(len(stacked.sources))
    own = np.empty(len(events))
    for number in range(len(stacked.sources)):
        if last[number] < 0:
            continue
        source = stacked.sources[number]
        for node in _SCANNED_NODES:
            count = ZERO
            total = 0.0
            place = last[number]
            while place >= 0:
                spectrum = events[pairs[place].event].spectrum
                own[count] = term_at(stacked.tables, pairs[place], source.table, spectrum, node)
                total += own[count]
                count += 1
                place = earlier[place]
            norm = norms[source.table, node] * source.weight
            if total > norm:  # else no signal is best
                log_ratios[number] = max(log_ratios[number], fit_window(own, ZERO, count, norm, n_total, 1.0)[0])
    return log_ratios
