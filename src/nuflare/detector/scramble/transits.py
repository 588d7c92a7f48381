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
from nuflare.detector.weights.source_events import SOURCE_EVENT, haversine_at, is_usual, rayleigh_share, record_event

SECTORS = 720  # half a degree each, below the usual angular error
_FROM_THE_EDGE = 0.2  # the share of a transit's scale that is its highest, so that no event has far too little chance
_MIDDLES = np.arange(simd.DOUBLES) + 0.5


class Transits(NamedTuple):
    sector: Ints  # season × phase bins + phase bin
    candidate: Ints
    scale: Floats  # typical of a source event there


@inner
def passing_phase(plan: Plan, index: int) -> float:
    """Return the phase of the sidereal day at which the candidate transits the source."""
    return phase_at(plan.candidates[index].ra, plan.candidates[index].time, plan.ra)


@inlined
def _scales_at(candidates: Records, index: int, havs: simd.Vector, near_event: Records, room: Floats) -> simd.Vector:
    if is_usual(candidates, index):
        return rayleigh_share(havs, simd.splat(candidates[index].half_inverse_variance)) * candidates[index].peak_weight
    simd.store(room, 0, havs)
    for lane in range(simd.DOUBLES):
        record_event(near_event, ZERO, candidates, index, 0.0, room[lane])
        room[lane] = near_event[0].scale
    return simd.read(room, 0)


@inlined
def _sectors_reached(plan: Plan, index: int) -> tuple[int, int]:
    """Return the first phase bin in which the candidate reaches the source (it may be negative), and how many."""
    phase = passing_phase(plan, index)
    half_width = plan.candidates[index].half_width + 1e-12
    low = math.floor((phase - half_width) * SECTORS)
    return low, min(math.floor((phase + half_width) * SECTORS) - low + 1, SECTORS)


@inner
def _list_transits(plan: Plan, floors: Floats, transits: Transits, near_event: Records, room: Floats) -> int:
    candidates = plan.candidates
    count = 0
    for index in range(len(candidates)):
        candidate = candidates[index]
        floor = floors[candidate.spectrum]
        record_event(near_event, ZERO, candidates, index, 0.0, candidate.hav_dec)
        if not near_event[0].scale >= floor:
            continue
        low, reached = _sectors_reached(plan, index)
        for start in range(0, reached, simd.DOUBLES):
            turns = wrapped((simd.read(_MIDDLES, 0) + (low + start)) * (1 / SECTORS) - passing_phase(plan, index))
            from_the_edge = simd.maximum(magnitude(turns) - 0.5 / SECTORS, 0.0)
            nearest = haversine_at(candidates, index, from_the_edge)
            highest = _scales_at(candidates, index, nearest, near_event, room)
            too_little = simd.lanes_above(nearest, candidate.hav_reach) | simd.lanes_above(0.0 - highest, -floor)
            counting = simd.lanes_above(highest, 0.0) & ~too_little & lowest_bits(reached - start)
            if not counting:
                continue
            middle = _scales_at(candidates, index, haversine_at(candidates, index, turns), near_event, room)
            simd.store(room, 0, middle * (1 - _FROM_THE_EDGE) + highest * _FROM_THE_EDGE)
            while counting:
                lane = simd.lowest_bit(counting)
                transits.sector[unsigned(count)] = candidate.season * SECTORS + (low + start + lane) % SECTORS
                transits.candidate[unsigned(count)] = index
                transits.scale[unsigned(count)] = room[unsigned(lane)]
                counting &= counting - 1
                count += 1
    return count


@kernel
def transits_on_the_sky(plan: Plan, floors: Floats) -> Transits:
    """Return every transit in which a scrambled event can reach the floor of its spectrum."""
    most = 0
    for index in range(len(plan.candidates)):
        most += _sectors_reached(plan, index)[1]
    transits = Transits(np.empty(most, np.uint32), np.empty(most, np.uint32), np.empty(most))
    count = _list_transits(plan, floors, transits, np.empty(1, SOURCE_EVENT), np.empty(simd.DOUBLES))
    return Transits(transits.sector[:count], transits.candidate[:count], transits.scale[:count])


def transits_in_a_cone(plan: Plan) -> Transits:
    """Return one transit for each candidate, with its mean scale over the cone. A season is a single phase bin."""
    indices = np.flatnonzero(plan.candidates["peak_weight"] > 0)
    own = plan.candidates.take(indices)
    scales = own["peak_weight"] / np.maximum(4 * own["half_inverse_variance"] * plan.hav_radius, 1)
    return Transits(own["season"].astype(np.uint32), indices.astype(np.uint32), scales)
