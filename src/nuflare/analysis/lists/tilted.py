"""Tilted trials of a list whose events follow a curve, each on its own. Here Z has a closed form."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from nuflare.arrays import Floats, Ints, Records
from nuflare.flares.free_tilts import FreeTilts
from nuflare.flares.hypothesis import Hypothesis
from nuflare.flares.model.rates import Curve
from nuflare.flares.tilt import DRAWS, UNTILTED, Aim, Supply, Tilts, Weighted, trial_weights
from nuflare.trials.engine import Batch
from nuflare.trials.tail import Untiltable, as_tilted

_LEFT_OUT = 0.01  # of the summed weight, in the lightest events; a tilt ignores those


class Null(NamedTuple):
    """A list without a flare."""

    weights: Floats  # or a stand-in for them, if they are fitted
    background: Curve
    statistic: Callable[[Floats, Ints], float]  # from the sorted shares of the curve, and the events that they are of


class TiltedLists:
    def __init__(self, null: Null, hypothesis: Hypothesis, sigmas: tuple[float, float], aim: Aim) -> None:
        if not null.weights.any():
            raise Untiltable("the list has no events of any weight")
        ordered = np.sort(null.weights)
        lightest = ordered[np.cumsum(ordered).searchsorted(_LEFT_OUT * ordered.sum())]
        self.null = null
        self.heavy = np.flatnonzero(null.weights >= lightest)
        self.weights = np.where(null.weights >= lightest, null.weights, 0.0)
        rate = null.background.scaled(self.weights.sum() / null.background.total)
        supply = Supply([rate], self.weights[None, self.heavy], float(np.diff(rate.uptime).sum()))
        self.tilts = FreeTilts(supply, hypothesis, sigmas, aim)

    def _move(self, shares: Floats, tilt: Tilts, rng: np.random.Generator) -> float:
        """Each event joins the flare with the odds E[u]. Returns ln Z."""
        background = self.null.background
        edges = background.before(tilt.edges[0]) / background.total
        amounts = np.append(0, np.cumsum(np.diff(edges) * tilt.heights))
        odds = tilt.amplitudes[0] * amounts[-1] * self.weights[self.heavy]
        moved = self.heavy[rng.random(len(odds)) * (1 + odds) < odds]
        drawn = rng.random(len(moved)) * amounts[-1]
        step = amounts.searchsorted(drawn, "right") - 1
        shares[moved] = edges[step] + (drawn - amounts[step]) / tilt.heights[step]
        return float(np.log1p(odds).sum())

    def _trial(self, seed: int, number: int) -> tuple[float, float, float]:
        """The statistic, ln(Z / Ẑ), and the grid's mean."""
        rng = np.random.default_rng([seed, 5, number])
        background = self.null.background
        shares = rng.random(len(self.weights))
        log_norm = 0.0
        if rng.random() >= UNTILTED:
            tilt = self.tilts.draw(rng.random((1, DRAWS)))
            log_norm = self._move(shares, tilt, rng) - tilt.log_guesses[0]
        order = np.argsort(shares)
        heavy = order[self.weights[order] > 0]
        times = background.time_of(shares[heavy] * background.total)
        (mean,) = self.tilts.means(Weighted(times, self.weights[heavy, None], np.array([0, len(heavy)])))
        return self.null.statistic(shares[order], order), log_norm, mean

    def __call__(self, batch: Batch) -> Records:
        statistics, log_norms, means = np.transpose([self._trial(batch.seed, number) for number in batch.numbers])
        return as_tilted(statistics, trial_weights(log_norms, means))
