"""An isolated event in a narrow flare adds a known amount to the average of Λ, so it needs no cells.

With u its odds for ν = 1, the best ν is 1 − 1/u, and Λ = u exp(1/u − 1) where u > 1. Along μ, u = x exp(−z²/2). So

    ∫ (Λ − 1) dμ = σ x G(x),    x = W / (σ √2π A a)

G rises from 0 at x = 1 to √2π / e.
"""

import math
from typing import NamedTuple

import numpy as np

from nuflare.arrays import Bools, Floats, Ints
from nuflare.compiled.decorators import allocating, inner
from nuflare.compiled.helpers import ZERO, count_below
from nuflare.flares.model.exposure import ROOT_TWO_PI, Exposure, first_piece_after

_STEP, _POINTS = 0.25, 48  # of the table of G, in ln x
_LEAST_ODDS = 0.02  # x, below which an event is no neighbour
_CROWD_ODDS = 0.5  # Σ x. Below 1 no signal is best, and a gap nearby may double it.
_NEARBY, _MOSTLY_LIVE = 2.0, 0.9  # σ around an event, and their live share below which gaps shape its Λ


def _tabulate() -> Floats:
    logs = _STEP * np.arange(_POINTS)[:, None]
    reach = np.sqrt(2 * logs)
    odds = np.exp(logs - 0.5 * (reach * (np.arange(64) + 0.5) / 64) ** 2)
    return (2 * reach * np.exp(-logs) * (odds * np.exp(1 / odds - 1) - 1)).mean(axis=1)


_G = _tabulate()


class IsolatedEvents(NamedTuple):
    """The quantities that the closed form needs of each event, should it be isolated."""

    widths: Floats  # the σ at which x = 1, at its best γ
    log_widths: Floats
    intervals: Ints  # of live time, in which it lies


@allocating
def describe_isolated(times: Floats, weights: Floats, exposure: Exposure, acceptance: Floats) -> IsolatedEvents:
    """Prepare the closed form for every event, from the [γ, event] weights and the [group, γ] acceptance."""
    isolated = IsolatedEvents(np.zeros(len(times)), np.empty(len(times)), np.empty(len(times), np.int64))
    heights = np.empty(len(acceptance))
    for event, time in enumerate(times):
        for group in range(len(acceptance)):
            index = first_piece_after(exposure, group, time)
            is_live = index < exposure.first_piece[group + 1] and exposure.pieces[index].start <= time
            heights[group] = exposure.pieces[index].height if is_live else 0.0
        for gamma in range(len(weights)):
            norm = 0.0
            for group in range(len(acceptance)):
                norm += heights[group] * acceptance[group, gamma]
            # An event that lies in a gap by rounding is taken to see the mean acceptance.
            isolated.widths[event] = max(isolated.widths[event], weights[gamma, event] / (ROOT_TWO_PI * (norm or 1.0)))
        isolated.log_widths[event] = math.log(isolated.widths[event] + 1e-300)
        isolated.intervals[event] = count_below(exposure.live["stop"], time, ZERO, len(exposure.live) - 1)
    return isolated


@inner
def _live_share(exposure: Exposure, interval: int, start: float, stop: float) -> float:
    """Return the live share of the time from `start` to `stop`, which overlaps that live interval."""
    live = exposure.live
    while interval > 0 and live[interval - 1].stop > start:
        interval -= 1
    total = 0.0
    while interval < len(live) and live[interval].start < stop:
        total += max(min(live[interval].stop, stop) - max(live[interval].start, start), 0.0)
        interval += 1
    return total / (stop - start)


@inner
def _g(log_odds: float) -> float:
    place = min(max(log_odds / _STEP, 0.0), _POINTS - 1.001)
    point = int(place)
    return _G[point] + (place - point) * (_G[point + 1] - _G[point])


@allocating
def part_isolated(
    times: Floats, isolated: IsolatedEvents, exposure: Exposure, sigma: float, gap: float
) -> tuple[Bools, float]:
    """Return which events need cells at this σ, and ∫ (Λ − 1) dμ of those isolated by more than `gap`."""
    members = np.empty(len(times) + 1, np.int64)
    count = 0
    for event in range(len(times)):
        members[count] = event
        count += isolated.widths[event] > _LEAST_ODDS * sigma
    chosen = np.zeros(len(times), np.bool_)
    log_sigma = math.log(sigma)
    area = summed = 0.0
    first = 0
    for place in range(count):
        event = members[place]
        time = times[event]
        summed += isolated.widths[event]
        if place + 1 < count and times[members[place + 1]] - time <= gap:
            continue
        if summed > _CROWD_ODDS * sigma:
            share = 0.0
            if place == first:
                share = _live_share(exposure, isolated.intervals[event], time - _NEARBY * sigma, time + _NEARBY * sigma)
            if share > _MOSTLY_LIVE:
                area += isolated.widths[event] / share * _g(isolated.log_widths[event] - log_sigma)
            else:
                for member in members[first : place + 1]:
                    chosen[member] = True
        first = place + 1
        summed = 0.0
    return chosen, area
