"""The fit of a light curve, whose threshold and lag are free."""

from functools import cached_property

import numpy as np

from nuflare.arrays import Floats, Records
from nuflare.compiled.decorators import kernel
from nuflare.flares.batch import EventBatch, series_of
from nuflare.flares.maximizers.base import TRIAL_FIT
from nuflare.flares.maximizers.fixed import GAMMA_STEP, FixedProfile
from nuflare.flares.model.series import Model, Series
from nuflare.flares.profiles.base import Peak
from nuflare.flares.profiles.template import Templates
from nuflare.flares.search.templates import Shapes, best_shape, shape_integrals


@kernel
def _fit_shapes(batch: EventBatch, model: Model, shapes: Shapes, integrals: Floats, gammas: Floats) -> Records:
    """Return each trial's fit, with the number of its shape in place of μ."""
    fits = np.zeros(len(batch.n_total), TRIAL_FIT)
    for trial in range(len(fits)):
        fit = fits[trial]
        fit.mu, log_ratio, nu, fit.gamma, _ = best_shape(series_of(batch, trial), model, shapes, integrals, gammas)
        fit.ts = 2 * log_ratio
        fit.ns = nu / (1 + nu / batch.n_total[trial]) if log_ratio > 0 else 0.0
        fit.n_flares = 1
    return fits


class BestTemplate(FixedProfile):
    @property
    def templates(self) -> Templates:
        assert isinstance(self.hypothesis.fixed, Templates)
        return self.hypothesis.fixed

    @cached_property
    def _arguments(self) -> tuple[Model, Shapes, Floats, Floats]:
        table = self.templates.table
        return self.model, table, shape_integrals(table, self.model.exposure), self.gammas(GAMMA_STEP)

    def best_peak(self, series: Series) -> Peak:
        number, log_ratio, nu, gamma, converged = best_shape(series, *self._arguments)
        return Peak(log_ratio, nu, gamma, self.templates.shapes[number], converged)

    def fit_batch(self, batch: EventBatch) -> Records:
        fits = _fit_shapes(batch, *self._arguments)
        shapes = [self.templates.shapes[int(number)] for number in fits["mu"]]
        fits["mu"], fits["sigma"] = [one.centre for one in shapes], [one.deviation for one in shapes]
        return fits
