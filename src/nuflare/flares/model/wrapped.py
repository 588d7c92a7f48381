"""The likelihood of a Gaussian that wraps around in phase: h = Σ_k exp(−z_k²/2), with z_k = (t − μ + k period)/σ.

It is that of `gaussian.py`, with each power of z replaced by its mean over the images k. The variance among those
enters ∂²η.
"""

import math

from nuflare.compiled import simd
from nuflare.compiled.decorators import inner
from nuflare.compiled.helpers import ZERO, count_below
from nuflare.flares.model.folding import Folding
from nuflare.flares.model.gaussian import REACH, Point, gaussian_norm
from nuflare.flares.model.likelihood import Derivatives, EventSums, finish, no_logs, terms_of, total_of, with_odds
from nuflare.flares.model.series import Basis, Series, add_spectra, fill_basis

_REACH = REACH + 1.5  # σ, as far as even the heaviest event can count


@inner
def _event_sums(series: Series, folding: Folding, point: Point, amplitude: float, basis: Basis) -> EventSums:
    """Return the sums over the events of one period, each of which counts once, at its nearest image."""
    period, times = folding.period, series.times
    reach = min(_REACH * point.sigma, 0.5 * period)
    images = min(int(2 * REACH * point.sigma / period), 2)  # in reach, besides the nearest
    logs = no_logs()
    p1 = pz = pzz = pd = q1 = qz = qzz = qd = mm = ms = ss = mg = sg = gg = simd.splat(0.0)
    for cycle in range(-1, 2):
        centre = point.mu % period + cycle * period
        low = count_below(times, centre - reach, ZERO, len(times))
        high = count_below(times, centre + reach, low, len(times))
        for start in range(low, high, simd.DOUBLES):
            nearest = (simd.load(times, start, high) - centre) * (1 / point.sigma)
            z, zz = nearest, nearest * nearest
            z3, z4 = zz * z, zz * zz
            exponent, d, c = add_spectra(series, basis, start, high, zz * -0.5)
            height = simd.splat(1.0)  # over that of the nearest image
            if images:
                across = simd.if_above(nearest, simd.splat(0.0), simd.splat(-1.0), simd.splat(1.0)) * (
                    period / point.sigma
                )
                for image in range(images):
                    other = nearest - across if image else nearest + across
                    square = other * other
                    own = simd.exp(simd.minimum((nearest * nearest - square) * 0.5, 0.0))
                    height, z, zz = height + own, z + own * other, zz + own * square
                    z3, z4 = z3 + own * square * other, z4 + own * square * square
                share = 1.0 / height
                z, zz, z3, z4 = z * share, zz * share, z3 * share, z4 * share
            odds = simd.load(series.scale, start, high) * height * amplitude * simd.exp(exponent)
            logs = with_odds(logs, odds)
            p, q = terms_of(odds)
            p1, pz, pzz, pd = p1 + p, pz + p * z, pzz + p * zz, pd + p * d
            q1, qz, qzz, qd = q1 + q, qz + q * z, qzz + q * zz, qd + q * d
            mm = mm + (q - p) * z * z + p * (zz - 1.0)
            ms = ms + (q - p) * z * zz + p * (z3 - z * 2.0)
            ss = ss + (q - p) * zz * zz + p * (z4 - zz * 2.0)
            mg, sg, gg = mg + q * d * z, sg + q * d * zz, gg + q * d * d + p * c
    first = (simd.total(p1), simd.total(pz), simd.total(pzz), simd.total(pd))
    by_strength = (simd.total(q1), simd.total(qz), simd.total(qzz), simd.total(qd))
    by_centre = (by_strength[1], simd.total(mm), simd.total(ms), simd.total(mg))
    by_width = (by_strength[2], by_centre[2], simd.total(ss), simd.total(sg))
    by_index = (by_strength[3], by_centre[3], by_width[3], simd.total(gg))
    return EventSums(total_of(logs), first, (by_strength, by_centre, by_width, by_index))


@inner
def log_ratio(series: Series, folding: Folding, point: Point, derivatives: Derivatives) -> float:
    """Return ln Λ of the folded events, and write its derivatives. μ lies on the axis of `folding.repeated`."""
    fill_basis(folding.repeated, point.gamma, derivatives.basis)
    norm = gaussian_norm(folding.repeated, point.mu, point.sigma, derivatives.basis)
    if not norm.value > 0:
        return -math.inf
    sums = _event_sums(series, folding, point, point.nu / norm.value, derivatives.basis)
    return finish(sums, norm, point.nu, series.n_total, derivatives)
