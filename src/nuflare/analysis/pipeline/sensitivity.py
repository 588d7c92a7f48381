"""The signal needed to pass a level of the statistic.

Trials are run with exactly k signal events. Poisson weights over k then give the passing rate for any mean, so one
set of trials serves every level.
"""

import math
from collections.abc import Callable
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from nuflare.arrays import Columns, Floats, Records
from nuflare.errors import InputError
from nuflare.results.threshold import Threshold, passing_rate
from nuflare.streams import Stream, generator
from nuflare.trials.significance import Calibration
from nuflare.trials.tail import TIE, Tail

_RESAMPLES = 60  # give an error to 10%
_LEAST_YIELD = 1e-6
_YIELD_GROUPS = 25  # of trials whose true positions have a similar acceptance
_STALLED_STEPS = 4  # of the number of events, over which it more than doubles
_STEEPEST = 0.4  # rise of the passing rate between two numbers of events, up to which a straight line joins them
MOST_SIGNAL = 10_000  # events that are tried


class NeverPasses(InputError):
    """No number of signal events passes a level often enough."""


class Goal(NamedTuple):
    p_value: float  # of the level, in background
    confidence: float  # how often signal has to pass it
    level_name: str = "the median"


class _Level(NamedTuple):
    statistic: float
    extrapolated: bool
    confidence: float


GOALS = {
    "sensitivity": Goal(0.5, 0.9),
    "discovery_3sigma": Goal(NormalDist().cdf(-3), 0.5, "3σ"),
    "discovery_5sigma": Goal(NormalDist().cdf(-5), 0.5, "5σ"),
}


def _passing(trials: dict[int, Floats], level: _Level) -> Floats:
    return np.array([np.mean(statistics > level.statistic + TIE) for statistics in trials.values()])


def _needed(trials: dict[int, Floats], level: _Level, spread: Floats | None) -> float:
    """Return the Poisson mean that passes the level often enough. With a `spread`, each trial's own mean differs."""
    from scipy.optimize import brentq

    counts = np.array(list(trials))
    rates = _passing(trials, level)
    if rates[-1] <= level.confidence:
        return float(counts[-1])
    if rates[0] >= level.confidence:
        return 0.0
    factors, own_rates, sizes = [1.0], [rates], [1]
    if spread is not None:  # where the detector sees a source badly, its events may also pass less often
        groups = np.array_split(np.argsort(spread), min(_YIELD_GROUPS, len(spread)))
        factors = [max(float(np.median(spread[group])), _LEAST_YIELD) for group in groups]
        own_rates = [
            _passing({k: found[group] if k else found for k, found in trials.items()}, level) for group in groups
        ]
        sizes = list(map(len, groups))
    ample = 10 * counts[-1] + 20

    def excess(mean: float) -> float:
        parts = zip(factors, own_rates, sizes, strict=True)
        passing = sum(size * passing_rate(counts, own, min(mean * factor, ample)) for factor, own, size in parts)
        return passing / sum(sizes) - level.confidence

    return float(brentq(excess, 0, ample / min(factors), xtol=1e-4))


class NullTrials(NamedTuple):
    statistics: Floats
    weighted: Records | None = None
    reach: float = math.inf  # as in Tail

    def resampled(self, rng: np.random.Generator) -> "NullTrials":
        weighted = (
            None if self.weighted is None else self.weighted[rng.integers(0, len(self.weighted), len(self.weighted))]
        )
        return NullTrials(rng.choice(self.statistics, len(self.statistics)), weighted, self.reach)


class Scale(NamedTuple):
    """What one signal event stands for."""

    fluence: float | None
    flux: float | None = None
    spread: Floats | None = None  # each signal trial's events from one flux, over the usual number


