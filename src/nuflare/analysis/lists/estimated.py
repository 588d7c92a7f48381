"""An event list whose rates or steady source are estimated from its own events, in the data and in every trial."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from nuflare.analysis.lists.background import Background, Events
from nuflare.analysis.lists.fitting import ListFit, ListFitter, Timeline
from nuflare.analysis.lists.known import TRIAL, Outcome, block_for, fingerprint_of
from nuflare.analysis.lists.steady import Weighed, Weighting
from nuflare.analysis.model_check import ModelCheck
from nuflare.arrays import Records
from nuflare.flares.hypothesis import Hypothesis
from nuflare.flares.profiles.choices import SHAPES
from nuflare.trials.engine import Batch

_MOST_TURNS, _SETTLED = 40, 0.005  # of refitting the flares and the rest in turn; the change in TS at which that ends
_MOST_SEARCHES, _WORTH_A_SEARCH = 3, 4.0  # once TS has changed by that much, another flare may have become the best
_REFITS = 8  # what the turns of a usual trial cost, in searches


class _State(NamedTuple):
    fit: ListFit
    weighed: Weighed
    timeline: Timeline
    refitted: float = 0.0  # as in Outcome


@dataclass
class EstimatedList:
    events: Events
    background: Background
    weighting: Weighting
    fitter: ListFitter
    trial_dtype = TRIAL

    @property
    def hypothesis(self) -> Hypothesis:
        return self.fitter.hypothesis

    @property
    def block(self) -> int:
        return block_for(_REFITS * (len(self.events.times) + len(self.events.off_times)))

    @property
    def effort(self) -> int:
        return len(self.events.times) * (_REFITS + SHAPES[self.hypothesis.shape].effort) + len(self.events.off_times)

    def with_hypothesis(self, hypothesis: Hypothesis) -> "EstimatedList":
        return replace(self, fitter=self.fitter._replace(hypothesis=hypothesis))

    def prepare(self) -> None:
        """Trials share nothing, since each estimates its own rates."""

    def fingerprint(self) -> str:
        rates = self.background.rates(self.events, np.zeros(len(self.events.times)))
        curves = (array for curve in rates for array in (curve.starts, curve.stops, curve.heights))
        return fingerprint_of(self.events.times, self.events.marks, self.events.off_times, *curves)

    def _log_background(self, events: Events, weighed: Weighed, timeline: Timeline) -> float:
        """Σ ln B(x) b(t), as far as these are fitted to the likelihood's own events."""
        total = np.log(weighed.density).sum()
        if self.background.fitted_with_flares:
            total += np.log(timeline.rates.background.nearest(events.times)).sum()
        return float(total)

    def _turn(self, events: Events, state: _State) -> _State:
        """Refit the steady source and the rates beside the flares, and then the flares."""
        blend = state.fit.blend
        weighed = self.weighting.beside(events.marks, state.weighed, blend.odds)
        timeline = state.timeline
        if self.background.follows_flares:
            timeline = Timeline.of(0.0, self.background.rates(events, blend.probabilities()))
        return _State(self.fitter.refit(state.fit, events.times, weighed.weights, timeline), weighed, timeline)

    def _fit(self, events: Events) -> _State:
        """TS = 2 ln of the likelihood with flares over that without, each with its own best steady source and rates."""
        weighed = self.weighting.without_flare(events.marks)
        timeline = Timeline.of(0.0, self.background.rates(events, np.zeros(len(events.times))))
        state = _State(self.fitter.fit(events.times, weighed.weights, timeline, whole=True), weighed, timeline)
        if not (self.weighting.follows_flares or self.background.follows_flares):
            return state
        null = self._log_background(events, weighed, timeline)

        def statistic(state: _State) -> float:
            return state.fit.statistic + 2 * (self._log_background(events, state.weighed, state.timeline) - null)

        reached = state.fit.statistic
        for search in range(_MOST_SEARCHES):
            searched = reached
            for _ in range(_MOST_TURNS if state.fit.blend.peaks else 0):
                turned = self._turn(events, state)
                if not turned.fit.blend.peaks:
                    break
                state = turned
                before = reached
                reached = statistic(state)
                if abs(reached - before) < _SETTLED:
                    break
            if abs(reached - searched) < _WORTH_A_SEARCH or search == _MOST_SEARCHES - 1:
                break
            anew = self.fitter.fit(events.times, state.weighed.weights, state.timeline, whole=True)
            if anew.statistic < state.fit.statistic + _SETTLED:
                break
            state = state._replace(fit=anew)
            reached = statistic(state)
        return state._replace(fit=state.fit._replace(statistic=reached), refitted=0.5 * (reached - state.fit.statistic))

    def outcome(self, whole: bool) -> Outcome:
        state = self._fit(self.events)
        return Outcome(state.fit, state.weighed.weights, state.timeline, state.refitted)

    def check(self, outcome: Outcome) -> ModelCheck:
        return self.background.check(self.events, outcome.weights, outcome.fit.blend, outcome.timeline.rates)

    def trials(self, batch: Batch) -> Records:
        results = np.empty(len(batch.numbers), TRIAL)
        for index, number in enumerate(batch.numbers):
            events = self.background.trial(self.events, np.random.default_rng([batch.seed, number]))
            results["ts"][index] = self._fit(events).fit.statistic
        return results
