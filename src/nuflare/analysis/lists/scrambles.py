"""Background trials of a list. Each deals out the data's marks anew, on new times or on those of the data."""

from typing import NamedTuple

import numpy as np

from nuflare.analysis.lists.events import NO_TIMES, ListBatch, ListEvents, events_of, room_for_trials
from nuflare.arrays import Floats, Ints
from nuflare.compiled import simd
from nuflare.compiled.decorators import allocating, inner, kernel
from nuflare.compiled.helpers import ZERO, unsigned, whole_vectors
from nuflare.compiled.random import shuffle_into, sorted_uniforms, stream, uniform
from nuflare.flares.model.curve_rows import (
    NO_CURVE,
    amounts_before_pieces,
    first_in_each,
    multiply_by,
    turn_into_times,
)
from nuflare.flares.model.sensitivities import NO_OVERLAPS, Overlaps

_MOST_BISECTIONS = 64  # more than it takes to part any two keys that differ


class Ends(NamedTuple):
    """Where for want of an uptime the data's first and last event define the span, a trial's are moved there too."""

    last_event: float = 0.0  # its time; 0 where there is an uptime
    stretches: bool = False  # whether all times move, for blocks, which feel the length of the first gap


class Scrambling(NamedTuple):
    """How a background's trials are drawn. Without a `curve` or a `pool`, every event keeps its time."""

    curve: Floats = NO_CURVE  # that new times follow
    off_curve: Floats = NO_CURVE  # the same for the off-source events
    shares: Overlaps = NO_OVERLAPS  # whose patterns are the cumulative chances of an event's detector
    pool: Floats = NO_TIMES  # of the times that are dealt out anew to the source's region and the other one
    sizes: Floats = NO_TIMES  # of the source's region over the other one, at each of those times
    ends: Ends = Ends()


@inner
def _pin(times: Floats, ends: Ends) -> None:
    """Move the first and the last of the sorted times onto the ends of the span, if the data's are there."""
    if not (ends.last_event and len(times)):
        return
    if ends.stretches:
        first, span = times[0], max(times[-1] - times[0], 1e-300)
        for event in range(unsigned(len(times))):
            times[event] = (times[event] - first) / span * ends.last_event
    times[0], times[-1] = 0.0, ends.last_event


@allocating
def _draw_times(curve: Floats, state: np.uint64, times: Floats) -> np.uint64:
    """Fill in sorted times that follow the curve, and return the next state."""
    before = amounts_before_pieces(curve)
    shares, state = sorted_uniforms(state, len(times))
    multiply_by(shares, before[-1], ZERO, len(times), times)
    turn_into_times(curve, before, times)
    return state


@allocating
def _draw_detectors(shares: Overlaps, state: np.uint64, times: Floats, detector: Ints) -> np.uint64:
    firsts = first_in_each(shares.edges[:-1], times)
    for piece, pattern in enumerate(shares.pattern_of):
        for event in range(unsigned(firsts[piece]), unsigned(firsts[piece + 1])):
            chance, state = uniform(state)
            passed = 0
            for earlier in range(unsigned(len(shares.patterns) - 1)):
                passed += shares.patterns[earlier, unsigned(pattern)] < chance
            detector[event] = passed
    return state


@inner
def _count_above(keys: Floats, limit: float) -> int:
    count = ZERO
    for start in range(0, len(keys), simd.DOUBLES):
        count += simd.count_bits(simd.lanes_above(simd.read(keys, start), limit))
    return count


@allocating
def _deal_out_pool(pool: Floats, sizes: Floats, state: np.uint64, trial: ListEvents) -> np.uint64:
    """Choose anew which events are the source's, with odds that follow the sizes (Rosén's Pareto sampling)."""
    keys = np.zeros(whole_vectors(len(pool)))
    for event in range(unsigned(len(pool))):
        keys[event], state = uniform(state)
    for event in range(unsigned(len(pool))):  # the odds of a uniform number times the size, as a probability again
        keys[event] = keys[event] * sizes[event] / (keys[event] * sizes[event] + 1 - keys[event])
    low, high, limit = 0.0, 1.0, 0.5
    for _ in range(_MOST_BISECTIONS):
        chosen = _count_above(keys, limit)
        if chosen == len(trial.times):
            break
        low, high = (limit, high) if chosen > len(trial.times) else (low, limit)
        limit = 0.5 * (low + high)
    on = off = unsigned(0)
    for event in range(unsigned(len(pool))):
        if on < unsigned(len(trial.times)) and (keys[event] > limit or off == unsigned(len(trial.off_times))):
            trial.times[on] = pool[event]
            on += unsigned(1)
        else:
            trial.off_times[off] = pool[event]
            off += unsigned(1)
    return state


@kernel
def complete(trial: ListEvents, scrambling: Scrambling, state: np.uint64) -> None:
    """Draw all else of a trial that has its times and marks, and pin those times."""
    if scrambling.off_curve.size:
        state = _draw_times(scrambling.off_curve, state, trial.off_times)
    if len(trial.detector):
        _draw_detectors(scrambling.shares, state, trial.times, trial.detector)
    _pin(trial.times, scrambling.ends)


@kernel
def scrambled_lists(data: ListEvents, scrambling: Scrambling, seed: int, first: int, count: int) -> ListBatch:
    """Return `count` trials from number `first` on."""
    batch = room_for_trials(data, count)
    for number in range(count):
        trial, state = events_of(batch, number), stream(seed, first + number)
        if scrambling.curve.size:
            state = _draw_times(scrambling.curve, state, trial.times)
        elif len(scrambling.pool):
            state = _deal_out_pool(scrambling.pool, scrambling.sizes, state, trial)
        else:
            for event in range(unsigned(len(data.times))):
                trial.times[event] = data.times[event]
        complete(trial, scrambling, shuffle_into(data.marks, state, trial.marks))
    return batch
