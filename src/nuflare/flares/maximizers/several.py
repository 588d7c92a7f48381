"""Several flares, found one by one in what the others leave unexplained."""

from collections.abc import Callable
from functools import partial

import numpy as np

from nuflare.arrays import Floats, Records
from nuflare.errors import MAX_FLARES
from nuflare.flares.batch import EventBatch
from nuflare.flares.maximizers.base import NO_EDGES, TRIAL_FIT, Edges, Fit, Maximizer, Solution, summaries_of
from nuflare.flares.maximizers.pruning import Scored, pruned
from nuflare.flares.model.series import Model, Series
from nuflare.flares.multi_flare import FEW_FLARES, QUICK_SWEEPS, SWEEPS, VANISHED_NS, MultiFlareLikelihood
from nuflare.flares.profiles.base import Range
from nuflare.flares.search.shapes import Search
from nuflare.flares.sigma_limits import narrowest_beside

_WITH_LIGHT_EVENTS = 1.0  # of TS, more than a list's lightest events can take from a flare


def refitted_above(level: float, first_statistics: Floats, fit: Callable[[int], Fit]) -> Records:
    """Return TRIAL_FIT for flares="auto". Most trials have no flare, as the search for the first one tells."""
    fits = np.zeros(len(first_statistics), TRIAL_FIT)
    passing = np.flatnonzero(first_statistics > level - _WITH_LIGHT_EVENTS)
    if len(passing):
        fits[passing] = summaries_of(map(fit, passing.tolist()))
    return fits


class SeveralFlares(Maximizer):
    """The maximizer for several flares, which calls a maximizer of one flare repeatedly."""

    def __init__(self, one_flare: Maximizer, flares: int | str) -> None:
        hypothesis = one_flare.hypothesis.with_flares(flares)
        super().__init__(one_flare.model, hypothesis, one_flare.conventions, one_flare.grids)
        self.one_flare = one_flare
        self.lightest = one_flare.lightest

    @property
    def search(self) -> Search | None:
        if self.hypothesis.flares == "auto" or not (search := self.one_flare.search):
            return None
        return search._replace(flares=int(self.hypothesis.flares))

    def within(self, sigma_range: Range) -> "SeveralFlares":
        return SeveralFlares(self.one_flare.within(sigma_range), self.hypothesis.flares)

    def under(self, model: Model) -> "SeveralFlares":
        return SeveralFlares(self.one_flare.under(model), self.hypothesis.flares)

    def maximize(self, series: Series, edges: Edges) -> Solution:
        """Add the best flare of what remains, let its neighbours adjust, and repeat."""
        level = self.hypothesis.auto_level
        assert not self.hypothesis.needs_level
        likelihood = MultiFlareLikelihood(series, self.model)
        trials_factors = 0.0  # what the statistic adds to the plain TS
        for _ in range(int(self.hypothesis.flares) if level is None else MAX_FLARES):
            statistic, found = self._for_next_flare(likelihood).maximize(likelihood.remainder(), edges)
            if not found or found[0].nu < VANISHED_NS or (level is not None and statistic <= level):
                break
            new = found[0]
            trials_factors += statistic - 2 * max(new.log_ratio, 0.0)
            likelihood.add(new._replace(nu=new.nu * likelihood.dilution))
            if len(likelihood.peaks) > 1:
                self.backfit(
                    likelihood, SWEEPS if len(likelihood.peaks) <= FEW_FLARES else QUICK_SWEEPS, near=new.profile
                )
        if len(likelihood.peaks) > 1:
            self.backfit(likelihood)
        fit = Scored(2 * likelihood.log_ratio() + trials_factors, likelihood, None)
        if level is not None:
            fit = pruned(
                fit, lambda fit, index: Scored(*self.without(fit.statistic, fit.likelihood, index), None), level
            )
        return Solution(fit.statistic, fit.likelihood.ranked())

    def fit_batch(self, batch: EventBatch) -> Records:
        if (level := self.hypothesis.auto_level) is None:
            return super().fit_batch(batch)
        return refitted_above(level, self.one_flare.fit_batch(batch)["ts"], partial(self.fit, batch))

    def _for_next_flare(self, likelihood: MultiFlareLikelihood) -> Maximizer:
        """Return the maximizer for one more flare.

        A bright flare lowers a smallest σ that follows the data. That would give false flares more chances than they
        have in the trials that set the level of flares="auto".
        """
        if not (likelihood.peaks and self.conventions.narrowest_follows_data and self.hypothesis.flares == "auto"):
            return self.one_flare
        low, high = self.sigma_range
        return self.one_flare.within((min(max(narrowest_beside(likelihood), low), high), high))

    def without(
        self, statistic: float, likelihood: MultiFlareLikelihood, index: int
    ) -> tuple[float, MultiFlareLikelihood]:
        """Return the statistic and the likelihood without one flare, whose neighbours have adjusted."""
        fewer = likelihood.without(index)
        if self.hypothesis.statistic != "plain":  # its trials factor goes with it
            alone, found = self.one_flare.maximize(fewer.remainder(), NO_EDGES)
            statistic -= alone - 2 * max(found[0].log_ratio, 0.0) if found else 0.0
        self.backfit(fewer, near=likelihood.peaks[index].profile)
        return statistic + 2 * (fewer.log_ratio() - likelihood.log_ratio()), fewer
