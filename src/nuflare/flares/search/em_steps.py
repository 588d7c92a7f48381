"""Expectation Maximization as Karl & Eller publish it.

    E: P_ik = ns_k W_i g_k(t_i) / (Σ_j ns_j W_i g_j(t_i) + 1 − Σ ns / N)
    M: ns_k = Σ_i P_ik, and μ_k and σ_k are the mean and the deviation of the times under the weights P_ik

Its Gaussians g are not renormalised to the live time, and it starts once, from broad and evenly spaced flares.
"""

import math
from typing import NamedTuple

import numpy as np

from nuflare.arrays import Floats, Records, record
from nuflare.compiled import simd
from nuflare.compiled.decorators import allocating, inlined, inner, kernel
from nuflare.compiled.helpers import aligned_singles, clamp
from nuflare.flares.model.exposure import ROOT_TWO_PI
from nuflare.flares.model.series import Range

START_SIGMA, START_NS = 5000.0, 10.0  # the paper's
MAX_ITERATIONS, STEADY_ITERATIONS = 500, 20  # the paper's
_NO_CHANGE, _ROUNDING_PER_EVENT = 1e-12, 1e-15
_REACH = 7.0  # σ, where a Gaussian has fallen to 2e-11
_EXTINCT = 1e-60  # ns, from which a flare never comes back
_SAME_TIME, _SAME_WIDTH = 0.25, (0.8, 1.25)  # in σ: components this close are one flare
_LANES = simd.DOUBLES
_BLOCK = 128  # events, whose Gaussians stay in the cache
_COMPONENT = record(mu=float, sigma=float, ns=float)


class Component(NamedTuple):
    mu: float
    sigma: float
    ns: float


class _Expectations(NamedTuple):
    """The E-step's sums over events of x = exp(−z²/2) W / mixture. Each flare has a vector, whose lanes add up."""

    mass: Floats  # Σ x
    first: Floats  # Σ x z
    second: Floats  # Σ x z²


@inlined
def _reaches(flare: Component, earliest: float, latest: float) -> bool:
    return flare.ns > _EXTINCT and earliest - _REACH * flare.sigma < flare.mu < latest + _REACH * flare.sigma


@inner
def _expect(
    times: Floats, weights: Floats, flares: Records, background: float, sums: _Expectations, room: Floats
) -> float:
    """Do the E-step: add to `sums`, and return Σ ln mixture, with the mixture in units of the background."""
    count = len(times)
    mixtures = room[:_BLOCK]
    gaussians = room[_BLOCK:]  # [flare, event of the block]
    logs = simd.splat(0.0)
    for first in range(0, count, _BLOCK):
        size = min(_BLOCK, count - first)
        earliest, latest = times[first], times[first + size - 1]
        for at in range(0, size, _LANES):
            simd.store(mixtures, at, simd.splat(0.0))
        for k in range(len(flares)):
            if _reaches(flares[k], earliest, latest):
                mu, sigma = flares[k].mu, flares[k].sigma
                height = flares[k].ns / (background * ROOT_TWO_PI * sigma)
                for at in range(0, size, _LANES):
                    z = (simd.load(times, first + at, count) - mu) * (1 / sigma)
                    gaussian = simd.exp(z * z * -0.5)
                    simd.store(gaussians, k * _BLOCK + at, gaussian)
                    simd.store(mixtures, at, simd.read(mixtures, at) + gaussian * height)
        for at in range(0, size, _LANES):
            weight = simd.load(weights, first + at, count)
            mixture = simd.read(mixtures, at) * weight + 1.0
            logs = logs + simd.log(mixture)
            simd.store(mixtures, at, weight / mixture)
        for k in range(len(flares)):
            if _reaches(flares[k], earliest, latest):
                mu, sigma = flares[k].mu, flares[k].sigma
                s0 = simd.read(sums.mass, k * _LANES)
                s1 = simd.read(sums.first, k * _LANES)
                s2 = simd.read(sums.second, k * _LANES)
                for at in range(0, size, _LANES):
                    z = (simd.load(times, first + at, count) - mu) * (1 / sigma)
                    x = simd.read(mixtures, at) * simd.read(gaussians, k * _BLOCK + at)
                    s0 = s0 + x
                    s1 = s1 + x * z
                    s2 = s2 + x * z * z
                simd.store(sums.mass, k * _LANES, s0)
                simd.store(sums.first, k * _LANES, s1)
                simd.store(sums.second, k * _LANES, s2)
    return simd.total(logs)


