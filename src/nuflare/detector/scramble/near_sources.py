"""Scrambles of the whole sky that draw only the events that end up near one of a stack's sources. RAs are turns."""

import math
from typing import NamedTuple

import numpy as np

from nuflare.arrays import Floats, Ints, Records, join_records
from nuflare.compiled import simd
from nuflare.compiled.decorators import inlined, kernel
from nuflare.compiled.helpers import unsigned, wrapped
from nuflare.compiled.random import mix, stream, uniform
from nuflare.detector.background.arrival_times import (
    SCRAMBLED_EVENT,
    ArrivalTimeSampler,
    live_ones,
    live_time,
    move_to,
    time_at_ra,
)
from nuflare.detector.scramble.in_windows import FIELD_EVENT
from nuflare.detector.scramble.thinning import AHEAD, DRAWS, classes_of, pick
from nuflare.detector.weights.stack import reach_of

_PICKS_PER_PART = 12_000
_WORTH_THINNING = 0.5  # chance; a thinned event costs about twice as much as one that is scrambled in full


class Neighbours(NamedTuple):
    """A pool's events in *parts* that fit the cache, each sorted into classes by the chance to come near a source."""

    events: Records
    first_event: Ints  # of each part, and one past the last
    first_class: Ints
    class_ends: Ints  # within their part
    class_chances: Floats  # 1 means to scramble its events in full
    ras: Floats  # of the sources, in the order of declination
    expected: float = 0.0  # events that a scramble draws


NO_NEIGHBOURS = Neighbours(np.empty(0, FIELD_EVENT), *np.zeros((3, 1), int), *np.zeros((2, 0)))


def chances_to_fall_near(events: Records, sources: Records, arrivals: ArrivalTimeSampler) -> Floats:
    """Return a bound on each event's chance to be scrambled to near a source.

    It is the number of its sources × the extent of its reach in RA × the peak background rate over the mean.
    """
    reach = np.minimum(reach_of(events, sources), 0.5 * math.pi)
    decs = np.arcsin(events["sin_dec"])
    source_decs = np.arcsin(sources["z"])
    following = source_decs.searchsorted(decs)
    offsets = np.abs(source_decs[np.clip([following - 1, following], 0, len(sources) - 1)] - decs).min(axis=0)
    # hav ΔRA = (hav reach − hav ΔDec) / (cos Dec₁ cos Dec₂), at the least ΔDec and the least cosine of any source.
    room = np.maximum(np.sin(reach / 2) ** 2 - np.sin(offsets / 2) ** 2, 0.0)
    cosines = np.cos(decs) * np.cos(np.minimum(np.abs(decs) + reach, 0.5 * math.pi))
    extent = 2 * np.arcsin(np.sqrt(np.minimum(room / cosines, 1.0))) / math.pi
    chances = (events["last_source"] - events["first_source"]) * extent * arrivals.curves["inflation"][events["curve"]]
    return np.where(chances < _WORTH_THINNING, chances, 1.0)


def neighbours_of(events: Records, sources: Records, arrivals: ArrivalTimeSampler) -> Neighbours:
    chances = chances_to_fall_near(events, sources, arrivals)
    ras = np.arctan2(sources["y"], sources["x"]) / (2 * math.pi)
    count = max(math.ceil(chances.sum() / _PICKS_PER_PART), 1)
    ends = np.cumsum(chances).searchsorted(np.arange(1, count) * chances.sum() / count)
    first_event = np.concatenate([[0], ends, [len(events)]])
    orders, class_ends, class_chances = zip(*map(classes_of, np.split(chances, ends)), strict=True)
    events = events.take(np.concatenate([first + order for first, order in zip(first_event, orders, strict=False)]))
    first_class = np.cumsum([0, *map(len, class_ends)])
    classes = np.concatenate(class_ends), np.concatenate(class_chances)
    return Neighbours(events, first_event, first_class, *classes, ras, float(chances.sum()))


@inlined
def _is_first_to_hold(ras: Floats, first: int, source: int, ra: float, extent: float) -> bool:
    """Return whether no earlier source's stretch of RA holds this RA. Where stretches overlap, only one may count."""
    is_first = True
    for other in range(unsigned(first), unsigned(source)):
        is_first &= 2 * abs(wrapped(ra - ras[other])) >= extent
    return is_first


@kernel
def scramble_near_sources(
    neighbours: Neighbours, part: int, arrivals: ArrivalTimeSampler, seed: int, trial: int
) -> Records:
    """Return the events of one part that a scramble puts near a source.

    A picked event draws its RA from equal stretches around its sources. That fixes the sidereal time; the day is
    free, but has to be live.
    """
    events = neighbours.events[neighbours.first_event[part] : neighbours.first_event[part + 1]]
    class_ends = neighbours.class_ends[neighbours.first_class[part] : neighbours.first_class[part + 1]]
    class_chances = neighbours.class_chances[neighbours.first_class[part] : neighbours.first_class[part + 1]]
    picks = np.empty(len(events), np.int64)
    state = mix(stream(seed, trial) + np.uint64(part))
    picked, state = pick(class_ends, class_chances, state, picks, np.empty(DRAWS))
    scrambled = np.empty(picked, SCRAMBLED_EVENT)
    kind = 0
    for turn in range(picked):
        simd.prefetch(events, picks[min(turn + AHEAD, picked - 1)])
        while picks[turn] >= class_ends[kind]:
            kind += 1
        chance = class_chances[kind]
        index = unsigned(picks[turn])
        event = events[index]
        placement = scrambled[turn]
        placement.index = index
        u, state = uniform(state)
        if chance == 1:
            placement.time = live_time(arrivals, event.curve, u)
            placement.key = 0.0
            placement.least_rate = -1.0
        else:
            v, state = uniform(state)
            w, state = uniform(state)
            sources = event.last_source - event.first_source
            extent = chance / (arrivals.curves[event.curve].inflation * sources)
            place = int(u * sources)
            source = event.first_source + place
            ra = neighbours.ras[source] + (u * sources - place - 0.5) * extent
            placement.time, placement.key = time_at_ra(arrivals, events, index, ra, v)
            placement.least_rate = w + (not _is_first_to_hold(neighbours.ras, event.first_source, source, ra, extent))
    live = live_ones(arrivals, scrambled)
    placed = np.empty(len(live), FIELD_EVENT)
    for place, turn in enumerate(live):
        move_to(placed, place, events, scrambled[turn].index, scrambled[turn].time)
    return placed


def scramble_all_parts(neighbours: Neighbours, arrivals: ArrivalTimeSampler, seed: int, trial: int) -> Records:
    parts = range(len(neighbours.first_class) - 1)
    return join_records([scramble_near_sources(neighbours, part, arrivals, seed, trial) for part in parts])
