"""The best box of any place and length, without trying them all.

With r = ν / Z, the signal's rate, and β = 1 − ns / N, the background's, the likelihood is the maximum over r and β of

    Σ_box ln(1 + r W_i) − β r Z + N (ln β − β + 1)

At fixed r and β that is a sum over time, whose best interval one pass finds. So the search makes a pass at each of a
ladder of rates, and then goes back and forth between the box and its rates.

A box starts and ends on an event. One that would be too short is widened about its middle.
"""

from typing import NamedTuple

import numpy as np

from nuflare.arrays import Floats, Ints, Records, record
from nuflare.compiled import simd
from nuflare.compiled.decorators import allocating, inner, kernel
from nuflare.flares.model.exposure import Exposure, exposure_before
from nuflare.flares.model.series import Weights
from nuflare.flares.search.window import FittedBox, fit_window

_RATE_STEP = 1.25  # half a step off its own rate, a box of n events loses 0.006 n in ln Λ
_FAINTEST = 0.3  # events in the longest box
_NEAR_BEST, _NEAR_SHARE = 0.5, 0.1  # of ln Λ: a box this close to the best may lead to a better one
_MOST_TURNS = 20
_SHORT = record(first=int, last=int, norm=float)


class _Events(NamedTuple):
    times: Floats
    weights: Floats
    exposed: Floats  # Σ A ∫ a dt up to each
    short: Records  # the boxes of the shortest length
    shortest: float
    longest: float
    n_total: float
    sums: Floats  # room for Σ ln(1 + r W) before each event
    queue: Ints  # room for the events that may start the best box


@inner
def accepted_before(exposure: Exposure, acceptances: Floats, time: float) -> float:
    """Return Σ A ∫ a(t) dt up to `time`, summed over the groups."""
    total = 0.0
    for group in range(len(acceptances)):
        total += acceptances[group] * exposure_before(exposure, group, time)
    return total


@inner
def _edges(times: Floats, first: int, last: int, shortest: float) -> tuple[float, float]:
    spare = 0.5 * max(shortest - (times[last] - times[first]), 0.0)
    return times[first] - spare, times[last] + spare


@allocating
def _short_boxes(times: Floats, exposure: Exposure, acceptances: Floats, shortest: float) -> Records:
    """Return the boxes of the shortest length: each event alone, and the fullest that end and that start on it."""
    boxes = np.empty(3 * len(times), _SHORT)
    count = earliest = latest = 0
    for event in range(len(times)):
        while times[event] - times[earliest] > shortest:
            earliest += 1
        while latest + 1 < len(times) and times[latest + 1] - times[event] <= shortest:
            latest += 1
        for choice, (first, last) in enumerate(((event, event), (earliest, event), (event, latest))):
            if choice and first == last:
                continue
            start, stop = _edges(times, first, last, shortest)
            boxes[count].first = first
            boxes[count].last = last
            norm = accepted_before(exposure, acceptances, stop) - accepted_before(exposure, acceptances, start)
            boxes[count].norm = norm
            count += norm > 0
    return boxes[:count]


@inner
def _best_at(events: _Events, rate: float, background: float) -> FittedBox:
    """Return the best box at these signal and background rates, with its own ν fitted."""
    times = events.times
    exposed = events.exposed
    sums = events.sums
    queue = events.queue
    for block in range(0, len(times), simd.DOUBLES):
        simd.store(sums, block + 1, simd.log(simd.load(events.weights, block, len(times)) * rate + 1.0))
    sums[0] = 0.0
    for event in range(len(times)):
        sums[event + 1] += sums[event]
    cost = background * rate
    best = norm = 0.0
    first = last = -1
    for box in events.short:
        score = sums[box["last"] + 1] - sums[box["first"]] - cost * box["norm"]
        if score > best:
            best, first, last, norm = score, box["first"], box["last"], box["norm"]
    # The queue holds the allowed starts, the best at its head: a sliding minimum.
    head = tail = waiting = 0
    for end in range(len(times)):
        while times[end] - times[waiting] >= events.shortest and waiting < end:
            level = sums[waiting] - cost * exposed[waiting]
            while tail > head and sums[queue[tail - 1]] - cost * exposed[queue[tail - 1]] >= level:
                tail -= 1
            queue[tail] = waiting
            tail += 1
            waiting += 1
        while tail > head and times[end] - times[queue[head]] > events.longest:
            head += 1
        length = exposed[end] - exposed[queue[head]] if tail > head else 0.0
        if length > 0:
            score = sums[end + 1] - sums[queue[head]] - cost * length
            if score > best:
                best, first, last, norm = score, queue[head], end, length
    if first < 0:
        return FittedBox(0.0, 0.0, 0.0, 0.0, 1.0)
    value, nu = fit_window(events.weights, first, last + 1, norm, events.n_total, rate * norm)
    start, stop = _edges(times, first, last, events.shortest)
    return FittedBox(value, nu, start, stop, norm)


@inner
def _ascend(events: _Events, box: FittedBox) -> FittedBox:
    for _ in range(_MOST_TURNS):
        other = _best_at(events, box.nu / box.norm, 1 / (1 + box.nu / events.n_total))
        if not other.log_ratio > box.log_ratio + 1e-6:
            break
        box = other
    return box


@kernel
def best_box_of_all(
    times: Floats, weights: Weights, exposure: Exposure, n_total: float, shortest: float, longest: float
) -> FittedBox:
    """Return the box of highest ln Λ whose length lies between `shortest` and `longest`."""
    count = len(times)
    exposed = np.empty(count)
    for event in range(count):
        exposed[event] = accepted_before(exposure, weights.groups, times[event])
    short = _short_boxes(times, exposure, weights.groups, shortest)
    room = np.empty(count + 1 + simd.DOUBLES)
    events = _Events(times, weights.events, exposed, short, shortest, longest, n_total, room, np.empty(count, np.int64))

    rate = _FAINTEST / accepted_before(exposure, weights.groups, exposure.span)
    highest = 0.0
    for one in short:
        highest = max(highest, 2 * (one.last - one.first + 1) / one.norm)
    best = previous = FittedBox(0.0, 0.0, 0.0, 0.0, 1.0)
    while rate < highest * _RATE_STEP:
        box = _best_at(events, rate, 1.0)
        is_new = box.start != previous.start or box.stop != previous.stop
        previous = box
        if is_new and box.log_ratio > max((1 - _NEAR_SHARE) * best.log_ratio - _NEAR_BEST, 0.0):
            box = _ascend(events, box)
            best = box if box.log_ratio > best.log_ratio else best
        rate *= _RATE_STEP
    return best
