"""The level that each flare of a list has to exceed under flares="auto", or each edge of its blocks.

Trials deal out the list's own weights. Where flares have brought most of the weight, every trial looks like a bright
source, and the level that they set would hide all flares but the first.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from nuflare.analysis.lists.background import Fixed
from nuflare.analysis.lists.detectors import Detectors
from nuflare.analysis.lists.estimated import EstimatedList
from nuflare.analysis.lists.events import NO_DETECTORS
from nuflare.analysis.lists.fitting import Timeline
from nuflare.analysis.lists.known import KnownList
from nuflare.analysis.lists.sampler import ListSampler
from nuflare.analysis.lists.steady import GIVEN
from nuflare.analysis.pipeline.engine import with_auto_level
from nuflare.flares.blocks.costs import FEWEST_EVENTS, cost_for
from nuflare.trials.runner import Execution

_MOST = 0.5  # of the weight, and of the level. Below, the first level stays, which errs on the safe side.
_MOST_CALIBRATED = 4000  # events in the trials for blocks


def _edge_level(sampler: ListSampler, execution: Execution, seed: int) -> float:
    """Return twice the cost of an edge. Equal weights need no trials, and a long list takes those of a part of it."""
    events, false_alarm = len(sampler.events.times), sampler.hypothesis.false_alarm
    is_plain = isinstance(sampler, KnownList) and not sampler.timeline.contrast and not sampler.fitter.unlisted
    if is_plain and events >= FEWEST_EVENTS and not np.ptp(sampler.events.marks):
        return 2 * cost_for(false_alarm, events, ends_on_events=sampler.context.last_event is not None)
    part = sampler.thinned_to(_MOST_CALIBRATED)
    level = with_auto_level(part, execution, seed).hypothesis.auto_level
    assert level is not None
    return level + 2 * (cost_for(false_alarm, events) - cost_for(false_alarm, len(part.events.times)))


def _for_calibration(sampler: ListSampler) -> ListSampler:
    """Return the list with its rates taken as known, where their estimate bears on hardly any of its time."""
    background, events = sampler.background, sampler.events
    if not (isinstance(sampler, EstimatedList) and isinstance(background, Detectors) and background.hardly_differ):
        return sampler
    if sampler.weighting != GIVEN:
        return sampler
    rates = background.rates(events, np.zeros(len(events.times)))
    timeline, uptime = Timeline.of(rates), rates.background.uptime
    events = events._replace(detector=NO_DETECTORS)
    return KnownList(sampler.fitter, events, Fixed(rates), sampler.context, timeline, events.times, uptime)


def _agree(sampler: ListSampler, low: float, high: float) -> bool:
    """Return whether the data have as many flares at both levels."""
    at_levels = (sampler.with_hypothesis(replace(sampler.hypothesis, auto_level=level)) for level in (low, high))
    return len({len(one.data_fit.likelihood.peaks) for one in at_levels}) == 1


def with_list_level(sampler: ListSampler, execution: Execution, seed: int, is_for_trials: bool) -> ListSampler:
    """Return the list with its level. Once a flare has passed it, the events that the flares leave may lower it.

    A level that `is_for_trials` has to be precise, whatever the data's own flares are.
    """
    if sampler.hypothesis.seeks_blocks:
        return sampler.with_hypothesis(replace(sampler.hypothesis, auto_level=_edge_level(sampler, execution, seed)))
    agree = None if is_for_trials else partial(_agree, sampler)
    first = sampler.with_hypothesis(with_auto_level(_for_calibration(sampler), execution, seed, agree).hypothesis)
    weights = sampler.events.marks
    if not isinstance(first, KnownList) or not len(weights) or not np.ptp(weights):
        return first
    fit = first.maximizer.fit(first.observed())
    rest = first.without_flares(fit).with_hypothesis(sampler.hypothesis)
    if fit.likelihood.probabilities() @ weights <= _MOST * weights.sum() or len(rest.events.times) < 2:
        return first
    further = with_auto_level(rest, execution, seed).hypothesis
    assert further.auto_level is not None and first.hypothesis.auto_level is not None
    return first.with_hypothesis(further) if further.auto_level < _MOST * first.hypothesis.auto_level else first
