"""Intervals that are calibrated by simulating the best fit.

In each simulation the truth lies some multiple of the interval's half-width from the fit. The multiple that holds it in
68% of them is applied to the data's interval. Widths and fluxes are compared by their logarithms, and ns by its root.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple, Protocol, TypeVar

import numpy as np

from nuflare.arrays import Records, join_records, record
from nuflare.errors import require
from nuflare.flares.hypothesis import Hypothesis
from nuflare.flares.profiles.base import Range
from nuflare.results.flare import Flare
from nuflare.results.records import Fit
from nuflare.trials.engine import Batch
from nuflare.trials.runner import Execution, Runner, Stage, check_trials, chunks

_CONFIDENCE = 0.6827
_FIRST_SIMULATION = 1 << 55  # apart from the numbers of all other trials
_FEWEST = 50
_WIDEST = 5.0  # half-widths; with a weak flare, simulations often find another one, and no multiple would do


class _Scale(NamedTuple):
    forth: Callable[[float], float]
    back: Callable[[float], float]


_LINEAR = _Scale(float, float)
_LOGARITHMIC = _Scale(lambda value: math.log(max(value, 1e-300)), lambda log: math.exp(min(log, 700)))
_ROOT = _Scale(math.sqrt, lambda root: max(root, 0.0) ** 2)
_SCALES = {"ns": _ROOT, "mu": _LINEAR, "gamma": _LINEAR}
_SCALES |= dict.fromkeys(("sigma", "rise", "decay", "flux", "fluence"), _LOGARITHMIC)
_MULTIPLES = record(**dict.fromkeys(_SCALES, float))


class Simulable(Protocol):
    @property
    def hypothesis(self) -> Hypothesis: ...

    def refits(self, truth: Flare, batch: Batch) -> Iterator[Flare | None]:
        """The best flare, with intervals, in simulations of that one on background."""


_Simulable = TypeVar("_Simulable", bound=Simulable)


def _multiple(name: str, truth: Flare, fitted: Flare | None) -> float:
    if fitted is None or name not in fitted.intervals:
        return math.inf
    forth = _SCALES[name].forth
    middle = forth(getattr(fitted, name))
    miss = forth(getattr(truth, name)) - middle
    half_width = forth(fitted.intervals[name][miss > 0]) - middle
    return miss / half_width if half_width else math.inf if miss else 0.0


def _multiples(experiment: Simulable, task: tuple[Flare, Batch]) -> Records:
    truth, batch = task
    rows = [tuple(_multiple(name, truth, fitted) for name in _SCALES) for fitted in experiment.refits(truth, batch)]
    return np.array(rows, _MULTIPLES)


def check_calibration(count: int, hypothesis: Hypothesis) -> None:
    check_trials(count, 0, least=_FEWEST)
    require(hypothesis.flares == 1, "intervals can be calibrated for one flare only")


def _limits(result: Fit) -> dict[str, Range]:
    """The ranges that the fit allows."""
    widths = result.settings.get("sigma_range", (0.0, math.inf))
    span = (result.uptime["start"][0], result.uptime["stop"][-1])
    limits = {"mu": span, "gamma": result.settings.get("gamma_range", (0, 0))}
    return limits | {"sigma": widths, "rise": widths, "decay": widths}


def calibrate(result: Fit, experiment: _Simulable, count: int, seed: int, execution: Execution) -> None:
    """Replaces the intervals of the result's flare."""
    if not (result.flares and result.flares[0].ns):
        return
    flare = result.flares[0]
    parts = chunks(count, _FIRST_SIMULATION)
    tasks = [(flare, Batch(seed, part)) for part in parts]
    with Runner(experiment, replace(execution, checkpoint=None)) as runner:
        found = join_records(list(runner.map(Stage("intervals", _MULTIPLES), _multiples, tasks, list(map(len, parts)))))
    intervals = {}
    unbounded = []
    for name, ends in flare.intervals.items():
        multiple = float(np.quantile(found[name], _CONFIDENCE, method="higher"))
        if multiple > _WIDEST:
            unbounded.append(name)
        forth, back = _SCALES[name]
        middle = forth(getattr(flare, name))
        low, high = (back(middle + min(multiple, 1e6) * (forth(end) - middle)) for end in ends)
        lowest, highest = _limits(result).get(name, (0.0, math.inf))
        intervals[name] = (max(low, lowest), min(high, highest))
    result.flares = (replace(flare, intervals=intervals),)
    result.settings["calibrate_intervals"] = int(count)
    if unbounded:
        names = ", ".join(unbounded)
        result.warnings += (f"The flare is often lost in its own simulations, so its intervals say little: {names}.",)