def _levels(background: NullTrials, observed: float, goals: dict[str, Goal]) -> dict[str, _Level]:
    """Return the levels of the statistic to pass, as far as the trials tell them."""
    tail = None if background.weighted is None else Tail(background.weighted, background.reach)
    calibration = Calibration(background.statistics, tail)
    levels = {}
    for name, goal in goals.items():
        if (statistic := calibration.level(goal.p_value)) is not None:
            levels[name] = _Level(statistic, not calibration.can_count(goal.p_value), goal.confidence)
    # A downward fluctuation may not set a limit below the sensitivity.
    median = levels["sensitivity"]
    return levels | {"upper_limit": median._replace(statistic=max(observed, median.statistic))}


def _has_enough(trials: dict[int, Floats], level: _Level) -> bool:
    """Return whether the passing rate at still more events hardly matters, or has stopped rising."""
    rates = _passing(trials, level)
    has_stalled = len(rates) > _STALLED_STEPS and level.confidence < rates[-1] <= rates[-1 - _STALLED_STEPS]
    return bool(rates[-1] >= 0.9 + 0.1 * level.confidence or has_stalled)


def _in_steep_gaps(trials: dict[int, Floats], levels: dict[str, _Level]) -> list[int]:
    """Return numbers of events that halve the gaps in which a passing rate leaps, unless Poisson's scatter hides it."""
    counts = np.array(list(trials))
    is_steep = np.max([np.diff(_passing(trials, level)) for level in levels.values()], axis=0) > _STEEPEST
    is_wide = np.diff(counts) > np.maximum(0.5 * np.sqrt(counts[1:]), 1)
    return ((counts[:-1] + counts[1:]) // 2)[is_steep & is_wide].tolist()


def _resampled(
    trials: dict[int, Floats], null: NullTrials, spread: Floats | None, rng: np.random.Generator
) -> tuple[dict[int, Floats], Floats | None]:
    """Draw the signal trials anew from themselves. With a `spread`, those of one true position stay together."""
    if spread is None:
        return {k: rng.choice(found, len(found)) if k else null.statistics for k, found in trials.items()}, None
    chosen = rng.integers(0, len(spread), len(spread))
    return {k: found[chosen] if k else null.statistics for k, found in trials.items()}, spread[chosen]


def find_thresholds(
    background: NullTrials,
    run: Callable[[int], Floats],
    observed: float,
    scale: Scale,
    seed: int,
    goals: dict[str, Goal],
    step: float,
    fewest: int = 1,
) -> tuple[dict[str, Threshold], Columns]:
    """Return the thresholds, and the passing rate of each by number of events.

    `run(k)` gives trials with k signal events. Each k is `step` times the last, and those below `fewest` are skipped.
    """
    levels = _levels(background, observed, goals)
    trials = {0: background.statistics}
    count = 0
    while not all(_has_enough(trials, level) for level in levels.values()):
        count = max(count + 1, round(step * count))
        if count > MOST_SIGNAL:
            raise NeverPasses(
                "no flare of up to 10,000 events passes; does the fit's hypothesis allow the injected flare?"
            )
        if count >= fewest:
            trials[count] = run(count)
    while between := _in_steep_gaps(trials, levels):
        trials = dict(sorted((trials | {count: run(count) for count in between}).items()))

    rng = generator(seed, Stream.BOOTSTRAP)
    spread = []
    for _ in range(_RESAMPLES):
        null = background.resampled(rng)
        again, own_spread = _resampled(trials, null, scale.spread, rng)
        moved = levels | _levels(null, observed, goals)
        spread.append([_needed(again, moved[name], own_spread) for name in levels])
    on_average = 1.0 if scale.spread is None else float(scale.spread.mean())  # over the true positions
    thresholds = {}
    curves = {"events": np.array(list(trials))}
    for (name, level), error in zip(levels.items(), np.std(spread, axis=0).tolist(), strict=True):
        events = _needed(trials, level, scale.spread)
        thresholds[name] = Threshold(
            events=events * on_average,
            events_error=error * on_average,
            fluence=scale.fluence and events * scale.fluence,
            fluence_error=scale.fluence and error * scale.fluence,
            ts=level.statistic,
            extrapolated=level.extrapolated,
            flux=scale.flux and events * scale.flux,
        )
        curves[name] = _passing(trials, level)
    return thresholds, curves
