"""The inputs of the kernels: a series of weighted events, and the detector's exposure to a flare.

A weight may depend on one more parameter, called γ after its use for spectra. Its logarithm is then a Chebyshev series
over the range of γ.
"""

import math
from typing import NamedTuple

import numpy as np

from nuflare.arrays import Floats
from nuflare.compiled import simd
from nuflare.compiled.decorators import allocating, inlined, inner, kernel
from nuflare.compiled.helpers import ZERO
from nuflare.flares.model.exposure import Exposure

Range = tuple[float, float]
TERMS = 11  # Chebyshev terms after the constant one
NO_SPECTRA = np.zeros((0, 0))
UNIT_ACCEPTANCE = np.zeros((1, TERMS + 1))


class Series(NamedTuple):
    """Event i has the weight W_i(γ) = w_i(γ) A(γ) a(t_i) / (N b(t_i)) = scale_i exp(Σ_k spectra_ki T_k(γ))."""

    times: Floats  # sorted, from the first live moment
    scale: Floats
    spectra: Floats  # [TERMS, event], with any room after the events; no rows where γ is fixed
    n_total: float  # N
    sampled: Floats = NO_SPECTRA  # [γ, event]: W / scale at each γ of a scan, where a table has that


class Model(NamedTuple):
    exposure: Exposure
    acceptance: Floats  # [group, 1 + TERMS]: the Chebyshev series of ln A(γ)
    gamma_min: float
    gamma_max: float


class Basis(NamedTuple):
    """The Chebyshev polynomials T_k at one γ, and their derivatives by γ."""

    value: Floats
    slope: Floats
    curvature: Floats


class Exponential(NamedTuple):
    value: float
    slope: float  # of its logarithm, by γ
    curvature: float


class Weights(NamedTuple):
    events: Floats  # W_i
    groups: Floats  # A


def chebyshev_nodes(gamma_min: float, gamma_max: float) -> tuple[Floats, Floats]:
    """Return the values of γ at which to sample a function, and the matrix that turns the samples into its series."""
    count = TERMS + 1
    angles = math.pi * (np.arange(count) + 0.5) / count
    transform = 2 / count * np.cos(np.outer(angles, np.arange(count)))
    transform[:, 0] /= 2
    if gamma_min == gamma_max:
        transform[:, 1:] = 0
    return 0.5 * (gamma_min + gamma_max + (gamma_max - gamma_min) * np.cos(angles)), transform


@allocating
def new_basis() -> Basis:
    return Basis(np.empty(TERMS + 1), np.empty(TERMS + 1), np.empty(TERMS + 1))


@inner
def fill_basis(model: Model, gamma: float, basis: Basis) -> None:
    """Fill `basis` by the recurrence T_k = 2x T_(k−1) − T_(k−2), where x runs from −1 to 1 over the range of γ."""
    value, slope, curvature = basis
    width = model.gamma_max - model.gamma_min
    if not width > 0:  # A series then has only its constant term.
        for k in range(TERMS + 1):
            value[k], slope[k], curvature[k] = k == 0, 0.0, 0.0
        return
    dx = 2 / width
    x = (gamma - model.gamma_min) * dx - 1
    value[0], value[1] = 1.0, x
    slope[0], slope[1] = 0.0, dx
    curvature[0] = curvature[1] = 0.0
    for k in range(2, TERMS + 1):
        value[k] = 2 * x * value[k - 1] - value[k - 2]
        slope[k] = 2 * (x * slope[k - 1] + dx * value[k - 1]) - slope[k - 2]
        curvature[k] = 2 * (x * curvature[k - 1] + 2 * dx * slope[k - 1]) - curvature[k - 2]


@inner
def exponential_at(terms: Floats, row: int, basis: Basis) -> Exponential:
    """Return the exponential of one row's Chebyshev series, with the series' two derivatives by γ."""
    logarithm = slope = curvature = 0.0
    for k in range(TERMS + 1):
        logarithm += terms[row, k] * basis.value[k]
        slope += terms[row, k] * basis.slope[k]
        curvature += terms[row, k] * basis.curvature[k]
    return Exponential(math.exp(logarithm), slope, curvature)


@inlined
def add_spectra(
    series: Series, basis: Basis, start: int, stop: int, exponent: simd.Vector
) -> tuple[simd.Vector, simd.Vector, simd.Vector]:
    """Return `exponent` + Σ_k spectra_k T_k(γ) for one vector of events, and that sum's two derivatives by γ."""
    slope = curvature = simd.splat(0.0)
    row = series.spectra.shape[1]
    if len(series.spectra):
        for k in range(TERMS):
            term = simd.load(series.spectra, k * row + start, k * row + stop)
            exponent = simd.multiply_add(term, simd.splat(basis.value[k + 1]), exponent)
            slope = simd.multiply_add(term, simd.splat(basis.slope[k + 1]), slope)
            curvature = simd.multiply_add(term, simd.splat(basis.curvature[k + 1]), curvature)
    return exponent, slope, curvature


@inner
def fill_weights(series: Series, basis: Basis, low: int, high: int, weights: Floats) -> None:
    """Write W_i(γ) of the events `low` to `high` to `weights`, which needs a vector's room beyond them."""
    count = len(series.times)
    for start in range(low, high, simd.DOUBLES):
        weight = simd.load(series.scale, start, count)
        if len(series.spectra):
            weight = weight * simd.exp(add_spectra(series, basis, start, count, simd.splat(0.0))[0])
        simd.store(weights, start - low, weight)


@allocating
def weights_between(series: Series, model: Model, gamma: float, low: int, high: int) -> tuple[Floats, Basis]:
    """Return W_i(γ) of the events `low` to `high`, with a vector's room after them, and the basis at that γ."""
    basis = new_basis()
    fill_basis(model, gamma, basis)
    weights = np.empty(high - low + simd.DOUBLES)
    fill_weights(series, basis, low, high, weights)
    return weights, basis


@kernel
def weights_at(series: Series, model: Model, gamma: float) -> Weights:
    """Return every event's weight and every group's acceptance at one γ."""
    weights, basis = weights_between(series, model, gamma, ZERO, len(series.times))
    acceptances = np.empty(len(model.acceptance))
    for group in range(len(acceptances)):
        acceptances[group] = exponential_at(model.acceptance, group, basis).value
    return Weights(weights[: len(series.times)], acceptances)
