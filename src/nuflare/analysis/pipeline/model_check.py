"""Do the events look like the fitted background plus flares?

They are counted in 2, 4, 8, … bins of equal expectation, and each binning gets Pearson's χ². The smallest p-value is
multiplied by the number of tests. That needs no trials, and errs toward passing. Whether a misfit is the background's
or the flare's is left to `background_check.py`.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from nuflare.analysis.pipeline.background_check import (
    FAILS_BELOW,
    BackgroundCheck,
    Traced,
    binnings,
    check_tracers,
    chi_squared_p,
    combined,
)
from nuflare.arrays import Bools, Floats
from nuflare.flares.blocks.costs import cost_for
from nuflare.flares.maximizers.base import Fit
from nuflare.flares.maximizers.blocks import blocks_of
from nuflare.flares.model.rates import Rates
from nuflare.flares.profiles.base import Profile
from nuflare.settings import Settings

_HEAVY_SHARE = 0.8  # of the summed weight; the events that hold it are checked on their own too
_WEATHER = 0.05  # by which a rate may differ from the seasonal one without mattering


class ModelCheck(NamedTuple):
    p_value: float  # of the events, under the fitted background plus flares
    background: BackgroundCheck
    advice: str = ""  # on what to do if the background is wrong

    @property
    def passed(self) -> bool:
        return self.p_value >= FAILS_BELOW


class Observed(NamedTuple):
    """Events that share their rates, such as those of one season."""

    times: Floats
    weights: Floats
    shares: Floats  # [flare, event]: the probability that the event is that flare's
    rates: Rates


def _uniformity(quantiles: Floats) -> list[float]:
    numbers = binnings(len(quantiles))
    if not numbers:
        return []
    counts = np.bincount(np.clip((quantiles * numbers[-1]).astype(int), 0, numbers[-1] - 1), minlength=numbers[-1])
    p_values = []
    for bins in reversed(numbers):
        p_values.append(chi_squared_p(float(counts @ counts) * bins / len(quantiles) - len(quantiles), bins - 1))
        counts = counts[::2] + counts[1::2]
    return p_values


class _Expected(NamedTuple):
    """The share of each kind of event that the model expects by the time of each event."""

    background: Floats
    flares: Floats  # [flare, event]


def _expected(part: Observed, profiles: Sequence[Profile]) -> _Expected:
    background, exposure = part.rates
    flares = np.zeros(part.shares.shape)
    for row, profile, shares in zip(flares, profiles, part.shares, strict=True):
        if shares.any():
            row[:] = profile.seen_before(part.times, exposure)
    return _Expected(background.before(part.times) / background.total, flares)


def _quantiles(parts: Sequence[Observed], models: Sequence[_Expected], chosen: Sequence[Bools | slice]) -> Floats:
    """Return the model's cumulative distribution at each chosen event. It is uniform if the model holds."""
    places = []
    offset = 0
    for part, model, own in zip(parts, models, chosen, strict=True):
        background = model.background[own]
        amounts = part.shares[:, own].sum(axis=1)
        places.append(offset + (len(background) - amounts.sum()) * background + amounts @ model.flares[:, own])
        offset += len(background)
    return np.concatenate(places) / max(offset, 1)


def _heaviest(parts: Sequence[Observed]) -> list[Bools]:
    weights = np.sort(np.concatenate([part.weights for part in parts]))
    limit = weights[np.searchsorted(np.cumsum(weights), (1 - _HEAVY_SHARE) * weights.sum())]
    return [part.weights >= limit for part in parts]


def fit_of_times(parts: Sequence[Observed], profiles: Sequence[Profile]) -> float:
    """Return the p-value of the events' times, for rates that are known or estimated with few parameters."""
    count = sum(len(part.times) for part in parts)
    if not count:
        return 1.0
    models = [_expected(part, profiles) for part in parts]
    p_values = _uniformity(_quantiles(parts, models, [slice(None)] * len(parts)))
    heavy = _heaviest(parts)
    if sum(own.sum() for own in heavy) < 0.5 * count:
        p_values += _uniformity(_quantiles(parts, models, heavy))
    return combined(p_values)


