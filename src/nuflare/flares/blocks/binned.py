"""The flux in each of several bins of time, with its interval and its upper limit.

With the odds o_i of its events and its exposure Z, a bin has ln Λ(r) = Σ ln(1 + r o_i) − r Z.
"""

import math

import numpy as np

from nuflare.arrays import Floats, Ints, Records, record
from nuflare.compiled import simd
from nuflare.compiled.decorators import allocating, inner, kernel

BIN_FIT = record(rate=float, low=float, high=float, ts=float, limit=float)
CONFIDENCE = 0.9  # of the upper limit
DETECTED_TS = 4.0  # 2σ, from which a bin has no limit; as in Gammapy
_BISECTIONS = 45
_NEGLIGIBLE = 10.0  # fall of ln Λ, beyond which the likelihood adds nothing to its integral
_STEPS = 100  # of that integral


@inner
def _log_ratio(odds: Floats, exposure: float, rate: float) -> float:
    logs = simd.splat(0.0)
    for start in range(0, len(odds), simd.DOUBLES):
        logs = logs + simd.log(simd.maximum(simd.load(odds, start, len(odds)) * rate + 1.0, 1e-300))
    return simd.total(logs) - rate * exposure


@inner
def _best_rate(odds: Floats, exposure: float, lowest: float) -> float:
    low, high = lowest, len(odds) / exposure
    for _ in range(_BISECTIONS):
        middle = 0.5 * (low + high)
        slope = simd.splat(0.0)
        for start in range(0, len(odds), simd.DOUBLES):
            own = simd.load(odds, start, len(odds))
            slope = slope + own / simd.maximum(own * middle + 1.0, 1e-300)
        low, high = (middle, high) if simd.total(slope) > exposure else (low, middle)
    return low


@inner
def _crossing(odds: Floats, exposure: float, inside: float, outside: float, level: float) -> float:
    """Return where ln Λ falls to a level between two rates, or the outer one if it never does."""
    for _ in range(_BISECTIONS):
        middle = 0.5 * (inside + outside)
        inside, outside = (middle, outside) if _log_ratio(odds, exposure, middle) > level else (inside, middle)
    return outside


@allocating
def _upper_limit(odds: Floats, exposure: float, best: float, far: float) -> float:
    """Return the rate below which 90% of the likelihood's integral from 0 lies. Without events, that is 2.3 / Z."""
    top = _log_ratio(odds, exposure, best)
    step = _crossing(odds, exposure, best, far, top - _NEGLIGIBLE) / _STEPS
    before = np.zeros(_STEPS + 1)
    for place in range(_STEPS):
        before[place + 1] = before[place] + math.exp(_log_ratio(odds, exposure, (place + 0.5) * step) - top)
    place = 0
    while before[place + 1] < CONFIDENCE * before[-1]:
        place += 1
    return step * (place + (CONFIDENCE * before[-1] - before[place]) / (before[place + 1] - before[place]))


@kernel
def fit_bins(odds: Floats, first_event: Ints, exposures: Floats, lowest: float) -> Records:
    """Return each bin's BIN_FIT, for a rate of at least `lowest`. A bin with a detection has no limit."""
    fits = np.empty(len(exposures), BIN_FIT)
    for number, exposure in enumerate(exposures):
        own = odds[first_event[number] : first_event[number + 1]]
        best = _best_rate(own, exposure, lowest)
        top = _log_ratio(own, exposure, best)
        far = max(best, 0.0) + (2 * _NEGLIGIBLE + math.sqrt(4 * _NEGLIGIBLE * len(own))) / exposure
        fit = fits[number]
        fit.rate = best
        fit.low = _crossing(own, exposure, best, lowest, top - 0.5)
        fit.high = _crossing(own, exposure, best, far, top - 0.5)
        fit.ts = max(2 * top, 0.0)
        is_detected = best > 0 and fit.ts >= DETECTED_TS
        fit.limit = math.nan if is_detected else _upper_limit(own, exposure, max(best, 0.0), far)
    return fits
