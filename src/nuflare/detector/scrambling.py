"""Background by scrambling.

Every event keeps its energy, angular error and local coordinates, and gets a new time within its season's uptime;
its RA follows from that time. Events in a cone get a new place in the cone instead.
"""

import math
from typing import NamedTuple

import numpy as np

from nuflare.arrays import Floats, Ints, Records, record
from nuflare.compiled import simd
from nuflare.compiled.decorators import allocating, inlined, inner, kernel
from nuflare.compiled.helpers import signed, unsigned
from nuflare.compiled.random import stream, uniform
from nuflare.detector.band import Band
from nuflare.detector.clock import Clock, fetch_rate, live_time, moment_after, on_any_day, phase_at, rate_by_key, turned
from nuflare.detector.hits import HIT, HitSets, haversine_at, record_hits, with_room
from nuflare.detector.sky import Source, separation
from nuflare.detector.thinning import AHEAD, DRAWS, classes_of, pick

# `key` finds the rate at its time, which has to exceed `least_rate`. That is above 1 for a landing out of reach.
LANDING = record(index=np.uint64, time=float, key=float, hav=float, least_rate=float)


class Plan(NamedTuple):
    """A band's candidates, in classes of similar chance to land near the source."""

    candidates: Records  # in the order of the classes
    class_ends: Ints
    class_chances: Floats  # the largest in each; 1 means to scramble its events in full
    ra: float  # turns
    hav_radius: float  # of the cone that the data cover; 0 for the whole sky
    hav_offset: float  # of the source from the cone's centre


class _Landing(NamedTuple):
    time: float
    hav: float  # of the distance from the source
    seen: bool  # within the cone and the uptime


def plan_trials(band: Band, clock: Clock, source: Source) -> Plan:
    candidates = band.candidates
    hav_radius = hav_offset = 0.0
    if cone := band.sample.cone:
        hav_radius = math.sin(math.radians(cone.radius) / 2) ** 2
        hav_offset = math.sin(math.radians(separation(source.ra, source.dec, cone.ra, cone.dec)) / 2) ** 2
        chances = candidates["hav_reach"] / hav_radius
    else:
        chances = 2 * candidates["half_width"] * clock.curves["inflation"][candidates["curve"]]
    classes = classes_of(chances)
    return Plan(
        candidates=candidates.take(classes.order),
        class_ends=classes.ends,
        class_chances=classes.chances,
        ra=source.ra / 360,
        hav_radius=hav_radius,
        hav_offset=hav_offset,
    )


@inlined
def third_side(first: float, second: float, turns: float) -> float:
    """The law of cosines on the sphere, in haversines."""
    across = 2 * math.sqrt(first * (1 - first) * second * (1 - second)) * math.cos(2 * math.pi * turns)
    return max(first + second - 2 * first * second - across, 0.0)


@inlined
def _land_in_cone(plan: Plan, clock: Clock, index: int, chance: float, u: float, v: float, w: float) -> _Landing:
    """Anywhere in the cone if the chance is 1, and else in that share of its area around the source."""
    time = live_time(clock, plan.candidates[index].curve, u)
    hav = v * chance * plan.hav_radius
    other_side = third_side(hav, plan.hav_offset, w) if plan.hav_offset > 0 else hav
    if chance == 1:
        return _Landing(time, other_side, True)
    return _Landing(time, hav, other_side <= plan.hav_radius)


@inlined
def _land_anywhere(plan: Plan, clock: Clock, index: int, u: float) -> _Landing:
    candidate = plan.candidates[index]
    time = live_time(clock, candidate.curve, u)
    turns = turned(candidate.ra, candidate.time, time) - plan.ra
    return _Landing(time, haversine_at(plan.candidates, index, turns), True)


@inner
def _land_at_once(plan: Plan, clock: Clock, state: np.uint64, picks: Ints, landings: Records) -> tuple[int, np.uint64]:
    """For the picks that are given a live time, from which their place follows. Returns how many land within reach."""
    count = kind = 0
    for index in picks:
        while index >= plan.class_ends[kind]:
            kind += 1
        u, state = uniform(state)
        v, state = uniform(state)
        w, state = uniform(state)
        if plan.hav_radius > 0:
            landing = _land_in_cone(plan, clock, index, plan.class_chances[kind], u, v, w)
        else:
            landing = _land_anywhere(plan, clock, index, u)
        landings[count].index = index
        landings[count].time = landing.time
        landings[count].hav = landing.hav
        count += landing.seen and landing.hav <= plan.candidates[index].hav_reach
    return count, state


@inner
def _aim_nearby(plan: Plan, clock: Clock, state: np.uint64, picks: Ints, landings: Records) -> None:
    """Choose where each lands, in the part of the sky that its chance stands for. That fixes the sidereal time."""
    kind = unsigned(0)
    for turn in range(len(picks)):
        simd.prefetch(plan.candidates, picks[unsigned(min(turn + AHEAD, len(picks) - 1))])
        index = unsigned(picks[turn])
        while picks[turn] >= plan.class_ends[kind]:
            kind += unsigned(1)
        u, state = uniform(state)
        v, state = uniform(state)
        w, state = uniform(state)
        candidate = plan.candidates[index]
        turns = (u - 0.5) * plan.class_chances[kind] / clock.curves[unsigned(candidate.curve)].inflation
        days = on_any_day(clock, candidate.curve, phase_at(candidate.ra, candidate.time, plan.ra + turns), v)
        landing = landings[turn]
        landing.index = index
        landing.time, landing.key = moment_after(clock, candidate.curve, days)
        landing.hav = haversine_at(plan.candidates, index, turns)
        landing.least_rate = w + (landing.hav > candidate.hav_reach)


@inner
def keep_live(clock: Clock, landings: Records) -> int:
    """Thin the aimed landings by the rate at their times. Returns how many are left."""
    for turn in range(len(landings)):
        fetch_rate(clock, landings[turn].key)
    for turn in range(len(landings)):
        landing = landings[turn]
        landing.least_rate -= rate_by_key(clock, landing.time, landing.key)
    count = unsigned(0)
    for turn in range(len(landings)):
        kept = landings[turn].least_rate < 0
        landings[count] = landings[turn]
        count += unsigned(kept)
    return signed(count)


@allocating
def _landings(plan: Plan, clock: Clock, state: np.uint64, picks: Ints) -> Records:
    """Of one scramble. In several passes without branches, so that many fetches from memory overlap."""
    picked, state = pick(plan.class_ends, plan.class_chances, state, picks, np.empty(DRAWS))
    landings = np.empty(picked, LANDING)
    at_once = picked
    if not plan.hav_radius:
        at_once = plan.class_ends[0] if picked and plan.class_chances[0] == 1 else 0
    count, state = _land_at_once(plan, clock, state, picks[:at_once], landings)
    nearby = landings[count : count + picked - at_once]
    _aim_nearby(plan, clock, state, picks[at_once:picked], nearby)
    return landings[: count + keep_live(clock, nearby)]


@kernel
def scrambles_near(plan: Plan, clock: Clock, seed: int, first: int, count: int) -> HitSets:
    """The hits of `count` scrambles from number `first` on, without ever drawing the events that land elsewhere."""
    picks = np.empty(len(plan.candidates), np.int64)
    hits = np.empty(0, HIT)
    starts = np.zeros(count + 1, np.int64)
    for number in range(count):
        landings = _landings(plan, clock, stream(seed, first + number), picks)
        hits = with_room(hits, starts, number, len(landings))
        record_hits(hits[starts[number] :], plan.candidates, landings["index"], landings["time"], landings["hav"])
    return HitSets(hits[: starts[count]], starts)
