"""p-values by counting trials."""

import math
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from nuflare.arrays import Columns, Floats, Ints
from nuflare.settings import Settings
from nuflare.trials.tail import TIE, Estimate, Tail

ENOUGH_TO_COUNT = 10
_LONGEST_TAIL = 5000
_BIN = 0.25


def sigmas_of(p: float) -> float:
    """Return the one-sided Gaussian significance of a p-value."""
    return -NormalDist().inv_cdf(min(max(p, 1e-300), 0.5)) + 0.0


@dataclass(frozen=True)
class PValue:
    """How often background trials reach the observed statistic.

    Attributes
    ----------
    exceedances, trials : int
    value : float
        (exceedances + 1) / (trials + 1), which is never 0.
    error : float
        Its binomial standard error.
    is_limit : bool
        No trial reached the data, so `value` is only an upper limit.
    tail_estimate, tail_error : float or None
        From importance sampling, where fewer than ten plain trials reached the data.
    tail_is_limit : bool
        The data lie so far out that the estimate is of a lower statistic, and so an upper limit.
    tail_withheld : str
        Why there is no estimate where one is due.
    """

    exceedances: int
    trials: int
    tail_estimate: float | None = None
    tail_error: float | None = None
    tail_withheld: str = ""
    tail_is_limit: bool = False

    @property
    def value(self) -> float:
        return (self.exceedances + 1) / (self.trials + 1)

    @property
    def error(self) -> float:
        return math.sqrt(self.value * (1 - self.value) / self.trials)

    @property
    def is_limit(self) -> bool:
        return self.exceedances == 0

    def with_tail(self, estimate: Estimate) -> "PValue":
        return PValue(self.exceedances, self.trials, *estimate)

    def __float__(self) -> float:
        return self.value

    def __str__(self) -> str:
        if self.is_limit:
            return f"p ≤ {self.value:.2g} (none of {self.trials:,} trials; at least {sigmas_of(self.value):.1f}σ)"
        counted = f"{self.exceedances:,} of {self.trials:,} trials; {sigmas_of(self.value):.1f}σ"
        error = f" ± {self.error:.1g}" if self.error else ""
        return f"p = {self.value:.2g}{error} ({counted})"

    def to_dict(self) -> Settings:
        return {
            "p_value": self.value,
            "p_value_error": self.error,
            "p_value_is_limit": self.is_limit,
            "exceedances": self.exceedances,
            "trials": self.trials,
            "p_value_tail_estimate": self.tail_estimate,
            "p_value_tail_error": self.tail_error,
            "p_value_tail_is_limit": self.tail_is_limit,
            "p_value_tail_withheld": self.tail_withheld or None,
        }


class Calibration:
    """Local p-values from stored trials: counted, and beyond that from importance sampling, if it was run."""

    def __init__(self, statistics: Floats, tail: Tail | None = None) -> None:
        self.sorted = np.sort(statistics)
        self.tail = tail

    @property
    def median(self) -> float:
        return float(self.sorted[len(self.sorted) // 2])

    def exceedances(self, statistic: Floats | float) -> Ints:
        return len(self.sorted) - np.searchsorted(self.sorted, statistic - TIE)

    def _counted(self, statistics: Floats) -> Floats:
        return (self.exceedances(statistics) + 1) / (len(self.sorted) + 1)

    def p(self, statistics: Floats) -> Floats:
        """Return the p-values, which never rise with the statistic."""
        counted = self._counted(statistics)
        if not (self.tail and self.tail.is_usable):
            return counted
        last_counted = (ENOUGH_TO_COUNT + 1) / (len(self.sorted) + 1)
        return np.where(counted < last_counted, np.minimum(self.tail.p(statistics), last_counted), counted)

    def _exponential(self) -> tuple[float, float, float]:
        """Fit an exponential to the top 5% of the trials. Return its first statistic, its p there, and its scale."""
        trials = len(self.sorted)
        size = min(max(trials // 20, min(20, trials // 2)), _LONGEST_TAIL)
        top = self.sorted[-size - 1 :]
        # Where all trials tie there is no slope to measure; chi-squared's is 2.
        scale = float((top[1:] - top[0]).sum() / max(size, 1)) or 2.0
        return float(top[0]), (size + 1) / (trials + 1), scale

    def rank(self, statistics: Floats) -> Floats:
        """Return a measure of rarity that has no ties in the tail, where it follows an exponential.

        That can be wrong by many powers of ten, so it is no p-value. But data and scrambles may be ranked by anything.
        """
        start, share, scale = self._exponential()
        falling = share * np.exp(np.minimum((start - statistics) / scale, 0.0))
        return np.where(statistics > start + TIE, np.maximum(falling, 1e-300), self._counted(statistics))

    def least_of_rank(self, rank: float) -> float:
        """Return a statistic below which none is as rare as that rank."""
        start, share, scale = self._exponential()
        return start + scale * math.log(share / rank) - TIE if rank < share else -math.inf

    def rough_level(self, p: float) -> float:
        """Return a target level for importance sampling, extrapolated from the top trials with the slope of χ²."""
        share = min(max(2 / len(self.sorted), p), 0.5)
        return float(np.quantile(self.sorted, 1 - share)) + 2 * math.log(share / p)

    def can_count(self, p: float) -> bool:
        return p * len(self.sorted) >= ENOUGH_TO_COUNT

    def level(self, p: float) -> float | None:
        """Return the statistic that background exceeds with probability p, or None if the trials do not tell."""
        if self.can_count(p):
            return float(np.quantile(self.sorted, 1 - p))
        return self.tail.level(p) if self.tail else None


def median_of(histogram: Columns) -> float:
    return float(histogram["ts"][np.cumsum(histogram["count"]).searchsorted(0.5 * histogram["count"].sum())])


def count_trials(observed: float, batches: Iterable[Floats]) -> tuple[PValue, Columns]:
    """Return the p-value and a histogram of any number of trials, in constant memory."""
    trials = exceedances = 0
    bins = Counter[int]()
    for statistics in batches:
        trials += len(statistics)
        exceedances += int((statistics >= observed - TIE).sum())
        bins.update(np.floor(statistics / _BIN).astype(int).tolist())
    filled = sorted(bins)
    histogram = {"ts": _BIN * (np.array(filled) + 0.5), "count": np.array([bins[number] for number in filled])}
    return PValue(exceedances, trials), histogram
