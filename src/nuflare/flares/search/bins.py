"""The events as the scan sees them: in bins of time, the heaviest of each bin in *slots* and the rest as a *lump*.

Only a few events per σ have signal odds near 1 or above. For the others, the sum of ln(1 + u) follows from the first
two moments of their weights. So every bin has the same few numbers, and a vector's lanes work on 16 bins at once.
"""

from typing import NamedTuple

import numpy as np

from nuflare.arrays import Floats, Singles
from nuflare.compiled import simd
from nuflare.compiled.decorators import allocating, inlined, inner
from nuflare.compiled.helpers import aligned_singles, read_at, single, store_at, unsigned

SLOTS = 3
GAMMAS = 4  # at which a scan weighs the events, unless gamma is fixed
PAD = 32  # empty bins before the first and after the last
_LIGHTEST, _HEAVIEST = 1e-8, 1e15  # keep squared weights within single precision
_RANKS = 48  # events of one bin that wait together to be inserted
_LANES = simd.SINGLES
_LUMP_ROWS = 5  # that do not depend on gamma


class Slots(NamedTuple):
    offset: Singles  # [slot, bin]: the event's place in its bin, from 0 to 1
    heaviest: Singles  # [slot, bin]: its largest weight
    weights: Singles  # [slot * gammas + gamma, bin]; with one gamma, `heaviest` itself


class Lumps(NamedTuple):
    """With m an event's largest weight, and x its offset."""

    mass: Singles  # Σ m
    first_moment: Singles  # Σ m x
    second_moment: Singles  # Σ m x²
    centre: Singles
    variance: Singles
    weight_sums: Singles  # [gamma, bin]: Σ W
    square_sums: Singles  # [gamma, bin]: Σ W²


class Bins(NamedTuple):
    slots: Slots
    lumps: Lumps
    memory: Singles  # [row, bin]: all of the above


@allocating
def _zeros(rows: int, columns: int) -> Singles:
    values = aligned_singles(rows * columns)
    for start in range(0, rows * columns, _LANES):
        simd.store(values, start, single(0.0))
    return values.reshape(rows, columns)


@inner
def _slot_rows(slots: int, gammas: int) -> int:
    return slots * (2 if gammas == 1 else 2 + gammas)


@inner
def _as_slots(memory: Singles, slots: int, gammas: int) -> Slots:
    end = _slot_rows(slots, gammas)
    return Slots(memory[:slots], memory[slots : 2 * slots], memory[end - slots * gammas : end])


@allocating
def new_queue(gammas: int) -> Singles:
    """Memory for the events that wait to be inserted into 16 bins. `fill_bins` and `merge_pairs` leave it empty."""
    return _zeros(_slot_rows(_RANKS, gammas), _LANES)


@inlined
def as_bins(memory: Singles, gammas: int) -> Bins:
    """Name the rows of the bins' memory."""
    rest = memory[_slot_rows(SLOTS, gammas) :]
    sums = rest[_LUMP_ROWS:]
    lumps = Lumps(rest[0], rest[1], rest[2], rest[3], rest[4], sums[:gammas], sums[gammas:])
    return Bins(_as_slots(memory, SLOTS, gammas), lumps, memory)


@inlined
def _add(sums: Singles, at: int, vector: simd.Vector) -> None:
    simd.store(sums, at, simd.read(sums, at) + vector)


@inlined
def _swap_if_above(
    new: simd.Vector, old: simd.Vector, slots: Singles, slot: int, at: int, queue: Singles, rank: int
) -> None:
    offered = simd.read(queue, rank * _LANES)
    held = read_at(slots, slot, at)
    store_at(slots, slot, at, simd.if_above(new, old, offered, held))
    simd.store(queue, rank * _LANES, simd.if_above(new, old, held, offered))


@inlined
def _insert(bins: Bins, at: int, queue: Slots, rank: int, gammas: int) -> None:
    """Offer 16 bins one event each. Whichever event is left without a slot joins the lump."""
    slots, lumps, memory = bins
    for slot in range(SLOTS):
        new = simd.read(queue.heaviest, rank * _LANES)
        old = read_at(slots.heaviest, slot, at)
        _swap_if_above(new, old, slots.offset, slot, at, queue.offset, rank)
        _swap_if_above(new, old, slots.heaviest, slot, at, queue.heaviest, rank)
        for gamma in range(gammas if gammas > 1 else 0):
            _swap_if_above(new, old, slots.weights, slot * gammas + gamma, at, queue.weights, rank * gammas + gamma)
    offset = simd.read(queue.offset, rank * _LANES)
    mass = simd.read(queue.heaviest, rank * _LANES)
    _add(lumps.mass, at, mass)
    _add(lumps.first_moment, at, mass * offset)
    _add(lumps.second_moment, at, mass * offset * offset)
    for gamma in range(gammas):
        weight = simd.read(queue.weights, (rank * gammas + gamma) * _LANES)
        _add(lumps.weight_sums, gamma * memory.shape[1] + at, weight)
        _add(lumps.square_sums, gamma * memory.shape[1] + at, weight * weight)
        simd.store(queue.weights, (rank * gammas + gamma) * _LANES, single(0.0))
    simd.store(queue.offset, rank * _LANES, single(0.0))
    simd.store(queue.heaviest, rank * _LANES, single(0.0))


