"""The likelihood of any fixed profile, in which only ν and γ are free."""

import math
from typing import NamedTuple

import numpy as np

from nuflare.arrays import Floats
from nuflare.compiled import simd
from nuflare.compiled.decorators import inner, kernel
from nuflare.compiled.helpers import ZERO
from nuflare.flares.model.likelihood import (
    INDEX,
    STRENGTH,
    Derivatives,
    EventSums,
    Norm,
    Odds,
    finish,
    no_logs,
    terms_of,
    total_of,
    with_odds,
)
from nuflare.flares.model.series import Basis, Model, Series, add_spectra, exponential_at, fill_basis, weights_between

NO_LIGHT_EVENTS = np.zeros((0, 0))


class FixedProfileTerms(NamedTuple):
    """The terms that a fixed profile contributes to the likelihood."""

    first_event: int
    heights: Floats  # h(t_i), from that event on
    integrals: Floats  # ∫ h(t) a(t) dt of each group
    # Many light events may count as n(γ) equal ones, whose odds are ν x(γ). These are the series of ln n and of ln x.
    light: Floats = NO_LIGHT_EVENTS


@inner
def _norm(model: Model, fixed: FixedProfileTerms, basis: Basis) -> Norm:
    z = g = gg = 0.0
    for group in range(len(model.acceptance)):
        integral = fixed.integrals[group]
        if integral > 0:
            a, slope, curvature = exponential_at(model.acceptance, group, basis)
            z += a * integral
            g += a * slope * integral
            gg += a * (curvature + slope * slope) * integral
    none = (0.0, 0.0, 0.0, 0.0)
    return Norm(z, (0.0, 0.0, 0.0, g), (none, none, none, (0.0, 0.0, 0.0, gg)))


@inner
def _event_sums(series: Series, fixed: FixedProfileTerms, amplitude: float, basis: Basis) -> EventSums:
    """Return the sums over events, for `amplitude` = ν / Z. Here ∂η = (1, 0, 0, d), d = ∂ln W/∂γ and c = ∂d/∂γ."""
    low = fixed.first_event
    high = low + len(fixed.heights)
    logs = no_logs()
    p1 = pd = pc = q1 = qd = qdd = simd.splat(0.0)
    for start in range(low, high, simd.DOUBLES):
        exponent, d, c = add_spectra(series, basis, start, high, simd.splat(0.0))
        height = simd.load(fixed.heights, start - low, high - low)
        odds = simd.load(series.scale, start, high) * height * amplitude * simd.exp(exponent)
        logs = with_odds(logs, odds)
        p, q = terms_of(odds)
        p1 = p1 + p
        pd = pd + p * d
        pc = pc + p * c
        q1 = q1 + q
        qd = qd + q * d
        qdd = qdd + q * d * d
    none = (0.0, 0.0, 0.0, 0.0)
    by_strength = (simd.total(q1), 0.0, 0.0, simd.total(qd))
    by_index = (simd.total(qd), 0.0, 0.0, simd.total(qdd) + simd.total(pc))
    first = (simd.total(p1), 0.0, 0.0, simd.total(pd))
    return EventSums(total_of(logs), first, (by_strength, none, none, by_index))


@inner
def _add_moments(fixed: FixedProfileTerms, nu: float, derivatives: Derivatives) -> float:
    """Return the low-weight events' term n ln(1 + ν x), and add its derivatives. a is ∂ln n/∂γ, and d is ∂ln x/∂γ."""
    gradient, hessian, basis = derivatives
    n, a, a_slope = exponential_at(fixed.light, ZERO, basis)
    x, d, d_slope = exponential_at(fixed.light, ZERO + 1, basis)
    logarithm = math.log1p(nu * x)
    p = nu * x / (1 + nu * x)
    q = p * (1 - p)
    gradient[STRENGTH] += n * p
    gradient[INDEX] += n * (a * logarithm + p * d)
    hessian[STRENGTH, STRENGTH] += n * q
    hessian[STRENGTH, INDEX] += n * (a * p + q * d)
    hessian[INDEX, STRENGTH] += n * (a * p + q * d)
    hessian[INDEX, INDEX] += n * ((a * a + a_slope) * logarithm + 2 * a * p * d + q * d * d + p * d_slope)
    return n * logarithm


@inner
def log_ratio(
    series: Series, model: Model, fixed: FixedProfileTerms, nu: float, gamma: float, derivatives: Derivatives
) -> float:
    """Return ln Λ at (ν, γ), and write its derivatives to `derivatives`."""
    fill_basis(model, gamma, derivatives.basis)
    norm = _norm(model, fixed, derivatives.basis)
    if not norm.value > 0:
        return -math.inf
    value = finish(
        _event_sums(series, fixed, nu / norm.value, derivatives.basis), norm, nu, series.n_total, derivatives
    )
    return value + _add_moments(fixed, nu, derivatives) if len(fixed.light) else value


@kernel
def fixed_odds(series: Series, model: Model, fixed: FixedProfileTerms, nu: float, gamma: float) -> Odds:
    """Return the signal odds u_i = ν W_i(γ) h(t_i) / Z of the events in reach."""
    count = len(fixed.heights)
    odds, basis = weights_between(series, model, gamma, fixed.first_event, fixed.first_event + count)
    norm = _norm(model, fixed, basis).value
    for event in range(count):
        odds[event] = odds[event] * fixed.heights[event] * (nu / norm)
    return Odds(fixed.first_event, odds[:count], norm)
