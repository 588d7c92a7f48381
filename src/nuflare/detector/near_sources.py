"""Scrambles of the whole sky that draw only the events that land near one of a stack's sources. RAs are turns."""

import math
from typing import NamedTuple

import numpy as np

from nuflare.arrays import Floats, Ints, Records
from nuflare.compiled import simd
from nuflare.compiled.decorators import inlined, kernel
from nuflare.compiled.random import stream, uniform
from nuflare.detector.clock import Clock, live_time, on_any_day, phase_at, rate_after
from nuflare.detector.field import FIELD_EVENT, move_to
from nuflare.detector.stacking import reach_of
from nuflare.detector.thinning import AHEAD, DRAWS, classes_of, pick

_WORTH_THINNING = 0.5  # chance; a thinned event costs about twice as much as one that is scrambled in full


class Neighbours(NamedTuple):
    """A pool's events, in classes of similar chance to land near a source."""

    events: Records  # in the order of the classes
    class_ends: Ints
    class_chances: Floats  # 1 means to scramble its events in full
    ras: Floats  # of the sources, in the order of declination


def chances_to_land_near(events: Records, sources: Records, clock: Clock) -> Floats:
    """A bound for each event: its sources × the extent in RA of its reach × the clock's peak rate over its mean."""
    sine = np.sin(np.minimum(reach_of(events, sources), 0.5 * math.pi))
    cos_dec = np.sqrt(1 - events["sin_dec"] ** 2)
    extent = np.where(sine < cos_dec, np.arcsin(sine / np.maximum(cos_dec, sine)) / math.pi, 1.0)
    chances = (events["last_source"] - events["first_source"]) * extent * clock.curves["inflation"][events["curve"]]
    return np.where(chances < _WORTH_THINNING, chances, 1.0)


def sorted_by_chance(events: Records, sources: Records, chances: Floats) -> Neighbours:
    classes = classes_of(chances)
    ras = np.arctan2(sources["y"], sources["x"]) / (2 * math.pi)
    return Neighbours(events.take(classes.order), classes.ends, classes.chances, ras)


@inlined
def _is_first_to_hold(ras: Floats, first: int, source: int, ra: float, extent: float) -> bool:
    """Where the stretches of several sources overlap, only one may count."""
    for other in range(first, source):
        turns = ra - ras[other]
        if 2 * abs(turns - math.floor(turns + 0.5)) < extent:
            return False
    return True


@kernel
def scramble_near_sources(neighbours: Neighbours, clock: Clock, seed: int, trial: int) -> Records:
    """A pick's chance stands for an equal stretch of RA around each of its sources.

    It lands in one of them. That fixes the sidereal time; the day is free, but has to be live.
    """
    events = neighbours.events
    picks = np.empty(len(events), np.int64)
    picked, state = pick(neighbours.class_ends, neighbours.class_chances, stream(seed, trial), picks, np.empty(DRAWS))
    landed = np.empty(picked, FIELD_EVENT)
    count = kind = 0
    for turn in range(picked):
        simd.prefetch(events, picks[min(turn + AHEAD, picked - 1)])
        index = picks[turn]
        while index >= neighbours.class_ends[kind]:
            kind += 1
        chance = neighbours.class_chances[kind]
        event = events[index]
        u, state = uniform(state)
        if chance == 1:
            time = live_time(clock, event.curve, u)
        else:
            v, state = uniform(state)
            w, state = uniform(state)
            curve = clock.curves[event.curve]
            sources = event.last_source - event.first_source
            extent = chance / (curve.inflation * sources)
            place = int(u * sources)
            source = event.first_source + place
            ra = neighbours.ras[source] + (u * sources - place - 0.5) * extent
            days = on_any_day(clock, event.curve, phase_at(event.ra, event.time, ra), v)
            time, rate = rate_after(clock, event.curve, days)
            if not (w < rate and _is_first_to_hold(neighbours.ras, event.first_source, source, ra, extent)):
                continue
        move_to(landed, count, events, index, time)
        count += 1
    return landed[:count]
