"""Find the phase bins of the sidereal day in which each candidate transits the source, and its weight there."""

import math
from typing import NamedTuple

import numpy as np

from nuflare.arrays import Floats, Ints, Records
from nuflare.compiled import simd
from nuflare.compiled.decorators import inlined, inner, kernel
from nuflare.compiled.helpers import ZERO, lowest_bits, magnitude, unsigned, wrapped
from nuflare.detector.background.arrival_times import phase_at
from nuflare.detector.scramble.near_position import Plan
from nuflare.detector.weights.source_events import HIT, haversine_at, is_usual, rayleigh_share, record_hit

SECTORS = 720  # half a degree each, below the usual angular error
_FROM_THE_EDGE = 0.2  # the share of a transit's scale that is its highest, so that no event has far too little chance
_MIDDLES = np.arange(simd.DOUBLES) + 0.5


class Passages(NamedTuple):
    sector: Ints  # season × phase bins + phase bin
    candidate: Ints
    scale: Floats  # typical of a source event there


@inner
def passing_phase(plan: Plan, index: int) -> float:
    """Return the phase of the sidereal day at which the candidate transits the source."""
    return phase_at(plan.candidates[index].ra, plan.candidates[index].time, plan.ra)


@inlined
def _scales_at(candidates: Records, index: int, havs: simd.Vector, hit: Records, room: Floats) -> simd.Vector:
    if is_usual(candidates, index):
        return rayleigh_share(havs, simd.splat(candidates[index].sharpness)) * candidates[index].central
    simd.store(room, 0, havs)
    for lane in range(simd.DOUBLES):
        record_hit(hit, ZERO, candidates, index, 0.0, room[lane])
        room[lane] = hit[0].scale
    return simd.read(room, 0)


@inlined
def _sectors_reached(plan: Plan, index: int) -> tuple[int, int]:
    """Return the first phase bin in which the candidate reaches the source (it may be negative), and how many."""
    phase = passing_phase(plan, index)
    half_width = plan.candidates[index].half_width + 1e-12
    low = math.floor((phase - half_width) * SECTORS)
    return low, min(math.floor((phase + half_width) * SECTORS) - low + 1, SECTORS)


@inner
def _list_passages(plan: Plan, floors: Floats, passages: Passages, hit: Records, room: Floats) -> int:
    candidates = plan.candidates
    count = 0
    for index in range(len(candidates)):
        candidate = candidates[index]
        floor = floors[candidate.spectrum]
        record_hit(hit, ZERO, candidates, index, 0.0, candidate.hav_dec)
        if not hit[0].scale >= floor:
            continue
        low, reached = _sectors_reached(plan, index)
        for start in range(0, reached, simd.DOUBLES):
            turns = wrapped((simd.read(_MIDDLES, 0) + (low + start)) * (1 / SECTORS) - passing_phase(plan, index))
            from_the_edge = simd.maximum(magnitude(turns) - 0.5 / SECTORS, 0.0)
            nearest = haversine_at(candidates, index, from_the_edge)
            highest = _scales_at(candidates, index, nearest, hit, room)
            too_little = simd.lanes_above(nearest, candidate.hav_reach) | simd.lanes_above(0.0 - highest, -floor)
            counting = simd.lanes_above(highest, 0.0) & ~too_little & lowest_bits(reached - start)
            if not counting:
                continue
            middle = _scales_at(candidates, index, haversine_at(candidates, index, turns), hit, room)
            simd.store(room, 0, middle * (1 - _FROM_THE_EDGE) + highest * _FROM_THE_EDGE)
            while counting:
                lane = simd.lowest_bit(counting)
                passages.sector[unsigned(count)] = candidate.season * SECTORS + (low + start + lane) % SECTORS
                passages.candidate[unsigned(count)] = index
                passages.scale[unsigned(count)] = room[unsigned(lane)]
                counting &= counting - 1
                count += 1
    return count


@kernel
def passages_on_the_sky(plan: Plan, floors: Floats) -> Passages:
    """Return every transit in which a scrambled event can reach the floor of its spectrum."""
    most = 0
    for index in range(len(plan.candidates)):
        most += _sectors_reached(plan, index)[1]
    passages = Passages(np.empty(most, np.uint32), np.empty(most, np.uint32), np.empty(most))
    count = _list_passages(plan, floors, passages, np.empty(1, HIT), np.empty(simd.DOUBLES))
    return Passages(passages.sector[:count], passages.candidate[:count], passages.scale[:count])


def passages_in_a_cone(plan: Plan) -> Passages:
    """Return one transit for each candidate, with its mean scale over the cone. A season is a single phase bin."""
    indices = np.flatnonzero(plan.candidates["central"] > 0)
    own = plan.candidates.take(indices)
    scales = own["central"] / np.maximum(4 * own["sharpness"] * plan.hav_radius, 1)
    return Passages(own["season"].astype(np.uint32), indices.astype(np.uint32), scales)
