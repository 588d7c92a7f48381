"""The range of σ that a search covers: within what the times resolve, and by default following the events."""

import math
from typing import NamedTuple

import numpy as np

from nuflare.arrays import Floats, Ints
from nuflare.compiled.decorators import kernel
from nuflare.errors import InputError
from nuflare.flares.multi_flare import MultiFlareLikelihood
from nuflare.units.times import readable_duration

# The default smallest σ is a share of the shortest time that holds so many events of some weight.
_TIGHTEST, _SHARE_OF_TIGHTEST, _SOME_WEIGHT = 5, 0.25, 0.1
_LONGEST_TIGHTEST = 0.1  # of the span, for lists of a few events
_FINEST = 1e-14  # of the span, which doubles still resolve


@kernel
def _tightest(times: Floats, weights: Floats, starts: Ints, longest: float) -> Floats:
    """Return each trial's shortest span of _TIGHTEST events of some weight."""
    spans = np.full(len(starts) - 1, longest)
    for trial in range(len(spans)):
        own_times = times[starts[trial] : starts[trial + 1]]
        own_weights = weights[starts[trial] : starts[trial + 1]]
        least = _SOME_WEIGHT * own_weights.sum() / max(len(own_times), 1)
        weighty = np.empty(len(own_times) + 1)
        count = 0
        for event in range(len(own_times)):
            weighty[count] = own_times[event]
            count += own_weights[event] >= least
        for last in range(_TIGHTEST - 1, count):
            spans[trial] = min(spans[trial], weighty[last] - weighty[last + 1 - _TIGHTEST])
    return spans


def narrowest_beside(likelihood: MultiFlareLikelihood) -> float:
    """Return the default smallest σ, where each event counts only as far as the fitted flares leave it unexplained."""
    series = likelihood.series
    weighty = series.scale >= _SOME_WEIGHT * series.scale.mean()
    times = series.times[weighty]
    counts = np.cumsum(np.minimum(likelihood.dilution / (1 + likelihood.odds[weighty]), 1.0))
    last = counts.searchsorted(counts + _TIGHTEST - 1.5)  # to the nearest whole event
    whole = last < len(times)
    spans = times[last[whole]] - times[whole]
    return _SHARE_OF_TIGHTEST * float(spans.min(initial=_LONGEST_TIGHTEST * likelihood.model.exposure.span))


class SigmaLimits(NamedTuple):
    """The limits of σ. One that is None follows the data, in every trial anew."""

    low: float | None
    high: float | None
    step: float = 0.0  # of the time stamps

    @property
    def widest(self) -> tuple[float, float]:
        """The range of σ, with extreme values in place of the limits that follow the data."""
        return 1e-300 if self.low is None else self.low, math.inf if self.high is None else self.high

    def checked(self, span: float, unit: str) -> "SigmaLimits":
        """Return the limits, raised to the step of the time stamps. A range that cannot fit the data is refused."""
        low, high, step = self
        if low is not None and low > span:
            hint = ' A bare number is in days; give seconds as "10s".' if unit in ("MJD", "d") else ""
            smallest, whole = (readable_duration(length, unit) for length in (low, span))
            raise InputError(f"the smallest σ, {smallest}, exceeds the data's whole span of {whole}.{hint}")
        if high is not None and high < step * (1 - 1e-6):
            largest, rounding = (readable_duration(length, unit) for length in (high, step))
            raise InputError(f"the largest σ, {largest}, is below the step of the time stamps, {rounding}")
        if low is not None and low < step:
            return SigmaLimits(min(step, high or math.inf), high, step)
        if low is not None and low < _FINEST * span:
            finest = readable_duration(_FINEST * span, unit)
            raise InputError(f"the smallest σ must be at least {finest} for these times")
        return self

    def in_trials(self, times: Floats, weights: Floats, starts: Ints, span: float) -> Floats:
        """Return the [trial, end] range of σ for the events of a batch; without rows if both limits are given."""
        low, high, step = self
        if low is not None and high is not None:
            return np.zeros((0, 2))
        lows = np.full(len(starts) - 1, low or 0.0)
        if low is None:
            lows = _SHARE_OF_TIGHTEST * _tightest(times, weights, starts, _LONGEST_TIGHTEST * span)
            lows = np.minimum(np.maximum(lows, max(step, 10 * _FINEST * span)), high or math.inf)
        return np.column_stack([lows, np.maximum(lows, high or 0.5 * span)])
