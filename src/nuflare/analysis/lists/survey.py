"""What a partition into blocks tells of a list, whatever shape is fitted: its background's check and its source."""

import numpy as np

from nuflare.analysis.lists.background import Background
from nuflare.analysis.lists.events import ListEvents
from nuflare.analysis.lists.fitting import Timeline
from nuflare.analysis.pipeline.background_check import (
    BackgroundCheck,
    Traced,
    check_acceptance,
    check_baseline,
    check_slow_changes,
    check_tracers,
    check_whole_cycles,
    has_tracers,
    variation_of,
)
from nuflare.analysis.pipeline.light_curves import SourceOdds
from nuflare.arrays import Floats
from nuflare.flares.blocks.episodes import Blocks
from nuflare.flares.maximizers.base import Fit

_LEAST_FIELD = 1e-6  # of an event's rate, which keeps the odds of a pure source finite


class Survey:
    """A list's blocks, with the weights and rates under which they were found."""

    def __init__(self, events: ListEvents, blocks: Blocks, weights: Floats, timeline: Timeline) -> None:
        self.events = events
        self.blocks = blocks
        self.weights = weights
        self.timeline = timeline

    def check(self, background: Background, fit: Fit, has_passed: bool, days: float) -> BackgroundCheck:
        """Test the background of a fit, which `has_passed` the model check or not. A unit of time is so many days."""
        times, rates, peaks = self.events.times, self.timeline.rates, fit.likelihood.ranked()
        flares_ts = max(2 * fit.likelihood.log_ratio(), variation_of(self.blocks))
        if background.traces_exposure:
            return check_acceptance(background.source_times(self.events), background.live, rates, flares_ts)
        if has_tracers(self.weights):
            check = check_tracers([Traced(times, self.weights, rates.background)])
            return check._replace(is_ok=check.is_ok or has_passed)
        if period := fit.maximizer.hypothesis.period:
            return BackgroundCheck(True) if has_passed else check_whole_cycles(times, rates, fit.likelihood, period)
        width = peaks[0].profile.deviation if peaks else np.inf
        check = check_slow_changes(times, rates.background, flares_ts, width)
        return check_baseline(self.blocks, days, allows_dips=fit.blocks is not None) if check.is_ok else check

    def source(self, steady_share: float | None) -> SourceOdds:
        """Return all of the source, of which the background holds that share; or, without one, what lies above it."""
        blocks, signals = self.blocks, self.blocks.terms.signals
        if steady_share is None and not has_tracers(self.weights):
            rest = blocks.event_rates(blocks.baseline)
            lowest, meaning = -blocks.baseline, "above the baseline of the count rate"
        else:
            rest = blocks.partition.background * (1 - (steady_share or 0.0) * self.weights)
            lowest, meaning = 0.0, "above the background"
        odds = signals / np.maximum(rest, _LEAST_FIELD)
        exposure = self.timeline.rates.exposure
        return SourceOdds(self.events.times, odds, exposure, "rate", 1.0, {"light_curve_of": meaning}, lowest)
