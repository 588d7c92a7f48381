"""Scrambles of the whole sky. An event's new time depends on it alone, so all positions see the same scrambled sky."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from nuflare.arrays import Floats, Ints, Records, join_records, record
from nuflare.compiled import simd
from nuflare.compiled.decorators import inlined, kernel
from nuflare.compiled.random import mix, stream, uniform
from nuflare.detector.band import Band, time_order
from nuflare.detector.clock import Clock, live_time, turned
from nuflare.detector.thinning import AHEAD

_EVENT = record(time=float, ra=float, reach=np.float32, curve=np.int32)  # `reach` is in RA, from the region's middle
_LANDED = record(time=float, ra=float, event=int)


class Region(NamedTuple):
    """The events that could reach some positions, of any of several bands. RAs are turns."""

    events: Records
    candidate_of: Ints  # [band, event]: its place among the band's candidates, or -1
    middle: float


@inlined
def _time_in_sky(events: Records, index: int, clock: Clock, state: np.uint64) -> float:
    event = events[index]
    identity = mix(np.float64(event.time).view(np.uint64)) + np.float64(event.ra).view(np.uint64)
    return live_time(clock, event.curve, uniform(mix(state + identity))[0])


@kernel
def scramble_sky(candidates: Records, clock: Clock, seed: int, sky: int) -> Records:
    """With new times and RAs."""
    moved = np.empty_like(candidates)
    state = stream(seed, ~sky)
    for index in range(len(candidates)):
        time = _time_in_sky(candidates, index, clock, state)
        moved[index] = candidates[index]
        moved[index].time = time
        moved[index].ra = turned(candidates[index].ra, candidates[index].time, time)
    return moved


def scramble_cone(band: Band, clock: Clock, seed: int, sky: int) -> Records:
    """The band's candidates in one scrambled sky of a data set that covers a cone."""
    rng = np.random.default_rng([seed, 4, sky])
    parts = []
    for number, season in enumerate(band.sample.seasons):
        assert season.cone
        ra, dec = season.cone.sample(season.events.size, rng)
        parts.append(band.candidates_among(number, season.events._replace(ra=ra, dec=dec)))
    candidates = join_records(parts)
    candidates["time"] = scramble_sky(band.candidates, clock, seed, sky)["time"]
    return candidates


def region_of(bands: Sequence[Band], ras: Floats) -> Region:
    """`ras` are those of all the positions."""
    sample = bands[0].sample
    firsts = np.cumsum([0, *(season.events.size for season in sample.seasons)])
    numbers = [firsts[band.candidates["season"]] + band.candidates["number"] for band in bands]
    used = np.zeros(sample.n_events, bool)
    for own in numbers:
        used[own] = True
    places = np.cumsum(used, dtype=np.int32) - 1
    events = np.zeros(used.sum(), _EVENT)
    candidate_of = np.full((len(bands), len(events)), -1, np.int32)
    for band, own, row in zip(bands, (places[own] for own in numbers), candidate_of, strict=True):
        row[own] = np.arange(len(own))
        for name in ("time", "ra", "curve"):
            events[name][own] = band.candidates[name]
        events["reach"][own] = np.maximum(events["reach"][own], band.candidates["half_width"])
    offsets = (ras - ras[0] + 0.5) % 1 - 0.5
    events["reach"] += 0.5 * np.ptp(offsets) + 1e-6  # more than single precision loses
    return Region(events, candidate_of, float(ras[0] + 0.5 * (offsets.min() + offsets.max())))


@kernel
def land_in_region(region: Region, clock: Clock, span: float, seed: int, sky: int) -> Records:
    """The events that one scrambled sky puts within reach, in time order."""
    events = region.events
    landed = np.empty(len(events), _LANDED)
    state = stream(seed, ~sky)
    count = 0
    for index in range(len(events)):
        time = _time_in_sky(events, index, clock, state)
        ra = turned(events[index].ra, events[index].time, time)
        landed[count].time = time
        landed[count].ra = ra
        landed[count].event = index
        offset = ra - region.middle
        count += abs(offset - np.floor(offset + 0.5)) <= events[index].reach
    order, _ = time_order(landed[:count], span)
    ordered = np.empty(count, _LANDED)
    for place in range(count):
        ordered[place] = landed[order[place]]
    return ordered


@kernel
def as_landed(candidates: Records, candidate_of: Ints, landed: Records) -> Records:
    """One band's candidates among them."""
    places = np.empty(len(landed) + 1, np.int64)
    indices = np.empty(len(landed) + 1, np.int64)
    count = 0
    for place in range(len(landed)):
        places[count] = place
        indices[count] = candidate_of[landed[place].event]
        count += indices[count] >= 0
    moved = np.empty(count, candidates.dtype)
    for turn in range(count):
        simd.prefetch(candidates, indices[min(turn + AHEAD, count - 1)])
        moved[turn] = candidates[indices[turn]]
        moved[turn].time = landed[places[turn]].time
        moved[turn].ra = landed[places[turn]].ra
    return moved
