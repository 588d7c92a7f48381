"""The best flare in phase."""

import numpy as np

from nuflare.arrays import Records
from nuflare.compiled.decorators import kernel
from nuflare.flares.batch import EventBatch, series_of
from nuflare.flares.hypothesis import Hypothesis
from nuflare.flares.maximizers.base import TRIAL_FIT, Conventions, Edges, Maximizer, Solution
from nuflare.flares.model.folding import Folding, folded_batch, folded_series, scanned_sigmas
from nuflare.flares.model.series import Model, Range, Series
from nuflare.flares.profiles.base import Peak
from nuflare.flares.profiles.periodic import FoldedEvents, Periodic
from nuflare.flares.search.grid import Grid, Grids, grids_for, tabulated
from nuflare.flares.search.in_phase import best_in_phase


@kernel
def _fit_in_phase(batch: EventBatch, folding: Folding, grid: Grid, sigma_range: Range) -> Records:
    fits = np.zeros(len(batch.n_total), TRIAL_FIT)
    for trial in range(len(fits)):
        log_ratio, nu, mu, sigma, gamma, _ = best_in_phase(series_of(batch, trial), folding, grid, sigma_range)
        if log_ratio > 0:
            fit = fits[trial]
            fit.ts, fit.ns, fit.n_flares = 2 * log_ratio, nu / (1 + nu / batch.n_total[trial]), 1
            fit.mu, fit.sigma, fit.gamma = mu % folding.period, sigma, gamma
    return fits


class Folded(Maximizer):
    lightest = 0.0  # since the folded events of many cycles add up

    def __init__(self, model: Model, hypothesis: Hypothesis, conventions: Conventions, grids: Grids | None) -> None:
        super().__init__(model, hypothesis, conventions, grids)
        assert hypothesis.period
        self.folded = FoldedEvents(hypothesis.period, hypothesis.sigma_range)
        self.folding = self.folded.folding(model)
        exposure = self.folding.scanned.exposure
        scanned = grids_for(scanned_sigmas(hypothesis.period, hypothesis.sigma_range), False, exposure.span)
        self.grid = tabulated(scanned.search, exposure)

    def maximize(self, series: Series, edges: Edges) -> Solution:
        folding = self.folding
        found = best_in_phase(folded_series(series, folding), folding, self.grid, self.sigma_range)
        log_ratio, nu, mu, sigma, gamma, converged = found
        if not log_ratio > 0:
            return Solution(0.0, [])
        profile = Periodic(mu % folding.period, sigma, folding.period, 0.0, self.model.exposure.span, self.folded)
        return Solution(2 * log_ratio, [Peak(log_ratio, nu, gamma, profile, converged)])

    def fit_batch(self, batch: EventBatch) -> Records:
        return _fit_in_phase(folded_batch(batch, self.folding), self.folding, self.grid, self.sigma_range)
