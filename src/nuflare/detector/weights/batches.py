"""Turn source events into the batch of weighted events that a maximizer takes."""

from typing import NamedTuple

import numpy as np

from nuflare.arrays import Floats, Ints, Records
from nuflare.compiled import simd
from nuflare.compiled.decorators import allocating, kernel
from nuflare.compiled.helpers import unsigned
from nuflare.detector.background.modulation import STEP
from nuflare.detector.weights.source_events import SourceEvents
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
def time_order(nearby: Records, span: float) -> Ints:
    """Return the time order. Times are nearly uniform, so a bucket sort leaves little for the insertion sort."""
    count = unsigned(len(nearby))
    order = np.empty(count, np.int64)
    for near_event in range(count):
        order[near_event] = near_event
        if near_event > 0 and nearby[near_event - unsigned(1)].time > nearby[near_event].time:
            break
    else:  # they are sorted already, as for a scan's pixels and for scrambled skies
        return order
    times = np.empty(count)
    last_bucket = _BUCKETS_PER_EVENT * len(nearby)
    per_time = last_bucket / span
    buckets = np.empty(count, np.uint32)
    places = np.zeros(last_bucket + 2, np.uint32)
    for near_event in range(count):
        buckets[near_event] = min(max(int(nearby[near_event].time * per_time), 0), last_bucket)
        places[buckets[near_event]] += 1
    before = 0
    for bucket in range(unsigned(len(places))):
        size = places[bucket]
        places[bucket] = before
        before += size
    for near_event in range(count):
        order[places[buckets[near_event]]] = near_event
        times[places[buckets[near_event]]] = nearby[near_event].time
        places[buckets[near_event]] += 1
    for placed in range(1, len(nearby)):
        if times[placed - 1] <= times[placed]:
            continue
        near_event = order[placed]
        time = times[placed]
        place = placed
        while place > 0 and times[place - 1] > time:
            order[place] = order[place - 1]
            times[place] = times[place - 1]
            place -= 1
        order[place] = near_event
        times[place] = time
    return order


@kernel
def _weighed(sets: SourceEvents, weighing: Weighing, n_total: Floats) -> tuple[Floats, Floats, Ints, Ints]:
    """Return the source events' times, scales and rows of both tables, each set in time order."""
    size = sets.starts[-1]
    times = np.empty(size)
    scale = np.empty(size)
    row = np.empty(size + simd.DOUBLES, np.uint32)
    row[size:] = 0
    psf_row = np.empty(size if len(weighing.mixes) else 0, np.uint32)
    yearly = weighing.yearly
    for trial in range(len(n_total)):
        nearby = sets.nearby[sets.starts[trial] : sets.starts[trial + 1]]
        if len(nearby) == 0:
            continue
        order = time_order(nearby, weighing.span)
        factor = weighing.n_events / n_total[trial]
        for rank in range(unsigned(len(nearby))):
            near_event = nearby[unsigned(order[rank])]
            place = unsigned(sets.starts[trial]) + rank
            times[place] = near_event.time
            scale[place] = factor * near_event.scale
            row[place] = near_event.spectrum
            if len(yearly):
                scale[place] /= yearly[unsigned(near_event.curve), unsigned(int(near_event.time * (1 / STEP)))]
            if len(psf_row):
                psf_row[place] = near_event.mix
    return times, scale, row, psf_row


def as_batch(sets: SourceEvents, weighing: Weighing, injected: Ints | int = 0) -> EventBatch:
    """Return the source events as a batch. Each set's `injected` events add to its N, even those out of reach."""
    n_total = np.full(len(sets.starts) - 1, float(weighing.n_events)) + injected
    times, scale, row, psf_row = _weighed(sets, weighing, n_total)
    return EventBatch(times, scale, sets.starts, n_total, Spectra(weighing.table, row, weighing.mixes, psf_row))
