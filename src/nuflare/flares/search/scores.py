"""Estimate ln Λ, with ν and γ profiled out, in 16 cells at a time. Cell j has its μ at the start of bin j.

Leading events count exactly. The rest count as n equal events of the weight x, where n x = Σ W h and n x² = Σ W² h²:

    ln Λ ≈ Σ_leading ln(1 + ν W h / Z) + n ln(1 + ν x / Z) − N ln(1 + ν / N)
"""

import math
from typing import NamedTuple

import numpy as np

from nuflare.arrays import Singles
from nuflare.compiled import simd
from nuflare.compiled.decorators import inlined, inner
from nuflare.compiled.helpers import read_at, single, unsigned
from nuflare.flares.search.bins import PAD, Bins, as_bins, locate_moments
from nuflare.flares.search.grid import Cells
from nuflare.flares.search.lanes import LEADING

_LANES = simd.SINGLES
_TERMS = 6  # of the polynomial that stands for h within one bin, to 2e-5 of its peak
_HEIGHTS_ROOM = 2 * PAD * (LEADING + 1) * _LANES  # for all leading events and low-weight moments in reach
SCRATCH = 2 * _HEIGHTS_ROOM + _TERMS * 2 * PAD  # their heights, their odds, and each bin's polynomial
_NODES = 0.5 + 0.5 * np.cos(math.pi * (np.arange(_TERMS) + 0.5) / _TERMS)  # Chebyshev's, within a bin
_TO_TERMS = np.linalg.inv(np.vander(_NODES - 0.5, increasing=True)).round(9)  # [term, node], about the middle
_RAMP = np.arange(_LANES, dtype=np.float32)
_OCTAVES = 0.5 / math.log(2)  # by which h = exp(−z²/2) falls for each unit of z²
_FARTHEST = 36.0  # z², beyond which heights would become denormal and slow
_SMALL = 0.02  # below which 1 + x loses too many digits, and ln(1 + x) needs its series
_LARGEST_PRODUCT = 1e37  # short of overflow
# The first ν is the best for equal weights. Unequal ones want more, so ν only ever rises from there.
_NU_BOOST, _NU_STEP, _MOST_NU_STEPS = 1.1, 1.9, 30
_LEAST_NU = 0.01
_WORTH_A_STEP = 0.3  # of ln Λ; after a smaller gain the next step brings little


class Scores(NamedTuple):
    log_ratio: Singles
    nu: Singles
    gamma_index: Singles


class _Sums(NamedTuple):
    leading_linear: simd.Vector  # Σ W h
    leading_square: simd.Vector  # Σ W² h²
    light_linear: simd.Vector
    light_square: simd.Vector


@inlined
def _gaussian(octaves: simd.Vector) -> simd.Vector:
    return simd.half_to_the(simd.minimum(octaves, _FARTHEST * _OCTAVES))


@inlined
def _log1p(x: simd.Vector) -> simd.Vector:
    series = x * (1.0 - x * (0.5 - x * (1 / 3 - x * 0.25)))
    if not simd.lanes_above(x, _SMALL):
        return series
    return simd.if_above(x, single(_SMALL), simd.log(x + 1.0), series)


@inlined
def _leading_logs(odds: Singles, count: int, amplitude: simd.Vector) -> simd.Vector:
    """Return Σ ln(1 + u) over the leading events, as the logarithm of one product unless that overflows."""
    even = odd = single(1.0)
    for at in range(0, count, 2 * _LANES):
        even = simd.multiply_add(simd.read(odds, at) * amplitude, even, even)
        odd = simd.multiply_add(simd.read(odds, at + _LANES) * amplitude, odd, odd)
    if not simd.lanes_above(even * odd, _LARGEST_PRODUCT):
        return simd.log(even * odd)
    logs = single(0.0)
    for at in range(0, count, _LANES):
        logs = logs + simd.log(simd.read(odds, at) * amplitude + 1.0)
    return logs


@inlined
def _fill_polynomials(reach: int, width: float, terms: Singles) -> None:
    """Fill in, as [term, bin in reach], h as a polynomial in an event's offset. That takes half the steps of `exp`."""
    for first in range(0, 2 * reach, _LANES):
        for term in range(_TERMS):
            simd.store(terms, term * 2 * PAD + first, single(0.0))
        for node in range(_TERMS):
            z = (simd.read(_RAMP, 0) + (first - reach + _NODES[node])) * width
            height = _gaussian(z * z * _OCTAVES)
            for term in range(_TERMS):
                at = term * 2 * PAD + first
                simd.store(terms, at, simd.read(terms, at) + height * _TO_TERMS[term, node])


@inlined
def _polynomial(terms: Singles, bin_: int, offset: simd.Vector) -> simd.Vector:
    centred, height = offset - 0.5, single(terms[unsigned((_TERMS - 1) * 2 * PAD + bin_)])
    for term in range(_TERMS - 2, -1, -1):
        height = simd.multiply_add(height, centred, single(terms[unsigned(term * 2 * PAD + bin_)]))
    return simd.maximum(height, 0.0)


@inlined
def _mean_height(height: simd.Vector, square: simd.Vector, variance: simd.Vector) -> simd.Vector:
    """Return the mean of h over events with that variance in z, to second order, from h and z² at their centre."""
    return height * (variance * 0.5 * (square - 1.0) + 1.0)


