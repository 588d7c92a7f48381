"""The `blocks` shape: a flux that is constant between edges, against one that never changes."""

import numpy as np

from nuflare.arrays import Floats, Records
from nuflare.compiled.decorators import kernel
from nuflare.flares.batch import EventBatch, series_of
from nuflare.flares.blocks.costs import cost_for
from nuflare.flares.blocks.episodes import Blocks
from nuflare.flares.blocks.partition import fit_blocks, highest_cost, layout_of, terms_at
from nuflare.flares.maximizers.base import TRIAL_FIT, Edges, Fit, Maximizer, Solution, summaries_of
from nuflare.flares.model.series import Model, Series


@kernel
def _statistics(batch: EventBatch, model: Model, allows_dips: bool, cost: float, is_calibrated: bool) -> Floats:
    """Return each trial's statistic; or, before the cost is calibrated, twice the highest one that leaves an edge."""
    statistics = np.zeros(len(batch.n_total))
    for trial in range(len(statistics)):
        series = series_of(batch, trial)
        layout = layout_of(series, model, allows_dips)
        if is_calibrated:
            steady, best = fit_blocks(series, model, layout, cost)
            further_edges = max(len(best.rates) - 2, 0)
            statistics[trial] = 2 * max(best.log_likelihood - steady.log_likelihood - cost * further_edges, 0.0)
        else:
            statistics[trial] = 2 * highest_cost(series, model, layout, cost)
    return statistics


def blocks_of(series: Series, model: Model, allows_dips: bool, cost: float) -> tuple[float, Blocks]:
    """Return the statistic and the best partition, which has edges where the statistic exceeds twice their cost.

    The statistic is 2 ln Λ of the best partition that has any edge, less twice the cost of each further one.
    """
    layout = layout_of(series, model, allows_dips)
    steady, best = fit_blocks(series, model, layout, cost)
    statistic = 2 * max(best.log_likelihood - steady.log_likelihood - cost * max(len(best.rates) - 2, 0), 0.0)
    best = best if statistic > 2 * cost else steady
    return statistic, Blocks(series, model, layout, terms_at(series, model, layout, best.gamma), best, cost)


class BestPartition(Maximizer):
    def _cost(self, events: float) -> float:
        """Return the calibrated cost of an edge, or until there is one that of equal weights."""
        level = self.hypothesis.auto_level
        return cost_for(self.hypothesis.false_alarm, events) if level is None else 0.5 * level

    def _fit(self, series: Series) -> Fit:
        statistic, blocks = blocks_of(series, self.model, self.conventions.is_list, self._cost(len(series.times)))
        likelihood = blocks.likelihood()
        if self.model.gamma_min < self.model.gamma_max:  # the blocks share one γ, and each flare gets its own
            self.backfit(likelihood)
        return Fit(statistic, likelihood, self, blocks=blocks)

    def maximize(self, series: Series, edges: Edges) -> Solution:
        fit = self._fit(series)
        return Solution(fit.statistic, fit.likelihood.peaks)

    def fit(self, batch: EventBatch, trial: int = 0) -> Fit:
        return self._fit(series_of(batch, trial))

    def fit_batch(self, batch: EventBatch) -> Records:
        cost = self._cost(len(batch.times) / len(batch.n_total))
        is_calibrated = self.hypothesis.auto_level is not None
        statistics = _statistics(batch, self.model, self.conventions.is_list, cost, is_calibrated)
        fits = np.zeros(len(statistics), TRIAL_FIT)
        if is_calibrated:
            with_edges = np.flatnonzero(statistics > 2 * cost)
            fits[with_edges] = summaries_of(self.fit(batch, trial) for trial in with_edges.tolist())
        fits["ts"] = statistics
        return fits
