"""Flares on top of a steady source, against the steady source alone."""

from dataclasses import dataclass, replace

import numpy as np

from nuflare.arrays import Floats, Records
from nuflare.compiled.decorators import kernel
from nuflare.flares.batch import EventBatch, series_of
from nuflare.flares.maximizers.base import NO_EDGES, TRIAL_FIT, Edges, Fit, Maximizer, Solution
from nuflare.flares.maximizers.fixed import GAMMA_STEP
from nuflare.flares.model.series import Model, Series
from nuflare.flares.multi_flare import MultiFlareLikelihood
from nuflare.flares.profiles.base import Peak
from nuflare.flares.profiles.box import Steady
from nuflare.flares.search.gaussian_beside_steady import (
    MOST_SEARCHES,
    MOST_TURNS,
    SETTLED,
    WORTH_A_SEARCH,
    gaussian_beside_steady,
)
from nuflare.flares.search.grid import Grid


@kernel
def _fit_beside_steady(
    batch: EventBatch, model: Model, grid: Grid, fine: Grid | None, penalty: float, gammas: Floats
) -> Records:
    fits = np.zeros(len(batch.n_total), TRIAL_FIT)
    for trial in range(len(fits)):
        fit = fits[trial]
        fit.ts, flare = gaussian_beside_steady(series_of(batch, trial), model, grid, fine, penalty, gammas)
        if flare.nu:
            fit.ns = flare.nu / (1 + flare.nu / batch.n_total[trial])
            fit.mu, fit.sigma, fit.gamma, fit.n_flares = flare.mu, flare.sigma, flare.gamma, 1
    return fits


def best_steady(maximizer: Maximizer, series: Series) -> Peak:
    """Return the best source that never changes. Without an excess, its ν is 0."""
    whole = Steady(0.0, maximizer.model.exposure.span)
    peak = whole.best_strength(maximizer.problem(series), maximizer.gammas(GAMMA_STEP))
    return peak if peak.log_ratio > 0 else peak._replace(log_ratio=0.0, nu=0.0)


@dataclass(kw_only=True)
class FitBesideSteady(Fit):
    """A fit whose events are weighted against the background and the steady source together."""

    events: Series  # with their weights against the background alone
    steady: Peak  # beside the flares, with the ln Λ that it has without them


class BesideSteady(Maximizer):
    """The maximizer that lets another one search what a steady source leaves, and refits that source."""

    def __init__(self, flares: Maximizer) -> None:
        super().__init__(flares.model, replace(flares.hypothesis, beside_steady=True), flares.conventions, flares.grids)
        self.flares = flares

    def _left_by(self, series: Series, steady: Peak) -> MultiFlareLikelihood:
        return MultiFlareLikelihood(series, self.model, [steady] if steady.nu else [])

    def _searched(self, series: Series, steady: Peak, edges: Edges) -> FitBesideSteady:
        """Return the best flares beside that very source. The statistic still counts from no source at all."""
        alone = self._left_by(series, steady)
        rest = alone.remainder()
        statistic, peaks = self.flares.maximize(rest, edges)
        likelihood = MultiFlareLikelihood(rest, self.model, peaks)
        steady = steady._replace(log_ratio=alone.log_ratio())
        return FitBesideSteady(statistic + 2 * steady.log_ratio, likelihood, self.flares, events=series, steady=steady)

    def _turn(self, fit: FitBesideSteady) -> FitBesideSteady:
        """Refit the steady source beside the flares, and then the flares."""
        series, n_total = fit.events, fit.events.n_total
        before = 1 + fit.steady.nu / n_total
        flares = [peak._replace(nu=peak.nu * before) for peak in fit.likelihood.peaks]
        others = MultiFlareLikelihood(series, self.model, flares)
        steady = best_steady(self, others.remainder())
        alone = self._left_by(series, steady._replace(nu=steady.nu * others.dilution))
        flares = [peak._replace(nu=peak.nu / alone.dilution) for peak in flares]
        likelihood = MultiFlareLikelihood(alone.remainder(), self.model, flares)
        self.flares.backfit(likelihood, sweeps=1)
        gain = alone.log_ratio() + likelihood.log_ratio() - fit.steady.log_ratio - fit.likelihood.log_ratio()
        steady = steady._replace(nu=alone.nu, log_ratio=alone.log_ratio())
        return replace(fit, statistic=fit.statistic + 2 * gain, likelihood=likelihood, steady=steady)

    def settled(self, fit: FitBesideSteady) -> FitBesideSteady:
        for _ in range(MOST_TURNS if fit.likelihood.nu else 0):
            turned = self._turn(fit)
            gain = turned.statistic - fit.statistic
            fit = turned if gain > 0 and turned.likelihood.peaks else fit
            if fit is not turned or gain < 2 * SETTLED:
                break
        return fit

    def fit_series(self, series: Series, edges: Edges = NO_EDGES) -> FitBesideSteady:
        null = searched = best_steady(self, series)
        best = self.settled(self._searched(series, null, edges))
        for _ in range(MOST_SEARCHES - 1):
            if best.steady.nu >= (1 - WORTH_A_SEARCH) * searched.nu:
                break
            searched = best.steady
            anew = self._searched(series, searched, edges)
            if anew.statistic < best.statistic + 2 * SETTLED:
                break
            best = self.settled(anew)
        # A flare's own TS is what is lost without it, once the steady source has made up for it.
        regained = null.log_ratio - best.steady.log_ratio
        peaks = [peak._replace(log_ratio=peak.log_ratio - regained) for peak in best.likelihood.ranked()]
        ranked = peaks if len(peaks) == 1 else None
        return replace(best, statistic=best.statistic - 2 * null.log_ratio, ranked=ranked)

    def maximize(self, series: Series, edges: Edges) -> Solution:
        fit = self.fit_series(series, edges)
        return Solution(fit.statistic, fit.likelihood.peaks)

    def fit(self, batch: EventBatch, trial: int = 0) -> FitBesideSteady:
        return self.fit_series(series_of(batch, trial), self.edges_of(batch, trial))

    def fit_batch(self, batch: EventBatch) -> Records:
        if not self.flares.hypothesis.seeks_one_gaussian:
            return super().fit_batch(batch)
        return _fit_beside_steady(batch, self.model, *self.grids, self.penalty, self.gammas(GAMMA_STEP))
