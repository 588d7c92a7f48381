"""The maximizer of a list whose rates or steady source are unknown. It fits those and the flares in turns."""

import math
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from nuflare.analysis.lists.alternating_batches import (
    BRIGHT,
    MOST_BENDING,
    MOST_SEARCHES,
    MOST_TURNS,
    SETTLED,
    WIDE,
    WORTH_A_SEARCH,
    Surroundings,
    Task,
    block_statistics,
    fit_lists,
)
from nuflare.analysis.lists.background import Background
from nuflare.analysis.lists.events import ListBatch, ListEvents
from nuflare.analysis.lists.fitting import ListFitter, Timeline
from nuflare.analysis.lists.steady import GIVEN, Weighed, weighed_beside, weighed_without_flare
from nuflare.arrays import Records
from nuflare.flares.maximizers.base import Fit, summaries_of
from nuflare.flares.maximizers.blocks import edge_cost, with_flares_of_edges
from nuflare.flares.maximizers.pruning import Scored, pruned
from nuflare.flares.maximizers.several import SeveralFlares, refitted_above
from nuflare.flares.model.rates import Curve, Rates
from nuflare.flares.multi_flare import MultiFlareLikelihood
from nuflare.flares.profiles.base import Peak, Profile

# Of the main block's height, turn by turn. At first the background is bent, and its misfits pass for faint blocks.
_FAINTEST_BLOCKS = (0.1, 0.01)


class _State(NamedTuple):
    fit: Fit  # for these weights and rates, as if they were known
    weighed: Weighed
    timeline: Timeline

    def with_likelihood(self, likelihood: MultiFlareLikelihood) -> "_State":
        statistic = self.fit.statistic + 2 * (likelihood.log_ratio() - self.fit.likelihood.log_ratio())
        return self._replace(fit=Fit(statistic, likelihood, self.fit.maximizer))


@dataclass(kw_only=True)
class AlternatingFit(Fit):
    events: ListEvents
    last: _State


