"""Importance sampling of scrambles toward signal from many sources, by proposals as in `at_position.py`.

A proposal draws a source and a time, and then an event whose local direction points near the source at that time. For
that, the events of each season are kept in *strips* of declination, in the order of their phase in the sidereal day.
"""

import math
from typing import NamedTuple

import numpy as np

from nuflare.arrays import Floats, Ints, Records, record
from nuflare.compiled.decorators import allocating, inner, kernel
from nuflare.compiled.helpers import ZERO, count_below
from nuflare.compiled.random import stream, uniform
from nuflare.detector.background.arrival_times import SIDEREAL_DAY, ArrivalTimeSampler, density_at, live_time, move_to
from nuflare.detector.importance.at_position import PROPOSING, TAKING, take_proposals, with_moved
from nuflare.detector.scramble.in_windows import FIELD_EVENT
from nuflare.detector.weights.stack import Stacked
from nuflare.detector.weights.stack_pairs import direction_of, haversine_to, pair_weight, term_at

_STRIPS = 360
_RADII = (0.7, 1.5, 3.5, 9.0)  # degrees, before a source's extension is added; from each, a quarter are proposed
_EVERYWHERE = 0.03  # the share of proposals from the whole season, so that no scrambled event is impossible
OPENING = record(source=int, season=int, low=float, high=float)  # a source's window, as quantiles of a season


class Strips(NamedTuple):
    events: Records
    keys: Floats  # (season × strips + strip) + phase
    before: Floats  # [γ, event]: the summed chance of those before it, and one past the last
    openings: Records
    openings_before: Floats  # [γ, opening]: likewise, of the signal that each would bring
    nodes: Ints  # of each γ


def build_strips(stacked: Stacked, events: Records, openings: Records, signal: Floats, nodes: Ints) -> Strips:
    """Sort the events into strips. `signal` is what each source's window would bring, as [opening, node]."""
    strip = np.minimum((np.arcsin(events["sin_dec"]) / math.pi + 0.5) * _STRIPS, _STRIPS - 1).astype(int)
    phases = (events["ra"] - events["time"] / SIDEREAL_DAY) % 1
    keys = events["season"].astype(int) * _STRIPS + strip + phases * (1 - 1e-9)
    order = np.argsort(keys)
    events = events.take(order)
    nearest = np.minimum(stacked.sources["z"].searchsorted(events["sin_dec"]), len(stacked.sources) - 1)
    products = stacked.tables.products[:, :, nodes][stacked.sources["table"][nearest], events["spectrum"]].T
    chances = products * events["inverse_background"]
    # The root keeps the sums exact enough, and gives light events their turn.
    chances = (chances / chances.mean(axis=1, keepdims=True)) ** 0.75 + 1e-3

    def summed(values: Floats) -> Floats:
        return np.ascontiguousarray(np.cumsum(np.pad(values, ((0, 0), (1, 0))), axis=1))

    return Strips(events, keys[order], summed(chances), openings, summed(signal[:, nodes].T), nodes)


class _Box(NamedTuple):
    first_strip: int
    strips: int
    half_width: float  # in phase


class _Stretch(NamedTuple):
    """A range of a strip's events that may wrap around: `low` to `high`, and from `start` on for the rest."""

    low: int
    high: int
    start: int
    stop: int
    chance: float


@inner
def _box(stacked: Stacked, source: int, size: int) -> _Box:
    dec = math.asin(stacked.sources[source].z)
    radius = math.hypot(math.radians(_RADII[size]), (1 + 0.7 * size) * math.sqrt(stacked.sources[source].variance))
    first = max(int(((dec - radius) / math.pi + 0.5) * _STRIPS), 0)
    last = min(int(((dec + radius) / math.pi + 0.5) * _STRIPS), _STRIPS - 1)
    return _Box(first, last - first + 1, min(radius / (2 * math.pi * max(math.cos(dec), 1e-9)), 0.4999))


@inner
def _stretch(keys: Floats, sums: Floats, row: int, phase: float, half_width: float) -> _Stretch:
    begin = phase - half_width - math.floor(phase - half_width)
    end = begin + 2 * half_width
    low = count_below(keys, row + begin, ZERO, len(keys))
    high = count_below(keys, row + min(end, 1.0), low, len(keys))
    start = stop = low
    if end > 1:
        start = count_below(keys, float(row), ZERO, low)
        stop = count_below(keys, row + end - 1, start, low)
    return _Stretch(low, high, start, stop, sums[high] - sums[low] + sums[stop] - sums[start])


