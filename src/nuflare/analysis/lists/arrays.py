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
from nuflare.compiled.decorators import kernel
from nuflare.compiled.helpers import ZERO, count_below
from nuflare.errors import InputError, require
from nuflare.flares.model.intake import HEAVIEST, copy_and_inspect
from nuflare.flares.model.rates import Curve, Rates, is_live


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


@kernel
def _are_live(times: Floats, uptime: Floats) -> bool:
    """Return whether all sorted times lie in the uptime, with one search for each gap instead of one for each event."""
    are_live = len(times) == 0 or times[-1] <= uptime[-1, 1]
    for interval in range(len(uptime)):
        earlier = count_below(times, uptime[interval, 0], ZERO, len(times))
        are_live &= earlier == 0 or (interval > 0 and times[earlier - 1] <= uptime[interval - 1, 1])
    return bool(are_live)


def constant_list(events: Copied, uptime: Floats | None, fitter: ListFitter, unit: str) -> KnownList:
    """Return the sampler of these events. The intervals of the `uptime` have to be merged."""
    times, weights, order, _ = events
    if order is not None:
        times = times[order]
        weights = weights[order]
    require(0 <= fitter.unlisted < math.inf, "n_total must be finite and at least the number of events")
    last_event = None
    if uptime is None:
        first, last = (float(times[0]), float(times[-1])) if len(times) else (0.0, 1.0)
        require(first < last, "the events span no time, so the background rate is unknown; give the uptime")
        uptime = np.array([[first, last]])
        last_event = last - first
    elif not _are_live(times, uptime):
        refuse_strays(events.times, uptime)
    level = Curve.level(uptime - uptime[0, 0])
    timeline = Timeline(Rates(level, level), varies=False)
    context = ListContext(float(uptime[0, 0]), unit, last_event)
    shifted = ListEvents(times - context.origin, weights, NO_DETECTORS, NO_TIMES)
    return KnownList(fitter, shifted, Fixed(timeline.rates), context, timeline, times, uptime)
