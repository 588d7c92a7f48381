"""Time stamps that were rounded, or read out in frames.

Many events on one stamp look like a perfect short flare. So each is moved to a random place within its step, which
makes a steady rate exactly uniform again, and no flare may be narrower than the step.
"""

import math
from typing import NamedTuple

import numpy as np

from nuflare.arrays import Bools, Floats
from nuflare.flares.model.rates import Curve

FEWEST_TIES = 20  # ties, or events on a lattice, from which chance is no explanation
_NEIGHBOURS = 16  # stamps between which lags are counted; enough for the frames of as many chips
_SAMPLE = 20_000
_TOLERANCE = 0.01  # of a step, by which the stamps of a lattice may be off
_AS_COMMON = 0.7  # frames of two chips that interleave have half as many pairs at their offset as at the frame time
_CROWDED = 0.05  # share of tied events, below which the floor on σ is enough
_FULL_STAMP = 10  # events, from which a part-filled first or last step can be told
_PLACES = (0.5, 0.0, 1.0)  # of a stamp in its step: rounded, floored, or at the end of a frame


class Spread(NamedTuple):
    times: Floats
    live: Bools  # the events whose step holds any live time


def resolution(times: Floats) -> float:
    """Return the smallest difference that doubles resolve among these sorted times, with a margin."""
    return 16 * float(np.spacing(max(abs(times[0]), abs(times[-1]))))


def finest_sigma(times: Floats) -> float:
    """Return the floor of the default σ: the smallest gap if any sorted times repeat, else what doubles resolve."""
    if not len(times):
        return 0.0
    gaps = np.diff(times)
    repeats = np.count_nonzero(gaps == 0) > 0 and gaps.any()
    return max(float(gaps[gaps > 0].min()) if repeats else 0.0, resolution(times))


def _on_lattice(stamps: Floats, step: float) -> bool:
    steps = np.diff(stamps) / step
    return bool((np.abs(steps - np.round(steps)) < _TOLERANCE).all())


def _frame_time(stamps: Floats, counts: Floats) -> float:
    """Return the shortest lag that is as common among pairs of events as the lag 0, or 0 if there is none."""
    reach = range(1, min(_NEIGHBOURS, len(stamps) - 1) + 1)
    lags = np.concatenate([stamps[k:] - stamps[:-k] for k in reach])
    pairs = np.concatenate([counts[k:] * counts[:-k] for k in reach])
    order = np.argsort(lags)
    lags = lags[order]
    pairs_before = np.append(0, np.cumsum(pairs[order]))
    slack = _TOLERANCE * 0.1 * lags + resolution(stamps)
    last = np.searchsorted(lags, lags + 2 * slack, side="right")
    common = pairs_before[last] - pairs_before[:-1] >= _AS_COMMON * (counts * (counts - 1)).sum()
    if not common.any():
        return 0.0
    first = int(np.argmax(common))
    step = float(np.median(lags[first : last[first]]))
    # Long lags are common among any events; a lattice has next to none beside its own.
    beside = np.searchsorted(lags, [step * (1 + 3 * _TOLERANCE), step * (1 + 13 * _TOLERANCE)])
    return step if np.diff(pairs_before[beside])[0] < 2 * (pairs_before[last[first]] - pairs_before[first]) else 0.0


def tied_step(times: Floats) -> float:
    """Return the rounding step of sorted times if many of them repeat, and else 0."""
    stamps, counts = np.unique(times, return_counts=True)
    if len(times) - len(stamps) < FEWEST_TIES or len(stamps) < 3:
        return 0.0
    stamps = stamps[:_SAMPLE]
    step = _frame_time(stamps, counts[:_SAMPLE].astype(float))
    smallest = float(np.diff(stamps).min())
    if not step and _on_lattice(stamps, smallest):  # as where rows are repeated too
        step = smallest
    return step if step > resolution(times) else 0.0


def written_step(times: Floats, usual_steps: tuple[float, ...] = ()) -> float:
    """Return the rounding step of sorted times, or 0. If few repeat, try the powers of ten and the `usual_steps`."""
    if len(times) < FEWEST_TIES or times[0] == times[-1]:
        return 0.0
    if step := tied_step(times):
        return step
    stamps = np.unique(times[:_SAMPLE])
    finest = resolution(times) / _TOLERANCE / 4
    powers = 10.0 ** np.arange(math.ceil(math.log10(finest)), math.log10(times[-1] - times[0]))
    steps = sorted((step for step in (*powers.tolist(), *usual_steps) if step > finest), reverse=True)
    shortest = np.diff(stamps).min(initial=np.inf) * (1 + _TOLERANCE)
    fitting = (step for step in steps if step < shortest and _on_lattice(stamps, step))
    return next(fitting, 0.0) if len(stamps) >= FEWEST_TIES else 0.0


def is_crowded(times: Floats) -> bool:
    """Return whether so many sorted times repeat that they have to be spread."""
    return bool(np.count_nonzero(np.diff(times) == 0) >= max(_CROWDED * len(times), 1))


def span_of_stamps(times: Floats, step: float) -> Floats:
    """Return the uptime of sorted stamps as one row. The first and last step count only as far as they are filled."""
    counts = np.unique(times, return_counts=True)[1]
    usual = float(np.median(counts))
    first, last = (min(count / usual, 1.0) if usual >= _FULL_STAMP else 1.0 for count in counts[[0, -1]])
    return np.array([[times[0] + (0.5 - first) * step, times[-1] - (0.5 - last) * step]])


def spread(times: Floats, step: float, uptime: Curve, tie_break: Floats) -> Spread:
    """Move each time to a random live moment within its step. The order of the events does not change the result."""

    def live_part(place: float) -> tuple[Floats, Floats]:
        before = uptime.before(times - place * step)
        return before, uptime.before(times + (1 - place) * step) - before

    def likelihood(place: float) -> float:
        """Return the stamps' ln L if they lie at that place in their steps, rounded so that no digit decides a tie."""
        return round(float(np.log(live_part(place)[1] / step + _TOLERANCE).sum()))

    before, amount = live_part(max(_PLACES, key=likelihood))
    shares = np.empty(len(times))
    shares[np.lexsort((tie_break, times))] = np.random.default_rng(0).uniform(1e-6, 1 - 1e-6, len(times))
    live = amount > 1e-6 * step
    moved = np.clip(uptime.time_of(before + shares * amount), uptime.starts[0], uptime.stops[-1])
    return Spread(np.where(live, moved, times), live)