@inlined
def _fill_heights(bins: Bins, own: int, reach: int, terms: Singles, width: float, heights: Singles) -> None:
    """Fill in h for the leading events within `reach` bins, and its mean over each bin's others."""
    at = 0
    for number in range(2 * reach):
        bin_ = own - reach + number
        for rank in range(LEADING):
            simd.store(
                heights, at + rank * _LANES, _polynomial(terms, number, read_at(bins.leading.offset, rank, bin_))
            )
        centre, variance = simd.read(bins.moments.centre, bin_), simd.read(bins.moments.variance, bin_)
        z = (centre + (number - reach)) * width
        mean = _mean_height(_polynomial(terms, number, centre), z * z, variance * width**2)
        simd.store(heights, at + LEADING * _LANES, mean)
        at += (LEADING + 1) * _LANES


@inlined
def _fill_shifted_heights(bins: Bins, own: int, reach: int, shift: simd.Vector, width: float, heights: Singles) -> None:
    """Do `_fill_heights` where some cells have had to move, which their polynomials do not allow for."""
    at = 0
    for bin_ in range(own - reach, own + reach):
        edge = single(bin_ - own) - shift
        for rank in range(LEADING):
            z = (read_at(bins.leading.offset, rank, bin_) + edge) * width
            simd.store(heights, at + rank * _LANES, _gaussian(z * z * _OCTAVES))
        z = (simd.read(bins.moments.centre, bin_) + edge) * width
        mean = _mean_height(_gaussian(z * z * _OCTAVES), z * z, simd.read(bins.moments.variance, bin_) * width**2)
        simd.store(heights, at + LEADING * _LANES, mean)
        at += (LEADING + 1) * _LANES


@inlined
def _weigh(bins: Bins, own: int, reach: int, gamma: int, heights: Singles, odds: Singles) -> _Sums:
    """Return the sums of W h and W² h² at one γ, and write each leading event's W h to `odds`."""
    gammas = len(bins.moments.weight_sums)
    linear = square = light_linear = light_square = single(1e-30)
    at = kept = 0
    for bin_ in range(own - reach, own + reach):
        first = second = single(0.0)
        for rank in range(LEADING):
            term = read_at(bins.leading.weights, rank * gammas + gamma, bin_) * simd.read(heights, at + rank * _LANES)
            simd.store(odds, kept + rank * _LANES, term)
            first = first + term
            second = simd.multiply_add(term, term, second)
        linear = linear + first
        square = square + second
        height = simd.read(heights, at + LEADING * _LANES)
        light_linear = light_linear + read_at(bins.moments.weight_sums, gamma, bin_) * height
        light_square = light_square + read_at(bins.moments.square_sums, gamma, bin_) * (height * height)
        at += (LEADING + 1) * _LANES
        kept += LEADING * _LANES
    return _Sums(linear, square, light_linear, light_square)


@inlined
def _first_nu(sums: _Sums, norm: simd.Vector, n_total: float) -> simd.Vector:
    """Return a first guess at ν. For events of equal weight x, the best is ν = (Σx − Z) / (x − Σx / N)."""
    linear = sums.leading_linear + sums.light_linear
    typical = (sums.leading_square + sums.light_square) / linear
    nu = (linear - norm) * _NU_BOOST / simd.maximum(typical - linear * (1 / n_total), typical * 1e-3)
    return simd.minimum(simd.maximum(nu, _LEAST_NU), 100 * n_total)


@inner
def score_cells(
    memory: Singles,
    count: int,
    cells: Cells,
    first_cell: int,
    acceptance: Singles,
    width: float,
    reach: int,
    n_total: float,
    scores: Scores,
    scratch: Singles,
) -> float:
    """Fill `scores` from the bins in `memory`, and return the highest.

    `cells` describes them from `first_cell` on. `acceptance` is [group, γ], times σ in the unit of the bins'
    weights. `width` is a bin's in σ, and a cell sees `reach` bins on either side.
    """
    gammas = acceptance.shape[1]
    bins = as_bins(memory, gammas)
    locate_moments(bins.moments, count)
    heights, odds, terms = scratch, scratch[_HEIGHTS_ROOM:], scratch[2 * _HEIGHTS_ROOM :]
    _fill_polynomials(reach, width, terms)
    highest = single(-1.0)
    for start in range(0, count, _LANES):
        shift = simd.read(cells.shifts, first_cell + start)
        seen = reach + (simd.lanes_above(shift * shift, 0.0) != 0)
        if seen > reach:
            _fill_shifted_heights(bins, PAD + start, seen, shift, width, heights)
        else:
            _fill_heights(bins, PAD + start, reach, terms, width, heights)
        best = single(-1e30)
        best_nu = best_gamma = single(0.0)
        for gamma in range(gammas):
            sums = _weigh(bins, PAD + start, seen, gamma, heights, odds)
            norm = single(1e-15)
            for group in range(len(acceptance)):
                norm = norm + read_at(cells.integrals, group, first_cell + start) * acceptance[group, gamma]
            light_weight = sums.light_square / sums.light_linear
            light_count = sums.light_linear / light_weight
            per_norm = 1.0 / norm
            nu = _first_nu(sums, norm, n_total)
            previous = single(0.0)
            for _ in range(_MOST_NU_STEPS):
                amplitude = simd.minimum(nu * per_norm, 1e20)
                score = _leading_logs(odds, 2 * seen * LEADING * _LANES, amplitude)
                score = score + light_count * _log1p(amplitude * light_weight)
                score = score - _log1p(nu * (1 / n_total)) * n_total
                best_nu = simd.if_above(score, best, nu, best_nu)
                best_gamma = simd.if_above(score, best, single(gamma), best_gamma)
                best = simd.maximum(score, best)
                if not simd.lanes_above(score - previous, _WORTH_A_STEP):
                    break
                nu = nu * _NU_STEP
                previous = score
        simd.store(scores.log_ratio, start, best)
        simd.store(scores.nu, start, best_nu)
        simd.store(scores.gamma_index, start, best_gamma)
        highest = simd.maximum(best, highest)
    return simd.largest(highest)