@inner
def _deal_out(
    times: Floats, per_time: float, weights: Singles, heaviest: Singles, memory: Singles, waiting: Singles
) -> None:
    """For 16 bins at a time, line up each bin's events in the queue, then insert them rank by rank."""
    gammas = len(weights)
    bins = as_bins(memory, gammas)
    queue = _as_slots(waiting, _RANKS, gammas)
    count = unsigned(len(times))
    event = unsigned(0)
    while event < count:
        block = int(times[event] * per_time) & -_LANES
        previous = -1
        rank = last_rank = 0
        while event < count and rank < _RANKS - 1:
            place = times[event] * per_time - block
            lane = int(place)
            if lane >= _LANES:
                break
            rank = (rank + 1) & -int(lane == previous)  # 0 in a new bin, without a branch to mispredict
            for gamma in range(unsigned(GAMMAS if gammas > 1 else 0)):
                queue.weights[unsigned(rank * GAMMAS) + gamma, unsigned(lane)] = weights[gamma, event]
            queue.offset[unsigned(rank), unsigned(lane)] = place - lane
            queue.heaviest[unsigned(rank), unsigned(lane)] = heaviest[event]
            previous = lane
            last_rank = max(last_rank, rank)
            event += unsigned(1)
        for rank in range(last_rank + 1):
            if gammas == 1:  # a constant unrolls the loops
                _insert(bins, PAD + block, queue, rank, 1)
            else:
                _insert(bins, PAD + block, queue, rank, GAMMAS)


@allocating
def fill_bins(times: Floats, per_time: float, weights: Floats, unit: float, count: int, waiting: Singles) -> Singles:
    """The memory of `count` bins of the sorted times, with the [gamma, event] weights times `unit`."""
    gammas = len(weights)
    # An odd number of vectors per row keeps the rows out of each other's cache sets.
    columns = (count & -_LANES) + _LANES + 2 * PAD | _LANES
    memory = _zeros(_slot_rows(SLOTS, gammas) + _LUMP_ROWS + 2 * gammas, columns)
    singles = np.empty((gammas, len(times)), np.float32)
    heaviest = np.zeros(len(times), np.float32)
    for gamma in range(unsigned(gammas)):
        for event in range(unsigned(len(times))):
            singles[gamma, event] = min(weights[gamma, event] * unit + _LIGHTEST, _HEAVIEST)
            heaviest[event] = max(heaviest[event], singles[gamma, event])
    _deal_out(times, per_time, singles, heaviest, memory, waiting)
    return memory


@inlined
def _pairs(values: Singles, at: int) -> tuple[simd.Vector, simd.Vector]:
    """Of 32 bins, the early and the late one of each pair."""
    return simd.unzip(simd.read(values, at), simd.read(values, at + _LANES))


@inlined
def _merge_lumps(lumps: Lumps, source: int, target: int) -> None:
    """In the wider bin, an early offset x becomes x / 2, and a late one (x + 1) / 2."""
    early_mass, late_mass = _pairs(lumps.mass, source)
    early_first, late_first = _pairs(lumps.first_moment, source)
    early_second, late_second = _pairs(lumps.second_moment, source)
    simd.store(lumps.mass, target, early_mass + late_mass)
    simd.store(lumps.first_moment, target, (early_first + late_first + late_mass) * 0.5)
    simd.store(lumps.second_moment, target, (early_second + (late_second + late_first * 2.0 + late_mass)) * 0.25)
    for gamma in range(len(lumps.weight_sums)):
        early, late = _pairs(lumps.weight_sums[gamma], source)
        store_at(lumps.weight_sums, gamma, target, early + late)
        early, late = _pairs(lumps.square_sums[gamma], source)
        store_at(lumps.square_sums, gamma, target, early + late)


@inlined
def _queue_late_events(rows: Singles, source: int, target: int, queue: Singles) -> None:
    for row in range(len(rows)):
        early, late = _pairs(rows[row], source)
        store_at(rows, row, target, early)
        simd.store(queue, row * _LANES, late)


@inner
def merge_pairs(memory: Singles, count: int, gammas: int, waiting: Singles) -> None:
    """Double the width of the first `count` bins, in place."""
    bins = as_bins(memory, gammas)
    slots = bins.slots
    queue = _as_slots(waiting, _RANKS, gammas)
    start = 0
    while 2 * start < count:
        source = PAD + 2 * start
        target = PAD + start
        for slot in range(SLOTS):
            early, late = _pairs(slots.offset[slot], source)
            store_at(slots.offset, slot, target, early * 0.5)
            simd.store(queue.offset, slot * _LANES, late * 0.5 + 0.5)
        _queue_late_events(slots.heaviest, source, target, queue.heaviest)
        if gammas > 1:
            _queue_late_events(slots.weights, source, target, queue.weights)
        _merge_lumps(bins.lumps, source, target)
        for slot in range(SLOTS):
            if gammas == 1:
                _insert(bins, target, queue, slot, 1)
            else:
                _insert(bins, target, queue, slot, GAMMAS)
        start += _LANES
    for row in range(len(memory)):
        for at in range(PAD + start, min(2 * PAD + start + _LANES, memory.shape[1]), _LANES):
            store_at(memory, row, at, single(0.0))


@inlined
def locate_lumps(lumps: Lumps, count: int) -> None:
    """Work out each lump's centre and variance in time."""
    for at in range(PAD, PAD + count, _LANES):
        inverse = 1.0 / (simd.read(lumps.mass, at) + 1e-20)
        centre = simd.read(lumps.first_moment, at) * inverse
        simd.store(lumps.centre, at, centre)
        simd.store(lumps.variance, at, simd.read(lumps.second_moment, at) * inverse - centre * centre)
