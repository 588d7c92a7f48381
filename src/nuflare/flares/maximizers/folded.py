"""The best flare in phase: the best Gaussian of the folded events."""

from dataclasses import replace

from nuflare.arrays import Records
from nuflare.flares.batch import EventBatch
from nuflare.flares.hypothesis import Hypothesis
from nuflare.flares.maximizers.base import Conventions, Edges, Maximizer, Solution
from nuflare.flares.maximizers.best_flare import BestGaussian
from nuflare.flares.model.folding import folded_batch, folded_series
from nuflare.flares.model.series import Model, Series
from nuflare.flares.profiles.periodic import FoldedEvents, Periodic
from nuflare.flares.search.grid import Grids, grids_for, tabulated


class Folded(Maximizer):
    lightest = 0.0  # since the folded events of many cycles add up

    def __init__(self, model: Model, hypothesis: Hypothesis, conventions: Conventions, grids: Grids | None) -> None:
        super().__init__(model, hypothesis, conventions, grids)
        assert hypothesis.period
        folded = FoldedEvents(hypothesis.period, hypothesis.sigma_range)
        self.folding = folded.folding(model)
        self.first_cycle = Periodic(0.5 * hypothesis.period, 0.0, hypothesis.period, 0.0, model.exposure.span, folded)
        exposure = self.folding.model.exposure
        own_grids = Grids(tabulated(grids_for(hypothesis.sigma_range, False, exposure.span).search, exposure), None)
        self.in_phase = BestGaussian(self.folding.model, replace(hypothesis, period=None), Conventions(), own_grids)

    def maximize(self, series: Series, edges: Edges) -> Solution:
        statistic, peaks = self.in_phase.maximize(folded_series(series, self.folding), edges)
        return Solution(statistic, [self.first_cycle.unfolded(peak, self.folding) for peak in peaks])

    def fit_batch(self, batch: EventBatch) -> Records:
        fits = self.in_phase.fit_batch(folded_batch(batch, self.folding))
        fits["mu"] = (fits["mu"] - self.folding.margin) % self.folding.period
        return fits
