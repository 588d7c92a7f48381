"""Background by scrambling.

Every event keeps its energy, angular error and local coordinates, and gets a new time within its season's uptime;
its RA follows from that time. Events in a cone get a new place in the cone instead.
"""

import math
from typing import NamedTuple

import numpy as np

from nuflare.arrays import Floats, Ints, Records
from nuflare.compiled import simd
from nuflare.compiled.decorators import allocating, inlined, inner, kernel
from nuflare.compiled.helpers import signed, unsigned, whole_vectors
from nuflare.compiled.random import stream, uniform
from nuflare.detector.background.arrival_times import (
    SCRAMBLED_EVENT,
    ArrivalTimeSampler,
    live_ones,
    live_time,
    time_at_ra,
    turned,
)
from nuflare.detector.data.positions import Source, separation
from nuflare.detector.scramble.thinning import AHEAD, DRAWS, classes_of, pick
from nuflare.detector.weights.declination import DeclinationWeights
from nuflare.detector.weights.haversines import hav_of_turns
from nuflare.detector.weights.source_events import SOURCE_EVENT, SourceEvents, haversine_at, record_events, with_room


class Plan(NamedTuple):
    """The candidates of one declination, in classes of similar chance to be scrambled to near the source."""

    candidates: Records  # in the order of the classes
    class_ends: Ints
    class_chances: Floats  # the largest in each; 1 means to scramble its events in full
    ra: float  # turns
    hav_radius: float  # of the cone that the data cover; 0 for the whole sky
    hav_offset: float  # of the source from the cone's centre


class _Placed(NamedTuple):
    """The candidates that a scramble has put within their reach of the source."""

    indices: Ints
    times: Floats
    havs: Floats


def plan_trials(band: DeclinationWeights, arrivals: ArrivalTimeSampler, source: Source) -> Plan:
    candidates = band.candidates
    hav_radius = hav_offset = 0.0
    if cone := band.sample.cone:
        hav_radius = math.sin(math.radians(cone.radius) / 2) ** 2
        hav_offset = math.sin(math.radians(separation(source.ra, source.dec, cone.ra, cone.dec)) / 2) ** 2
        chances = candidates["hav_reach"] / hav_radius
    else:
        chances = 2 * candidates["half_width"] * arrivals.curves["inflation"][candidates["curve"]]
    order, class_ends, class_chances = classes_of(chances)
    return Plan(candidates.take(order), class_ends, class_chances, source.ra / 360, hav_radius, hav_offset)


@inlined
def third_side(first: float, second: float, turns: float) -> float:
    """Return the haversine of a spherical triangle's third side, from those of two sides and their angle in turns."""
    across = 2 * math.sqrt(first * (1 - first) * second * (1 - second)) * math.cos(2 * math.pi * turns)
    return max(first + second - 2 * first * second - across, 0.0)


@inlined
def _hav_in_cone(plan: Plan, chance: float, v: float, w: float) -> float:
    """Draw hav d from the source: anywhere in the cone if the chance is 1, else in that share of its area around it."""
    hav = v * chance * plan.hav_radius
    other_side = third_side(hav, plan.hav_offset, w) if plan.hav_offset > 0 else hav
    if chance == 1:
        return other_side
    return hav if other_side <= plan.hav_radius else math.inf


@inner
def _place_at_once(
    plan: Plan, arrivals: ArrivalTimeSampler, state: np.uint64, picks: Ints, placed: _Placed
) -> tuple[int, np.uint64]:
    """Draw a live time for each pick, and from that its place. Return how many reach the source, and the state."""
    count = kind = 0
    for index in picks:
        while index >= plan.class_ends[kind]:
            kind += 1
        u, state = uniform(state)
        v, state = uniform(state)
        w, state = uniform(state)
        candidate = plan.candidates[index]
        time = live_time(arrivals, candidate.curve, u)
        if plan.hav_radius > 0:
            hav = _hav_in_cone(plan, plan.class_chances[kind], v, w)
        else:
            hav = haversine_at(plan.candidates, index, turned(candidate.ra, candidate.time, time) - plan.ra)
        placed.indices[count], placed.times[count], placed.havs[count] = index, time, hav
        count += hav <= candidate.hav_reach
    return count, state


