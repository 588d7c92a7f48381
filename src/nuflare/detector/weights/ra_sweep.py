"""Find the source events of many positions at one declination. Each SIMD lane takes one of a few neighbours."""

from typing import NamedTuple

import numpy as np

from nuflare.arrays import Floats, Ints, Records, Singles
from nuflare.compiled import simd
from nuflare.compiled.decorators import allocating, inner, kernel
from nuflare.compiled.helpers import (
    WORD,
    aligned_doubles,
    aligned_singles,
    lowest_bits,
    magnitude,
    signed,
    unsigned,
    wrapped,
)
from nuflare.detector.scramble.thinning import AHEAD
from nuflare.detector.weights.batches import time_order
from nuflare.detector.weights.haversines import hav_of_turns
from nuflare.detector.weights.source_events import (
    SOURCE_EVENT,
    SourceEvents,
    is_usual,
    label_event,
    rayleigh_share,
    record_event,
    with_room,
)

_LANES = simd.DOUBLES
_ROUNDING = 1e-6  # turns, in single precision


class Arcs(NamedTuple):
    """The range of RAs that each candidate reaches, in the candidates' time order."""

    candidate: Ints
    ra: Singles
    half_width: Singles


class _Shared(NamedTuple):
    """The candidates that may reach a few neighbouring positions."""

    candidate: Ints
    labels: Records  # a source event for each, without its scale
    havs: Floats  # [candidate × lanes + position]
    scales: Floats  # the same, where it is usual
    reached: Ints  # a bit for each position
    usual: Ints  # whether it is near, and follows the Rayleigh


@kernel
def arcs_of(candidates: Records, span: float) -> Arcs:
    """Return the candidates' ranges of RA, in time order. `span` is the length of the data in days."""
    order = time_order(candidates, span)
    arcs = Arcs(order, aligned_singles(len(order)), aligned_singles(len(order)))
    for place in range(unsigned(len(order))):
        arcs.ra[place] = candidates[unsigned(order[place])].ra
        arcs.half_width[place] = candidates[unsigned(order[place])].half_width
    return arcs


@inner
def _list_reaching(arcs: Arcs, ras: Floats, found: Ints) -> int:
    """List in `found` the candidates that reach anywhere between the RAs, and return their number."""
    lowest = highest = 0.0
    for ra in ras:
        lowest = min(lowest, wrapped(ra - ras[0]))
        highest = max(highest, wrapped(ra - ras[0]))
    middle = ras[0] + 0.5 * (lowest + highest)
    spare = 0.5 * (highest - lowest) + _ROUNDING
    size = len(arcs.candidate)
    count = 0
    for start in range(0, size, WORD):
        near = 0
        for lane in range(0, WORD, simd.SINGLES):
            turns = wrapped(simd.load(arcs.ra, start + lane, size) - middle)
            room = simd.load(arcs.half_width, start + lane, size) - magnitude(turns)
            near |= simd.lanes_above(room, -spare) << lane
        near &= lowest_bits(size - start)
        while near:
            found[unsigned(count)] = arcs.candidate[unsigned(start + simd.lowest_bit(near))]
            near &= near - 1
            count += 1
    return count


@allocating
def _share(candidates: Records, members: Ints, ras: Floats) -> _Shared:
    count = len(members)
    havs = aligned_doubles(count * _LANES)
    scales = aligned_doubles(count * _LANES)
    shared = _Shared(
        members, np.empty(count, SOURCE_EVENT), havs, scales, np.empty(count, np.uint8), np.empty(count, np.uint8)
    )
    positions = simd.load(ras, 0, len(ras))
    for turn in range(unsigned(count)):
        simd.prefetch(candidates, members[unsigned(min(signed(turn) + AHEAD, count - 1))])
        candidate = candidates[unsigned(members[turn])]
        hav = hav_of_turns(candidate.ra - positions) * candidate.cosines + candidate.hav_dec
        simd.store(havs, signed(turn) * _LANES, hav)
        shared.reached[turn] = ~simd.lanes_above(hav, candidate.hav_reach)
        shared.usual[turn] = is_usual(candidates, unsigned(members[turn]))
        label_event(shared.labels, turn, candidates, unsigned(members[turn]), candidate.time)
    for turn in range(unsigned(count)):
        candidate = candidates[unsigned(members[turn])]
        share = rayleigh_share(simd.read(havs, signed(turn) * _LANES), simd.splat(candidate.half_inverse_variance))
        simd.store(scales, signed(turn) * _LANES, share * candidate.peak_weight)
    return shared


@inner
def _list_reached(reached: Ints, lane: int, found: Ints) -> int:
    """List in `found` the shared candidates that reach this lane's position, and return their number."""
    count = unsigned(0)
    for turn in range(unsigned(len(reached))):
        found[count] = turn  # without a branch to mispredict
        count += unsigned(reached[turn] >> lane & 1)
    return signed(count)


@inner
def _record(nearby: Records, candidates: Records, shared: _Shared, lane: int, turns: Ints) -> None:
    for place in range(unsigned(len(turns))):
        turn = unsigned(turns[place])
        own = turn * unsigned(_LANES) + unsigned(lane)
        if shared.usual[turn]:
            nearby[place] = shared.labels[turn]
            nearby[place].scale = shared.scales[own]
        else:
            record_event(nearby, place, candidates, shared.candidate[turn], shared.labels[turn].time, shared.havs[own])


@kernel
def sweep_ras(candidates: Records, arcs: Arcs, ras: Floats) -> SourceEvents:
    """Return the source events of a source at each of the RAs, each set in time order."""
    nearby = np.empty(0, SOURCE_EVENT)
    starts = np.zeros(len(ras) + 1, np.int64)
    members = np.empty(len(candidates), np.int64)
    turns = np.empty(len(candidates) + 1, np.int64)
    for first in range(0, len(ras), _LANES):
        own = ras[first : first + _LANES]
        shared = _share(candidates, members[: _list_reaching(arcs, own, members)], own)
        for lane in range(len(own)):
            count = _list_reached(shared.reached, lane, turns)
            nearby = with_room(nearby, starts, first + lane, count)
            _record(nearby[starts[first + lane] :], candidates, shared, lane, turns[:count])
    return SourceEvents(nearby, starts)
