"""Importance-sampled trials of a list that draws new times. Each event joins a proposed flare with the odds E[u]."""

from typing import NamedTuple

import numpy as np

from nuflare.analysis.lists.events import ListBatch, ListEvents, events_of, room_for_trials
from nuflare.analysis.lists.scrambles import Scrambling, complete
from nuflare.arrays import Floats, Ints
from nuflare.compiled.decorators import allocating, kernel
from nuflare.compiled.helpers import ZERO, count_below, unsigned
from nuflare.compiled.random import shuffle_into, sorted_uniforms, stream, uniform
from nuflare.flares.importance.proposals import Weighted
from nuflare.flares.model.curve_rows import amounts_before_pieces, multiply_by, turn_into_times
from nuflare.flares.multi_flare import log_ratio_of


class Leanings(NamedTuple):
    """The steps of each trial's proposed flares, as [trial, step]. Times are given as shares of the background."""

    starts: Floats
    lengths: Floats
    heights: Floats  # r h: the odds of an event of weight 1 there


class Drawn(NamedTuple):
    lists: ListBatch
    log_norms: Floats  # ln Z of each trial
    heavy: Weighted  # the events that a proposal can move, at their times as they were drawn


@allocating
def _who_joins(odds: Floats, state: np.uint64) -> tuple[Floats, int, np.uint64]:
    """Return the events' numbers, shuffled but with those that join a flare first; how many do; and the state."""
    numbers, shuffled = np.empty(len(odds)), np.empty(len(odds))
    joining, last = ZERO, len(odds) - 1
    for event in range(len(odds)):
        chance, state = uniform(state)
        joins = chance * (1 + odds[unsigned(event)]) < odds[unsigned(event)]
        numbers[unsigned(joining if joins else last)] = event
        joining, last = joining + joins, last - (not joins)
    state = shuffle_into(numbers[:joining], state, shuffled[:joining])
    return shuffled, joining, shuffle_into(numbers[joining:], state, shuffled[joining:])


@allocating
def _in_flares(
    leanings: Leanings, trial: int, before: Floats, count: int, state: np.uint64
) -> tuple[Floats, np.uint64]:
    """Draw sorted shares from the trial's flares. `before` is the integral of r h up to each step."""
    shares, state = sorted_uniforms(state, count)
    for place in range(count):
        amount = shares[place] * before[-1]
        step = max(count_below(before, amount, ZERO, len(before) - 1) - 1, 0)
        share = leanings.starts[trial, step] + (amount - before[step]) / leanings.heights[trial, step]
        while place > 0 and shares[place - 1] > share:  # Only the shares of different flares are out of order.
            shares[place] = shares[place - 1]
            place -= 1
        shares[place] = share
    return shares, state


@allocating
def _lean(
    weights: Floats, leanings: Leanings, trial: int, state: np.uint64, shares: Floats
) -> tuple[Ints, float, np.uint64]:
    """Fill in a trial's sorted shares. Return the data's event that each one is, ln Z, and the next state."""
    before = np.zeros(leanings.starts.shape[1] + 1)
    for step in range(len(before) - 1):
        before[step + 1] = before[step] + leanings.lengths[trial, step] * leanings.heights[trial, step]
    odds = np.empty(len(weights))
    multiply_by(weights, before[-1], ZERO, len(weights), odds)
    numbers, joining, state = _who_joins(odds, state)
    moved, state = _in_flares(leanings, trial, before, joining, state)
    others, state = sorted_uniforms(state, len(weights) - joining)
    like = np.empty(len(weights), np.int64)
    taken = ZERO  # of the moved ones
    for place in range(len(weights)):
        other = place - taken
        if taken < joining and (other == len(others) or moved[taken] < others[unsigned(other)]):
            shares[place], like[place] = moved[taken], numbers[taken]
            taken += 1
        else:
            shares[unsigned(place)], like[unsigned(place)] = others[unsigned(other)], numbers[unsigned(joining + other)]
    return like, log_ratio_of(odds, 0.0, 1.0), state


@kernel
def leaning_lists(
    data: ListEvents, scrambling: Scrambling, weights: Floats, leanings: Leanings, seed: int, numbers: Ints
) -> Drawn:
    """Return the trials of these numbers. `weights` are 0 for the events that are too light to be proposed."""
    count, size = len(numbers), len(data.times)
    lists = room_for_trials(data, count)
    heavy_size = np.count_nonzero(weights)
    heavy_times, heavy_weights = np.empty(count * heavy_size + 1), np.empty((count * heavy_size + 1, 1))
    log_norms, before = np.empty(count), amounts_before_pieces(scrambling.curve)
    kept = unsigned(0)
    for number in range(count):
        trial = events_of(lists, number)
        like, log_norms[number], state = _lean(weights, leanings, number, stream(seed, numbers[number]), trial.times)
        multiply_by(trial.times, before[-1], ZERO, size, trial.times)
        turn_into_times(scrambling.curve, before, trial.times)
        for place in range(unsigned(size)):
            trial.marks[place] = data.marks[unsigned(like[place])]
            heavy_times[kept], heavy_weights[kept, 0] = trial.times[place], weights[unsigned(like[place])]
            kept += unsigned(heavy_weights[kept, 0] > 0)
        complete(trial, scrambling, state)
    heavy = Weighted(heavy_times[:kept], heavy_weights[:kept], np.arange(count + 1) * heavy_size)
    return Drawn(lists, log_norms, heavy)
