"""The arrival times of background, in a form from which kernels can draw."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from nuflare.arrays import Floats, Ints, Records, join_records, record
from nuflare.compiled import simd
from nuflare.compiled.decorators import allocating, inlined
from nuflare.compiled.helpers import ZERO, signed, unsigned
from nuflare.detector.data.season import Season
from nuflare.flares.model.rates import Curve, on_common_pieces

SIDEREAL_DAY = 0.99726956634
_EVENTS_PER_RATE = 30  # where uptime is unknown, the rate follows the data in steps of this many events
_ROUNDING = 1e-7  # days
_ONE = unsigned(1)
_GUIDE = 4096  # marks per curve; several for each run
_CELLS = 16_384  # of each curve, in which its rate is bounded; so few then hold the gap between two runs
_LEVELS = 255  # of the rate, which fit a byte

# Both keys are the curve's number plus a fraction: of its sidereal days, or of its events.
_PIECE = record(start=float, stop=float, rate=float, by_time=float, by_share=float)
# `inflation` is the peak rate over the mean rate of those days. The inverses spare each event two divisions.
_CURVE = record(first_day=float, days=float, inflation=float, per_days=float, mean_rate=float)
# A scrambled event. It is kept if the rate that `key` finds exceeds `least_rate`, which is over 1 if out of reach.
SCRAMBLED_EVENT = record(index=np.uint64, time=float, key=float, least_rate=float)


class ArrivalTimeSampler(NamedTuple):
    pieces: Records
    time_guide: Ints  # [key * _GUIDE]: the piece at which to start looking
    share_guide: Ints
    curves: Records
    rate_bounds: Ints  # [key * _CELLS, lowest or highest]: of the rate in that cell, in _LEVELS


def background_curve(season: Season) -> Curve:
    """Return b(t) of the whole sky, up to a factor."""
    if not season.uptime_is_inferred:
        return season.exposure
    times = season.events.time
    steps = []
    for start, stop in season.uptime:
        inside = times[slice(*np.searchsorted(times, (start, stop)))]
        edges = np.unique([start, *inside[_EVENTS_PER_RATE : -_EVENTS_PER_RATE // 2 : _EVENTS_PER_RATE], stop])
        steps.append(np.column_stack([edges[:-1], edges[1:]]))
    starts, stops = np.concatenate(steps).T
    rates = np.maximum(np.searchsorted(times, stops) - np.searchsorted(times, starts), 1) / (stops - starts)
    return Curve(starts, stops, rates / rates.max())


def _rate_bounds(curve: Curve, first_day: int, days: int) -> Ints:
    """Return the curve's part of `rate_bounds`. Each cell is taken a little wider than rounding could make it."""
    edges = (first_day + days * np.arange(_CELLS + 1) / _CELLS) * SIDEREAL_DAY
    changes, (rates,) = on_common_pieces([curve])
    rates = _LEVELS * np.concatenate([[0.0], rates, [0.0, 0.0]])  # before the first change, and after each
    firsts, lasts = changes.searchsorted(edges[:-1] - _ROUNDING), changes.searchsorted(edges[1:] + _ROUNDING)
    ranges = np.column_stack([firsts, lasts + 1]).ravel()
    lowest, highest = np.minimum.reduceat(rates, ranges)[::2], np.maximum.reduceat(rates, ranges)[::2]
    return np.column_stack([np.floor(lowest), np.minimum(np.ceil(highest), _LEVELS)]).astype(np.uint8)


def build_arrival_times(curves: Sequence[Curve]) -> ArrivalTimeSampler:
    """Build the arrival-time sampler from curves b(t), each of which counts from the origin and peaks at 1."""
    parts, bounds = [], []
    summaries = np.empty(len(curves), _CURVE)
    for number, curve in enumerate(curves):
        first_day = math.floor(curve.starts[0] / SIDEREAL_DAY)
        days = math.ceil(curve.stops[-1] / SIDEREAL_DAY) - first_day
        inflation = days * SIDEREAL_DAY / curve.total
        summaries[number] = first_day, days, inflation, 1 / days, 1 / inflation
        part = np.empty(len(curve.starts), _PIECE)
        part["start"] = curve.starts
        part["stop"] = curve.stops
        part["rate"] = curve.heights
        part["by_time"] = number + (curve.starts / SIDEREAL_DAY - first_day) / days
        part["by_time"][0] = number
        part["by_share"] = number + curve.amounts_before / curve.total
        parts.append(part)
        bounds.append(_rate_bounds(curve, first_day, days))
    pieces = join_records([*parts, np.full(1, len(curves), _PIECE)])  # the last only closes the keys
    marks = np.arange(len(curves) * _GUIDE + 1) / _GUIDE

    def guide(key: str) -> Ints:
        return (np.searchsorted(pieces[key][:-1], marks, side="right") - 1).astype(np.uint32)

    rate_bounds = np.concatenate([*bounds, np.zeros((1, 2), np.uint8)])  # the last for a key that is rounded up
    return ArrivalTimeSampler(pieces, guide("by_time"), guide("by_share"), summaries, rate_bounds)


