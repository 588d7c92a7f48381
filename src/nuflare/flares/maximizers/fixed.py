"""The fit of a fixed profile, in which only ns and γ are free."""

import numpy as np

from nuflare.arrays import Floats, Records
from nuflare.compiled.decorators import kernel
from nuflare.flares.batch import EventBatch, series_of
from nuflare.flares.maximizers.base import TRIAL_FIT, Edges, Maximizer, Solution
from nuflare.flares.model.fixed_profile import FixedProfileTerms
from nuflare.flares.model.series import Model, Series
from nuflare.flares.profiles.base import Peak, Range
from nuflare.flares.profiles.box import Box
from nuflare.flares.search.boxes import box_terms
from nuflare.flares.search.strength import best_strength

GAMMA_STEP = 0.375  # between the starts of a climb; a maximum between two of them may not show at either


@kernel
def _fit_boxes(batch: EventBatch, model: Model, ends: Range, gammas: Floats) -> Records:
    """Fit one box in every trial. Most trials of a short window have no event at all, and those share one fit."""
    fits = np.empty(len(batch.n_total), TRIAL_FIT)
    empty = -1
    for trial in range(len(fits)):
        is_empty = batch.starts[trial] == batch.starts[trial + 1] and len(batch.light_events) == 0
        if is_empty and empty >= 0:
            fits[trial] = fits[empty]
            continue
        series = series_of(batch, trial)
        fixed = box_terms(series.times, model, ends[0], ends[1])
        if len(batch.light_events):
            fixed = FixedProfileTerms(fixed.first_event, fixed.heights, fixed.integrals, batch.light_events[trial])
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

    def best_peak(self, series: Series) -> Peak:
        assert self.hypothesis.fixed
        return self.hypothesis.fixed.best_strength(self.problem(series), self.gammas(GAMMA_STEP))

    def maximize(self, series: Series, edges: Edges) -> Solution:
        best = self.best_peak(series)
        if not best.log_ratio > 0:
            best = best._replace(log_ratio=0.0, nu=0.0, converged=True)
        return Solution(2 * best.log_ratio, [best])

    def fit_batch(self, batch: EventBatch) -> Records:
        box = self.hypothesis.fixed
        if not isinstance(box, Box):
            return super().fit_batch(batch)
        fits = _fit_boxes(batch, self.model, box.support, self.gammas(GAMMA_STEP))
        fits["mu"] = box.centre
        fits["sigma"] = box.deviation
        return fits
