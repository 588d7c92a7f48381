"""Background by scrambling.

Every event keeps its energy, angular error and local coordinates, and gets a new time within its season's uptime;
its RA follows from that time. Events in a cone get a new place in the cone instead.
"""

import math
from typing import NamedTuple

import numpy as np

from nuflare.arrays import Floats, Ints, Records, join_records
from nuflare.compiled import simd
from nuflare.compiled.decorators import inlined, inner, kernel
from nuflare.compiled.random import mix, stream, uniform
from nuflare.detector.band import Band
from nuflare.detector.candidates import HIT, haversine_at, record_hit
from nuflare.detector.clock import SIDEREAL_DAY, Clock, live_time, rate_after
from nuflare.detector.sky import Source, separation
from nuflare.detector.thinning import AHEAD, DRAWS, classes_of, pick


@inlined
def _turned(candidates: Records, index: int, time: float) -> float:
    """The RA of the candidate's local direction at another time."""
    ra = candidates[index].ra + (time - candidates[index].time) / SIDEREAL_DAY
    return ra - math.floor(ra)


@kernel
def scramble_sky(candidates: Records, clock: Clock, seed: int, sky: int) -> Records:
    """With new times and RAs. An event's depend on it alone, so all bands see the same scrambled sky."""
    moved = np.empty_like(candidates)
    state = stream(seed, ~sky)
    for index in range(len(candidates)):
        old = candidates[index]
        identity = mix(np.float64(old.time).view(np.uint64)) + np.float64(old.ra).view(np.uint64)
        time = live_time(clock, old.curve, uniform(mix(state + identity))[0])
        moved[index] = old
        moved[index].time = time
        moved[index].ra = _turned(candidates, index, time)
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
    time = live_time(clock, plan.candidates[index].curve, u)
    turns = _turned(plan.candidates, index, time) - plan.ra
    return _Landing(time, haversine_at(plan.candidates, index, turns), True)


@inlined
def _land_nearby(plan: Plan, clock: Clock, index: int, chance: float, u: float, v: float, w: float) -> _Landing:
    """Choose where it lands. That fixes the sidereal time; the day is free, but has to be live."""
    candidate = plan.candidates[index]
    curve = clock.curves[candidate.curve]
    turns = (u - 0.5) * chance / curve.inflation
    phase = plan.ra + turns - candidate.ra + candidate.time * (1 / SIDEREAL_DAY)
    time, rate = rate_after(clock, candidate.curve, math.floor(v * curve.days) + phase - math.floor(phase))
    return _Landing(time, haversine_at(plan.candidates, index, turns), w < rate)


@inner
def _land(plan: Plan, clock: Clock, state: np.uint64, picks: Ints, hits: Records) -> int:
    """Put each pick somewhere in the part of the sky that its chance stands for, and record those within reach."""
    count = kind = 0
    for turn in range(len(picks)):
        simd.prefetch(plan.candidates, picks[min(turn + AHEAD, len(picks) - 1)])
        index = picks[turn]
        while index >= plan.class_ends[kind]:
            kind += 1
        chance = plan.class_chances[kind]
        u, state = uniform(state)
        v, state = uniform(state)
        w, state = uniform(state)
        if plan.hav_radius > 0:
            landing = _land_in_cone(plan, clock, index, chance, u, v, w)
        elif chance == 1:
            landing = _land_anywhere(plan, clock, index, u)
        else:
            landing = _land_nearby(plan, clock, index, chance, u, v, w)
        if landing.seen and landing.hav <= plan.candidates[index].hav_reach:
            record_hit(hits, count, plan.candidates, index, landing.time, landing.hav)
            count += 1
    return count


@kernel
def scramble_near(plan: Plan, clock: Clock, seed: int, trial: int) -> Records:
    """The hits of one scramble, without ever drawing the events that land elsewhere."""
    picks = np.empty(len(plan.candidates), np.int64)
    picked, state = pick(plan.class_ends, plan.class_chances, stream(seed, trial), picks, np.empty(DRAWS))
    hits = np.empty(picked, HIT)
    return hits[: _land(plan, clock, state, picks[:picked], hits)]