def check_times(parts: Sequence[Observed], profiles: Sequence[Profile]) -> ModelCheck:
    """Check events of which the light ones trace the background."""
    if (p_value := fit_of_times(parts, profiles)) >= FAILS_BELOW:
        return ModelCheck(p_value, BackgroundCheck(True))
    return ModelCheck(p_value, check_tracers([Traced(one.times, one.weights, one.rates.background) for one in parts]))


def check_count(observed: int, expected: float, signal: float) -> ModelCheck:
    """Check the whole sky's number of events in some windows, of which `signal` may be the sources'."""
    from scipy.special import pdtr, pdtrc

    too_many = pdtrc(observed - 1, expected * (1 + _WEATHER) + signal) if observed else 1.0
    too_few = pdtr(observed, expected * (1 - _WEATHER))
    p_value = min(2 * float(min(too_many, too_few)), 1.0)
    return ModelCheck(p_value, BackgroundCheck(2 * p_value >= FAILS_BELOW, p_value))


def _label_p_values(is_on: Bools, odds: Floats) -> list[float]:
    """Test the labels against their odds, once those are scaled to give the number of labels that there are."""
    from scipy.optimize import brentq

    if is_on.all() or not is_on.any():
        return []
    odds = odds / np.median(odds)

    def chances(log_scale: float) -> Floats:
        return 1 / (1 + np.exp(-log_scale) / odds)

    expected = chances(brentq(lambda log_scale: chances(log_scale).sum() - is_on.sum(), -300, 300))
    variances = expected * (1 - expected)
    places = (np.cumsum(variances) - 0.5 * variances) / variances.sum()
    p_values = []
    for bins in binnings(variances.sum()):
        own = np.minimum((places * bins).astype(int), bins - 1)
        residuals = np.bincount(own, is_on - expected, bins)
        p_values.append(chi_squared_p(float((residuals**2 / np.bincount(own, variances, bins)).sum()), bins - 1))
    return p_values


def fit_of_labels(times: Floats, is_on: Bools, odds: Floats) -> float:
    """Return the p-value under an off-source background: is an event the source's as often as its odds say?

    That does not depend on the estimated curve.
    """
    order = np.argsort(times, kind="stable")
    return combined(_label_p_values(is_on[order], odds[order]))


def _shape_advice(fit: Fit) -> str:
    """Say what would fit the flare, from the blocks that the same events fall into."""
    maximizer, likelihood = fit.maximizer, fit.likelihood
    hypothesis, best = maximizer.hypothesis, likelihood.ranked()[:1]
    if hypothesis.fixed:
        return "the excess has another shape than the fixed one. Try a free flare, or --shape blocks"
    if hypothesis.period:
        return "the flare has another shape in phase, or it changes from cycle to cycle. Try more --flares"
    cost = cost_for(FAILS_BELOW, len(likelihood.series.times))
    blocks = blocks_of(likelihood.series, likelihood.model, maximizer.conventions.is_list, cost)[1]
    if len(blocks.flares) > len(likelihood.peaks):
        return f"there are {len(blocks.flares)} flares. Try --flares auto, or --shape blocks"
    if best and best[0].profile.deviation <= 1.001 * maximizer.sigma_range[0] and hypothesis.shape == "gaussian":
        return "the flare is shorter than the smallest σ. Try a lower --sigma-min"
    others = "--shape pulse or " * (hypothesis.shape != "pulse")
    return f"the flare has another shape, or there are more. Try {others}--shape blocks, or more --flares"


def verdict(check: ModelCheck, fit: Fit) -> Settings:
    """Return the check as results hold it: with the likely cause of a failure, and the option that helps."""
    background = check.background
    if fit.blocks:  # which fit any shape
        check = check._replace(p_value=max(background.p_value, FAILS_BELOW) if background.is_ok else 0.0)
    outcome: Settings = {"p_value": check.p_value, "passed": check.passed, "background_ok": bool(background.is_ok)}
    if not background.is_ok:
        return outcome | {"cause": "background", "advice": f"Most likely {check.advice}."}
    if not check.passed:
        return outcome | {"cause": "shape", "rough": True, "advice": f"Most likely {_shape_advice(fit)}."}
    return outcome


def distrust(outcome: Settings | None) -> str:
    """Return why no small p-value should be estimated, if the background failed its check."""
    return "" if outcome is None or outcome["background_ok"] else "the background failed its check"
