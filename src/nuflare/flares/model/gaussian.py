"""The likelihood of a Gaussian flare, h = exp(−z²/2) with z = (t − μ)/σ.

The profile's coordinates are μ in units of σ, and ln σ. So ∂η = (1, z, z², d), where d = ∂ln W/∂γ.
"""

import math
from typing import NamedTuple

import numpy as np

from nuflare.arrays import Floats
from nuflare.compiled import simd
from nuflare.compiled.decorators import allocating, inlined, inner, kernel
from nuflare.compiled.helpers import ZERO, count_below
from nuflare.flares.model.exposure import gaussian_moments, piece_moments
from nuflare.flares.model.fixed_profile import FixedProfileTerms
from nuflare.flares.model.likelihood import (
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

CENTRE, WIDTH = 1, 2  # the places of μ and ln σ among the coordinates
REACH = 6.0  # σ, where the profile has fallen to 2e-8
OUTLIERS = 4  # events on each side that count from further out: where events are sparse, one may be heavy enough


class Point(NamedTuple):
    nu: float
    mu: float
    sigma: float
    gamma: float


@inner
def _events_in_reach(times: Floats, mu: float, sigma: float) -> tuple[int, int]:
    count = len(times)
    reach = REACH * sigma
    low = count_below(times, mu - reach, ZERO, count)
    high = count_below(times, mu + reach, low, count)
    for _ in range(OUTLIERS):
        if low > 0 and times[low - 1] > mu - 2 * reach:
            low -= 1
        if high < count and times[high] < mu + 2 * reach:
            high += 1
    return low, high


@inner
def gaussian_norm(model: Model, mu: float, sigma: float, basis: Basis) -> Norm:
    """Return Z and its derivatives. In their names m stands for μ, s for ln σ and g for γ."""
    z = m = s = g = mm = ms = ss = mg = sg = gg = 0.0
    for group in range(len(model.acceptance)):
        h0, h1, h2, h3, h4 = gaussian_moments(model.exposure, group, mu, sigma)
        if h0 <= 0:
            continue
        a, slope, curvature = exponential_at(model.acceptance, group, basis)
        z += a * h0
        m += a * h1
        s += a * (h2 + h0)
        g += a * slope * h0
        mm += a * h2
        ms += a * (h3 + h1)
        ss += a * (h4 + 4 * h2 + h0)
        mg += a * slope * h1
        sg += a * slope * (h2 + h0)
        gg += a * (curvature + slope * slope) * h0
    second = ((0.0, 0.0, 0.0, 0.0), (0.0, mm, ms, mg), (0.0, ms, ss, sg), (0.0, mg, sg, gg))
    return Norm(z, (0.0, m, s, g), second)


@inner
def _event_sums(series: Series, point: Point, amplitude: float, basis: Basis) -> EventSums:
    """Return the sums over events, for `amplitude` = ν / Z. Names list factors: `qdz` is Σ q d z; c is ∂d/∂γ."""
    low, high = _events_in_reach(series.times, point.mu, point.sigma)
    per_time = 1 / point.sigma
    logs = no_logs()
    p1 = pz = pzz = pd = pc = q1 = qz = qzz = qz3 = qz4 = qd = qdz = qdzz = qdd = simd.splat(0.0)
    for start in range(low, high, simd.DOUBLES):
        z = (simd.load(series.times, start, high) - point.mu) * per_time
        zz = z * z
        exponent, d, c = add_spectra(series, basis, start, high, zz * -0.5)
        odds = simd.load(series.scale, start, high) * amplitude * simd.exp(exponent)
        logs = with_odds(logs, odds)
        p, q = terms_of(odds)
        p1 = p1 + p
        pz = pz + p * z
        pzz = pzz + p * zz
        q1 = q1 + q
        qz = qz + q * z
        qzz = qzz + q * zz
        qz3 = qz3 + q * z * zz
        qz4 = qz4 + q * zz * zz
        if len(series.spectra):
            pd = pd + p * d
            pc = pc + p * c
            qd = qd + q * d
            qdz = qdz + q * d * z
            qdzz = qdzz + q * d * zz
            qdd = qdd + q * d * d

    first = (simd.total(p1), simd.total(pz), simd.total(pzz), simd.total(pd))
    nn, nm, ns, ng = simd.total(q1), simd.total(qz), simd.total(qzz), simd.total(qd)
    mm = ns - first[0]
    ms = simd.total(qz3) - 2 * first[CENTRE]
    ss = simd.total(qz4) - 2 * first[WIDTH]
    mg = simd.total(qdz)
    sg = simd.total(qdzz)
    gg = simd.total(qdd) + simd.total(pc)
    second = ((nn, nm, ns, ng), (nm, mm, ms, mg), (ns, ms, ss, sg), (ng, mg, sg, gg))
    return EventSums(total_of(logs), first, second)


@inlined
def log_ratio(series: Series, model: Model, point: Point, derivatives: Derivatives) -> float:
    """Return ln Λ at a point, and write its derivatives to `derivatives`."""
    fill_basis(model, point.gamma, derivatives.basis)
    norm = gaussian_norm(model, point.mu, point.sigma, derivatives.basis)
    if not norm.value > 0:
        return -math.inf
    sums = _event_sums(series, point, point.nu / norm.value, derivatives.basis)
    return finish(sums, norm, point.nu, series.n_total, derivatives)


@kernel
def gaussian_odds(series: Series, model: Model, nu: float, mu: float, sigma: float, gamma: float) -> Odds:
    """Return the signal odds u_i = ν W_i(γ) exp(−z_i²/2) / Z of the events in reach."""
    low, high = _events_in_reach(series.times, mu, sigma)
    odds, basis = weights_between(series, model, gamma, low, high)
    norm = gaussian_norm(model, mu, sigma, basis).value
    for start in range(low, high, simd.DOUBLES):
        z = (simd.load(series.times, start, high) - mu) * (1 / sigma)
        weight = simd.load(odds, start - low, high - low)
        simd.store(odds, start - low, weight * simd.exp(z * z * -0.5) * (nu / norm))
    return Odds(low, odds[: high - low], norm)


@allocating
def gaussian_terms(times: Floats, model: Model, mu: float, sigma: float) -> FixedProfileTerms:
    """Return the terms of a Gaussian that is held fixed."""
    low = count_below(times, mu - REACH * sigma, ZERO, len(times))
    high = count_below(times, mu + REACH * sigma, low, len(times))
    heights = np.empty(high - low + simd.DOUBLES)
    for start in range(low, high, simd.DOUBLES):
        z = (simd.load(times, start, high) - mu) * (1 / sigma)
        simd.store(heights, start - low, simd.exp(z * z * -0.5))
    integrals = np.empty(len(model.acceptance))
    for group in range(len(integrals)):
        integrals[group] = piece_moments(model.exposure, group, mu, sigma).h0
    return FixedProfileTerms(low, heights[: high - low], integrals, np.empty((0, 0)))
