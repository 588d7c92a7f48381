"""p-values by counting trials, and by a fit to their tail where counting runs out."""

import math
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from nuflare.arrays import Columns, Floats, Ints
from nuflare.settings import Settings

ENOUGH_TO_COUNT = 10
_LONGEST_TAIL = 5000
_FEWEST_FOR_A_TAIL = 200
_BIN = 0.25
TIE = 1e-9  # statistics closer than this are equal but for rounding


def sigmas_of(p: float) -> float:
    """One-sided Gaussian significance."""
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
    tail_estimate : float or None
        Extrapolated from an exponential fit to the trials' tail, where fewer than ten reached the data.
    """

    exceedances: int
    trials: int
    tail_estimate: float | None = None

    @property
    def value(self) -> float:
        return (self.exceedances + 1) / (self.trials + 1)

    @property
    def error(self) -> float:
        return math.sqrt(self.value * (1 - self.value) / self.trials)

    @property
    def is_limit(self) -> bool:
        return self.exceedances == 0

    def __float__(self) -> float:
        return self.value

    def __str__(self) -> str:
        if self.is_limit:
            return f"p ≤ {self.value:.2g} (none of {self.trials:,} trials; at least {sigmas_of(self.value):.1f}σ)"
        counted = f"{self.exceedances:,} of {self.trials:,} trials; {sigmas_of(self.value):.1f}σ"
        return f"p = {self.value:.2g} ± {self.error:.1g} ({counted})"

    def to_dict(self) -> Settings:
        counts = {"exceedances": self.exceedances, "trials": self.trials, "p_value_tail_estimate": self.tail_estimate}
        return {"p_value": self.value, "p_value_error": self.error, "p_value_is_limit": self.is_limit, **counts}


class Tail:
    """An exponential through the top 5% of trials, or their top 5,000."""

    def __init__(self, largest: Floats, trials: int) -> None:
        size = min(max(trials // 20, min(20, trials // 2)), _LONGEST_TAIL)
        top = np.sort(largest)[-size - 1 :]
        self.start = float(top[0])
        self.share = (size + 1) / (trials + 1)
        # Where all trials tie there is no slope to measure; chi-squared's is 2.
        self.scale = float((top[1:] - top[0]).sum() / max(size, 1)) or 2.0

    def p(self, statistic: Floats | float) -> Floats:
        return np.maximum(self.share * np.exp(np.minimum((self.start - statistic) / self.scale, 0.0)), 1e-300)

    def level(self, p: float) -> float:
        return self.start + self.scale * math.log(self.share / p)


class Calibration:
    """Local p-values from stored trials: counted in the bulk, extrapolated in the tail."""

    def __init__(self, statistics: Floats) -> None:
        self.sorted = np.sort(statistics)
        self.tail = Tail(self.sorted, len(statistics))

    def exceedances(self, statistic: Floats | float) -> Ints:
        return len(self.sorted) - np.searchsorted(self.sorted, statistic - TIE)

    def p(self, statistic: Floats | float) -> Floats:
        counted = (self.exceedances(statistic) + 1) / (len(self.sorted) + 1)
        return np.where(statistic > self.tail.start + TIE, self.tail.p(statistic), counted)

    def level(self, p: float) -> tuple[float, bool]:
        """The statistic that background exceeds with probability p, and whether that was extrapolated."""
        if p * len(self.sorted) >= ENOUGH_TO_COUNT or p >= self.tail.share:
            return float(np.quantile(self.sorted, 1 - p)), False
        return self.tail.level(p), True


def count_trials(observed: float, batches: Iterable[Floats]) -> tuple[PValue, Columns]:
    """The p-value and a histogram of any number of trials, in constant memory."""
    trials = exceedances = 0
    largest = np.empty(0)
    bins = Counter[int]()
    for statistics in batches:
        trials += len(statistics)
        exceedances += int((statistics >= observed - TIE).sum())
        largest = np.sort(np.concatenate([largest, statistics]))[-_LONGEST_TAIL - 1 :]
        bins.update(np.floor(statistics / _BIN).astype(int).tolist())
    estimate = (
        float(Tail(largest, trials).p(observed))
        if exceedances < ENOUGH_TO_COUNT and trials >= _FEWEST_FOR_A_TAIL
        else None
    )
    filled = sorted(bins)
    histogram = {"ts": _BIN * (np.array(filled) + 0.5), "count": np.array([bins[number] for number in filled])}
    return PValue(exceedances, trials, estimate), histogram
