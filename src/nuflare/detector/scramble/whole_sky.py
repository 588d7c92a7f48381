"""Scrambles of the whole sky. An event's new time depends on it alone, so all positions see the same scrambled sky."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from nuflare.arrays import Floats, Ints, Records, join_records, record
from nuflare.compiled import simd
from nuflare.compiled.decorators import allocating, inlined, kernel
from nuflare.compiled.helpers import unsigned, wrapped
from nuflare.compiled.random import mix, stream, uniform
from nuflare.detector.background.arrival_times import ArrivalTimeSampler, live_time, move_to, turned
from nuflare.detector.scramble.thinning import AHEAD
from nuflare.detector.weights.batches import time_order
from nuflare.detector.weights.declination import DeclinationWeights
from nuflare.detector.weights.source_events import SOURCE_EVENT, SourceEvents, events_at_ra, with_set
from nuflare.streams import Stream, generator

# `half_width` is the largest of the event's candidates.
_EVENT = record(time=float, ra=float, half_width=np.float32, curve=np.int32)
PLACED = record(time=float, ra=float, half_width=np.float32, event=np.int32)
_SCRAMBLED_TOGETHER, _SKIES_TOGETHER = 500_000, 64  # enough to make little of the calls from Python
_ROUNDING = 1e-6  # turns; more than single precision loses
_QUANTILE_ROUNDING = 1e-12


class Region(NamedTuple):
    """The events that could reach some positions in several declination bands. RAs are turns."""

    events: Records
    candidate_of: Ints  # [band, event]: its place among the band's candidates, or -1
    middle: float  # of the positions
    half_width: float
    window: Floats  # [curve, start or stop]: the times that matter, as quantiles of each curve


class ScrambledEvents(NamedTuple):
    """The events that some scrambled skies put within a region's reach: sky after sky, each in time order."""

    events: Records
    starts: Ints  # of each sky, and one past the last

    def of(self, sky: int) -> Records:
        return self.events[self.starts[sky] : self.starts[sky + 1]]


@inlined
def _quantile_in_sky(events: Records, index: int, state: np.uint64) -> float:
    """Return the event's new time in this sky, as a quantile of its curve."""
    event = events[index]
    identity = mix(np.float64(event.time).view(np.uint64)) + np.float64(event.ra).view(np.uint64)
    return uniform(mix(state + identity))[0]


@kernel
def scramble_sky(candidates: Records, arrivals: ArrivalTimeSampler, seed: int, sky: int) -> Records:
    """Return the candidates with the times and RAs that they have in one scrambled sky."""
    moved = np.empty_like(candidates)
    state = stream(seed, ~sky)
    for index in range(len(candidates)):
        time = live_time(arrivals, candidates[index].curve, _quantile_in_sky(candidates, index, state))
        move_to(moved, index, candidates, index, time)
    return moved


def scramble_cone(band: DeclinationWeights, arrivals: ArrivalTimeSampler, seed: int, sky: int) -> Records:
    """Return the candidates of one declination in one scrambled sky, for data that cover a cone."""
    rng = generator(seed, Stream.CONE_POSITIONS, sky)
    parts = []
    for number, season in enumerate(band.sample.seasons):
        assert season.cone
        ra, dec = season.cone.sample(season.events.size, rng)
        parts.append(band.candidates_among(number, season.events._replace(ra=ra, dec=dec)))
    candidates = join_records(parts)
    candidates["time"] = scramble_sky(band.candidates, arrivals, seed, sky)["time"]
    return candidates


def region_of(
    bands: Sequence[DeclinationWeights], ras: Floats, times: tuple[float, float] = (-math.inf, math.inf)
) -> Region:
    """Return the events that could reach these bands' positions, whose RAs are given, between those times."""
    sample = bands[0].sample
    window = np.array([curve.before(np.array(times)) / curve.total for curve in bands[0].modulation.curves])
    can_fall = window[:, 1] > window[:, 0]
    window += [-_QUANTILE_ROUNDING, _QUANTILE_ROUNDING]
    firsts = np.cumsum([0, *(season.events.size for season in sample.seasons)])
    numbers = [firsts[band.candidates["season"]] + band.candidates["number"] for band in bands]
    used = np.zeros(sample.n_events, bool)
    for own in numbers:
        used[own] = True
    places = np.cumsum(used, dtype=np.int32) - 1
    events = np.zeros(used.sum(), _EVENT)
    candidate_of = np.full((len(bands), len(events)), -1, np.int32)
    for band, own, row in zip(bands, (places[own] for own in numbers), candidate_of, strict=True):
        row[own] = np.arange(len(own))
        for name in ("time", "ra", "curve"):
            events[name][own] = band.candidates[name]
        events["half_width"][own] = np.maximum(events["half_width"][own], band.candidates["half_width"] + _ROUNDING)
    offsets = (ras - ras[0] + 0.5) % 1 - 0.5
    middle = ras[0] + 0.5 * (offsets.min() + offsets.max())
    if not can_fall.all():
        kept = can_fall[events["curve"]]
        events, candidate_of = events[kept], np.ascontiguousarray(candidate_of[:, kept])
    return Region(events, candidate_of, float(middle), 0.5 * float(np.ptp(offsets)), window)


