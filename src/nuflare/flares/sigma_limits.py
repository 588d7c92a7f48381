"""The range of σ that a search covers: within what the times resolve, and by default following the events."""

import math
from typing import NamedTuple

import numpy as np

from nuflare.arrays import Floats
from nuflare.compiled import simd
from nuflare.compiled.decorators import allocating, kernel
from nuflare.compiled.helpers import ZERO, signed, summed, unsigned
from nuflare.errors import InputError
from nuflare.flares.multi_flare import MultiFlareLikelihood
from nuflare.units.times import readable_duration

# The default smallest σ is a share of the shortest time that holds so many events of some weight.
_TIGHTEST, _SHARE_OF_TIGHTEST, _SOME_WEIGHT = 5, 0.25, 0.1
_LONGEST_TIGHTEST = 0.1  # of the span, for lists of a few events
_FINEST = 1e-14  # of the span, which doubles still resolve
_ONES = np.ones(simd.DOUBLES)

Limits = tuple[float, float, float]  # the fields of `SigmaLimits`, with 0 for one that follows the data


@allocating
def _tightest(times: Floats, weights: Floats, longest: float) -> float:
    """Return the shortest span of _TIGHTEST events of some weight."""
    least = _SOME_WEIGHT * summed(weights) / max(len(times), 1)
    weighty = np.empty(len(times) + 1)
    count = unsigned(0)
    for event in range(unsigned(len(times))):
        weighty[count] = times[event]
        count += unsigned(weights[event] >= least)
    firsts = signed(count) + 1 - _TIGHTEST
    shortest = simd.splat(longest)
    for first in range(0, firsts, simd.DOUBLES):
        spans = simd.load(weighty, first + _TIGHTEST - 1, signed(count)) - simd.load(weighty, first, firsts)
        is_span = simd.load(_ONES, ZERO, firsts - first)
        shortest = simd.minimum(shortest, simd.if_above(is_span, simd.splat(0.0), spans, shortest))
    return -simd.largest(0.0 - shortest)


@kernel
def sigma_range_of(times: Floats, weights: Floats, limits: Limits, span: float) -> tuple[float, float]:
    """Return the range of σ for these events."""
    low, high, step = limits
    if not low:
        low = _SHARE_OF_TIGHTEST * _tightest(times, weights, _LONGEST_TIGHTEST * span)
        low = min(max(low, step, 10 * _FINEST * span), high if high else math.inf)
    return low, max(low, high if high else 0.5 * span)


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

    @property
    def for_kernels(self) -> Limits:
        return float(self.low or 0), float(self.high or 0), float(self.step)
