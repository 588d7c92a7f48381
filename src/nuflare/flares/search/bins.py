"""Bin the events in time for the scan. A bin keeps its *leading events*, and the *low-weight moments* of the rest.

Only a few events per σ have signal odds near 1 or above. For the others, the sum of ln(1 + u) follows from the first
two moments of their weights. So every bin has the same few numbers, and a vector's lanes work on 16 bins at once.
"""

from typing import NamedTuple

import numpy as np

from nuflare.arrays import Floats, Ints, Singles
from nuflare.compiled import simd
from nuflare.compiled.decorators import allocating, inlined, inner
from nuflare.compiled.helpers import ZERO, aligned_singles, read_at, single, store_at, unsigned, whole_vectors
from nuflare.flares.search.lanes import (
    GAMMAS,
    LEADING,
    Block,
    LaneEvents,
    LightMoments,
    alike,
    at_one_gamma,
    first_block,
    merged,
    read_by_gamma,
    store_by_gamma,
    with_events,
)

PAD = 32  # empty bins before the first and after the last
_LIGHTEST, _HEAVIEST = 1e-8, 1e15  # keep squared weights within single precision
_RANKS = 48  # events of one bin that wait together to be inserted
_LANES = simd.SINGLES
_OFFSET_FIELD, _HEAVIEST_FIELD, _FIRST_WEIGHT = range(3)  # the rows of an event in the queue
_FIELDS = _FIRST_WEIGHT + GAMMAS
_MOMENT_ROWS = 5  # that do not depend on γ


class LeadingEvents(NamedTuple):
    """The leading events of each bin, heaviest first."""

    offset: Singles  # [leading event, bin]: the event's place in its bin, from 0 to 1
    heaviest: Singles  # [leading event, bin]: its largest weight
    weights: Singles  # [leading event × number of γ + γ, bin]; with one γ, `heaviest` itself


class BinMoments(NamedTuple):
    """The low-weight moments of each bin. Here m is an event's largest weight, and x its offset."""

    mass: Singles  # Σ m
    first_moment: Singles  # Σ m x
    second_moment: Singles  # Σ m x²
    centre: Singles
    variance: Singles
    weight_sums: Singles  # [γ, bin]: Σ W
    square_sums: Singles  # [γ, bin]: Σ W²


class Bins(NamedTuple):
    leading: LeadingEvents
    moments: BinMoments
    memory: Singles  # [row, bin]: all of the above


@allocating
def _zeros(rows: int, columns: int) -> Singles:
    values = aligned_singles(rows * columns)
    for start in range(0, rows * columns, _LANES):
        simd.store(values, start, single(0.0))
    return values.reshape(rows, columns)


@inner
def _leading_rows(gammas: int) -> int:
    return LEADING * (2 if gammas == 1 else 2 + gammas)


@allocating
def new_queue() -> Singles:
    """Allocate memory for the events that wait to be inserted into 16 bins. `fill_bins` leaves it empty."""
    return _zeros(_RANKS * _FIELDS, _LANES)


@inlined
def as_bins(memory: Singles, gammas: int) -> Bins:
    """Name the rows of the bins' memory."""
    end = _leading_rows(gammas)
    leading = LeadingEvents(memory[:LEADING], memory[LEADING : 2 * LEADING], memory[end - LEADING * gammas : end])
    rest = memory[end:]
    sums = rest[_MOMENT_ROWS:]
    moments = BinMoments(rest[0], rest[1], rest[2], rest[3], rest[4], sums[:gammas], sums[gammas:])
    return Bins(leading, moments, memory)


@inlined
def _read_events(leading: LeadingEvents, rank: int, at: int, gammas: int) -> LaneEvents:
    heaviest = read_at(leading.heaviest, rank, at)
    weights = alike(heaviest) if gammas == 1 else read_by_gamma(leading.weights, rank * gammas, at, gammas)
    return LaneEvents(read_at(leading.offset, rank, at), heaviest, weights)


