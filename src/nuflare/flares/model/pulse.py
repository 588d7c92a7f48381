"""The likelihood of a pulse: h = exp(−z²/2) with z = (t − μ)/rise before its peak, and exp(−x) with x = (t − μ)/decay
after it.

The profile's coordinates are ln rise and ln decay. On either side, ∂η is then z² or x, here called y, and ∂²η is −2y
or −y. The likelihood has a kink in μ at every event, so μ is no coordinate.
"""

import math
from typing import NamedTuple

from nuflare.compiled import simd
from nuflare.compiled.decorators import inner, kernel
from nuflare.compiled.helpers import FALSE, TRUE, ZERO, count_below
from nuflare.flares.model.exposure import ROOT_TWO_PI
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
from nuflare.flares.model.pulse_integrals import DECAY_REACH, RISE_REACH, Steps, reach_of, side_integrals, steps_for
from nuflare.flares.model.series import Basis, Model, Series, add_spectra, exponential_at, fill_basis, weights_between

RISE, DECAY = 1, 2  # the places of their logarithms among the coordinates


class PulsePoint(NamedTuple):
    nu: float
    rise: float
    decay: float
    gamma: float


class _SideSums(NamedTuple):
    """One side's sums over events. `qdy` is Σ q d y and so on, with d = ∂ln W/∂γ; `gg` is Σ (q d² + p ∂d/∂γ)."""

    logs: float
    p: float
    py: float
    pd: float
    q: float
    qy: float
    qyy: float
    qd: float
    qdy: float
    gg: float


@inner
def _norm(model: Model, mu: float, point: PulsePoint, basis: Basis, steps: Steps) -> Norm:
    """Return Z and its derivatives. In their names r stands for ln rise, d for ln decay and g for γ."""
    z = r = d = g = rr = dd = rg = dg = gg = 0.0
    for group in range(len(model.acceptance)):
        rising = side_integrals(model.exposure, steps, group, mu, point.rise, TRUE)
        decaying = side_integrals(model.exposure, steps, group, mu, point.decay, FALSE)
        area = rising.value + decaying.value
        if area <= 0:
            continue
        a, slope, curvature = exponential_at(model.acceptance, group, basis)
        z += a * area
        r += a * rising.slope
        d += a * decaying.slope
        g += a * slope * area
        rr += a * rising.curvature
        dd += a * decaying.curvature
        rg += a * slope * rising.slope
        dg += a * slope * decaying.slope
        gg += a * (curvature + slope * slope) * area
    second = ((0.0, 0.0, 0.0, 0.0), (0.0, rr, 0.0, rg), (0.0, 0.0, dd, dg), (0.0, rg, dg, gg))
    return Norm(z, (0.0, r, d, g), second)


@inner
def _side_sums(
    series: Series, steps: Steps, mu: float, width: float, rising: bool, amplitude: float, basis: Basis
) -> _SideSums:
    start, stop = reach_of(steps, mu, width, rising)
    low = count_below(series.times, start, ZERO, len(series.times))
    high = count_below(series.times, stop, low, len(series.times))
    logs = no_logs()
    p1 = py = pd = q1 = qy = qyy = qd = qdy = gg = simd.splat(0.0)
    for first in range(low, high, simd.DOUBLES):
        x = (simd.load(series.times, first, high) - mu) * (1 / width)
        y = x * x if rising else x
        exponent, d, c = add_spectra(series, basis, first, high, y * (-0.5 if rising else -1.0))
        odds = simd.load(series.scale, first, high) * amplitude * simd.exp(exponent)
        logs = with_odds(logs, odds)
        p, q = terms_of(odds)
        p1 = p1 + p
        py = py + p * y
        q1 = q1 + q
        qy = qy + q * y
        qyy = qyy + q * y * y
        if len(series.spectra):
            pd = pd + p * d
            qd = qd + q * d
            qdy = qdy + q * d * y
            gg = gg + q * d * d + p * c
    return _SideSums(
        total_of(logs),
        simd.total(p1),
        simd.total(py),
        simd.total(pd),
        simd.total(q1),
        simd.total(qy),
        simd.total(qyy),
        simd.total(qd),
        simd.total(qdy),
        simd.total(gg),
    )


@inner
def log_ratio(
    series: Series, model: Model, mu: float, point: PulsePoint, steps: Steps, derivatives: Derivatives
) -> float:
    """Return ln Λ, and write its derivatives to `derivatives`. With any `steps`, Z is only good to about 1e-3."""
    basis = derivatives.basis
    fill_basis(model, point.gamma, basis)
    norm = _norm(model, mu, point, basis, steps)
    if not norm.value > 0:
        return -math.inf
    amplitude = point.nu / norm.value
    r = _side_sums(series, steps, mu, point.rise, TRUE, amplitude, basis)
    d = _side_sums(series, steps, mu, point.decay, FALSE, amplitude, basis)
    second = (
        (r.q + d.q, r.qy, d.qy, r.qd + d.qd),
        (r.qy, r.qyy - 2 * r.py, 0.0, r.qdy),
        (d.qy, 0.0, d.qyy - d.py, d.qdy),
        (r.qd + d.qd, r.qdy, d.qdy, r.gg + d.gg),
    )
    sums = EventSums(r.logs + d.logs, (r.p + d.p, r.py, d.py, r.pd + d.pd), second)
    return finish(sums, norm, point.nu, series.n_total, derivatives)


@kernel
def pulse_odds(series: Series, model: Model, nu: float, mu: float, rise: float, decay: float, gamma: float) -> Odds:
    """Return the signal odds u_i = ν W_i(γ) h(t_i) / Z of the events in reach."""
    low = count_below(series.times, mu - RISE_REACH * rise, ZERO, len(series.times))
    high = count_below(series.times, mu + DECAY_REACH * decay, low, len(series.times))
    odds, basis = weights_between(series, model, gamma, low, high)
    exact = steps_for(model.exposure, rise, decay, TRUE)
    norm = _norm(model, mu, PulsePoint(nu, rise, decay, gamma), basis, exact).value
    for start in range(low, high, simd.DOUBLES):
        offset = simd.load(series.times, start, high) - mu
        z = offset * (1 / rise)
        exponent = simd.if_above(offset, simd.splat(0.0), offset * (-1 / decay), z * z * -0.5)
        simd.store(odds, start - low, simd.load(odds, start - low, high - low) * simd.exp(exponent) * (nu / norm))
    return Odds(low, odds[: high - low], norm)


@inner
def pulse_deviation(rise: float, decay: float) -> float:
    """Return a pulse's standard deviation."""
    rising_area = 0.5 * ROOT_TWO_PI * rise
    area = rising_area + decay
    mean = (decay**2 - rise**2) / area
    mean_square = (rising_area * rise**2 + 2 * decay**3) / area
    return math.sqrt(mean_square - mean**2)
