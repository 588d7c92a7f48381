"""The table of backgrounds: from a settled list and the user's choices to the sampler that is fitted."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from nuflare.analysis.lists.background import Background, Fixed
from nuflare.analysis.lists.detectors import Detectors
from nuflare.analysis.lists.estimated import EstimatedList
from nuflare.analysis.lists.events import DETECTOR, NO_DETECTORS, NO_TIMES, ListEvents
from nuflare.analysis.lists.field import cells_of
from nuflare.analysis.lists.fitting import ListFitter, Timeline
from nuflare.analysis.lists.known import KnownList
from nuflare.analysis.lists.off_source import MOST_CORRECTED, FaintEvents, OffRegion, faint_events
from nuflare.analysis.lists.regions import ON_SIGMAS, off_source_regions
from nuflare.analysis.lists.rhythms import check_rhythms, days_per_unit
from nuflare.analysis.lists.sampler import ListContext, ListSampler
from nuflare.analysis.lists.smooth import DEGREE, WIDEST, Smooth
from nuflare.analysis.lists.smooth_off_source import smooth_off_region
from nuflare.analysis.lists.steady import (
    GIVEN,
    POINT_AND_FIELD,
    PROBABILITIES,
    counted_distance_weights,
    odds_weights,
    probability_weights,
    psf_over_field,
)
from nuflare.analysis.pipeline.background_check import FAILS_BELOW, check_baseline, check_slow_changes, variation_of
from nuflare.arrays import Bools, Floats, Ints
from nuflare.detector.data.positions import Source, separation
from nuflare.errors import InputError, require
from nuflare.flares.blocks.costs import cost_for
from nuflare.flares.hypothesis import Hypothesis
from nuflare.flares.model.rates import Curve, Rates, product_of, ratio_of, sum_of
from nuflare.flares.sigma_limits import SigmaLimits
from nuflare.tables.counters import summed_uptimes
from nuflare.tables.event_selection import Directions, EventList

AS_RELEASED = "off-source-0.2"  # always in blocks, with trials that keep all times
STEADY_PARTS = ("fitted", "counted")
_FEWEST_TRACERS, _LEAST_TRACED = 30, 0.2  # off-source events: in all, and for each event of the source's region
_NOTABLE_LEAK = 0.1


@dataclass(frozen=True)
class Choices:
    background: str | Curve = "auto"
    exposure: Curve | None = None
    quantity: str = ""  # of the list's values: "weight" or "probability"; or "distance", or "" for none
    position: Source | None = None
    radius: float | None = None
    odds: bool = False
    steady_part: str = "fitted"
    n_total: float | None = None


class ChosenBackground(NamedTuple):
    background: Background
    name: str  # for settings
    description: str  # for people


@dataclass
class _Draft:
    """The events in the likelihood, and what a background may be made from. Times count from the origin."""

    event_list: EventList
    choices: Choices
    origin: float
    members: Ints  # of the list, in time order
    events: ListEvents
    weighting: int
    radius: float  # of the source's region; 0 without one
    detectors: Detectors
    live: Curve  # the detectors' sum
    exposure: Curve | None
    notes: list[str] = field(default_factory=list)


class ListPlan(NamedTuple):
    sampler: ListSampler
    uptime: Floats
    livetime: float
    n_total: float
    shown: Bools  # the events of the list that the result holds
    members: Ints  # those in the likelihood, in time order
    detectors: Detectors
    description: str
    notes: list[str]


def _constant(draft: _Draft) -> ChosenBackground:
    if draft.detectors.differ:
        draft.events = draft.events._replace(detector=draft.event_list.detector[draft.members].astype(DETECTOR))
        words = f"constant in each of {len(draft.event_list.detectors)} detectors, whose exposures add"
        return ChosenBackground(draft.detectors, "constant in each detector", words)
    return ChosenBackground(Fixed(Rates(draft.live, draft.exposure or draft.live)), "constant", "constant")


def _smooth(draft: _Draft) -> ChosenBackground:
    words = f"a smooth curve of degree {DEGREE}, fitted together with the flares"
    return ChosenBackground(Smooth(draft.live, draft.exposure or draft.live), "smooth", words)


def _from_region(draft: _Draft) -> ChosenBackground | None:
    event_list = draft.event_list
    choices = draft.choices
    as_released = choices.background == AS_RELEASED
    if not draft.radius or event_list.directions is None or choices.position is None:
        return None
    # A radius that leaves no room around the source's region limits only that region.
    limit = choices.radius if choices.radius and choices.radius > 2 * draft.radius else math.inf
    regions = off_source_regions(event_list, event_list.directions, choices.position, draft.radius, limit, as_released)
    if regions.off.sum() < max(_FEWEST_TRACERS, _LEAST_TRACED * len(draft.members)):
        return None
    tracer = draft.live
    if np.ptp(regions.sizes) > 0:
        uptimes = draft.detectors.uptimes
        mean_size = ratio_of(sum_of(list(map(Curve.scaled, uptimes, regions.sizes))), sum_of(uptimes))
        tracer = product_of(draft.live, mean_size)
    draft.events = draft.events._replace(off_times=np.sort(event_list.times[regions.off]) - draft.origin)
    background = OffRegion(draft.live, tracer, draft.exposure, draft.events)
    words = f"off-source, from {regions.description}"
    if not as_released and (smooth := smooth_off_region(background, draft.events)):
        shape = f"a smooth curve of degree {smooth.degree}" if smooth.degree else "constant"
        return ChosenBackground(smooth, "off-source", f"{words}, whose rate is {shape}")
    return ChosenBackground(background, "off-source", words)


def _from_faint_events(draft: _Draft) -> ChosenBackground | None:
    marks = draft.events.marks
    if len(marks) < 2 * _FEWEST_TRACERS or np.ptp(marks) == 0:
        return None
    limit, leak = faint_events(marks)
    if (faint := int((marks <= limit).sum())) < _FEWEST_TRACERS:
        return None
    if leak > _NOTABLE_LEAK:
        draft.notes.append(
            f"The events that trace the background hold about {leak:.0%} of the source's own. So a flare would partly "
            "pass for a change of exposure: p stays valid, but TS and ns come out low. Give a file with a wider field, "
            "or --exposure, or --background constant if the rate is known to be."
        )
    words = f"off-source, from the {faint:,} events least likely to be the source's"
    return ChosenBackground(FaintEvents(draft.live, draft.exposure, limit, leak), "off-source", words)


def _off_source(draft: _Draft) -> ChosenBackground:
    if estimate := _from_region(draft) or _from_faint_events(draft):
        return estimate
    raise InputError(
        f"an off-source background needs a position, probabilities or weights, and at least {_FEWEST_TRACERS} events "
        "that are not the source's"
    )


def _is_only_the_source(draft: _Draft) -> bool:
    """Return whether the source would trace its own background, and the count rate has a constant baseline."""
    events = draft.events
    if draft.choices.quantity != "distance" or faint_events(events.marks)[1] <= MOST_CORRECTED:
        return False
    level = 2 * cost_for(FAILS_BELOW, len(events.times))
    fitter = ListFitter(Hypothesis((1.0, 1.0), shape="blocks", auto_level=level), SigmaLimits(1.0, 1.0), 0.0)
    curve = product_of(draft.live, draft.exposure) if draft.exposure else draft.live
    blocks = fitter.fit(events.times, np.ones(len(events.times)), Timeline.of(Rates(curve, curve))).blocks
    assert blocks
    days = days_per_unit(draft.event_list.unit, draft.origin)
    has_rhythm = not check_rhythms(events.times, blocks.likelihood().probabilities(), curve, days).is_ok
    is_slow = not check_slow_changes(events.times, curve, variation_of(blocks), 0.0).is_ok
    return check_baseline(blocks, days, allows_dips=False).is_ok and not (has_rhythm or is_slow)


def _auto(draft: _Draft) -> ChosenBackground:
    if estimate := draft.choices.quantity == "distance" and _from_region(draft):
        return estimate
    if len(draft.members) >= 2 * _FEWEST_TRACERS and _is_only_the_source(draft):
        draft.notes.append(
            "The data hold little but the source's own region, so no events trace the background. It is taken as "
            "constant, as the count rate is between flares."
        )
    elif draft.choices.quantity in ("distance", "probability"):
        if estimate := _from_faint_events(draft):
            return estimate
        draft.notes.append("There are too few off-source events to follow the background, so it was not estimated.")
    if draft.exposure:
        return ChosenBackground(
            Fixed(Rates(draft.exposure, draft.exposure)), "exposure", "proportional to the given exposure"
        )
    return _constant(draft)


BACKGROUNDS: dict[str, Callable[[_Draft], ChosenBackground]] = {
    "auto": _auto,
    "constant": _constant,
    "off-source": _off_source,
    "smooth": _smooth,
    AS_RELEASED: _off_source,
}


def _from_curve(draft: _Draft, curve: Curve) -> ChosenBackground:
    background = product_of(Curve.level(draft.live.uptime), curve.counted_from(draft.origin))
    return ChosenBackground(Fixed(Rates(background, draft.exposure or draft.live)), "given", "the given curve")


class _Marked(NamedTuple):
    shown: Bools
    members: Bools
    marks: Floats  # of the members
    weighting: int
    radius: float = 0.0


def _marked(event_list: EventList, choices: Choices) -> _Marked:
    fitted = choices.steady_part == "fitted"
    shown = np.ones(len(event_list.times), bool)
    if choices.position and event_list.directions:
        distances = separation(
            event_list.directions.ra, event_list.directions.dec, choices.position.ra, choices.position.dec
        )
        shown = distances <= (choices.radius or math.inf)
        if choices.quantity == "distance":
            widths = event_list.directions.width
            farthest = min(choices.radius or math.inf, float(distances.max()) + 1e-9)
            radius = min(ON_SIGMAS * float(np.median(widths)), farthest)
            members = distances <= radius
            require(members.any(), f"no event lies within {radius:.2g} degrees of the given position")
            if not fitted:
                return _Marked(shown, shown, counted_distance_weights(distances[shown], widths[shown]), GIVEN)
            marks = psf_over_field(distances[members], widths[members], radius)
            return _Marked(shown, members, marks, POINT_AND_FIELD, radius)
        require(shown.any(), f"no event lies within {choices.radius:.2g} degrees of the given position")
    values = event_list.values[shown]
    if choices.quantity != "probability":
        return _Marked(shown, shown, values, GIVEN)
    if choices.odds:
        return _Marked(shown, shown, odds_weights(values), GIVEN)
    if fitted and values.any():
        return _Marked(shown, shown, values, PROBABILITIES)
    return _Marked(shown, shown, probability_weights(values), GIVEN)


def _uptimes(event_list: EventList, choices: Choices) -> list[Curve]:
    """Return each detector's uptime, without the times at which a given curve is zero."""
    uptimes = [detector.uptime or Curve.level(event_list.uptime) for detector in event_list.detectors]
    for curve in (choices.background, choices.exposure):
        if isinstance(curve, Curve):
            uptimes = [product_of(uptime, Curve.level(curve.uptime)) for uptime in uptimes]
    require(all(len(uptime.starts) for uptime in uptimes), "the given curve is zero during all of a file's live time")
    return uptimes