@inlined
def _store_events(leading: LeadingEvents, rank: int, at: int, gammas: int, events: LaneEvents) -> None:
    store_at(leading.offset, rank, at, events.offset)
    store_at(leading.heaviest, rank, at, events.heaviest)
    if gammas > 1:
        store_by_gamma(leading.weights, rank * gammas, at, gammas, events.weights)


@inlined
def _read_block(bins: Bins, at: int, gammas: int) -> Block:
    leading, moments, _ = bins
    light = LightMoments(
        simd.read(moments.mass, at),
        simd.read(moments.first_moment, at),
        simd.read(moments.second_moment, at),
        read_by_gamma(moments.weight_sums, ZERO, at, gammas),
        read_by_gamma(moments.square_sums, ZERO, at, gammas),
    )
    return Block(
        _read_events(leading, ZERO, at, gammas),
        _read_events(leading, ZERO + 1, at, gammas),
        _read_events(leading, ZERO + 2, at, gammas),
        light,
    )


@inlined
def _store_block(bins: Bins, at: int, gammas: int, block: Block) -> None:
    leading, moments, _ = bins
    _store_events(leading, ZERO, at, gammas, block.first)
    _store_events(leading, ZERO + 1, at, gammas, block.second)
    _store_events(leading, ZERO + 2, at, gammas, block.third)
    simd.store(moments.mass, at, block.light.mass)
    simd.store(moments.first_moment, at, block.light.first_moment)
    simd.store(moments.second_moment, at, block.light.second_moment)
    store_by_gamma(moments.weight_sums, ZERO, at, gammas, block.light.weight_sums)
    store_by_gamma(moments.square_sums, ZERO, at, gammas, block.light.square_sums)


@inlined
def _take_from(queue: Singles, rank: int, gammas: int) -> LaneEvents:
    waiting = queue[rank * _FIELDS :]
    heaviest = simd.read(waiting, _HEAVIEST_FIELD * _LANES)
    weights = alike(heaviest) if gammas == 1 else read_by_gamma(waiting, ZERO + _FIRST_WEIGHT, ZERO, gammas)
    events = LaneEvents(simd.read(waiting, _OFFSET_FIELD * _LANES), heaviest, weights)
    for field in range(_FIRST_WEIGHT if gammas == 1 else _FIELDS):
        simd.store(waiting, field * _LANES, single(0.0))
    return events


@inlined
def _copy_pair(fields: Singles, field: int, event: int, queue: Singles, place: int) -> None:
    """Copy two consecutive fields of an event to the queue. Numba would not unroll a loop over them."""
    queue.flat[unsigned(place + field * _LANES)] = fields[field, event]
    queue.flat[unsigned(place + (field + 1) * _LANES)] = fields[field + 1, event]


@inlined
def _deal_out_at(gammas: int, numbers: Ints, fields: Singles, memory: Singles, queue: Singles) -> None:
    """For 16 bins at a time, line up each bin's events in the queue, then insert them rank by rank."""
    bins = as_bins(memory, gammas)
    count = unsigned(len(numbers))
    event, unfinished = unsigned(0), ZERO - 1
    while event < count:
        first_bin = numbers[event] & -_LANES
        previous = -1
        rank = last_rank = 0
        while event < count and rank < _RANKS - 1:
            lane = numbers[event] - first_bin
            if lane >= _LANES:
                break
            rank = (rank + 1) & -int(lane == previous)  # 0 in a new bin, without a branch to mispredict
            place = rank * _FIELDS * _LANES + lane
            _copy_pair(fields, ZERO, event, queue, place)
            if gammas > 1:
                _copy_pair(fields, ZERO + _FIRST_WEIGHT, event, queue, place)
                _copy_pair(fields, ZERO + _FIRST_WEIGHT + 2, event, queue, place)
            previous = lane
            last_rank = max(last_rank, rank)
            event += unsigned(1)
        inserted = ZERO
        if first_bin == unfinished:  # a bin had more events than the queue holds
            block = _read_block(bins, PAD + first_bin, gammas)
        else:
            one, other = _take_from(queue, ZERO, gammas), _take_from(queue, ZERO + 1, gammas)
            block, inserted = first_block(one, other, _take_from(queue, ZERO + 2, gammas)), ZERO + LEADING
        unfinished = first_bin
        for rank in range(inserted, last_rank + 1):
            block = with_events(block, _take_from(queue, rank, gammas))
            block = at_one_gamma(block) if gammas == 1 else block
        _store_block(bins, PAD + first_bin, gammas, block)


