"""The events of a whole field, and scrambles that draw only the events whose new times lie in given windows.

Angles are radians, and RAs are turns.
"""

import math
from typing import NamedTuple

import numpy as np

from nuflare.arrays import Floats, Ints, Records, record
from nuflare.compiled.decorators import allocating, kernel
from nuflare.compiled.helpers import count_below
from nuflare.compiled.random import stream, uniform
from nuflare.detector.background.arrival_times import ArrivalTimeSampler, live_time, move_to, turned
from nuflare.detector.background.modulation import Modulation
from nuflare.detector.data.events import Events
from nuflare.detector.data.sample import Sample
from nuflare.detector.signal.psf import ERROR_CLASSES, RAYLEIGH, psf_classes
from nuflare.detector.signal.response import RECO_BINS, SignalSpectra
from nuflare.detector.weights.candidates import Reach, find_candidates, season_background
from nuflare.detector.weights.source_events import SOURCE_EVENT, SourceEvents, haversine_at, record_event

_SPARE_SIGMAS, _SPARE_EVENTS = 20, 100  # room beyond the expected number, which no scramble exceeds
FIELD_EVENT = record(
    time=float,
    ra=float,
    sin_dec=float,
    variance=float,  # of its direction
    inverse_background=float,  # 1 / background rate
    farthest=float,  # (d / σ)², beyond which it counts for no source
    number=np.int32,  # within its season
    first_source=np.int32,  # of those that its declination can reach, in the order of declination
    last_source=np.int32,  # one past
    spectrum=np.int16,
    season=np.int16,
    curve=np.int16,
    energy_class=np.uint8,  # of a tabulated point-spread function
    error_class=np.uint8,
)


def field_events(
    sample: Sample, modulation: Modulation, season: int, events: Events, injected: bool = False
) -> Records:
    """Return the events as FIELD_EVENT records, each with the background that a search at one position gives it."""
    background = season_background(sample, modulation, season, injected, RAYLEIGH, sky_rate=1.0, near_a_pole=True)
    ones = np.ones(RECO_BINS * len(sample.responses))
    found = find_candidates(
        events, 0.0, sample.origin, background, SignalSpectra(ones, ones), Reach(1.0, math.inf, True)
    )
    field = np.zeros(len(found), FIELD_EVENT)
    for name in ("time", "ra", "number", "spectrum", "season", "curve"):
        field[name] = found[name]
    field["sin_dec"] = np.sin(np.radians(events.dec))
    field["variance"] = 0.5 / found["half_inverse_variance"]
    field["inverse_background"] = found["peak_weight"] * math.pi / found["half_inverse_variance"]
    field["energy_class"], field["error_class"] = np.divmod(psf_classes(events.log_e, events.ang_err), ERROR_CLASSES)
    return field


class Pool(NamedTuple):
    """The events to scramble, curve after curve, and the *stretches* of each curve that lie in a window."""

    events: Records
    first_event: Ints  # of each curve, and one past the last
    first_stretch: Ints
    quantiles: Floats  # of its curve, at which a stretch starts
    before: Floats  # the summed shares of all stretches before it, and one past the last
    expected: float  # the mean number of events in the windows


def build_pool(events: Records, modulation: Modulation, windows: Floats) -> Pool:
    """Prepare the events for scrambles into `windows`, which are merged (start, stop) rows."""
    events = events.take(np.argsort(events["curve"], kind="stable"))
    ranges = [curve.before(windows) / curve.total for curve in modulation.curves]
    ranges = [own[own[:, 1] > own[:, 0]] for own in ranges]
    starts, stops = np.concatenate(ranges).T
    first_event = np.searchsorted(events["curve"], np.arange(len(ranges) + 1))
    first_stretch = np.cumsum([0, *map(len, ranges)])
    before = np.append(0, np.cumsum(stops - starts))
    expected = float(np.diff(before[first_stretch]) @ np.diff(first_event))
    return Pool(events, first_event, first_stretch, starts.copy(), before, expected)


@allocating
def _draw(pool: Pool, arrivals: ArrivalTimeSampler, seed: int, trial: int) -> tuple[Ints, Floats]:
    """Draw which events are scrambled into a window, and their new times.

    Each is with its curve's share p, so the next such event is ln U / ln(1 − p) further on.
    """
    state = stream(seed, trial)
    room = min(int(pool.expected + _SPARE_SIGMAS * math.sqrt(pool.expected)) + _SPARE_EVENTS, len(pool.events))
    indices = np.empty(room, np.int64)
    times = np.empty(room)
    count = 0
    for curve in range(len(pool.first_event) - 1):
        low, high = pool.first_stretch[curve], pool.first_stretch[curve + 1]
        share = pool.before[high] - pool.before[low]
        index = pool.first_event[curve] - 1
        while share > 0 and count < room:
            index += 1
            if share < 1 - 1e-12:
                u, state = uniform(state)
                index += int(min(math.log(u) / math.log1p(-share), 1e12))
            if index >= pool.first_event[curve + 1]:
                break
            u, state = uniform(state)
            amount = pool.before[low] + u * share
            stretch = count_below(pool.before, amount, low + 1, high) - 1
            indices[count] = index
            quantile = min(pool.quantiles[stretch] + amount - pool.before[stretch], 1 - 1e-13)
            times[count] = live_time(arrivals, curve, quantile)
            count += 1
    return indices[:count], times[:count]


@kernel
def scramble_windows(pool: Pool, arrivals: ArrivalTimeSampler, seed: int, trial: int) -> Records:
    """Return the events that one scramble puts into the windows."""
    indices, times = _draw(pool, arrivals, seed, trial)
    placed = np.empty(len(indices), FIELD_EVENT)
    for place in range(len(indices)):
        move_to(placed, place, pool.events, indices[place], times[place])
    return placed


@kernel
def events_in_window(
    pool: Pool, arrivals: ArrivalTimeSampler, ra: float, seed: int, first: int, count: int
) -> SourceEvents:
    """Return the source events of `count` trials from number `first` on, for a pool of candidates."""
    nearby = np.empty(_SPARE_EVENTS, SOURCE_EVENT)
    starts = np.zeros(count + 1, np.int64)
    found = 0
    for trial in range(count):
        indices, times = _draw(pool, arrivals, seed, first + trial)
        if found + len(indices) > len(nearby):
            nearby = np.concatenate((nearby, np.empty(len(nearby) + len(indices), SOURCE_EVENT)))
        for place, index in enumerate(indices):
            turns = turned(pool.events[index].ra, pool.events[index].time, times[place]) - ra
            hav = haversine_at(pool.events, index, turns)
            if hav <= pool.events[index].hav_reach:
                record_event(nearby, found, pool.events, index, times[place], hav)
                found += 1
        starts[trial + 1] = found
    return SourceEvents(nearby, starts)
