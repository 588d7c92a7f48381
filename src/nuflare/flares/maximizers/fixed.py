"""The fit of a fixed profile, in which only ns and γ are free."""

from functools import cached_property

import numpy as np

from nuflare.arrays import Floats, Records
from nuflare.compiled.decorators import kernel
from nuflare.compiled.helpers import ZERO, count_below
from nuflare.flares.batch import EventBatch, series_of
from nuflare.flares.maximizers.base import TRIAL_FIT, Edges, Maximizer, Solution
from nuflare.flares.model.fixed_profile import FixedProfileTerms
from nuflare.flares.model.series import NO_SPECTRA, Model, Series
from nuflare.flares.profiles.base import Peak, Range
from nuflare.flares.profiles.box import Box
from nuflare.flares.profiles.gaussian import Gaussian
from nuflare.flares.search.shapes import FIXED_BOX, FIXED_GAUSSIAN, Search
from nuflare.flares.search.strength import best_strength

GAMMA_STEP = 0.375  # between the starts of a climb; a maximum between two of them may not show at either


@kernel
def _fit_fixed(
    batch: EventBatch, model: Model, support: Range, heights: Floats, integrals: Floats, gammas: Floats
) -> Records:
    """Fit one profile, given its height at each event. Most trials of a short window are empty, and share one fit."""
    fits = np.empty(len(batch.n_total), TRIAL_FIT)
    empty = -1
    for trial in range(len(fits)):
        is_empty = batch.starts[trial] == batch.starts[trial + 1] and len(batch.light_events) == 0
        if is_empty and empty >= 0:
            fits[trial] = fits[empty]
            continue
        series = series_of(batch, trial)
        low = count_below(series.times, support[0], ZERO, len(series.times))
        high = count_below(series.times, np.nextafter(support[1], np.inf), low, len(series.times))
        light = batch.light_events[trial] if len(batch.light_events) else np.empty((0, 0))
        fixed = FixedProfileTerms(low, heights[batch.starts[trial] :][low:high], integrals, light)
        log_ratio, nu, gamma, _converged = best_strength(series, model, fixed, gammas)
        fit = fits[trial]
        fit.ts = 2 * log_ratio
        fit.ns = nu / (1 + nu / series.n_total) if log_ratio > 0 else 0.0
        fit.gamma = gamma
        fit.n_flares = 1
        empty = trial if is_empty else empty
    return fits


class FixedProfile(Maximizer):
    lightest = 0.0

    @property
    def search(self) -> Search | None:
        profile = self.hypothesis.fixed
        if isinstance(profile, Box):
            return Search(FIXED_BOX, 1, 0.0, 0.0, (float(profile.start), float(profile.stop)))
        if isinstance(profile, Gaussian):
            return Search(FIXED_GAUSSIAN, 1, 0.0, 0.0, (float(profile.mu), float(profile.sigma)))
        return None

    def best_peak(self, series: Series) -> Peak:
        assert self.hypothesis.fixed
        return self.hypothesis.fixed.best_strength(self.problem(series), self.gammas(GAMMA_STEP))

    def maximize(self, series: Series, edges: Edges) -> Solution:
        best = self.best_peak(series)
        if not best.log_ratio > 0:
            best = best._replace(log_ratio=0.0, nu=0.0, converged=True)
        return Solution(2 * best.log_ratio, [best])

    @cached_property
    def _integrals(self) -> Floats:
        assert self.hypothesis.fixed
        no_events = Series(np.empty(0), np.empty(0), NO_SPECTRA, 1.0)
        return self.hypothesis.fixed.fixed_terms(no_events, self.model).integrals

    def fit_batch(self, batch: EventBatch) -> Records:
        profile = self.hypothesis.fixed
        assert profile
        heights = profile.height(batch.times)
        fits = _fit_fixed(batch, self.model, profile.support, heights, self._integrals, self.gammas(GAMMA_STEP))
        fits["mu"] = profile.centre
        fits["sigma"] = profile.deviation
        return fits