@inner
def _deal_out(numbers: Ints, fields: Singles, memory: Singles, queue: Singles) -> None:
    if len(fields) == _FIRST_WEIGHT:  # a constant unrolls the loops
        _deal_out_at(ZERO + 1, numbers, fields, memory, queue)
    else:
        _deal_out_at(ZERO + GAMMAS, numbers, fields, memory, queue)


@inlined
def _weights_from(weights: Floats, gamma: int, start: int, unit: float) -> simd.Vector:
    """Return the weights of 16 events at one γ, times `unit` and in single precision."""
    first = gamma * weights.shape[1] + start
    stop = (gamma + 1) * weights.shape[1]
    early = simd.minimum(simd.load(weights, first, stop) * unit + _LIGHTEST, _HEAVIEST)
    late = simd.minimum(simd.load(weights, first + simd.DOUBLES, stop) * unit + _LIGHTEST, _HEAVIEST)
    return simd.narrowed(early, late)


@allocating
def fill_bins(times: Floats, per_time: float, weights: Floats, unit: float, count: int, queue: Singles) -> Singles:
    """Sort events into `count` bins, with their [γ, event] weights times `unit`, and return the bins' memory."""
    gammas = len(weights)
    columns = whole_vectors(count + 1 + 2 * PAD)
    memory = _zeros(_leading_rows(gammas) + _MOMENT_ROWS + 2 * gammas, columns)
    rows = _FIRST_WEIGHT if gammas == 1 else _FIELDS
    room = whole_vectors(len(times))
    fields = aligned_singles(rows * room).reshape(rows, room)
    numbers = np.empty(len(times), np.int32)  # of their bins
    for event in range(unsigned(len(times))):
        place = times[event] * per_time
        numbers[event] = place
        fields[_OFFSET_FIELD, event] = place - numbers[event]
    for start in range(0, len(times), _LANES):
        heaviest = single(0.0)
        for gamma in range(gammas):
            weight = _weights_from(weights, gamma, start, unit)
            heaviest = simd.maximum(heaviest, weight)
            if gammas > 1:
                store_at(fields, _FIRST_WEIGHT + gamma, start, weight)
        store_at(fields, ZERO + _HEAVIEST_FIELD, start, heaviest)
    _deal_out(numbers, fields, memory, queue)
    return memory


@inlined
def _merge_pairs_at(gammas: int, memory: Singles, count: int) -> None:
    bins = as_bins(memory, gammas)
    start = 0
    while 2 * start < count:
        low = _read_block(bins, PAD + 2 * start, gammas)
        high = _read_block(bins, PAD + 2 * start + _LANES, gammas)
        _store_block(bins, PAD + start, gammas, merged(low, high))
        start += _LANES
    for row in range(len(memory)):
        for at in range(PAD + start, min(2 * PAD + start + _LANES, memory.shape[1]), _LANES):
            store_at(memory, row, at, single(0.0))


@inner
def merge_pairs(memory: Singles, count: int, gammas: int) -> None:
    """Double the width of the first `count` bins, in place."""
    if gammas == 1:
        _merge_pairs_at(ZERO + 1, memory, count)
    else:
        _merge_pairs_at(ZERO + GAMMAS, memory, count)


@inlined
def locate_moments(moments: BinMoments, count: int) -> None:
    """Work out the centre and the variance in time of each bin's low-weight events."""
    for at in range(PAD, PAD + count, _LANES):
        inverse = 1.0 / (simd.read(moments.mass, at) + 1e-20)
        centre = simd.read(moments.first_moment, at) * inverse
        simd.store(moments.centre, at, centre)
        simd.store(moments.variance, at, simd.read(moments.second_moment, at) * inverse - centre * centre)
