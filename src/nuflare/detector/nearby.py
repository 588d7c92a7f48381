"""Quick cuts that leave few of a season's events, and all that can reach a source. Angles are degrees."""

import math
from typing import NamedTuple

import numpy as np

from nuflare.arrays import Floats, Ints
from nuflare.compiled import simd
from nuflare.compiled.decorators import allocating, kernel
from nuflare.compiled.helpers import WORD, lowest_bits, magnitude, unsigned, wrapped
from nuflare.detector.events import Events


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
def _taken(values: Floats, numbers: Ints) -> Floats:
    """In a loop of its own, so that many fetches from memory overlap."""
    taken = np.empty(len(numbers))
    for place in range(unsigned(len(numbers))):
        taken[place] = values[numbers[place]]
    return taken


@allocating
def events_numbered(events: Events, numbers: Ints) -> Events:
    time, ra, dec, log_e, ang_err = events
    return Events(
        _taken(time, numbers),
        _taken(ra, numbers),
        _taken(dec, numbers),
        _taken(log_e, numbers),
        _taken(ang_err, numbers),
    )


@kernel
def events_around(events: Events, ra: float, dec: float, radius: float, cut: Cut) -> Events:
    """Those that may reach a source within the radius. A distance is at least cos Dec × ΔRA × 2 / π, up to 90°."""
    wider = Cut(cut.errors, cut.spare + radius, cut.least + radius)
    numbers = near_in_declination(events, dec, wider)
    per_degree = math.cos(math.radians(dec)) * 2 / math.pi
    count = 0
    for place in range(len(numbers)):
        number = numbers[count] = numbers[place]
        distance = per_degree * min(360 * abs(wrapped((events.ra[number] - ra) / 360)), 90.0)
        count += distance < max(wider.errors * events.ang_err[number] + wider.spare, wider.least)
    return events_numbered(events, numbers[:count])
