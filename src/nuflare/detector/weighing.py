"""From hits to the series that a fit takes."""

import math
from typing import NamedTuple

import numpy as np

from nuflare.arrays import Floats, Ints, Records
from nuflare.compiled import simd
from nuflare.compiled.decorators import allocating, kernel
from nuflare.compiled.helpers import aligned_doubles, unsigned, whole_vectors
from nuflare.detector.modulation import STEP
from nuflare.flares.model.series import TERMS, Series
from nuflare.flares.search.lanes import GAMMAS

_BUCKETS_PER_EVENT = 4  # so that few share one, and the insertion's branch is seldom taken
_COLUMNS = 2 * simd.DOUBLES  # for TERMS and GAMMAS


class Weighing(NamedTuple):
    """What turns hits into a series."""

    table: Floats  # [spectrum, column], from `table_of`
    mixes: Floats  # [mix, 1 + term], for a tabulated point-spread function
    yearly: Floats  # as in Modulation
    span: float
    n_events: int


def table_of(terms: Floats, sampled: list[Floats]) -> Floats:
    """Each spectrum's terms, then its factors at the gammas of a scan. No columns where gamma is fixed."""
    if not terms.size:
        return terms
    table = np.zeros((len(terms), _COLUMNS))
    table[:, : TERMS + GAMMAS] = np.column_stack([terms, *sampled])
    return table


@allocating
def time_order(hits: Records, span: float) -> tuple[Ints, Floats]:
    """The order, and the sorted times. These are near uniform, so buckets almost sort them; insertion does the rest."""
    count = unsigned(len(hits))
    order = np.empty(count, np.int64)
    times = np.empty(count)
    in_order = True
    for hit in range(count):
        order[hit] = hit
        times[hit] = hits[hit].time
        in_order = hit == 0 or times[hit - unsigned(1)] <= times[hit]
        if not in_order:
            break
    if in_order:  # as the hits of a scan's pixels and of scrambled skies are
        return order, times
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
    return order, times


@allocating
def _columns_of(table: Floats, rows: Ints, count: int) -> Floats:
    """[column, event]: the table in the first `count` rows listed. The list has a vector's room more."""
    room = whole_vectors(count)
    columns = aligned_doubles(table.shape[1] * room).reshape(table.shape[1], room)
    for start in range(0, count, simd.DOUBLES):
        for first in range(0, table.shape[1], simd.DOUBLES):
            simd.transpose(table, rows, start, first, columns)
    return columns


@kernel
def as_series(hits: Records, weighing: Weighing, injected: int) -> tuple[Series, Ints]:
    """The series of some hits, and which hit each of its events is. `injected` events add to N."""
    table, mixes, yearly, span, n_events = weighing
    factor = n_events / (n_events + injected)
    order, times = time_order(hits, span)
    scale = np.empty(len(hits))
    rows = np.zeros(len(hits) + simd.DOUBLES, np.uint32)
    for place in range(unsigned(len(hits))):
        hit = hits[unsigned(order[place])]
        rows[place] = hit.spectrum
        scale[place] = factor * hit.scale
        if len(yearly):
            scale[place] /= yearly[unsigned(hit.curve), unsigned(int(hit.time * (1 / STEP)))]
    columns = _columns_of(table, rows, len(hits))
    spectra = columns[:TERMS]
    sampled = columns[TERMS : TERMS if len(mixes) else TERMS + GAMMAS]  # which know nothing of the mixes
    for place in range(len(hits) if len(mixes) else 0):
        mix = hits[order[place]].mix
        scale[place] *= math.exp(mixes[mix, 0])
        for term in range(len(spectra)):
            spectra[term, place] += mixes[mix, term + 1]
    return Series(times, scale, spectra, float(n_events + injected), sampled), order
