"""Fit ν in one box at one γ."""

import math
from typing import NamedTuple

from nuflare.arrays import Floats
from nuflare.compiled import simd
from nuflare.compiled.decorators import inner
from nuflare.compiled.helpers import clamp
from nuflare.flares.model.likelihood import NU_CEILING, no_logs, total_of, with_odds

_MOST_STEPS, _LONGEST_STEP = 60, 1.5  # in ln ν
_CLOSE_ENOUGH = 0.02  # after a Newton step this short, ln Λ is right to about its fourth power
_NO_SIGNAL = 1e-3  # ν


class FittedBox(NamedTuple):
    log_ratio: float
    nu: float
    start: float
    stop: float
    norm: float  # Z


@inner
def fit_window(weights: Floats, low: int, high: int, norm: float, n_total: float, nu: float) -> tuple[float, float]:
    """Return the highest ln Λ = Σ ln(1 + ν W / Z) − N ln(1 + ν / N) of one box and its ν, starting from `nu`."""
    for _ in range(_MOST_STEPS):
        first = second = simd.splat(0.0)
        for start in range(low, high, simd.DOUBLES):
            odds = simd.load(weights, start, high) * (nu / norm)
            p = odds / (odds + 1.0)
            first = first + p
            second = second + p * p
        # Newton's method for the root of ln(Σp / ns), which is close to linear in ln ν.
        signal = simd.total(first)
        dilution = 1 + nu / n_total
        slope = max(simd.total(second) / signal - (1 - 1 / dilution), 1e-9)
        step = clamp(math.log(signal * dilution / nu) / slope, -_LONGEST_STEP, _LONGEST_STEP)
        nu = min(nu * math.exp(step), NU_CEILING * n_total)
        if abs(step) < _CLOSE_ENOUGH or nu < _NO_SIGNAL:
            break
    logs = no_logs()
    for start in range(low, high, simd.DOUBLES):
        logs = with_odds(logs, simd.load(weights, start, high) * (nu / norm))
    return total_of(logs) - n_total * math.log1p(nu / n_total), nu
