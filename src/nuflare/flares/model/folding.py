"""Fold events and their exposure on a period.

The folded axis holds one period, with a *margin* on either side in which the events near its other end come again. So
the grid of plain Gaussians also finds one that wraps around. That holds only for narrow ones, whose two ends do not
share events; `wrapped.py` has the exact likelihood.
"""

import math
from typing import NamedTuple

import numpy as np

from nuflare.arrays import Floats, Ints
from nuflare.compiled import simd
from nuflare.compiled.decorators import kernel
from nuflare.compiled.helpers import unsigned
from nuflare.flares.batch import EventBatch
from nuflare.flares.model.exposure import as_pieces, build_exposure
from nuflare.flares.model.rates import Curve, between_edges
from nuflare.flares.model.series import Model, Range, Series

WIDEST_SCANNED = 0.08  # σ over the period, at which an event's second image has 3e-9 of the peak
_MARGIN = 3.5  # of the widest scanned σ
MIDDLE_CYCLE = 3  # periods that the exposure repeats on either side of phases 0 to 1
_STEPS_PER_SIGMA, _FEWEST_STEPS, _MOST_STEPS = 4, 400, 20_000  # of the folded exposure
_BUCKETS_PER_EVENT = 2


class Folding(NamedTuple):
    period: float
    margin: float
    cycles: float  # in the live time. Weights and exposures are divided by it, which keeps them near 1.
    scanned: Model  # on the folded axis, of which only the period itself counts as live
    repeated: Model  # over several periods, as far as the widest flare reaches


def scanned_sigmas(period: float, sigma_range: Range) -> Range:
    return min(sigma_range[0], WIDEST_SCANNED * period), min(sigma_range[1], WIDEST_SCANNED * period)


def folded_steps(curve: Curve, period: float, steps: int) -> Floats:
    """Return the sum over all cycles of a curve's mean in each step of phase."""
    cycles, phases = np.divmod(np.array([curve.starts, curve.stops]), period)
    order = np.argsort(phases.ravel())
    changes = np.concatenate([curve.heights, -curve.heights])[order]
    heights = curve.heights @ (cycles[1] - cycles[0]) + np.append(0, np.cumsum(changes))
    edges = np.concatenate([[0], phases.ravel()[order], [period]])
    before = np.interp(np.linspace(0, period, steps + 1), edges, np.append(0, np.cumsum(heights * np.diff(edges))))
    means = np.diff(before) * steps / period
    return np.where(means > 1e-9 * means.max(), means, 0.0)


def folding_of(model: Model, period: float, sigma_range: Range) -> Folding:
    exposure = model.exposure
    steps = min(max(math.ceil(_STEPS_PER_SIGMA * period / sigma_range[0]), _FEWEST_STEPS), _MOST_STEPS)
    beyond = min(math.ceil(_MARGIN * scanned_sigmas(period, sigma_range)[1] / period * steps), steps)
    places = np.arange(-beyond, steps + beyond)
    edges = np.linspace(0, len(places) * period / steps, len(places) + 1)
    cycles = exposure.livetime / period
    groups = np.split(exposure.pieces, exposure.first_piece[1:-1])
    heights = [folded_steps(Curve(own["start"], own["stop"], own["height"]), period, steps) / cycles for own in groups]
    folded = build_exposure([between_edges(edges, own[places % steps]) for own in heights])
    is_live = np.any(heights, axis=0)[places % steps] & (places >= 0) & (places < steps)
    live = Curve.level(between_edges(edges, is_live.astype(float)).uptime)
    folded = folded._replace(live=as_pieces([live]), span=float(edges[-1]), longest_gap=math.inf)
    repeats = 2 * MIDDLE_CYCLE + 1
    all_edges = np.linspace(0, repeats * period, repeats * steps + 1)
    repeated = build_exposure([between_edges(all_edges, np.tile(own, repeats)) for own in heights])
    return Folding(period, float(edges[beyond]), cycles, *(model._replace(exposure=one) for one in (folded, repeated)))


@kernel
def _folded(times: Floats, starts: Ints, period: float, margin: float) -> tuple[Floats, Ints, Ints]:
    """Return each trial's sorted places on the folded axis, the event at each, and where the trials start."""
    room = 3 * len(times) + simd.DOUBLES
    places, events = np.empty(room), np.zeros(room, np.int64)
    new_starts = np.zeros(len(starts), np.int64)
    for trial in range(len(starts) - 1):
        first, count = starts[trial], starts[trial + 1] - starts[trial]
        phases, order = np.empty(count), np.empty(count, np.int64)
        before = np.zeros(_BUCKETS_PER_EVENT * count + 2, np.int64)
        for event in range(unsigned(count)):
            turns = times[unsigned(first) + event] * (1 / period)
            phases[event] = turns - np.floor(turns)
            before[int(phases[event] * (_BUCKETS_PER_EVENT * count)) + 1] += 1
        for bucket in range(1, len(before)):
            before[unsigned(bucket)] += before[unsigned(bucket - 1)]
        for event in range(count):
            bucket = unsigned(int(phases[unsigned(event)] * (_BUCKETS_PER_EVENT * count)))
            order[unsigned(before[bucket])] = event
            before[bucket] += 1
        for placed in range(1, count):  # few share a bucket, so little is left to sort
            event, place = order[unsigned(placed)], placed
            while place and phases[unsigned(order[unsigned(place - 1)])] > phases[unsigned(event)]:
                order[unsigned(place)] = order[unsigned(place - 1)]
                place -= 1
            order[unsigned(place)] = event
        filled = new_starts[trial]
        for cycle in range(-1, 2):
            for event in order:
                places[unsigned(filled)] = place_on_axis = margin + (cycle + phases[unsigned(event)]) * period
                events[unsigned(filled)] = first + event
                filled += (place_on_axis >= 0) & (place_on_axis <= period + 2 * margin)
        new_starts[trial + 1] = filled
    return places[: new_starts[-1]], events[: new_starts[-1] + simd.DOUBLES], new_starts


def folded_series(series: Series, folding: Folding) -> Series:
    places, events, _ = _folded(series.times, np.array([0, len(series.times)]), folding.period, folding.margin)
    spectra = series.spectra.take(events, axis=1) if len(series.spectra) and len(places) else series.spectra
    return Series(places, series.scale[events[: len(places)]] / folding.cycles, spectra, series.n_total)


def folded_batch(batch: EventBatch, folding: Folding) -> EventBatch:
    places, events, starts = _folded(batch.times, batch.starts, folding.period, folding.margin)
    spectra, own = batch.spectra, events[: len(places)]
    if len(spectra.row):
        spectra = spectra._replace(row=spectra.row.take(events))
    if len(spectra.psf_row):
        spectra = spectra._replace(psf_row=spectra.psf_row.take(own))
    return EventBatch(places, batch.scale.take(own) / folding.cycles, starts, batch.n_total, spectra)
