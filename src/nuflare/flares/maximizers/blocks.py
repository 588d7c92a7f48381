"""The `blocks` shape: a flux that is constant between edges, against one that never changes."""

from collections.abc import Callable
from functools import partial

import numpy as np

from nuflare.arrays import Floats, Records
from nuflare.compiled.decorators import kernel
from nuflare.flares.batch import EventBatch, series_of
from nuflare.flares.blocks.costs import cost_for
from nuflare.flares.blocks.episodes import Blocks
from nuflare.flares.blocks.partition import fit_blocks, highest_cost, layout_of, terms_at
from nuflare.flares.hypothesis import Hypothesis
from nuflare.flares.maximizers.base import TRIAL_FIT, Edges, Fit, Maximizer, Solution, summaries_of
from nuflare.flares.model.series import Model, Series


@kernel
def statistic_of(series: Series, model: Model, allows_dips: bool, cost: float, is_calibrated: bool) -> float:
    """Return the statistic; or, before the cost is calibrated, twice the highest one that leaves an edge."""
    layout = layout_of(series, model, allows_dips)
    if not is_calibrated:
        return 2 * highest_cost(series, model, layout, cost)
    steady, best = fit_blocks(series, model, layout, cost)
    further_edges = max(len(best.rates) - 2, 0)
    return 2 * max(best.log_likelihood - steady.log_likelihood - cost * further_edges, 0.0)


@kernel
def _statistics(batch: EventBatch, model: Model, allows_dips: bool, cost: float, is_calibrated: bool) -> Floats:
    statistics = np.zeros(len(batch.n_total))
    for trial in range(len(statistics)):
        statistics[trial] = statistic_of(series_of(batch, trial), model, allows_dips, cost, is_calibrated)
    return statistics


def edge_cost(hypothesis: Hypothesis, events: float) -> float:
    """Return the calibrated cost of an edge, or until there is one that of equal weights."""
    return cost_for(hypothesis.false_alarm, events) if hypothesis.auto_level is None else 0.5 * hypothesis.auto_level


def with_flares_of_edges(hypothesis: Hypothesis, statistics: Floats, fit: Callable[[int], Fit]) -> Records:
    """Return TRIAL_FIT. Only the few trials that have any edge are fitted again for their flares."""
    fits = np.zeros(len(statistics), TRIAL_FIT)
    if hypothesis.auto_level is not None:
        with_edges = np.flatnonzero(statistics > hypothesis.auto_level)
        fits[with_edges] = summaries_of(map(fit, with_edges.tolist()))
    fits["ts"] = statistics
    return fits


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
    def _fit(self, series: Series) -> Fit:
        cost = edge_cost(self.hypothesis, len(series.times))
        statistic, blocks = blocks_of(series, self.model, self.conventions.is_list, cost)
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
        cost = edge_cost(self.hypothesis, len(batch.times) / len(batch.n_total))
        is_calibrated = self.hypothesis.auto_level is not None
        statistics = _statistics(batch, self.model, self.conventions.is_list, cost, is_calibrated)
        return with_flares_of_edges(self.hypothesis, statistics, partial(self.fit, batch))