@inner
def _pick(sums: Floats, stretch: _Stretch, share: float) -> int:
    amount = share * stretch.chance
    if amount < sums[stretch.high] - sums[stretch.low]:
        return count_below(sums, sums[stretch.low] + amount, stretch.low + 1, stretch.high) - 1
    amount -= sums[stretch.high] - sums[stretch.low]
    return count_below(sums, sums[stretch.start] + amount, stretch.start + 1, stretch.stop) - 1


@inner
def _whole_season(keys: Floats, sums: Floats, season: int) -> _Stretch:
    low = count_below(keys, float(season * _STRIPS), ZERO, len(keys))
    high = count_below(keys, float((season + 1) * _STRIPS), low, len(keys))
    return _Stretch(low, high, low, low, sums[high] - sums[low])


@inner
def _chance_of(stacked: Stacked, keys: Floats, sums: Floats, source: int, phase: float, index: int) -> float:
    """Return the chance that a proposal for this source and phase picks this event."""
    row = int(keys[index])
    season, strip = divmod(row, _STRIPS)
    density = _EVERYWHERE / _whole_season(keys, sums, season).chance
    for size in range(len(_RADII)):
        box = _box(stacked, source, size)
        if box.first_strip <= strip < box.first_strip + box.strips:
            stretch = _stretch(keys, sums, row, phase, box.half_width)
            if stretch.low <= index < stretch.high or stretch.start <= index < stretch.stop:
                density += (1 - _EVERYWHERE) / (len(_RADII) * box.strips * stretch.chance)
    return density * (sums[index + 1] - sums[index])


@allocating
def _propose(
    stacked: Stacked, strips: Strips, arrivals: ArrivalTimeSampler, gamma: int, count: int, state: np.uint64
) -> tuple[Records, Ints, Floats]:
    """Return the proposed events, their indices in the strips, and their masses for an amplitude of 1."""
    sums = strips.before[gamma]
    signals = strips.openings_before[gamma]
    placed = np.empty(count, FIELD_EVENT)
    owners = np.zeros(count, np.int64)
    masses = np.zeros(count)
    for number in range(count):
        u, state = uniform(state)
        place = count_below(signals, u * signals[-1], ZERO + 1, len(signals) - 1) - 1
        opening = strips.openings[place]
        source = stacked.sources[opening.source]
        u, state = uniform(state)
        time = live_time(arrivals, opening.season, opening.low + u * (opening.high - opening.low))
        phase = math.atan2(source.y, source.x) / (2 * math.pi) - time / SIDEREAL_DAY
        u, state = uniform(state)
        v, state = uniform(state)
        if u < _EVERYWHERE:
            stretch = _whole_season(strips.keys, sums, opening.season)
        else:
            box = _box(stacked, opening.source, int((u - _EVERYWHERE) / (1 - _EVERYWHERE) * len(_RADII)))
            row = opening.season * _STRIPS + box.first_strip + int(v * box.strips)
            stretch = _stretch(strips.keys, sums, row, phase, box.half_width)
        time_density = density_at(arrivals, opening.season, time) / (opening.high - opening.low)
        if not (stretch.chance > 0 and time_density > 0):
            continue
        u, state = uniform(state)
        index = _pick(sums, stretch, u)
        move_to(placed, number, strips.events, index, time)
        hav = haversine_to(stacked, direction_of(placed, number), opening.source)
        pair = pair_weight(stacked, placed, number, opening.source, hav)
        if pair.hard > 0:
            weight = term_at(stacked.tables, pair, source.table, placed[number].spectrum, strips.nodes[gamma])
            chance = (signals[place + 1] - signals[place]) / signals[-1] * time_density
            chance *= _chance_of(stacked, strips.keys, sums, opening.source, phase, index)
            owners[number] = index
            masses[number] = weight * density_at(arrivals, placed[number].curve, time) / (chance * count)
    return placed, owners, masses


@kernel
def propose_in_windows(
    stacked: Stacked,
    strips: Strips,
    arrivals: ArrivalTimeSampler,
    plain: Records,
    push: tuple[int, float, int],
    seed: int,
    trial: int,
) -> tuple[Records, float]:
    """Return the plain scramble importance-sampled with u = amplitude × S, and its ln Z.

    `push` holds the index of γ, the amplitude and the number of proposals.
    """
    gamma, amplitude, count = push
    proposed, owners, masses = _propose(stacked, strips, arrivals, gamma, count, stream(seed, trial ^ PROPOSING))
    firsts = np.zeros(2, np.int64)
    firsts[1] = count
    taken, log_norm = take_proposals(
        owners, masses * amplitude, firsts, len(strips.events), stream(seed, trial ^ TAKING)
    )
    return with_moved(plain, proposed, taken), log_norm
