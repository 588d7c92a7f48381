"""The signal needed to pass a level of the statistic.

Trials are run with exactly k signal events. Poisson weights over k then give the passing rate for any mean, so one
set of trials serves every level.
"""

from collections.abc import Callable
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from nuflare.arrays import Columns, Floats, Records
from nuflare.detector.injection import MOST_EVENTS
from nuflare.errors import InputError
from nuflare.results.threshold import Threshold, passing_rate
from nuflare.trials.significance import Calibration
from nuflare.trials.tail import TIE, Tail

_RESAMPLES = 60  # give an error to 10%
_LEAST_YIELD = 1e-6
_COUNT_STEP = 1.25  # between the numbers of events tried; the passing rate is near linear over that


class Goal(NamedTuple):
    p_value: float  # of the level, in background
    confidence: float  # how often signal has to pass it


class _Level(NamedTuple):
    statistic: float
    extrapolated: bool
    confidence: float


GOALS = {
    "sensitivity": Goal(0.5, 0.9),
    "discovery_3sigma": Goal(NormalDist().cdf(-3), 0.5),
    "discovery_5sigma": Goal(NormalDist().cdf(-5), 0.5),
}


def _passing(trials: dict[int, Floats], level: _Level) -> Floats:
    return np.array([np.mean(statistics > level.statistic + TIE) for statistics in trials.values()])


def _needed(trials: dict[int, Floats], level: _Level, spread: Floats | None) -> float:
    """The Poisson mean that passes the level often enough."""
    from scipy.optimize import brentq

    counts = np.array(list(trials))
    rates = _passing(trials, level)
    if rates[-1] <= level.confidence:
        return float(counts[-1])
    if rates[0] >= level.confidence:
        return 0.0
    ample = 10 * counts[-1] + 20
    factors = [1.0] if spread is None else np.maximum(spread, _LEAST_YIELD).tolist()

    def excess(mean: float) -> float:
        passing = [passing_rate(counts, rates, min(mean * factor, ample)) for factor in factors]
        return sum(passing) / len(passing) - level.confidence

    return float(brentq(excess, 0, ample / min(factors), xtol=1e-4))


class Background(NamedTuple):
    statistics: Floats
    tilted: Records | None = None

    def resampled(self, rng: np.random.Generator) -> "Background":
        tilted = None if self.tilted is None else self.tilted[rng.integers(0, len(self.tilted), len(self.tilted))]
        return Background(rng.choice(self.statistics, len(self.statistics)), tilted)


class Scale(NamedTuple):
    """What one signal event stands for."""

    fluence: float | None
    flux: float | None = None
    spread: Floats | None = None  # equally likely yields over their mean, where the position is uncertain


def _levels(background: Background, observed: float, goals: dict[str, Goal]) -> dict[str, _Level]:
    """Those that the trials tell."""
    calibration = Calibration(background.statistics, None if background.tilted is None else Tail(background.tilted))
    levels = {}
    for name, goal in goals.items():
        if (statistic := calibration.level(goal.p_value)) is not None:
            levels[name] = _Level(statistic, not calibration.can_count(goal.p_value), goal.confidence)
    # A downward fluctuation may not set a limit below the sensitivity.
    median = levels["sensitivity"]
    return levels | {"upper_limit": median._replace(statistic=max(observed, median.statistic))}


def _surely_passes(statistics: Floats, level: _Level) -> bool:
    """So often that the rate at still more events hardly matters."""
    return bool(np.mean(statistics > level.statistic) >= 0.9 + 0.1 * level.confidence)


def find_thresholds(
    background: Background,
    run: Callable[[int], Floats],
    observed: float,
    scale: Scale,
    seed: int,
    goals: dict[str, Goal] = GOALS,
    step: float = _COUNT_STEP,
    first: int = 1,
) -> tuple[dict[str, Threshold], Columns]:
    """The thresholds, and the passing rate of each by number of events. `run(k)` gives trials with k signal events."""
    levels = _levels(background, observed, goals)
    trials = {0: background.statistics}
    count = 0
    while not all(_surely_passes(trials[count], level) for level in levels.values()):
        count = max(count + 1, round(step * count), first)
        if count > MOST_EVENTS // 10:
            raise InputError(
                "no flare of up to 10,000 events passes; does the fit's hypothesis allow the injected flare?"
            )
        trials[count] = run(count)

    rng = np.random.default_rng([seed, 3])
    spread = []
    for _ in range(_RESAMPLES):
        null = background.resampled(rng)
        again = {0: null.statistics} | {k: rng.choice(found, len(found)) for k, found in trials.items() if k}
        moved = levels | _levels(null, observed, goals)
        spread.append([_needed(again, moved[name], scale.spread) for name in levels])
    thresholds = {}
    curves = {"events": np.array(list(trials))}
    for (name, level), error in zip(levels.items(), np.std(spread, axis=0).tolist(), strict=True):
        events = _needed(trials, level, scale.spread)
        thresholds[name] = Threshold(
            events=events,
            events_error=error,
            fluence=scale.fluence and events * scale.fluence,
            fluence_error=scale.fluence and error * scale.fluence,
            ts=level.statistic,
            extrapolated=level.extrapolated,
            flux=scale.flux and events * scale.flux,
        )
        curves[name] = _passing(trials, level)
    return thresholds, curves
