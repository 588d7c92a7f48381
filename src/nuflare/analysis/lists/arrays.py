"""The short way in, for arrays with a constant rate: it copies and checks them in one pass, and builds nothing else."""

import math
from typing import NamedTuple

import numpy as np

from nuflare.analysis.lists.background import Fixed
from nuflare.analysis.lists.events import NO_DETECTORS, NO_TIMES, ListEvents
from nuflare.analysis.lists.fitting import ListFitter, Timeline
from nuflare.analysis.lists.known import KnownList
from nuflare.analysis.lists.sampler import ListContext
from nuflare.arrays import Floats, Ints
from nuflare.compiled import simd
from nuflare.compiled.decorators import inner, kernel
from nuflare.compiled.helpers import ZERO, count_below, unsigned
from nuflare.errors import InputError, require
from nuflare.flares.model.curve_rows import HEIGHTS, STARTS, STOPS
from nuflare.flares.model.intake import HEAVIEST, copy_and_inspect
from nuflare.flares.model.rates import Curve, Rates, is_live, merge_intervals
from nuflare.flares.model.rounding import finest_sigma, resolution


class Copied(NamedTuple):
    times: Floats  # in the order given
    weights: Floats
    order: Ints | None  # that sorts them, unless they are sorted
    ties: int  # times that equal the one before


def copied(times: Floats, weights: Floats) -> Copied:
    count = len(times)
    copies = np.empty((2, count + simd.DOUBLES))
    usable, is_sorted, ties = copy_and_inspect(times, weights, copies[0], copies[1])
    times = copies[0, :count]
    weights = copies[1, :count]
    if not usable:
        finite = np.isfinite(times)
        require(finite.all(), f"times[{np.argmin(finite)}] is {times[np.argmin(finite)]}")
        index = np.argmin((weights >= 0) & (weights < HEAVIEST))
        raise InputError(f"weights[{index}] is {weights[index]}; a weight must be finite and 0 or more")
    if is_sorted:
        return Copied(times, weights, None, ties)
    order = np.argsort(times, kind="stable")
    return Copied(times, weights, order, int(np.count_nonzero(np.diff(times[order]) == 0)))


def refuse_strays(times: Floats, uptime: Floats) -> None:
    if not (live := is_live(times, uptime)).all():
        index = np.argmin(live)
        raise InputError(f"{(~live).sum()} event(s) lie outside the uptime, first times[{index}] = {times[index]}")


@inner
def _are_live(times: Floats, uptime: Floats) -> bool:
    """Return whether all sorted times lie in the uptime, with one search for each gap instead of one for each event."""
    are_live = len(times) == 0 or times[-1] <= uptime[-1, 1]
    for interval in range(len(uptime)):
        earlier = count_below(times, uptime[interval, 0], ZERO, len(times))
        are_live &= earlier == 0 or (interval > 0 and times[earlier - 1] <= uptime[interval - 1, 1])
    return bool(are_live)


@kernel
def _count_from_the_start(times: Floats, uptime: Floats, shifted: Floats, level: Floats) -> bool:
    """Fill in the times and the curve of the uptime, both from the first live moment. Return whether all are live."""
    origin = uptime[0, 0]
    for event in range(unsigned(len(times))):
        shifted[event] = times[event] - origin
    for interval in range(len(uptime)):
        level[STARTS, interval], level[STOPS, interval] = uptime[interval, 0] - origin, uptime[interval, 1] - origin
        level[HEIGHTS, interval] = 1.0
    return _are_live(times, uptime)


def constant_list(events: Copied, runs: Floats | None, fitter: ListFitter, unit: str) -> KnownList:
    """Return the sampler of these events, which were taken during the `runs`."""
    times, weights, order, ties = events
    if order is not None:
        times = times[order]
        weights = weights[order]
    require(0 <= fitter.unlisted < math.inf, "n_total must be finite and at least the number of events")
    if fitter.limits.low is None and len(times):
        fitter = fitter._replace(limits=fitter.limits._replace(step=finest_sigma(times) if ties else resolution(times)))
    last_event = None
    if runs is None:
        first, last = (times.item(0), times.item(-1)) if len(times) else (0.0, 1.0)
        require(first < last, "the events span no time, so the background rate is unknown; give the uptime")
        uptime, last_event = np.array([[first, last]]), last - first
    else:
        uptime = merge_intervals(runs)
    shifted, level = np.empty(len(times)), np.empty((3, len(uptime)))
    if not _count_from_the_start(times, uptime, shifted, level):
        refuse_strays(events.times, uptime)
    curve = Curve.of(level)
    timeline = Timeline(Rates(curve, curve), varies=False)
    context = ListContext(uptime.item(0), unit, last_event)
    own_events = ListEvents(shifted, weights, NO_DETECTORS, NO_TIMES)
    return KnownList(fitter, own_events, Fixed(timeline.rates), context, timeline, times, uptime)
