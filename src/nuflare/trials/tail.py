"""Estimate the far tail of a statistic from importance-sampled trials."""

import math
from typing import NamedTuple

import numpy as np

from nuflare.arrays import Floats, Records, record
from nuflare.flares.hypothesis import Hypothesis
from nuflare.flares.importance.proposals import MOST_FLARES

WEIGHTED_TRIAL = record(ts=float, weight=float)
TIE = 1e-9  # statistics closer than this are equal but for rounding
_FEWEST_EFFECTIVE = 4.0  # trials; with fewer, not even the error is known
_CONTRADICTION = 1e-4  # the chance of the plain count, below which that speaks against an estimate
_ENOUGH_BY_CHANCE = 10  # trials with a further flare of some strength, from which that strength counts as sampled
_STRETCH = 1.5  # beyond where all of them are sampled. The p-value is then at most 30% low, which its error covers.


CONTRADICTED = "the importance-sampled trials contradict the counted ones"


class NoProposal(Exception):
    """These trials cannot be importance-sampled, for the reason given."""


class Estimate(NamedTuple):
    """A p-value with its standard error, or the reason why there is none."""

    value: float | None = None
    error: float | None = None
    withheld: str = ""
    is_limit: bool = False  # it is of a lower statistic than the data's


def as_weighted(statistics: Floats, weights: Floats) -> Records:
    weighted = np.empty(len(statistics), WEIGHTED_TRIAL)
    weighted["ts"] = statistics
    weighted["weight"] = weights
    return weighted


def sampled_reach(hypothesis: Hypothesis, median: float, count: int) -> float:
    """Return the highest statistic at which `count` importance-sampled trials cover every way of passing it.

    A proposal makes up to four flares. More can also pass by sharing the statistic; the others must then arise by
    chance. The chance of a flare falls as exp(−TS / 2), and the hardest case is that of equal shares.
    """
    if hypothesis.flares == "auto":  # until the flares that are proposed are as rare as one more false alarm
        return (MOST_FLARES + 1) * max(hypothesis.auto_level or 0.0, 0.0) + 2 * math.log(count / hypothesis.false_alarm)
    flares = int(hypothesis.flares)
    if flares <= MOST_FLARES:
        return math.inf
    by_chance = 2 * math.log(max(count / _ENOUGH_BY_CHANCE, 1))
    return median + _STRETCH * by_chance * flares / (flares - MOST_FLARES)


class Tail:
    """The tail that weighted trials give. Levels above `reach` are not trusted, however well they seem known."""

    def __init__(self, weighted: Records, reach: float = math.inf) -> None:
        self.reach = reach
        ordered = weighted[np.argsort(-weighted["ts"], kind="stable")]
        weights = ordered["weight"]
        self.count = len(weighted)
        self.statistics = ordered["ts"]  # falling
        self.sums = np.append(0, np.cumsum(weights))
        self.squares = np.append(0, np.cumsum(weights**2))
        in_reach = np.arange(self.count + 1) >= self._reached(reach)
        # Whether a level can be trusted, indexed by the number of trials that reach it.
        self._trusted = (self.sums**2 >= _FEWEST_EFFECTIVE * self.squares) & (self.squares > 0) & in_reach
        self.is_usable = bool(self._trusted.any())

    def _reached(self, statistic: Floats | float) -> np.ndarray:
        return np.searchsorted(-self.statistics, TIE - np.asarray(statistic), "right")

    def p(self, statistics: Floats) -> Floats:
        """Return the p-values. Beyond the last level that can be trusted, they stay at that level's."""
        return self.sums[np.maximum(self._reached(statistics), np.argmax(self._trusted))] / self.count

    def estimate(self, statistic: float, exceedances: int = 0, trials: int = 0) -> Estimate:
        """Estimate a p-value, and check it against the plain trials, of which `exceedances` reached the statistic."""
        from scipy.special import pdtr, pdtrc

        if statistic > self.reach:
            return Estimate(
                withheld="importance sampling makes up to four flares, and here more can share the statistic"
            )
        reached = int(self._reached(statistic))
        if not self._trusted[reached]:
            is_uneven = reached >= _FEWEST_EFFECTIVE
            cause = "a few of them outweigh the rest" if is_uneven else f"only {reached} got this far"
            return Estimate(withheld=f"{self.count:,} importance-sampled trials are too few: {cause}")
        value = float(self.sums[reached] / self.count)
        error = math.sqrt(max(self.squares[reached] / self.count - value**2, 0.0) / self.count)
        too_low = exceedances and pdtrc(exceedances - 1, trials * (value + 2 * error)) < _CONTRADICTION
        too_high = pdtr(exceedances, trials * max(value - 2 * error, 0.0)) < _CONTRADICTION
        if too_low or too_high:
            return Estimate(withheld=CONTRADICTED)
        return Estimate(min(value, 1.0), error)

    def bound(self, statistic: float) -> Estimate:
        """Return as an upper limit the p-value of the highest level, up to that statistic, that can be trusted."""
        places = np.flatnonzero(self._trusted[int(self._reached(statistic)) :]) + int(self._reached(statistic))
        if not len(places):
            return Estimate()
        return self.estimate(min(float(self.statistics[places[0] - 1]), self.reach))._replace(is_limit=True)

    def level(self, p: float) -> float | None:
        """Return the statistic that background exceeds with that probability, if it can be trusted."""
        above = int(np.searchsorted(self.sums, p * self.count, "right")) - 1
        return float(self.statistics[above]) if above < self.count and self._trusted[above + 1] else None