@inlined
def turned(ra: float, time: float, new_time: float) -> float:
    """Return the RA, in turns, that an event's local direction has at another time."""
    ra += (new_time - time) / SIDEREAL_DAY
    return ra - np.floor(ra)


@inlined
def phase_at(ra: float, time: float, new_ra: float) -> float:
    """Return the phase of the sidereal day at which an event's local direction has another RA."""
    phase = new_ra - ra + time * (1 / SIDEREAL_DAY)
    return phase - np.floor(phase)


@inlined
def move_to(placed: Records, place: int, events: Records, index: int, time: float) -> None:
    """Copy an event to `landed[place]` with a new time, and the RA that its local direction has then."""
    placed[place] = events[index]
    placed[place].time = time
    placed[place].ra = turned(events[index].ra, events[index].time, time)


@inlined
def time_at_ra(
    arrivals: ArrivalTimeSampler, events: Records, index: int, ra: float, chance: float
) -> tuple[float, float]:
    """Return a time at which the event would have that RA, and its key. A uniform number chooses the day."""
    event = events[index]
    summary = arrivals.curves[unsigned(event.curve)]
    days = np.floor(chance * summary.days) + phase_at(event.ra, event.time, ra)
    return (summary.first_day + days) * SIDEREAL_DAY, event.curve + days * summary.per_days


@inlined
def _piece_at(keys: Floats, guide: Ints, key: float) -> int:
    following = guide[unsigned(signed(key * _GUIDE))] + _ONE
    last = unsigned(len(keys) - 1)
    following += unsigned((following < last) & (keys[following] <= key))  # the usual step has no branch to mispredict
    while keys[following] <= key and following < last:
        following += _ONE
    return following - _ONE


@inlined
def live_time(arrivals: ArrivalTimeSampler, curve: int, quantile: float) -> float:
    """Return the time by which that share of the curve's events has arrived."""
    key = curve + quantile
    index = _piece_at(arrivals.pieces["by_share"], arrivals.share_guide, key)
    piece = arrivals.pieces[index]
    share = (key - piece.by_share) / (arrivals.pieces[index + _ONE].by_share - piece.by_share)
    return piece.start + share * (piece.stop - piece.start)


@inlined
def _rate_at(arrivals: ArrivalTimeSampler, time: float, key: float) -> float:
    """Return the rate at that time, relative to the peak of the key's curve."""
    piece = arrivals.pieces[_piece_at(arrivals.pieces["by_time"], arrivals.time_guide, key)]
    return piece.rate * ((piece.start <= time) & (time <= piece.stop))


@allocating
def live_ones(arrivals: ArrivalTimeSampler, scrambled: Records) -> Ints:
    """Thin scrambled events by the rate at their times, and return the places of the survivors.

    The bounds on the rate decide for nine in ten. Only the others look it up, which takes three fetches from memory.
    """
    count = unsigned(len(scrambled))
    is_kept, places = np.empty(count, np.bool_), np.empty(len(scrambled) + 1, np.int64)
    for turn in range(count):
        places[turn] = signed(scrambled[turn].key * _CELLS)
        simd.prefetch(arrivals.rate_bounds, 2 * places[turn])
    in_doubt = unsigned(0)
    for turn in range(count):
        cell, needed = unsigned(places[turn]), signed(scrambled[turn].least_rate * _LEVELS)
        lowest, highest = signed(arrivals.rate_bounds[cell, 0]), signed(arrivals.rate_bounds[cell, 1])
        is_kept[turn] = needed < lowest
        places[in_doubt] = turn
        in_doubt += unsigned(unsigned(needed - lowest) < unsigned(highest - lowest))
    for turn in places[:in_doubt]:
        simd.prefetch(arrivals.pieces, ZERO + arrivals.time_guide[unsigned(signed(scrambled[turn].key * _GUIDE))])
    for turn in places[:in_doubt]:
        placement = scrambled[turn]
        is_kept[turn] = placement.least_rate < _rate_at(arrivals, placement.time, placement.key)
    kept = unsigned(0)
    for turn in range(count):
        places[kept] = turn
        kept += unsigned(is_kept[turn])
    return places[:kept]


@inlined
def density_at(arrivals: ArrivalTimeSampler, curve: int, time: float) -> float:
    """Return b(t), normalised to 1 over the curve."""
    summary = arrivals.curves[curve]
    days = time / SIDEREAL_DAY - summary.first_day
    if not 0 <= days < summary.days:
        return 0.0
    return _rate_at(arrivals, time, curve + days / summary.days) * summary.inflation / (summary.days * SIDEREAL_DAY)


@inlined
def share_by(arrivals: ArrivalTimeSampler, curve: int, time: float) -> float:
    """Return the share of the curve's events that has arrived by that time. This is the inverse of `live_time`."""
    summary = arrivals.curves[curve]
    days = time / SIDEREAL_DAY - summary.first_day
    if not 0 <= days < summary.days:
        return 0.0 if days < 0 else 1.0
    index = _piece_at(arrivals.pieces["by_time"], arrivals.time_guide, curve + days / summary.days)
    piece = arrivals.pieces[index]
    within = min(max((time - piece.start) / (piece.stop - piece.start), 0.0), 1.0)
    return piece.by_share - curve + within * (arrivals.pieces[index + _ONE].by_share - piece.by_share)