def plan_for(event_list: EventList, choices: Choices, limits: SigmaLimits, hypothesis: Hypothesis) -> ListPlan:
    """Return the sampler of a list, with what a result says of it. A fixed profile is in the list's own times."""
    require(choices.steady_part in STEADY_PARTS, f"the steady part is fitted or counted, not {choices.steady_part!r}")
    uptimes = _uptimes(event_list, choices)
    all_live = sum_of(uptimes)
    uptime = all_live.uptime
    origin = float(uptime[0, 0])
    hypothesis = replace(hypothesis, fixed=hypothesis.fixed and hypothesis.fixed.shifted(-origin))
    marked = _marked(event_list, choices)
    order = np.argsort(event_list.times[marked.members], kind="stable")
    members = np.flatnonzero(marked.members)[order]
    events = ListEvents(event_list.times[members] - origin, marked.marks[order], NO_DETECTORS, NO_TIMES)
    n_total = float(len(members) if choices.n_total is None else choices.n_total)
    require(len(members) <= n_total < math.inf, "n_total must be finite and at least the number of events")

    exposure = choices.exposure and product_of(Curve.level(uptime), choices.exposure).counted_from(origin)
    detectors = Detectors([one.counted_from(origin) for one in uptimes], exposure)
    live = detectors.summed(event_list.times - origin, event_list.detector)
    if event_list.dead_time:  # which a given curve knows nothing of
        share = ratio_of(*reversed(summed_uptimes(event_list)))
        exposure = exposure and product_of(exposure, share.counted_from(origin))
        if isinstance(choices.background, Curve):
            choices = replace(choices, background=product_of(choices.background, share))
    draft = _Draft(
        event_list, choices, origin, members, events, marked.weighting, marked.radius, detectors, live, exposure
    )
    chosen = choices.background
    estimate = _from_curve(draft, chosen) if isinstance(chosen, Curve) else BACKGROUNDS[chosen](draft)

    if isinstance(estimate.background, Smooth) and limits.high is None:
        limits = limits._replace(high=max(WIDEST * float(np.ptp(uptime)), limits.low or 0.0, limits.step))
    fitter = ListFitter(hypothesis, limits, n_total - len(members))
    last_event = None if event_list.has_uptime else float(uptime[-1, 1]) - origin
    livetime = float(np.minimum(all_live.heights, 1) @ (all_live.stops - all_live.starts))
    live_share = livetime / float(np.diff(uptime).sum())
    context = ListContext(origin, event_list.unit, last_event, estimate.name, bool(choices.exposure), live_share)
    if event_list.directions and not (choices.position or choices.quantity):
        context = context._replace(cells=cells_of(Directions(*(column[members] for column in event_list.directions))))
    shared = fitter, draft.events, estimate.background, context
    sampler: ListSampler
    if isinstance(estimate.background, Fixed) and marked.weighting == GIVEN:
        timeline = Timeline.of(estimate.background.known)
        sampler = KnownList(*shared, timeline, event_list.times[members], uptime)
    else:
        sampler = EstimatedList(*shared, marked.weighting)
    return ListPlan(
        sampler, uptime, livetime, n_total, marked.shown, members, detectors, estimate.description, draft.notes
    )
