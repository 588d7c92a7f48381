"""The `global` method for one box."""

import math

import numpy as np

from nuflare.arrays import Records
from nuflare.compiled.decorators import kernel
from nuflare.compiled.helpers import ZERO
from nuflare.flares.batch import EventBatch, grid_of, series_of
from nuflare.flares.maximizers.base import TRIAL_FIT
from nuflare.flares.maximizers.best_flare import BestFlare
from nuflare.flares.model.fixed_profile import fixed_odds
from nuflare.flares.model.intake import without_light_events
from nuflare.flares.model.series import Model
from nuflare.flares.multi_flare import log_ratio_of
from nuflare.flares.search.boxes import best_box, box_terms
from nuflare.flares.search.grid import Grid


@kernel
def _fit_free_boxes(batch: EventBatch, model: Model, shared: Grid, lightest: float) -> Records:
    """Do what `Maximizer.fit` does for every trial, without Python's lock."""
    fits = np.zeros(len(batch.n_total), TRIAL_FIT)
    for trial in range(len(fits)):
        lengths = grid_of(batch, trial, shared, ZERO + 1, model.exposure.span).sigmas
        series = series_of(batch, trial)
        searched = without_light_events(series, model.exposure, lightest, lengths[0]) if lightest else series
        box = best_box(searched, model, (lengths[0], lengths[-1]), (model.gamma_min, model.gamma_max))
        if not box.log_ratio > 0:
            continue
        odds = fixed_odds(series, model, box_terms(series.times, model, box.start, box.stop), box.nu, box.gamma)
        fit = fits[trial]
        fit.ts = 2 * (log_ratio_of(odds.values, box.nu, series.n_total) if lightest else box.log_ratio)
        fit.ns = box.nu / (1 + box.nu / series.n_total)
        fit.mu = 0.5 * (box.start + box.stop)
        fit.sigma = (box.stop - box.start) / math.sqrt(12)
        fit.gamma = box.gamma
        fit.n_flares = 1
    return fits


class BestFreeBox(BestFlare):
    """The maximizer for one box, which fits a batch in one kernel."""

    def fit_batch(self, batch: EventBatch) -> Records:
        return _fit_free_boxes(batch, self.model, self.grids.search, self.light_cut)
