"""The likelihood of a pulse: h = exp(−z²/2) with z = (t − μ)/rise before its peak, and exp(−x) with x = (t − μ)/decay
after it.

The profile's coordinates are ln rise and ln decay. On either side, ∂η is then z² or x, here called y, and ∂²η is −2y
or −y. The likelihood has a kink in μ at every event, so μ is no coordinate.
"""

import math
from typing import NamedTuple

from nuflare.compiled import simd
from nuflare.compiled.decorators import inlined, inner
from nuflare.compiled.helpers import FALSE, TRUE, ZERO, count_below
from nuflare.flares.model.exposure import ROOT_TWO_PI, Exposure, exposure_before, first_piece_after
from nuflare.flares.model.likelihood import Derivatives, EventSums, Norm, finish, terms_of
from nuflare.flares.model.series import Basis, Model, Series, add_spectra, exponential_at, fill_basis

RISE, DECAY = 1, 2  # the places of their logarithms among the coordinates
RISE_REACH, DECAY_REACH = 6.0, 18.0  # where the profile has fallen to 2e-8
_STEPS_PER_WIDTH = 4  # on which the exposure is averaged, where a pulse covers more pieces than that makes steps


class PulsePoint(NamedTuple):
    nu: float
    rise: float
    decay: float
    gamma: float


class _Integrals(NamedTuple):
    """One side's integral ∫ h a dt, and its two derivatives by the logarithm of that side's width."""

    value: float
    slope: float
    curvature: float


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


@inlined
def _antiderivatives(offset: float, width: float, rising: bool) -> _Integrals:
    if rising:
        z = offset / width
        height = math.exp(-0.5 * z * z)
        area = 0.5 * ROOT_TWO_PI * math.erf(z * math.sqrt(0.5))
        return _Integrals(area, area - z * height, area - (z * z + 1) * z * height)
    x = offset / width
    height = math.exp(-x)
    return _Integrals(-height, -(x + 1) * height, -(x * x + x + 1) * height)


@inner
def _side_integrals(exposure: Exposure, group: int, mu: float, width: float, rising: bool, exact: bool) -> _Integrals:
    start, stop = (mu - RISE_REACH * width, mu) if rising else (mu, mu + DECAY_REACH * width)
    first = first_piece_after(exposure, group, start)
    last = min(first_piece_after(exposure, group, stop) + 1, exposure.first_piece[group + 1])
    # Steps at multiples of a power of two stay where they are as the pulse moves, which keeps Z smooth.
    step = 2.0 ** math.floor(math.log2(width / _STEPS_PER_WIDTH))
    first_step = math.floor(start / step)
    steps = math.ceil(stop / step) - first_step
    averaged = not exact and last - first > steps
    value = slope = curvature = 0.0
    before = exposure_before(exposure, group, start) if averaged else 0.0
    reached = math.nan
    upper = _Integrals(0.0, 0.0, 0.0)
    for index in range(steps if averaged else last - first):
        if averaged:
            low, high = max((first_step + index) * step, start), min((first_step + index + 1) * step, stop)
            after = exposure_before(exposure, group, high)
            height = (after - before) / (high - low)
            before = after
        else:
            piece = exposure.pieces[first + index]
            low, high = max(piece.start, start), min(piece.stop, stop)
            height = piece.height
        if high > low and height > 0:
            lower = upper if low == reached else _antiderivatives(low - mu, width, rising)
            upper = _antiderivatives(high - mu, width, rising)
            reached = high
            value += height * (upper.value - lower.value)
            slope += height * (upper.slope - lower.slope)
            curvature += height * (upper.curvature - lower.curvature)
    return _Integrals(width * value, width * slope, width * curvature)


@inner
def _norm(model: Model, mu: float, point: PulsePoint, basis: Basis, exact: bool) -> Norm:
    """Return Z and its derivatives. In their names r stands for ln rise, d for ln decay and g for γ."""
    z = r = d = g = rr = dd = rg = dg = gg = 0.0
    for group in range(len(model.acceptance)):
        rising = _side_integrals(model.exposure, group, mu, point.rise, TRUE, exact)
        decaying = _side_integrals(model.exposure, group, mu, point.decay, FALSE, exact)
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
def _side_sums(series: Series, mu: float, width: float, rising: bool, amplitude: float, basis: Basis) -> _SideSums:
    start, stop = (mu - RISE_REACH * width, mu) if rising else (mu, mu + DECAY_REACH * width)
    low = count_below(series.times, start, ZERO, len(series.times))
    high = count_below(series.times, stop, low, len(series.times))
    logs = p1 = py = pd = q1 = qy = qyy = qd = qdy = gg = simd.splat(0.0)
    for first in range(low, high, simd.DOUBLES):
        x = (simd.load(series.times, first, high) - mu) * (1 / width)
        y = x * x if rising else x
        exponent, d, c = add_spectra(series, basis, first, high, y * (-0.5 if rising else -1.0))
        odds = simd.load(series.scale, first, high) * amplitude * simd.exp(exponent)
        logarithm, p, q = terms_of(odds)
        logs = logs + logarithm
        p1 = p1 + p
        py = py + p * y
        pd = pd + p * d
        q1 = q1 + q
        qy = qy + q * y
        qyy = qyy + q * y * y
        qd = qd + q * d
        qdy = qdy + q * d * y
        gg = gg + q * d * d + p * c
    return _SideSums(
        simd.total(logs),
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
    series: Series, model: Model, mu: float, point: PulsePoint, exact: bool, derivatives: Derivatives
) -> float:
    """Return ln Λ, and write its derivatives to `derivatives`. Unless `exact`, Z is only good to about 1e-3."""
    basis = derivatives.basis
    fill_basis(model, point.gamma, basis)
    norm = _norm(model, mu, point, basis, exact)
    if not norm.value > 0:
        return -math.inf
    amplitude = point.nu / norm.value
    r = _side_sums(series, mu, point.rise, TRUE, amplitude, basis)
    d = _side_sums(series, mu, point.decay, FALSE, amplitude, basis)
    second = (
        (r.q + d.q, r.qy, d.qy, r.qd + d.qd),
        (r.qy, r.qyy - 2 * r.py, 0.0, r.qdy),
        (d.qy, 0.0, d.qyy - d.py, d.qdy),
        (r.qd + d.qd, r.qdy, d.qdy, r.gg + d.gg),
    )
    sums = EventSums(r.logs + d.logs, (r.p + d.p, r.py, d.py, r.pd + d.pd), second)
    return finish(sums, norm, point.nu, series.n_total, derivatives)
