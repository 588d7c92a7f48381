"""The `global` method: the one best flare, of any time and width."""

import math
from typing import NamedTuple

import numpy as np

from nuflare.arrays import Records
from nuflare.compiled.decorators import allocating, kernel
from nuflare.compiled.helpers import ZERO
from nuflare.flares.batch import EventBatch, series_of
from nuflare.flares.maximizers.base import TRIAL_FIT, Edges, Maximizer, Solution
from nuflare.flares.model.gaussian import gaussian_odds
from nuflare.flares.model.intake import without_light_events
from nuflare.flares.model.series import Model, Series
from nuflare.flares.multi_flare import log_ratio_of
from nuflare.flares.profiles.choices import SHAPES
from nuflare.flares.profiles.gaussian import as_peak
from nuflare.flares.search.average import log_average
from nuflare.flares.search.best import best_gaussian
from nuflare.flares.search.climb import Maximum
from nuflare.flares.search.grid import Grid, new_grid

_TIE_BREAK = 1e-6


class _Statistic(NamedTuple):
    value: float
    has_flare: bool  # that beats background
    maximum: Maximum


@kernel
def _gaussian_statistic(series: Series, model: Model, grid: Grid, fine: Grid | None, penalty: float) -> _Statistic:
    """Return the plain statistic; with a `penalty` of 1 the penalised one; or with a `fine` grid the marginal one."""
    sigma_range = (grid.sigmas[0], grid.sigmas[-1])
    maximum = best_gaussian(series, model, grid, sigma_range, penalty)
    log_ratio, _, _, sigma, _, _ = maximum
    found = log_ratio > 0
    if fine is not None:  # Without it, Numba does not even compile the average.
        return _Statistic(2 * log_average(series, model, grid, fine, maximum), found, maximum)
    if not penalty:
        return _Statistic(2 * log_ratio if found else 0.0, found, maximum)
    # TS + 2 ln(σ / livetime)
    log_livetime = math.log(model.exposure.livetime)
    floor = math.log(sigma_range[1])
    if found and log_ratio + math.log(sigma) > floor:
        return _Statistic(2 * (log_ratio + math.log(sigma) - log_livetime), found, maximum)
    # ns = 0 at the widest σ is best. Many fits tie there, so the plain TS orders them, to keep p uniform.
    plain = best_gaussian(series, model, grid, sigma_range, 0.0)[0]
    return _Statistic(2 * (floor + _TIE_BREAK * max(plain, 0.0) - log_livetime), False, maximum)


@allocating
def _grid_of(batch: EventBatch, trial: int, shared: Grid, fineness: int, span: float) -> Grid:
    if len(batch.sigma_ranges) == 0:
        return shared
    return new_grid(batch.sigma_ranges[trial, 0], batch.sigma_ranges[trial, 1], fineness, span)


@kernel
def _fit_gaussians(
    batch: EventBatch, model: Model, shared: Grid, fine: Grid | None, penalty: float, lightest: float
) -> Records:
    """Do what `Maximizer.fit` does for every trial, without Python's lock."""
    fits = np.zeros(len(batch.n_total), TRIAL_FIT)
    span = model.exposure.span
    for trial in range(len(fits)):
        grid = _grid_of(batch, trial, shared, ZERO + 1, span)
        series = searched = series_of(batch, trial)
        if lightest:
            searched = without_light_events(series, model.exposure, lightest, grid.sigmas[0])
        if fine is None:
            found = _gaussian_statistic(searched, model, grid, fine, penalty)
        else:
            found = _gaussian_statistic(searched, model, grid, _grid_of(batch, trial, fine, ZERO + 2, span), penalty)
        fit = fits[trial]
        fit.ts = found.value
        if found.has_flare:
            log_ratio, nu, fit.mu, fit.sigma, fit.gamma, _ = found.maximum
            fit.ns = nu / (1 + nu / series.n_total)
            fit.n_flares = 1
            if lightest:
                odds = gaussian_odds(series, model, nu, fit.mu, fit.sigma, fit.gamma).values
                fit.ts += 2 * (log_ratio_of(odds, nu, series.n_total) - log_ratio)
    return fits


class BestFlare(Maximizer):
    """The maximizer for one flare of any shape, which calls that shape's own global search."""

    def maximize(self, series: Series, edges: Edges) -> Solution:
        peak = SHAPES[self.hypothesis.shape].best(self.problem(series), self.grids.search)
        return Solution(2 * peak.log_ratio, [peak]) if peak else Solution(0.0, [])


class BestGaussian(BestFlare):
    """The maximizer for one Gaussian. It adds the penalised and marginal statistics, and fits a batch in one kernel."""

    def maximize(self, series: Series, edges: Edges) -> Solution:
        if self.hypothesis.statistic == "plain":
            return super().maximize(series, edges)
        found = _gaussian_statistic(series, self.model, *self.grids, self.penalty)
        return Solution(found.value, [as_peak(found.maximum)] if found.has_flare else [])

    def fit_batch(self, batch: EventBatch) -> Records:
        return _fit_gaussians(batch, self.model, *self.grids, self.penalty, self.lightest * self.conventions.is_list)