@dataclass(frozen=True)
class Alternating:
    fitter: ListFitter
    background: Background
    weighting: int  # see `steady.py`

    def fit(self, lists: ListBatch, trial: int = 0) -> AlternatingFit:
        events = lists.trial(trial)
        last, statistic = self._fit(events)
        fit = last.fit
        return AlternatingFit(statistic, fit.likelihood, fit.maximizer, None, fit.blocks, events=events, last=last)

    @cached_property
    def _surroundings(self) -> Surroundings:
        background = self.background
        return Surroundings(
            background.estimator, background.follows_flares, self.weighting, float(self.fitter.unlisted)
        )

    @cached_property
    def _task(self) -> Task | None:
        """What the kernel needs to fit trials, if it can. Of flares="auto" it seeks only the first."""
        hypothesis = self.fitter.hypothesis
        is_auto = hypothesis.flares == "auto"
        fitter = self.fitter._replace(hypothesis=hypothesis.with_flares(1)) if is_auto else self.fitter
        unit = Curve.level(np.array([[0.0, 1.0]]))  # The choice of a maximizer does not depend on the rates.
        if not (search := fitter.maximizer(Timeline(Rates(unit, unit), varies=False)).search):
            return None
        return Task(self._surroundings, search, fitter.limits.for_kernels, is_auto)

    def fit_batch(self, lists: ListBatch) -> Records:
        hypothesis, trials = self.fitter.hypothesis, len(lists.starts) - 1
        if hypothesis.seeks_blocks:
            cost = edge_cost(hypothesis, len(lists.events.times) / trials)
            statistics = block_statistics(lists, self._surroundings, cost, not hypothesis.needs_level)
            return with_flares_of_edges(hypothesis, statistics, partial(self.fit, lists))
        if not self._task:
            return summaries_of(self.fit(lists, trial) for trial in range(trials))
        fits = fit_lists(lists, self._task)
        if hypothesis.auto_level is not None and self._task.is_first_of_auto:
            return refitted_above(hypothesis.auto_level, fits["ts"], partial(self.fit, lists))
        if hypothesis.fixed:  # which is there even without any events
            fits["mu"], fits["sigma"], fits["n_flares"] = hypothesis.fixed.centre, hypothesis.fixed.deviation, 1
        return fits

    def _log_background(self, events: ListEvents, weighed: Weighed, timeline: Timeline) -> float:
        """Return Σ ln B(x) b(t), as far as these are fitted to the likelihood's own events."""
        total = np.log(weighed.density).sum() if self.weighting != GIVEN else 0.0
        if self.background.fitted_with_flares:
            total += timeline.rates.background.log_likelihood(events.times)
        return float(total)

    def _turn(self, events: ListEvents, state: _State, sweeps: int, near: Profile | None) -> _State:
        """Refit the steady source and the rates beside the flares, and then the flares."""
        likelihood = state.fit.likelihood
        weighed = weighed_beside(self.weighting, events.marks, state.weighed, likelihood.odds)
        timeline = state.timeline
        if self.background.follows_flares:
            timeline = Timeline.of(self.background.rates(events, likelihood.probabilities()))
        fit = self.fitter.refit(state.fit, events.times, weighed.weights, timeline, sweeps, near)
        return _State(fit, weighed, timeline)

    def _statistic(self, events: ListEvents, state: _State) -> float:
        """Return 2 ln of the likelihood, up to a constant."""
        return state.fit.statistic + 2 * self._log_background(events, state.weighed, state.timeline)

    def _settled(self, events: ListEvents, state: _State, sweeps: int = 1, near: Profile | None = None) -> _State:
        """Refit all in turns. With no sweeps the flares stay as they are, and with `near` all but its neighbours."""
        reached = self._statistic(events, state)
        for _ in range(MOST_TURNS if state.fit.likelihood.peaks else 0):
            turned = self._turn(events, state, sweeps, near)
            if not turned.fit.likelihood.peaks:
                break
            state = turned
            before = reached
            reached = self._statistic(events, state)
            if abs(reached - before) < SETTLED:
                break
        return state

    def _searched(self, events: ListEvents, fitter: ListFitter, weighed: Weighed, timeline: Timeline) -> _State:
        return _State(fitter.fit(events.times, weighed.weights, timeline), weighed, timeline)

    def _scored(self, events: ListEvents, state: _State) -> Scored[_State]:
        return Scored(self._statistic(events, state), state.fit.likelihood, state)

    def _without(self, events: ListEvents, whole: Scored[_State], index: int) -> Scored[_State]:
        """Return the fit without one flare, once its neighbours, the steady source and the rates have adjusted."""
        fit = whole.rest.fit
        assert isinstance(fit.maximizer, SeveralFlares)
        fewer = whole.rest._replace(
            fit=Fit(*fit.maximizer.without(fit.statistic, fit.likelihood, index), fit.maximizer)
        )
        return self._scored(events, self._settled(events, fewer, near=fit.likelihood.peaks[index].profile))

    def _without_wide_group(self, events: ListEvents, state: _State, level: float) -> _State:
        """Drop several wide flares at once. They may prop up a bent background, so that none can go alone."""
        peaks = state.fit.likelihood.peaks
        least_width = WIDE * state.timeline.model.exposure.span
        narrow = [peak for peak in peaks if peak.profile.deviation < least_width]
        wide = sorted((peak for peak in peaks if peak.profile.deviation >= least_width), key=lambda peak: -peak.nu)
        for count in range(0 if narrow else 1, len(wide) - 1):
            likelihood = MultiFlareLikelihood(
                state.fit.likelihood.series, state.timeline.model, [*narrow, *wide[:count]]
            )
            fewer = self._settled(events, state.with_likelihood(likelihood))
            if self._statistic(events, state) - self._statistic(events, fewer) <= level:
                return fewer
        return state

    def _unbent(self, events: ListEvents, state: _State) -> _State:
        """Search once more, on the background that fits without a group of wide flares, and keep the better fit."""
        fewer = self._without_wide_group(events, state, math.inf)
        if fewer is state:
            return state
        anew = self._settled(events, self._searched(events, self.fitter, fewer.weighed, fewer.timeline))
        return max(state, anew, key=partial(self._statistic, events))

    def _pruned(self, events: ListEvents, state: _State, level: float) -> _State:
        """Drop the flares that the steady source and the rates can stand in for."""
        if self.background.fitted_with_flares:
            state = self._without_wide_group(events, state, level)
        while (kept := pruned(self._scored(events, state), partial(self._without, events), level).rest) is not state:
            state = self._settled(events, kept)
        return state

    def _beside_bright_flares(
        self, events: ListEvents, weighed: Weighed, timeline: Timeline
    ) -> tuple[Weighed, Timeline]:
        """Estimate the rest beside one flare, then two, and so on while they are bright.

        Flares that are still missing bend the curve, and further ones would be spent on that bend.
        """
        reached = 2 * self._log_background(events, weighed, timeline)
        hypothesis = self.fitter.hypothesis
        wanted = MOST_BENDING if hypothesis.flares == "auto" else int(hypothesis.flares) - 1
        for count in range(1, min(wanted, MOST_BENDING) + 1):
            fitter = self.fitter._replace(hypothesis=replace(hypothesis, flares=count, auto_level=None))
            state = self._settled(events, self._searched(events, fitter, weighed, timeline))
            _, weighed, timeline = state
            before, reached = reached, self._statistic(events, state)
            if reached - before < BRIGHT:
                break
        return weighed, timeline

    def _partitioned(self, events: ListEvents, weighed: Weighed, timeline: Timeline) -> tuple[_State, float]:
        """Return the blocks beside rates that they leave, and the statistic beside the rates of a steady source."""
        state = self._searched(events, self.fitter, weighed, timeline)
        statistic = state.fit.statistic
        for faintest in _FAINTEST_BLOCKS if self.background.follows_flares else ():
            if state.fit.blocks and state.fit.likelihood.peaks:
                rates = self.background.rates_beside(events, state.fit.blocks, faintest)
                state = self._searched(events, self.fitter, weighed, Timeline.of(rates))
        return state, statistic

    def _fit(self, events: ListEvents) -> tuple[_State, float]:
        """Return the best state, and its TS against the best steady source and rates without any flare."""
        weighed = weighed_without_flare(self.weighting, events.marks)
        timeline = Timeline.of(self.background.rates(events, np.zeros(len(events.times))))
        if self.fitter.hypothesis.seeks_blocks:
            return self._partitioned(events, weighed, timeline)
        if self.weighting == GIVEN and not self.background.follows_flares:
            state = self._searched(events, self.fitter, weighed, timeline)
            return state, state.fit.statistic
        hypothesis = self.fitter.hypothesis
        null = 2 * self._log_background(events, weighed, timeline)
        if hypothesis.flares != 1 and self.background.fitted_with_flares:
            weighed, timeline = self._beside_bright_flares(events, weighed, timeline)
        state = self._searched(events, self.fitter, weighed, timeline)
        for search in range(MOST_SEARCHES):
            searched = self._statistic(events, state)
            state = self._settled(events, state)
            if abs(self._statistic(events, state) - searched) < WORTH_A_SEARCH or search == MOST_SEARCHES - 1:
                break
            anew = self._searched(events, self.fitter, state.weighed, state.timeline)
            if anew.fit.statistic < state.fit.statistic + SETTLED:
                break
            state = anew
        if hypothesis.flares == "auto" and hypothesis.auto_level is not None:
            state = self._pruned(events, state, hypothesis.auto_level)
        elif self.background.fitted_with_flares:
            state = self._unbent(events, state)
        return state, self._statistic(events, state) - null if state.fit.likelihood.peaks else state.fit.statistic

    def ranked(self, fit: AlternatingFit) -> list[Peak]:
        """Return each flare with the ln Λ that is lost without it, once the rest has adjusted."""
        likelihood, events, state = fit.likelihood, fit.events, fit.last
        total = likelihood.log_ratio() + 0.5 * (fit.statistic - state.fit.statistic)
        if len(likelihood.peaks) == 1:
            return [likelihood.peaks[0]._replace(log_ratio=total)]
        peaks = []
        for number, peak in enumerate(likelihood.peaks):
            without = self._settled(events, state.with_likelihood(likelihood.without(number)), sweeps=0)
            lost = 0.5 * (self._statistic(events, state) - self._statistic(events, without))
            peaks.append(peak._replace(log_ratio=min(lost, total)))
        return sorted(peaks, key=lambda peak: peak.log_ratio, reverse=True)

    def shifts_in_half(
        self, fit: AlternatingFit, peaks: list[Peak], rng: np.random.Generator
    ) -> list[dict[str, float]]:
        """Return how the flares of a random half of the events move, when that half makes its own estimates."""
        state, off_times = fit.last, fit.events.off_times
        kept = rng.random(len(fit.events.times)) < 0.5
        events = fit.events.take(kept)._replace(off_times=off_times[rng.random(len(off_times)) < 0.5])
        half = replace(self, fitter=self.fitter._replace(unlisted=self.fitter.unlisted * kept.mean()))
        weighed = state.weighed.take(kept)
        halved = MultiFlareLikelihood(
            fit.likelihood.series, state.timeline.model, [one._replace(nu=one.nu / 2) for one in peaks]
        )
        held = half.fitter.refit(
            replace(state.fit, likelihood=halved), events.times, weighed.weights, state.timeline, 3
        )
        timeline = Timeline.of(self.background.rates(events, held.likelihood.probabilities()))
        moved = half.fitter.refit(held, events.times, weighed.weights, timeline, 1)
        free = half._settled(events, _State(moved, weighed, timeline)).fit
        if not len(peaks) == len(held.likelihood.peaks) == len(free.likelihood.peaks):
            return []
        return [
            {"ns": 2 * (new.nu / free.likelihood.dilution - old.nu / held.likelihood.dilution)}
            | {name: new.value_of(name) - old.value_of(name) for name in old.profile.free}
            for old, new in zip(held.likelihood.peaks, free.likelihood.peaks, strict=True)
        ]