@allocating
def _draw_nearby(
    plan: Plan, arrivals: ArrivalTimeSampler, state: np.uint64, picks: Ints
) -> tuple[Records, Floats, Floats]:
    """Draw each pick's offset in RA, in the part of the sky that its chance stands for. That fixes its sidereal time.

    Return the scrambled events, with the haversines of their distances and of their reaches.
    """
    scrambled, columns = np.empty(len(picks), SCRAMBLED_EVENT), np.zeros((4, whole_vectors(len(picks))))
    offsets, cosines, havs, reaches = columns[0], columns[1], columns[2], columns[3]
    kind = unsigned(0)
    for turn in range(unsigned(len(picks))):
        simd.prefetch(plan.candidates, picks[unsigned(min(signed(turn) + AHEAD, len(picks) - 1))])
        index = unsigned(picks[turn])
        while picks[turn] >= plan.class_ends[kind]:
            kind += unsigned(1)
        u, state = uniform(state)
        v, state = uniform(state)
        placement = scrambled[turn]
        placement.least_rate, state = uniform(state)
        candidate = plan.candidates[index]
        offsets[turn] = (u - 0.5) * plan.class_chances[kind] * arrivals.curves[unsigned(candidate.curve)].mean_rate
        cosines[turn], havs[turn], reaches[turn] = candidate.cosines, candidate.hav_dec, candidate.hav_reach
        placement.index = index
        placement.time, placement.key = time_at_ra(arrivals, plan.candidates, index, plan.ra + offsets[turn], v)
    for start in range(0, len(picks), simd.DOUBLES):
        across = hav_of_turns(simd.read(offsets, start)) * simd.read(cosines, start)
        simd.store(havs, start, across + simd.read(havs, start))
    return scrambled, havs, reaches


@allocating
def _placements(plan: Plan, arrivals: ArrivalTimeSampler, state: np.uint64, picks: Ints) -> _Placed:
    """Return one scramble's events that reach the source. Passes without branches let fetches from memory overlap."""
    picked, state = pick(plan.class_ends, plan.class_chances, state, picks, np.empty(DRAWS))
    placed = _Placed(np.empty(picked, np.uint64), np.empty(picked), np.empty(picked))
    at_once = picked
    if not plan.hav_radius:
        at_once = plan.class_ends[0] if picked and plan.class_chances[0] == 1 else 0
    in_reach, state = _place_at_once(plan, arrivals, state, picks[:at_once], placed)
    scrambled, havs, reaches = _draw_nearby(plan, arrivals, state, picks[at_once:picked])
    count = unsigned(in_reach)
    for turn in live_ones(arrivals, scrambled):
        placement, own = scrambled[unsigned(turn)], havs[unsigned(turn)]
        placed.indices[count], placed.times[count], placed.havs[count] = placement.index, placement.time, own
        count += unsigned(own <= reaches[unsigned(turn)])
    return _Placed(placed.indices[:count], placed.times[:count], placed.havs[:count])


@kernel
def scrambles_near(plan: Plan, arrivals: ArrivalTimeSampler, seed: int, first: int, count: int) -> SourceEvents:
    """Return the source events of `count` scrambles from number `first` on. Events far away are never drawn."""
    picks = np.empty(len(plan.candidates), np.int64)
    nearby = np.empty(0, SOURCE_EVENT)
    starts = np.zeros(count + 1, np.int64)
    for number in range(count):
        indices, times, havs = _placements(plan, arrivals, stream(seed, first + number), picks)
        nearby = with_room(nearby, starts, number, len(indices))
        record_events(nearby[starts[number] :], plan.candidates, indices, times, havs)
    return SourceEvents(nearby[: starts[count]], starts)
