"""Do the events look like the fitted background plus flares?

They are counted in 2, 4, 8, … bins of equal expectation, and each binning gets Pearson's χ². The smallest p-value is
multiplied by the number of tests. That needs no trials, and errs toward passing.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from nuflare.arrays import Bools, Floats
from nuflare.flares.hypothesis import Hypothesis
from nuflare.flares.model.rates import Rates
from nuflare.flares.profiles.base import Profile
from nuflare.settings import Settings

FAILS_BELOW = 0.005  # so that well under 1% of clean data fail
_FEWEST_PER_BIN = 8  # from which χ² holds in its tail
_HEAVY_SHARE = 0.8  # of the summed weight; the events that hold it are checked on their own too
_WEATHER = 0.05  # by which a rate may differ from the seasonal one without mattering
_QUIET = 0.1  # the flares' rate over the background's, below which a misfit is the background's
_MOSTLY_QUIET = 0.5  # of the background has to lie in quiet times, if those are to vouch for it


class ModelCheck(NamedTuple):
    p_value: float
    cause: str = ""  # of a failure: "background", or "shape" where the data misfit only during the flares
    rhythm: str = ""  # that the background follows, where one was found

    @property
    def passed(self) -> bool:
        return self.p_value >= FAILS_BELOW


class Observed(NamedTuple):
    """Events that share their rates, such as those of one season."""

    times: Floats
    weights: Floats
    shares: Floats  # [flare, event]: the probability that the event is that flare's
    rates: Rates


def _chi_squared_p(statistic: float, freedom: int) -> float:
    from scipy.special import chdtrc

    return float(chdtrc(freedom, max(statistic, 0.0)))


def _binnings(expected: float) -> list[int]:
    return [2**level for level in range(1, int(np.log2(max(expected / _FEWEST_PER_BIN, 1))) + 1)]


def _combined(p_values: list[float]) -> float:
    return min(1.0, len(p_values) * min(p_values)) if p_values else 1.0


def _uniformity(quantiles: Floats) -> list[float]:
    binnings = _binnings(len(quantiles))
    if not binnings:
        return []
    counts = np.bincount(np.clip((quantiles * binnings[-1]).astype(int), 0, binnings[-1] - 1), minlength=binnings[-1])
    p_values = []
    for bins in reversed(binnings):
        p_values.append(_chi_squared_p(float(counts @ counts) * bins / len(quantiles) - len(quantiles), bins - 1))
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


def _quiet_quantiles(parts: Sequence[Observed], profiles: Sequence[Profile]) -> Floats:
    """Return the background's cumulative distribution at the events of the times when no flare matters."""
    quiet_parts = []
    for part in parts:
        background = part.rates.background
        for profile, shares in zip(profiles, part.shares, strict=True):
            if (during := part.times[shares > _QUIET / (1 + _QUIET)]).size:
                background = background.without(during.min() - profile.deviation, during.max() + profile.deviation)
        if len(background.starts):
            times = part.times[background.at(part.times) > 0]
            quiet_parts.append(Observed(times, times, np.empty((0, len(times))), Rates(background, background)))
    models = [_expected(part, []) for part in quiet_parts]
    return _quantiles(quiet_parts, models, [slice(None)] * len(models)) if quiet_parts else np.empty(0)


def check_times(parts: Sequence[Observed], profiles: Sequence[Profile]) -> ModelCheck:
    """Check the events' times against rates that are known, or estimated with few parameters."""
    count = sum(len(part.times) for part in parts)
    if not count:
        return ModelCheck(1.0)
    models = [_expected(part, profiles) for part in parts]
    p_values = _uniformity(_quantiles(parts, models, [slice(None)] * len(parts)))
    heavy = _heaviest(parts)
    if sum(own.sum() for own in heavy) < 0.5 * count:
        p_values += _uniformity(_quantiles(parts, models, heavy))
    check = ModelCheck(_combined(p_values))
    if check.passed:
        return check
    quiet = _quiet_quantiles(parts, profiles)
    background = count - sum(part.shares.sum() for part in parts)
    telling = max(2 * _FEWEST_PER_BIN, _MOSTLY_QUIET * background) <= len(quiet) < count
    explained = telling and ModelCheck(_combined(_uniformity(quiet))).passed
    return check._replace(cause="shape" if explained else "background")


def check_count(observed: int, expected: float, signal: float) -> ModelCheck:
    """Check the whole sky's number of events in some windows, of which `signal` may be the sources'."""
    from scipy.special import pdtr, pdtrc

    too_many = pdtrc(observed - 1, expected * (1 + _WEATHER) + signal) if observed else 1.0
    too_few = pdtr(observed, expected * (1 - _WEATHER))
    return ModelCheck(min(2 * float(min(too_many, too_few)), 1.0), "background")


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
    for bins in _binnings(variances.sum()):
        own = np.minimum((places * bins).astype(int), bins - 1)
        residuals = np.bincount(own, is_on - expected, bins)
        p_values.append(_chi_squared_p(float((residuals**2 / np.bincount(own, variances, bins)).sum()), bins - 1))
    return p_values


def check_labels(times: Floats, is_on: Bools, odds: Floats, excess: Floats) -> ModelCheck:
    """Check an off-source background: given its time, is an event the source's as often as the odds say?

    That does not depend on the estimated curve. `excess` is the flares' rate over the background's.
    """
    order = np.argsort(times, kind="stable")
    check = ModelCheck(_combined(_label_p_values(is_on[order], odds[order])))
    if check.passed:
        return check
    quiet = order[excess[order] < _QUIET]
    telling = _MOSTLY_QUIET * (~is_on).sum() <= (~is_on[quiet]).sum() and len(quiet) < len(order)
    explained = telling and ModelCheck(_combined(_label_p_values(is_on[quiet], odds[quiet]))).passed
    return check._replace(cause="shape" if explained else "background")


def verdict(check: ModelCheck, background_advice: str, hypothesis: Hypothesis) -> Settings:
    """Return the check as results hold it: with the likely cause of a failure, and the option that helps."""
    outcome: Settings = {"p_value": check.p_value, "passed": check.passed}
    if check.passed:
        return outcome
    if check.cause != "shape":
        advice = background_advice
    elif hypothesis.fixed:
        advice = "the excess has another shape than the fixed one. Try a free flare"
    else:
        others = " or ".join(f"--shape {shape}" for shape in ("pulse", "box") if shape != hypothesis.shape)
        advice = f"the flare has another shape, or there are more. Try {others}, or more --flares"
    return outcome | {"cause": check.cause, "advice": f"Most likely {advice}."}


def distrust(outcome: Settings | None) -> str:
    """Return why no small p-value should be estimated, if the check failed."""
    return "" if outcome is None or outcome["passed"] else "the model check failed"
