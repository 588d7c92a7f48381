"""The `em` method: the paper's EM at each of its spectral indices, then ns and γ fitted anew (its step 4)."""

import math

import numpy as np

from nuflare.arrays import Floats, Records
from nuflare.compiled.decorators import kernel
from nuflare.compiled.helpers import FALSE, TRUE, ZERO
from nuflare.flares.batch import EventBatch, series_of
from nuflare.flares.maximizers.base import TRIAL_FIT, Edges, Maximizer, Solution
from nuflare.flares.model.gaussian import gaussian_odds
from nuflare.flares.model.likelihood import NU_CEILING
from nuflare.flares.model.rates import Curve
from nuflare.flares.model.series import Model, Series, weights_at
from nuflare.flares.multi_flare import SWEEPS, VANISHED_NS, MultiFlareLikelihood, log_ratio_of
from nuflare.flares.profiles.base import Peak, Range
from nuflare.flares.profiles.gaussian import Gaussian
from nuflare.flares.search.climb import climb_gaussian
from nuflare.flares.search.em_steps import Component, merge_twins, settle

_PAPERS_GAMMAS = np.arange(1.5, 4.0, 0.2)
_FAINTEST_SINGLE_NS = 1e-30  # A single flare is reported however faint, as in the paper.


@kernel
def _fit_single_flares(batch: EventBatch, model: Model, gammas: Floats, sigma_range: Range, crowding: float) -> Records:
    """Do what `maximize` does for a single flare in neutrino data, in every trial and without Python's lock."""
    fits = np.zeros(len(batch.n_total), TRIAL_FIT)
    span = (0.0, model.exposure.span)
    for trial in range(len(fits)):
        series = series_of(batch, trial)
        n_total = series.n_total
        for start_gamma in gammas:
            weights = weights_at(series, model, start_gamma).events / crowding
            flares, _settled = settle(series.times, weights, n_total * crowding, ZERO + 1, span, sigma_range)
            # By column: a record would point into the array, which Numba frees after its last use.
            ns = flares["ns"][0]
            if not ns > _FAINTEST_SINGLE_NS:
                continue
            start = (ns / max(1 - ns / n_total, 1 / NU_CEILING), flares["mu"][0], flares["sigma"][0], start_gamma)
            hold = (FALSE, TRUE, TRUE, FALSE)
            log_ratio, nu, mu, sigma, gamma, _ = climb_gaussian(series, model, start, hold, sigma_range, 0.0)
            odds = gaussian_odds(series, model, nu, mu, sigma, gamma).values
            ts = 2 * log_ratio_of(odds, nu, n_total)
            fit = fits[trial]
            if log_ratio > 0 and nu > VANISHED_NS and ts > fit.ts:
                fit.ts, fit.mu, fit.sigma, fit.gamma = ts, mu, sigma, gamma
                fit.ns = nu / (1 + nu / n_total)
                fit.n_flares = 1
    return fits


class ExpectationMaximization(Maximizer):
    lightest = 1e-7  # EM is more sensitive to light events than the likelihood is

    @property
    def _start_gammas(self) -> Floats:
        return np.unique(np.clip(_PAPERS_GAMMAS, self.model.gamma_min, self.model.gamma_max))

    def _peaks(self, series: Series, weights: Floats, gamma: float, ends: Range) -> list[Peak]:
        """Run EM at one γ, from flares that are spread evenly between the `ends`."""
        count, crowding = int(self.hypothesis.flares), self.conventions.crowding
        n_total = series.n_total * crowding
        rows, settled = settle(series.times, weights / crowding, n_total, count, ends, self.sigma_range)
        components = list(map(Component._make, rows.tolist()))
        if count > 1:  # faint twins may add up to a flare that counts
            components = merge_twins([one for one in components if one.ns > 1e-3 * VANISHED_NS])
        components = [one for one in components if one.ns > (VANISHED_NS if count > 1 else _FAINTEST_SINGLE_NS)]
        dilution = 1 / max(1 - sum(one.ns for one in components) / series.n_total, 1 / NU_CEILING)
        return [Peak(0.0, one.ns * dilution, gamma, Gaussian(one.mu, one.sigma), settled) for one in components]

    def maximize(self, series: Series, edges: Edges) -> Solution:
        is_list, pieces = self.conventions.is_list, self.model.exposure.pieces
        ends = edges.of_data if is_list and edges.of_data else (0.0, self.model.exposure.span)
        exposure = Curve(pieces["start"], pieces["stop"], pieces["height"])
        exposure_varies = is_list and not exposure.is_level
        best = Solution(-math.inf, [])
        for gamma in self._start_gammas.tolist():
            weights = weights_at(series, self.model, gamma).events
            if exposure_varies:
                weights = weights / exposure.nearest(series.times)
            likelihood = MultiFlareLikelihood(series, self.model, self._peaks(series, weights, gamma, ends))
            if exposure_varies:
                # EM has fitted the detected events. With a(t) its M-step has no closed form, so Newton's takes over.
                self.backfit(likelihood, moves=True)
            elif not is_list:
                self.backfit(likelihood, sweeps=1 if self.hypothesis.flares == 1 else SWEEPS)
            if 2 * likelihood.log_ratio() > best.statistic:
                best = Solution(2 * likelihood.log_ratio(), likelihood.ranked())
        return Solution(max(best.statistic, 0.0), best.peaks)

    def fit_batch(self, batch: EventBatch) -> Records:
        if self.conventions.is_list or self.hypothesis.flares != 1:
            return super().fit_batch(batch)
        return _fit_single_flares(batch, self.model, self._start_gammas, self.sigma_range, self.conventions.crowding)
