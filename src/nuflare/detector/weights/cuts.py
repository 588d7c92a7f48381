"""Quick cuts that discard most of a season's events, but none that can reach a source. Angles are degrees."""

import math
from typing import NamedTuple

import numpy as np

from nuflare.arrays import Ints
from nuflare.compiled import simd
from nuflare.compiled.decorators import allocating, kernel
from nuflare.compiled.helpers import WORD, lowest_bits, magnitude, unsigned, wrapped
from nuflare.detector.data.events import Events


class Cut(NamedTuple):
    """No event reaches further than `errors` × its error + `spare`, or than `least` if that is more."""

    errors: float
    spare: float
    least: float


@allocating
def near_in_declination(events: Events, dec: float, cut: Cut) -> Ints:
    size = len(events.time)
    decs, errors = np.ascontiguousarray(events.dec), np.ascontiguousarray(events.ang_err)  # as vectors need them
    numbers = np.empty(size, np.uint32)
    count = unsigned(0)
    for start in range(0, size, WORD):
        near = 0
        for lane in range(0, WORD, simd.DOUBLES):
            limit = simd.maximum(simd.load(errors, start + lane, size) * cut.errors + cut.spare, cut.least)
            offset = simd.load(decs, start + lane, size) - dec
            near |= simd.lanes_above(limit - magnitude(offset), 0.0) << lane
        near &= lowest_bits(size - start)
        while near:
            numbers[count] = start + simd.lowest_bit(near)
            near &= near - 1
            count += unsigned(1)
    return numbers[:count]


@allocating
def events_numbered(events: Events, numbers: Ints) -> Events:
    """Return these events. Each column is copied in a loop of its own, so that many fetches from memory overlap."""
    time, ra, dec, log_e, ang_err = events
    return Events(time[numbers], ra[numbers], dec[numbers], log_e[numbers], ang_err[numbers])


@kernel
def events_around(events: Events, ra: float, dec: float, radius: float, cut: Cut) -> Events:
    """Return the events that may reach a source within the radius. Up to 90°, d ≥ cos Dec × ΔRA × 2 / π."""
    wider = Cut(cut.errors, cut.spare + radius, cut.least + radius)
    numbers = near_in_declination(events, dec, wider)
    per_degree = math.cos(math.radians(dec)) * 2 / math.pi
    count = 0
    for place in range(len(numbers)):
        number = numbers[count] = numbers[place]
        distance = per_degree * min(360 * abs(wrapped((events.ra[number] - ra) / 360)), 90.0)
        count += distance < max(wider.errors * events.ang_err[number] + wider.spare, wider.least)
    return events_numbered(events, numbers[:count])
