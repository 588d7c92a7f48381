"""Fold events and their exposure on a period. An event's time then is the time since the start of its cycle."""

import math
from typing import NamedTuple

import numpy as np

from nuflare.arrays import Floats, Ints
from nuflare.compiled import simd
from nuflare.compiled.decorators import allocating, kernel
from nuflare.compiled.helpers import unsigned
from nuflare.flares.batch import EventBatch
from nuflare.flares.model.exposure import as_pieces, build_exposure
from nuflare.flares.model.rates import Curve, between_edges
from nuflare.flares.model.series import Model, Range, Series

WIDEST_SCANNED = 0.115  # σ over the period, at which an event's second image has at most 1e-4 of the peak
MIDDLE_CYCLE = 3  # periods that the exposure repeats on either side of phases 0 to 1
_MARGIN = 3.0  # of the widest scanned σ
_STEPS_PER_SIGMA, _FEWEST_STEPS, _MOST_STEPS = 4, 400, 20_000  # of the folded exposure
_MOST_CHANGES = 400  # of the exposure, that are edges of steps too: an uptime may be locked to the period
_BUCKETS_PER_EVENT, _CROWDED = 2, 32


class Folding(NamedTuple):
    period: float
    margin: float  # by which the grid search goes on beyond either end of the period
    cycles: float  # in the live time. Weights and exposures are divided by it, which keeps them near 1.
    scanned: Model  # of the period with its margins, of which only the period counts as live
    repeated: Model  # over several periods, as far as the widest flare reaches


def scanned_sigmas(period: float, sigma_range: Range) -> Range:
    return min(sigma_range[0], WIDEST_SCANNED * period), min(sigma_range[1], WIDEST_SCANNED * period)


def folded_steps(curve: Curve, period: float, edges: Floats) -> Floats:
    """Return the sum over all cycles of a curve's mean between these edges, which run from 0 to the period."""
    cycles, phases = np.divmod(np.array([curve.starts, curve.stops]), period)
    order = np.argsort(phases.ravel())
    changes = np.concatenate([curve.heights, -curve.heights])[order]
    heights = curve.heights @ (cycles[1] - cycles[0]) + np.append(0, np.cumsum(changes))
    own = np.concatenate([[0], phases.ravel()[order], [period]])
    means = np.diff(np.interp(edges, own, np.append(0, np.cumsum(heights * np.diff(own))))) / np.diff(edges)
    return np.where(means > 1e-6 * means.max(), means, 0.0)


def _edges_in_phase(model: Model, period: float, narrowest: float) -> Floats:
    pieces = model.exposure.pieces
    changes = np.unique(np.round(np.append(pieces["start"], pieces["stop"]) / period % 1, 8))
    steps = min(max(math.ceil(_STEPS_PER_SIGMA * period / narrowest), _FEWEST_STEPS), _MOST_STEPS)
    chosen = changes[np.linspace(0, len(changes) - 1, _MOST_CHANGES).round().astype(int)]
    return np.asarray(period * np.unique(np.round(np.append(np.linspace(0, 1, steps + 1), chosen), 8)), float)


def folding_of(model: Model, period: float, sigma_range: Range) -> Folding:
    exposure = model.exposure
    edges = _edges_in_phase(model, period, sigma_range[0])
    cycles, repeats = exposure.livetime / period, 2 * MIDDLE_CYCLE + 1
    groups = np.split(exposure.pieces, exposure.first_piece[1:-1])
    heights = [folded_steps(Curve(own["start"], own["stop"], own["height"]), period, edges) / cycles for own in groups]
    all_edges = np.append((edges[:-1] + period * np.arange(repeats)[:, None]).ravel(), repeats * period)
    repeated = [between_edges(all_edges, np.tile(own, repeats)) for own in heights]

    margin = _MARGIN * scanned_sigmas(period, sigma_range)[1]
    span = period + 2 * margin
    scanned = build_exposure([curve.counted_from(period - margin).between(0.0, span) for curve in repeated])
    live = Curve.level(between_edges(edges + margin, np.sum(heights, axis=0)).uptime)
    scanned = scanned._replace(live=as_pieces([live]), span=span, longest_gap=math.inf)
    models = (model._replace(exposure=one) for one in (scanned, build_exposure(repeated)))
    return Folding(period, margin, cycles, *models)


@allocating
def _order_of(phases: Floats) -> Ints:
    """Return the order of phases from 0 to 1. Buckets leave little to sort, unless a sharp pulse crowds a few."""
    count = len(phases)
    order, before = np.empty(count, np.int64), np.zeros(_BUCKETS_PER_EVENT * count + 2, np.int64)
    for event in range(unsigned(count)):
        before[unsigned(int(phases[event] * (_BUCKETS_PER_EVENT * count)) + 1)] += 1
    fullest = 0
    for bucket in range(1, len(before)):
        fullest = max(fullest, before[unsigned(bucket)])
        before[unsigned(bucket)] += before[unsigned(bucket - 1)]
    for event in range(count):
        bucket = unsigned(int(phases[unsigned(event)] * (_BUCKETS_PER_EVENT * count)))
        order[unsigned(before[bucket])] = event
        before[bucket] += 1
    gap = 1
    while _CROWDED * gap < fullest:  # Shell's sort then starts with long strides
        gap = 3 * gap + 1
    while gap:
        for placed in range(gap, count):
            event, place = order[unsigned(placed)], placed
            while place >= gap and phases[unsigned(order[unsigned(place - gap)])] > phases[unsigned(event)]:
                order[unsigned(place)] = order[unsigned(place - gap)]
                place -= gap
            order[unsigned(place)] = event
        gap //= 3
    return order


@kernel
def _folded(times: Floats, scale: Floats, starts: Ints, period: float, cycles: float) -> tuple[Floats, Floats, Ints]:
    """Return each trial's folded times in their order, with the scale and the number of the event at each."""
    folded, scaled = np.empty(len(times)), np.empty(len(times))
    events = np.zeros(len(times) + simd.DOUBLES, np.int64)
    for trial in range(len(starts) - 1):
        first = unsigned(starts[trial])
        phases = np.empty(starts[trial + 1] - starts[trial])
        for event in range(unsigned(len(phases))):
            turns = times[first + event] * (1 / period)
            phases[event] = turns - np.floor(turns)
        order = _order_of(phases)
        for place in range(unsigned(len(order))):
            event = unsigned(order[place])
            folded[first + place] = phases[event] * period
            scaled[first + place] = scale[first + event] * (1 / cycles)
            events[first + place] = first + event
    return folded, scaled, events


def folded_series(series: Series, folding: Folding) -> Series:
    starts = np.array([0, len(series.times)])
    times, scale, events = _folded(series.times, series.scale, starts, folding.period, folding.cycles)
    spectra = series.spectra.take(events, axis=1) if len(series.spectra) and len(times) else series.spectra
    return Series(times, scale, spectra, series.n_total)


def folded_batch(batch: EventBatch, folding: Folding) -> EventBatch:
    times, scale, events = _folded(batch.times, batch.scale, batch.starts, folding.period, folding.cycles)
    spectra = batch.spectra
    if len(spectra.row):
        spectra = spectra._replace(row=spectra.row.take(events))
    if len(spectra.psf_row):
        spectra = spectra._replace(psf_row=spectra.psf_row.take(events[: len(times)]))
    return EventBatch(times, scale, batch.starts, batch.n_total, spectra)
