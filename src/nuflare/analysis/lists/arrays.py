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
from nuflare.compiled.decorators import inner, kernel
from nuflare.compiled.helpers import ZERO
from nuflare.errors import InputError, require
from nuflare.flares.hypothesis import Hypothesis
from nuflare.flares.model.curve_rows import HEIGHTS, STARTS, STOPS, walk_up_to
from nuflare.flares.model.intake import HEAVIEST, copy_and_inspect
from nuflare.flares.model.rates import Curve, Rates, is_live, merge_intervals
from nuflare.flares.model.rounding import finest_sigma, resolution
from nuflare.flares.sigma_limits import SigmaLimits


class Copied(NamedTuple):
    times: Floats  # in the order given
    weights: Floats
    order: Ints | None  # that sorts them, unless they are sorted
    ties: int  # times that equal the one before
    uptime: Floats  # as given, or else from the first to the last event
    are_live: bool
    in_order: ListEvents  # with their times from the first live moment
    level: Floats  # the rows of the curve that is 1 during the uptime, from that moment too

    @property
    def origin(self) -> float:
        return self.uptime.item(0)

    @property
    def span(self) -> float:
        return self.level.item(STOPS, -1)

    @property
    def sorted_times(self) -> Floats:
        return self.times if self.order is None else self.times[self.order]


@inner
def _are_live(times: Floats, uptime: Floats) -> bool:
    """Return whether all sorted times lie in the uptime. Only the last one before each interval needs a look."""
    are_live = len(times) == 0 or times[-1] <= uptime[-1, 1]
    earlier = ZERO
    for interval in range(len(uptime)):
        earlier = walk_up_to(times, uptime[interval, 0], earlier)
        are_live &= earlier == 0 or (interval > 0 and times[earlier - 1] <= uptime[interval - 1, 1])
    return bool(are_live)


@kernel
def _take_in(
    times: Floats, weights: Floats, uptime: Floats, level: Floats
) -> tuple[tuple[Floats, Floats, Floats, bool, bool, int], bool]:
    """Fill in the `level`. Return what `copy_and_inspect` does and, for sorted times, whether all are live."""
    origin = uptime[0, 0]
    for interval in range(len(uptime)):
        level[STARTS, interval], level[STOPS, interval] = uptime[interval, 0] - origin, uptime[interval, 1] - origin
        level[HEIGHTS, interval] = 1.0
    return copy_and_inspect(times, weights, origin), _are_live(times, uptime)


def copied(times: Floats, weights: Floats, runs: Floats | None) -> Copied:
    """Check and copy events that were taken during the `runs`."""
    if runs is None:
        uptime = np.array([(times.item(0), times.item(-1)) if len(times) else (0.0, 1.0)])
    else:
        uptime = merge_intervals(runs)
    level = np.empty((3, len(uptime)))
    (times, weights, shifted, usable, is_sorted, ties), are_live = _take_in(times, weights, uptime, level)
    if not usable:
        finite = np.isfinite(times)
        require(finite.all(), f"times[{np.argmin(finite)}] is {times[np.argmin(finite)]}")
        index = np.argmin((weights >= 0) & (weights < HEAVIEST))
        raise InputError(f"weights[{index}] is {weights[index]}; a weight must be finite and 0 or more")
    if not is_sorted:
        order = np.argsort(times, kind="stable")
        return copied(times[order], weights[order], runs)._replace(times=times, weights=weights, order=order)
    in_order = ListEvents(shifted, weights, NO_DETECTORS, NO_TIMES)
    return Copied(times, weights, None, ties, uptime, are_live, in_order, level)


def refuse_strays(times: Floats, uptime: Floats) -> None:
    if not (live := is_live(times, uptime)).all():
        index = np.argmin(live)
        raise InputError(f"{(~live).sum()} event(s) lie outside the uptime, first times[{index}] = {times[index]}")


def checked_fitter(
    events: Copied, hypothesis: Hypothesis, limits: SigmaLimits, n_total: float, unit: str
) -> ListFitter:
    """Return the fitter of these events, once they are known to suit their uptime and the options."""
    require(len(events.times) <= n_total < math.inf, "n_total must be finite and at least the number of events")
    require(events.span > 0, "the events span no time, so the background rate is unknown; give the uptime")
    if not events.are_live:
        refuse_strays(events.times, events.uptime)
    limits.checked(events.span, unit)
    if limits.low is None and len(events.times):
        limits = limits._replace(step=(finest_sigma if events.ties else resolution)(events.sorted_times))
    return ListFitter(hypothesis, limits, n_total - len(events.times))


def constant_list(events: Copied, has_uptime: bool, fitter: ListFitter, unit: str) -> KnownList:
    """Return the sampler of these events."""
    level = Curve.of(events.level)
    timeline = Timeline(Rates(level, level), varies=False)
    context = ListContext(events.origin, unit, None if has_uptime else events.span)
    known = Fixed(timeline.rates)
    return KnownList(fitter, events.in_order, known, context, timeline, events.sorted_times, events.uptime)