@kernel
def _place(region: Region, arrivals: ArrivalTimeSampler, span: float, seed: int, sky: int) -> Records:
    events = region.events
    placed = np.empty(len(events), PLACED)
    state = stream(seed, ~sky)
    count = unsigned(0)
    for index in range(unsigned(len(events))):
        event = events[index]
        quantile = _quantile_in_sky(events, index, state)
        if (quantile < region.window[unsigned(event.curve), 0]) | (quantile > region.window[unsigned(event.curve), 1]):
            continue
        time = live_time(arrivals, event.curve, quantile)
        ra = turned(event.ra, event.time, time)
        placed[count].time = time
        placed[count].ra = ra
        placed[count].half_width = event.half_width
        placed[count].event = index
        count += unsigned(abs(wrapped(ra - region.middle)) <= region.half_width + event.half_width)
    return placed[time_order(placed[:count], span)]


def scrambled_in(
    region: Region, arrivals: ArrivalTimeSampler, span: float, seed: int, skies: range
) -> Iterator[ScrambledEvents]:
    """Yield the scrambled events within the region's reach, a few skies at a time."""
    parts = []
    starts = [0]
    for sky in skies:
        parts.append(_place(region, arrivals, span, seed, sky))
        starts.append(starts[-1] + len(parts[-1]))
        if starts[-1] > _SCRAMBLED_TOGETHER or len(parts) == _SKIES_TOGETHER or sky == skies[-1]:
            yield ScrambledEvents(join_records(parts), np.array(starts))
            parts = []
            starts = [0]


@kernel
def as_scrambled(candidates: Records, candidate_of: Ints, placed: Records) -> Records:
    """Return one declination's candidates among the scrambled events, with their new times and RAs."""
    places = np.empty(len(placed) + 1, np.uint64)
    indices = np.empty(len(placed) + 1, np.int64)
    count = 0
    for place in range(unsigned(len(placed))):
        index = candidate_of[unsigned(placed[place].event)]
        places[unsigned(count)] = place
        indices[unsigned(count)] = index
        count += index >= 0
    moved = np.empty(count, candidates.dtype)
    for turn in range(count):
        simd.prefetch(candidates, indices[min(turn + AHEAD, count - 1)])
        moved[turn] = candidates[unsigned(indices[turn])]
        moved[turn].time = placed[places[turn]].time
        moved[turn].ra = placed[places[turn]].ra
    return moved


@allocating
def _placed_near(placed: Records, ra: float) -> Records:
    near = np.empty(len(placed) + 1, PLACED)
    count = unsigned(0)
    for place in range(unsigned(len(placed))):
        near[count] = placed[place]
        count += unsigned(abs(wrapped(placed[place].ra - ra)) <= placed[place].half_width)
    return near[:count]


@kernel
def events_in_skies(
    candidates: Records, candidate_of: Ints, scrambled: ScrambledEvents, skies: Ints, ras: Floats
) -> SourceEvents:
    """Return the source events at one declination, for each pair of a scrambled sky and an RA."""
    nearby = np.empty(0, SOURCE_EVENT)
    starts = np.zeros(len(ras) + 1, np.int64)
    for number in range(len(ras)):
        placed = scrambled.events[scrambled.starts[skies[number]] : scrambled.starts[skies[number] + 1]]
        near = as_scrambled(candidates, candidate_of, _placed_near(placed, ras[number]))
        nearby = with_set(nearby, starts, number, events_at_ra(near, np.arange(len(near)), ras[number]))
    return SourceEvents(nearby[: starts[-1]], starts)
