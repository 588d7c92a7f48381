"""Turn source events into the batch of weighted events that a maximizer takes."""

from typing import NamedTuple

import numpy as np

from nuflare.arrays import Floats, Ints, Records
from nuflare.compiled import simd
from nuflare.compiled.decorators import allocating, kernel
from nuflare.compiled.helpers import unsigned
from nuflare.detector.background.modulation import STEP
from nuflare.detector.weights.source_events import HitSets
from nuflare.flares.batch import EventBatch, Spectra

_BUCKETS_PER_EVENT = 4  # so that few share one, and the insertion's branch is seldom taken


class Weighing(NamedTuple):
    """The tables and constants that turn source events into a batch."""

    table: Floats  # [spectrum, column], as in `batch.Spectra`
    mixes: Floats  # [mix, 1 + term], for a tabulated point-spread function
    yearly: Floats  # as in Modulation
    span: float
    n_events: int


@allocating
def time_order(hits: Records, span: float) -> Ints:
    """Return the time order. Times are nearly uniform, so a bucket sort leaves little for the insertion sort."""
    count = unsigned(len(hits))
    order = np.empty(count, np.int64)
    for hit in range(count):
        order[hit] = hit
        if hit > 0 and hits[hit - unsigned(1)].time > hits[hit].time:
            break
    else:  # they are sorted already, as for a scan's pixels and for scrambled skies
        return order
    times = np.empty(count)
    last_bucket = _BUCKETS_PER_EVENT * len(hits)
    per_time = last_bucket / span
    buckets = np.empty(count, np.uint32)
    places = np.zeros(last_bucket + 2, np.uint32)
    for hit in range(count):
        buckets[hit] = min(max(int(hits[hit].time * per_time), 0), last_bucket)
        places[buckets[hit]] += 1
    before = 0
    for bucket in range(unsigned(len(places))):
        size = places[bucket]
        places[bucket] = before
        before += size
    for hit in range(count):
        order[places[buckets[hit]]] = hit
        times[places[buckets[hit]]] = hits[hit].time
        places[buckets[hit]] += 1
    for placed in range(1, len(hits)):
        if times[placed - 1] <= times[placed]:
            continue
        hit = order[placed]
        time = times[placed]
        place = placed
        while place > 0 and times[place - 1] > time:
            order[place] = order[place - 1]
            times[place] = times[place - 1]
            place -= 1
        order[place] = hit
        times[place] = time
    return order


@kernel
def _weighed(sets: HitSets, weighing: Weighing, n_total: Floats) -> tuple[Floats, Floats, Ints, Ints]:
    """Return the source events' times, scales and rows of both tables, each set in time order."""
    size = sets.starts[-1]
    times = np.empty(size)
    scale = np.empty(size)
    row = np.empty(size + simd.DOUBLES, np.uint32)
    row[size:] = 0
    psf_row = np.empty(size if len(weighing.mixes) else 0, np.uint32)
    yearly = weighing.yearly
    for trial in range(len(n_total)):
        hits = sets.hits[sets.starts[trial] : sets.starts[trial + 1]]
        if len(hits) == 0:
            continue
        order = time_order(hits, weighing.span)
        factor = weighing.n_events / n_total[trial]
        for rank in range(unsigned(len(hits))):
            hit = hits[unsigned(order[rank])]
            place = unsigned(sets.starts[trial]) + rank
            times[place] = hit.time
            scale[place] = factor * hit.scale
            row[place] = hit.spectrum
            if len(yearly):
                scale[place] /= yearly[unsigned(hit.curve), unsigned(int(hit.time * (1 / STEP)))]
            if len(psf_row):
                psf_row[place] = hit.mix
    return times, scale, row, psf_row


def as_batch(sets: HitSets, weighing: Weighing, injected: Ints | int = 0) -> EventBatch:
    """Return the source events as a batch. Each set's `injected` events add to its N, even those out of reach."""
    n_total = np.full(len(sets.starts) - 1, float(weighing.n_events)) + injected
    times, scale, row, psf_row = _weighed(sets, weighing, n_total)
    return EventBatch(times, scale, sets.starts, n_total, Spectra(weighing.table, row, weighing.mixes, psf_row))
