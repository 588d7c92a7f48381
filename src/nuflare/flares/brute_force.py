"""The `brute-force` method: fit ns in every box that starts and ends on an event above the S/B threshold."""

import math
from typing import NamedTuple

import numpy as np

from nuflare.arrays import Floats, Ints
from nuflare.compiled import simd
from nuflare.compiled.decorators import inner, kernel
from nuflare.compiled.helpers import clamp
from nuflare.flares.model.exposure import Exposure, exposure_before
from nuflare.flares.model.likelihood import NU_CEILING
from nuflare.flares.model.series import Weights

_NEGLIGIBLE = 1e-9  # of the shortest box: an event this light changes no sum
_MOST_STEPS, _LONGEST_STEP = 60, 1.5  # in ln ν
_CLOSE_ENOUGH = 0.02  # after a Newton step this short, ln Λ is right to about its fourth power
_NO_SIGNAL, _LEAST_START = 1e-3, 0.1  # ν


class FittedBox(NamedTuple):
    log_ratio: float
    nu: float
    start: float
    stop: float


def count_windows(edge_times: Floats, shortest: float, longest: float) -> int:
    first = np.searchsorted(edge_times, edge_times + shortest, side="left")
    last = np.searchsorted(edge_times, edge_times + longest, side="right")
    return int((last - first).sum())


@inner
def fit_window(weights: Floats, low: int, high: int, norm: float, n_total: float, nu: float) -> tuple[float, float]:
    """The highest ln Λ = Σ ln(1 + ν W / Z) − N ln(1 + ν / N) of one box, and its ν. It starts from the given ν."""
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
    logs = simd.splat(0.0)
    for start in range(low, high, simd.DOUBLES):
        logs = logs + simd.log(simd.load(weights, start, high) * (nu / norm) + 1.0)
    return simd.total(logs) - n_total * math.log1p(nu / n_total), nu


@kernel
def best_box(
    times: Floats, weights: Weights, edges: Ints, exposure: Exposure, n_total: float, shortest: float, longest: float
) -> FittedBox:
    """The box of highest ln Λ between two of the events numbered in `edges`."""
    count = len(times)
    heavy = np.empty(count)
    heavy_before = np.zeros(count + 1, np.int64)
    weight_before = np.zeros(count + 1)
    for event in range(count):
        weight = weights.events[event]
        heavy[heavy_before[event]] = weight
        heavy_before[event + 1] = heavy_before[event] + (weight > _NEGLIGIBLE * shortest)
        weight_before[event + 1] = weight_before[event] + weight
    exposed = np.zeros(len(edges))
    for edge in range(len(edges)):
        for group in range(len(weights.groups)):
            exposed[edge] += weights.groups[group] * exposure_before(exposure, group, times[edges[edge]])

    best = FittedBox(0.0, 0.0, 0.0, 0.0)
    nu = 1.0
    for first in range(len(edges)):
        opening = edges[first]
        for last in range(first + 1, len(edges)):
            closing = edges[last]
            length = times[closing] - times[opening]
            norm = exposed[last] - exposed[first]
            if length > longest:
                break
            # With no more weight than background gives, the best ns is 0.
            if length < shortest or norm <= 0 or weight_before[closing + 1] - weight_before[opening] <= norm:
                continue
            # A shorter box that holds the same weight is better, and is tried anyway.
            low, high = heavy_before[opening], heavy_before[closing + 1]
            if heavy_before[edges[first + 1]] == low and times[closing] - times[edges[first + 1]] >= shortest:
                continue
            if heavy_before[edges[last - 1] + 1] == high and times[edges[last - 1]] - times[opening] >= shortest:
                continue
            value, nu = fit_window(heavy, low, high, norm, n_total, clamp(nu, _LEAST_START, n_total))
            if value > best.log_ratio:
                best = FittedBox(value, nu, times[opening], times[closing])
    return best
