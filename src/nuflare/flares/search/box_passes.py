"""One pass over the events, which finds the box of highest Σ ln(1 + r W) − β r Z at each of eight rates r.

A box starts and ends on an event. One that would be too short is widened about its middle.
"""

import math
from typing import NamedTuple

import numpy as np

from nuflare.arrays import Floats, Ints, Records, record
from nuflare.compiled import simd
from nuflare.compiled.decorators import allocating, inner
from nuflare.compiled.helpers import ZERO, aligned_doubles, unsigned
from nuflare.flares.model.exposure import Exposure
from nuflare.flares.model.series import Model, Series, weights_at
from nuflare.flares.search.window import fit_window

BOX = record(log_ratio=float, nu=float, rate=float, first=int, last=int)  # its first and its last event
_LANES = simd.DOUBLES
_FAINTEST = 0.3  # signal events in the longest box


class BoxLayout(NamedTuple):
    """What the passes share, whatever γ and the rates are."""

    times: Floats
    shortest: float
    earliest: Ints  # of the events that may start a box which ends on each event
    beyond: Ints  # one past the latest of those
    firsts: Ints  # the first and the last event of each box of the shortest length
    lasts: Ints
    exposed: Floats  # [group, place]: ∫ a dt up to each event, and then over each of those short boxes
    sums: Floats  # room for [event, lane] Σ ln(1 + r W) before each event
    minima: Floats  # and for a sliding minimum


class BoxEvents(NamedTuple):
    """The events at one γ."""

    weights: Floats
    acceptances: Floats
    exposed: Floats  # the layout's, summed over the groups
    n_total: float


@inner
def edges_of(times: Floats, first: int, last: int, shortest: float) -> tuple[float, float]:
    spare = 0.5 * max(shortest - (times[last] - times[first]), 0.0)
    return times[first] - spare, times[last] + spare


@inner
def _add_exposures(exposure: Exposure, group: int, times: Floats, sign: float, exposed: Floats) -> None:
    """Add or subtract a group's ∫ a dt up to each time. That is fast as far as the times are in order."""
    pieces = exposure.pieces
    first, last = exposure.first_piece[group], exposure.first_piece[group + 1] - 1
    begin, end = pieces[first].start, pieces[last].stop
    whole = pieces[last].before + pieces[last].height * (end - pieces[last].start)
    index = first
    for place in range(unsigned(len(times))):
        time = times[place]
        if time >= end:
            exposed[place] += sign * whole
        elif time > begin:
            index = first if time < pieces[index].start else index
            while index < last and pieces[index + 1].start <= time:
                index += 1
            piece = pieces[index]
            exposed[place] += sign * (piece.before + piece.height * (min(time, piece.stop) - piece.start))


@allocating
def _short_boxes(times: Floats, shortest: float) -> tuple[Ints, Ints]:
    """Return the boxes of the shortest length: each event alone, and the fullest that end and that start on it."""
    firsts, lasts = np.empty(3 * len(times), np.int64), np.empty(3 * len(times), np.int64)
    count = len(times)
    earliest = latest = ZERO
    for event in range(len(times)):
        firsts[event] = lasts[event] = event
        while times[event] - times[earliest] > shortest:
            earliest += 1
        firsts[count], lasts[count] = earliest, event
        count += earliest < event
    for event in range(len(times)):
        while latest + 1 < len(times) and times[latest + 1] - times[event] <= shortest:
            latest += 1
        firsts[count], lasts[count] = event, latest
        is_listed = event == 0 or times[latest] - times[event - 1] > shortest  # as the fullest that ends on `latest`
        count += latest > event and not is_listed
    return firsts[:count], lasts[:count]


@allocating
def layout_of(times: Floats, exposure: Exposure, shortest: float, longest: float) -> BoxLayout:
    count = len(times)
    earliest, beyond = np.empty(count, np.int64), np.empty(count, np.int64)
    low = high = most = ZERO
    for end in range(count):
        while times[end] - times[low] > longest:
            low += 1
        while high < end and times[end] - times[high] >= shortest:
            high += 1
        earliest[end], beyond[end], most = low, high, max(most, high - low)
    firsts, lasts = _short_boxes(times, shortest)
    starts, stops = np.empty(len(firsts)), np.empty(len(firsts))
    for box in range(len(firsts)):
        starts[box], stops[box] = edges_of(times, firsts[box], lasts[box], shortest)
    exposed = np.zeros((len(exposure.first_piece) - 1, count + len(firsts)))
    for group in range(len(exposed)):
        _add_exposures(exposure, group, times, 1.0, exposed[group])
        _add_exposures(exposure, group, stops, 1.0, exposed[group, count:])
        _add_exposures(exposure, group, starts, -1.0, exposed[group, count:])
    sums, minima = aligned_doubles((count + 1) * _LANES), aligned_doubles((most + 1) * _LANES)
    return BoxLayout(times, shortest, earliest, beyond, firsts, lasts, exposed, sums, minima)


