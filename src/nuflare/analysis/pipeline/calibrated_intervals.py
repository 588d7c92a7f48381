"""Intervals that are calibrated by simulating the best fit.

In each simulation the truth lies some multiple of the interval's half-width from the fit. The median multiple is the
fit's bias, and a range around it holds 68% of them. That range is applied to the data's interval. Widths and fluxes are
compared by their logarithms, and ns by its root.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from nuflare.analysis.pipeline.engine import Engine
from nuflare.analysis.pipeline.experiment import Experiment, Findings
from nuflare.analysis.pipeline.sampler import Request, Sampler, SignalModel
from nuflare.arrays import Records, join_records, record
from nuflare.detector.signal.injection import Injection
from nuflare.errors import require
from nuflare.flares.hypothesis import Hypothesis
from nuflare.flares.maximizers.base import Fit
from nuflare.flares.profiles.base import Range
from nuflare.results.flare import Flare, profile_of
from nuflare.streams import FirstTrial
from nuflare.trials.runner import Execution, Stage, check_trials

_CONFIDENCE = 0.6827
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


def _multiple(name: str, truth: Flare, fitted: Flare | None) -> float:
    """Return by how many half-widths the truth lies above the fit; infinity if the flare was lost."""
    if fitted is None or name not in fitted.intervals:
        return math.inf
    forth = _SCALES[name].forth
    middle = forth(getattr(fitted, name))
    miss = forth(getattr(truth, name)) - middle
    half_width = abs(forth(fitted.intervals[name][miss > 0]) - middle)
    return miss / half_width if half_width else math.copysign(math.inf, miss) if miss else 0.0


def _multiples(truth: Flare, experiment: Experiment, request: Request) -> Records:
    rows = [tuple(_multiple(name, truth, fitted) for name in _SCALES) for fitted in experiment.best_flares(request)]
    return np.array(rows, _MULTIPLES)


def check_calibration(count: int, hypothesis: Hypothesis) -> None:
    check_trials(count, 0, least=_FEWEST)
    require(hypothesis.flares == 1, "intervals can be calibrated for one flare only")
    require(not hypothesis.seeks_blocks, "intervals can be calibrated for a flare of one shape, and not for blocks")


def _allowed(fit: Fit, origin: float) -> dict[str, Range]:
    """Return the ranges that the fit allows."""
    model = fit.likelihood.model
    limits = {"mu": (origin, origin + model.exposure.span), "gamma": (model.gamma_min, model.gamma_max)}
    return limits | dict.fromkeys(("sigma", "rise", "decay"), fit.maximizer.sigma_range)


def _moved(flare: Flare, name: str, multiple: float) -> float:
    """Return the value that lies so many half-widths above the fit."""
    forth, back = _SCALES[name]
    middle = forth(getattr(flare, name))
    low, high = (abs(forth(end) - middle) for end in flare.intervals[name])
    return back(middle + multiple * (high if multiple > 0 else low))


def with_calibrated_intervals(
    data: Findings, sampler: Sampler, count: int, seed: int, execution: Execution
) -> Findings:
    """Return the findings with the intervals that `count` simulations of their flare give."""
    described = data.described
    if not (described.flares and described.flares[0].ns):
        return data
    flare = described.flares[0]
    truth = replace(flare, **described.settings.get("flux_from", {}))  # the source whose fits look like this one
    injection = Injection(truth.ns, 2.0 if truth.gamma is None else truth.gamma, poisson=True)
    numbers = range(FirstTrial.INTERVALS, FirstTrial.INTERVALS + count)
    request = Request(seed, numbers, SignalModel(injection, profile_of(truth)))
    with Engine(sampler.without_flares(data.fit), replace(execution, checkpoint=None)) as engine:
        found = join_records(list(engine.run(Stage("intervals", _MULTIPLES), partial(_multiples, truth), request)))
    intervals = {}
    unbounded = []
    for name in flare.intervals:
        multiples = found[name]
        bias = float(np.median(multiples[np.isfinite(multiples)])) if np.isfinite(multiples).any() else 0.0
        spread = float(np.quantile(np.abs(multiples - bias), _CONFIDENCE, method="higher"))
        if spread > _WIDEST:
            unbounded.append(name)
        low, high = (_moved(flare, name, bias + side * min(spread, 1e6)) for side in (-1, 1))
        lowest, highest = _allowed(data.fit, sampler.origin).get(name, (0.0, math.inf))
        intervals[name] = (min(max(low, lowest), highest), max(min(high, highest), lowest))
    lost = f"The flare is often lost in its own simulations, so its intervals say little: {', '.join(unbounded)}."
    calibrated = described._replace(
        flares=(replace(flare, intervals=intervals),),
        settings=described.settings | {"calibrate_intervals": count},
        notes=described.notes + [lost] * bool(unbounded),
    )
    return data._replace(described=calibrated)
