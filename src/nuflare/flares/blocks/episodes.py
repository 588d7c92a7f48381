"""What a partition says: its baseline, and the flares that rise above it."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from nuflare.arrays import Bools, Floats, Ints
from nuflare.flares.blocks.partition import Layout, Partition, Terms
from nuflare.flares.model.exposure import accepted_curve
from nuflare.flares.model.rates import Curve, between_edges
from nuflare.flares.model.series import Model, Series
from nuflare.flares.multi_flare import MultiFlareLikelihood
from nuflare.flares.profiles.base import Peak
from nuflare.flares.profiles.template import Steps

_BASELINE_QUANTILE = 0.35  # of the exposure: dips may fill a third of it, and flares nearly two thirds
_QUIET_TS = 9.0  # 3σ, within which a block counts as on the baseline
_DEEP_VALLEY = 1 / 3  # of the lower of two peaks, below which the flux has to fall for them to be two flares


@dataclass(frozen=True, eq=False)
class Blocks:
    """A fitted partition. Its rates are the ρ of `partition.py`."""

    series: Series
    model: Model
    layout: Layout
    terms: Terms
    partition: Partition
    cost: float  # of an edge

    @cached_property
    def edges(self) -> Floats:
        """The times of all edges, with both ends of the data."""
        exposure = accepted_curve(self.model.exposure, np.ones(len(self.model.acceptance)))
        inner = exposure.time_of(self.layout.exposed[:, self.partition.edges[1:-1]].sum(axis=0))
        return np.concatenate([[0.0], inner, [self.model.exposure.span]])

    @cached_property
    def exposures(self) -> Floats:
        return np.diff(self.terms.cells.exposed[self.partition.edges])

    @cached_property
    def _block_of(self) -> Ints:
        return np.repeat(np.arange(len(self.exposures)), np.diff(self.layout.first_event[self.partition.edges]))

    def event_rates(self, rate: Floats | float) -> Floats:
        """Return the rate at which each event arrives, if the blocks have this ρ."""
        return np.maximum(self.partition.background * self.terms.backgrounds + rate * self.terms.signals, 1e-300)

    def ts_against(self, rate: float) -> Floats:
        """Return twice the ln L that each block would lose at that rate."""
        rates = self.partition.rates
        gains = np.log(self.event_rates(rates[self._block_of]) / self.event_rates(rate))
        return np.maximum(2 * (np.bincount(self._block_of, gains, len(rates)) - (rates - rate) * self.exposures), 0.0)

    @cached_property
    def baseline(self) -> float:
        """The mean rate of the blocks that agree with a low but usual one."""
        rates = self.partition.rates
        order = np.argsort(rates)
        usual = order[np.cumsum(self.exposures[order]).searchsorted(_BASELINE_QUANTILE * self.exposures.sum())]
        alike = self.ts_against(rates[usual]) < _QUIET_TS
        return float(np.average(rates[alike], weights=self.exposures[alike]))

    @cached_property
    def excess(self) -> Floats:
        """Each block's rate above the baseline; 0 where that is not significant, and negative in a dip."""
        return np.where(self.ts_against(self.baseline) < _QUIET_TS, 0.0, self.partition.rates - self.baseline)

    def runs_of(self, chosen: Bools) -> list[slice]:
        """Return the runs of neighbours among the chosen blocks."""
        changes = np.flatnonzero(np.diff(chosen, prepend=False, append=False))
        return [slice(first, after) for first, after in changes.reshape(-1, 2).tolist()]

    def _split_at_valleys(self, run: slice) -> list[slice]:
        excess = self.excess[run]
        around = np.minimum(np.maximum.accumulate(excess), np.maximum.accumulate(excess[::-1])[::-1])
        valley = int(np.argmin(excess / around))
        if excess[valley] >= _DEEP_VALLEY * around[valley]:
            return [run]
        ends = pairwise((run.start, run.start + valley + 1, run.stop))
        return [part for first, after in ends for part in self._split_at_valleys(slice(first, after))]

    @cached_property
    def flares(self) -> list[slice]:
        """The blocks of each flare, in the order of time. A flare has to be worth the cost of an edge."""
        ts = self.ts_against(self.baseline)
        parts = (part for run in self.runs_of(self.excess > 0) for part in self._split_at_valleys(run))
        return [part for part in parts if ts[part].sum() > 2 * self.cost]

    @property
    def _without_flares(self) -> Floats:
        return self.baseline + np.minimum(self.excess, 0.0)

    @property
    def with_dips(self) -> Curve:
        """The rate of all events, without the flares and up to a factor."""
        background = self.partition.background * self.terms.expected / self.exposures.sum()
        return between_edges(
            self.edges, np.maximum(background + self._without_flares, 1e-9 * self.partition.rates.max())
        )

    @property
    def baseline_share(self) -> float:
        """The events that the baseline with its dips gives, as a share of N."""
        expected = self.partition.background * self.terms.expected + self._without_flares @ self.exposures
        return max(float(expected) / self.series.n_total, 1e-9)

    def likelihood(self) -> MultiFlareLikelihood:
        """Return the flares, among events that are weighted against the baseline."""
        series, terms = self.series, self.terms
        scale = series.scale * (
            terms.factor * self.baseline_share / self.event_rates(self._without_flares[self._block_of])
        )
        peaks = []
        for own in self.flares:
            excess = self.excess[own]
            profile = Steps(between_edges(self.edges[own.start : own.stop + 1], excess / excess.max()))
            nu = float(excess @ self.exposures[own]) / self.baseline_share
            peaks.append(Peak(0.0, nu, self.partition.gamma, profile))
        against_baseline = series._replace(scale=np.minimum(scale, 1e100))
        return MultiFlareLikelihood(
            against_baseline, self.model, MultiFlareLikelihood(against_baseline, self.model, peaks).ranked()
        )
