"""The `global` method: the one best flare, of any time and width."""

import numpy as np

from nuflare.arrays import Floats, Records
from nuflare.compiled.decorators import kernel
from nuflare.compiled.helpers import ZERO
from nuflare.flares.batch import EventBatch, grid_of, series_of
from nuflare.flares.maximizers.base import TRIAL_FIT, Edges, Fit, Maximizer, Solution
from nuflare.flares.model.gaussian import gaussian_odds
from nuflare.flares.model.intake import without_light_events
from nuflare.flares.model.series import Model, Series
from nuflare.flares.multi_flare import MultiFlareLikelihood, log_ratio_of
from nuflare.flares.profiles.choices import SHAPES
from nuflare.flares.profiles.gaussian import as_peak
from nuflare.flares.search.climb import Maximum
from nuflare.flares.search.grid import Grid
from nuflare.flares.search.shapes import BOX, GAUSSIAN, MARGINAL_GAUSSIAN, PULSE, Search
from nuflare.flares.search.statistic import gaussian_statistic

_COMPILED_SHAPES = {"gaussian": GAUSSIAN, "pulse": PULSE, "box": BOX}


@kernel
def fit_gaussian(
    series: Series, model: Model, grid: Grid, fine: Grid | None, penalty: float, lightest: float
) -> tuple[float, bool, Maximum, int, Floats]:
    """Do what `Maximizer.fit` does, in one call. If light events were left out, also return the odds of all."""
    searched = without_light_events(series, model.exposure, lightest, grid.sigmas[0]) if lightest else series
    statistic, has_flare, maximum = gaussian_statistic(searched, model, grid, fine, penalty)
    if not (has_flare and lightest):
        return statistic, has_flare, maximum, ZERO, np.empty(0)
    log_ratio, nu, mu, sigma, gamma, converged = maximum
    first_event, odds, _ = gaussian_odds(series, model, nu, mu, sigma, gamma)
    of_all = log_ratio_of(odds, nu, series.n_total)
    return statistic + 2 * (of_all - log_ratio), True, (of_all, nu, mu, sigma, gamma, converged), first_event, odds


@kernel
def _fit_gaussians(
    batch: EventBatch, model: Model, shared: Grid, fine: Grid | None, penalty: float, lightest: float
) -> Records:
    fits = np.zeros(len(batch.n_total), TRIAL_FIT)
    span = model.exposure.span
    for trial in range(len(fits)):
        grid = grid_of(batch, trial, shared, ZERO + 1, span)
        series = series_of(batch, trial)
        if fine is None:
            found = fit_gaussian(series, model, grid, fine, penalty, lightest)
        else:
            found = fit_gaussian(series, model, grid, grid_of(batch, trial, fine, ZERO + 2, span), penalty, lightest)
        fit = fits[trial]
        fit.ts, has_flare, maximum, _, _ = found
        if has_flare:
            _, nu, fit.mu, fit.sigma, fit.gamma, _ = maximum
            fit.ns = nu / (1 + nu / series.n_total)
            fit.n_flares = 1
    return fits


class BestFlare(Maximizer):
    """The maximizer for one flare of any shape, which calls that shape's own global search."""

    @property
    def search(self) -> Search | None:
        shape = MARGINAL_GAUSSIAN if self.grids.average else _COMPILED_SHAPES.get(self.hypothesis.shape)
        return None if shape is None else Search(shape, 1, self.penalty, self.light_cut)

    def maximize(self, series: Series, edges: Edges) -> Solution:
        peak = SHAPES[self.hypothesis.shape].best(self.problem(series), self.grids.search)
        return Solution(2 * peak.log_ratio, [peak]) if peak else Solution(0.0, [])


class BestGaussian(BestFlare):
    """The maximizer for one Gaussian. It adds the penalised and marginal statistics, and fits a batch in one kernel."""

    def maximize(self, series: Series, edges: Edges) -> Solution:
        if self.hypothesis.statistic == "plain":
            return super().maximize(series, edges)
        found = gaussian_statistic(series, self.model, *self.grids, self.penalty)
        return Solution(found.value, [as_peak(found.maximum)] if found.has_flare else [])

    def fit(self, batch: EventBatch, trial: int = 0) -> Fit:
        if not (lightest := self.light_cut):
            return super().fit(batch, trial)
        own, series = self.for_trial(batch, trial), batch.series(trial)
        statistic, has_flare, maximum, first_event, odds = fit_gaussian(
            series, self.model, *own.grids, self.penalty, lightest
        )
        likelihood = MultiFlareLikelihood(series, self.model)
        if has_flare:
            likelihood.add_with_odds(as_peak(maximum), first_event, odds)
        return Fit(statistic, likelihood, own)

    def fit_batch(self, batch: EventBatch) -> Records:
        return _fit_gaussians(batch, self.model, *self.grids, self.penalty, self.light_cut)