@inner
def _maximise(flares: Records, sums: _Expectations, background: float, sigma_min: float, sigma_max: float) -> None:
    """Do the M-step on `flares` in place, and reset `sums` to 0."""
    for k in range(len(flares)):
        flare = flares[k]
        mass = simd.total(simd.read(sums.mass, k * _LANES))
        flare.ns *= mass / (background * ROOT_TWO_PI * flare.sigma)
        if mass > 0:
            shift = simd.total(simd.read(sums.first, k * _LANES)) / mass
            variance = simd.total(simd.read(sums.second, k * _LANES)) / mass - shift * shift
            flare.mu += shift * flare.sigma
            flare.sigma = clamp(flare.sigma * math.sqrt(max(variance, 0.0)), sigma_min, sigma_max)
        for lanes in sums:
            simd.store(lanes, k * _LANES, simd.splat(0.0))


@allocating
def _iterate(
    times: Floats, weights: Floats, n_total: float, flares: Records, sigma_min: float, sigma_max: float
) -> bool:
    """Iterate E and M steps on `flares` in place. Return whether the likelihood settled before the last iteration."""
    room = aligned_singles(2 * _BLOCK * (len(flares) + 1)).view(np.float64)
    sums = _Expectations(np.zeros(_LANES * len(flares)), np.zeros(_LANES * len(flares)), np.zeros(_LANES * len(flares)))
    previous = -math.inf
    steady = 0
    for _ in range(MAX_ITERATIONS):
        signal = 0.0
        for k in range(len(flares)):
            signal += flares[k].ns
        background = max(1 - signal / n_total, 1e-12)
        value = _expect(times, weights, flares, background, sums, room) + n_total * math.log(background)
        _maximise(flares, sums, background, sigma_min, sigma_max)
        unchanged = abs(value - previous) <= _NO_CHANGE * (1 + abs(value)) + _ROUNDING_PER_EVENT * n_total
        steady = steady + 1 if unchanged else 0
        if steady >= STEADY_ITERATIONS:
            return True
        previous = value
    return False


@kernel
def settle(
    times: Floats, weights: Floats, n_total: float, count: int, ends: Range, sigmas: Range
) -> tuple[Records, bool]:
    """Run EM on `count` flares that start evenly spaced between `ends`. Return them, and whether EM settled."""
    first, last = ends
    sigma_min, sigma_max = sigmas
    flares = np.empty(count, _COMPONENT)
    for k in range(count):
        flares[k].mu = first + (k + 1) * ((last - first) / (count + 1))
        flares[k].sigma = max(START_SIGMA, 0.5 * (last - first))
        flares[k].ns = min(START_NS, 0.9 * n_total / count)  # some events have to start as background
    # A ceiling from the start would blind the broad start to most of the data, so it comes in afterwards.
    settled = _iterate(times, weights, n_total, flares, sigma_min, math.inf)
    for k in range(count):
        if flares[k].sigma > sigma_max:
            return flares, _iterate(times, weights, n_total, flares, sigma_min, sigma_max)
    return flares, settled


def merge_twins(flares: list[Component]) -> list[Component]:
    """Join components that ended on the same flare and share its events."""
    merged: list[Component] = []
    for flare in sorted(flares, key=lambda flare: -flare.ns):
        for index, other in enumerate(merged):
            same_time = abs(flare.mu - other.mu) < _SAME_TIME * other.sigma
            if same_time and _SAME_WIDTH[0] < flare.sigma / other.sigma < _SAME_WIDTH[1]:
                ns = flare.ns + other.ns
                mu = other.mu + (flare.mu - other.mu) * flare.ns / ns
                sigma = other.sigma + (flare.sigma - other.sigma) * flare.ns / ns
                merged[index] = Component(mu, sigma, ns)
                break
        else:
            merged.append(flare)
    return merged