@allocating
def events_at(layout: BoxLayout, series: Series, model: Model, gamma: float) -> BoxEvents:
    weights, acceptances = weights_at(series, model, gamma)
    exposed = np.zeros(layout.exposed.shape[1])
    for group in range(len(acceptances)):
        acceptance, own = acceptances[group], layout.exposed[group]
        for place in range(unsigned(len(exposed))):
            exposed[place] += acceptance * own[place]
    for place in range(unsigned(len(weights)), unsigned(len(exposed))):
        exposed[place] = exposed[place] if exposed[place] > 0 else math.inf  # a box without live time
    return BoxEvents(weights, acceptances, exposed, series.n_total)


@inner
def range_of_rates(layout: BoxLayout, events: BoxEvents) -> tuple[float, float]:
    """Return the lowest and the highest rate that a best box can have."""
    count, exposed = len(layout.times), events.exposed
    largest = highest = 0.0
    for end in range(unsigned(count)):
        largest = max(largest, exposed[end] - exposed[unsigned(layout.earliest[end])])
    for box in range(unsigned(len(layout.firsts))):
        norm = exposed[unsigned(count) + box]
        largest = max(largest, norm if norm < math.inf else 0.0)
        highest = max(highest, 2 * (layout.lasts[box] - layout.firsts[box] + 1) / norm)
    return _FAINTEST / max(largest, 1e-300), highest


@inner
def _scores(layout: BoxLayout, exposed: Floats, costs: simd.Vector) -> simd.Vector:
    """Return where each lane's best box is: the place of its last event or of its short box in `exposed`, or −1."""
    count, sums, minima = len(layout.times), layout.sums, layout.minima
    best, place = simd.splat(0.0), simd.splat(-1.0)
    for box in range(len(layout.firsts)):
        inside = simd.read(sums, (layout.lasts[box] + 1) * _LANES) - simd.read(sums, layout.firsts[box] * _LANES)
        score = inside - costs * exposed[unsigned(count + box)]
        place = simd.if_above(score, best, simd.splat(float(count + box)), place)
        best = simd.maximum(score, best)
    # The lowest level among the allowed starts: from a table for those before `pivot`, and running for the later ones.
    pivot = taken = ZERO
    later = simd.splat(math.inf)
    for end in range(count):
        low, high = layout.earliest[end], layout.beyond[end]
        if low >= high:
            continue
        if low >= pivot:
            pivot = taken = high
            later = lowest = simd.splat(math.inf)
            for start in range(high - 1, low - 1, -1):
                lowest = simd.minimum(simd.read(sums, start * _LANES) - costs * exposed[unsigned(start)], lowest)
                simd.store(minima, (pivot - 1 - start) * _LANES, lowest)
        while taken < high:
            later = simd.minimum(simd.read(sums, taken * _LANES) - costs * exposed[unsigned(taken)], later)
            taken += 1
        lowest = simd.minimum(simd.read(minima, (pivot - 1 - low) * _LANES), later)
        score = simd.read(sums, (end + 1) * _LANES) - costs * exposed[unsigned(end)] - lowest
        place = simd.if_above(score, best, simd.splat(float(end)), place)
        best = simd.maximum(score, best)
    return place


@inner
def _best_start(layout: BoxLayout, exposed: Floats, lane: int, cost: float, end: int) -> int:
    best, lowest = end, math.inf
    for start in range(layout.earliest[end], layout.beyond[end]):
        level = layout.sums[unsigned(start * _LANES + lane)] - cost * exposed[unsigned(start)]
        if level <= lowest:
            best, lowest = start, level
    return best


@allocating
def best_boxes(
    layout: BoxLayout, events: BoxEvents, rate: float, step: float, background: float, found: Records
) -> None:
    """Write to `found` the best box at that rate and at each `step` above it, with its own ν fitted."""
    count, exposed = len(layout.times), events.exposed
    rates, places = np.empty(_LANES), np.empty(_LANES)
    for lane in range(_LANES):
        rates[lane] = rate * step**lane
    own_rates, total = simd.read(rates, ZERO), simd.splat(0.0)
    simd.store(layout.sums, ZERO, total)
    for event in range(count):
        total = total + simd.log(own_rates * events.weights[unsigned(event)] + 1.0)
        simd.store(layout.sums, (event + 1) * _LANES, total)
    simd.store(places, ZERO, _scores(layout, exposed, own_rates * background))
    for lane in range(_LANES):
        box, place = found[lane], int(places[lane])
        box.log_ratio, box.nu, box.rate, box.first, box.last = 0.0, 0.0, 0.0, -1, -1
        if place >= count:
            box.first, box.last, norm = layout.firsts[place - count], layout.lasts[place - count], exposed[place]
        elif place >= 0:
            box.first, box.last = _best_start(layout, exposed, lane, background * rates[lane], place), place
            norm = exposed[box.last] - exposed[box.first]
        else:
            continue
        if lane and box.first == found[lane - 1].first and box.last == found[lane - 1].last:
            found[lane] = found[lane - 1]
        elif norm > 0:
            box.log_ratio, box.nu = fit_window(
                events.weights, box.first, box.last + 1, norm, events.n_total, rates[lane] * norm
            )
            box.rate = box.nu / norm
