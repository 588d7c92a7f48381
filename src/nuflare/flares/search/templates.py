"""The best threshold and lag of a light curve.

Every shape is first scored at eight values of γ. The heaviest events count exactly, and the rest as n equal events of
the weight x, where n x = Σ W h and n x² = Σ W² h². Shapes are then fitted exactly, best first, until the next one's
score is out of reach. That reach grows with the largest error that the scores have shown.
"""

import math
from typing import NamedTuple

import numpy as np

from nuflare.arrays import Floats, Ints, Records, record
from nuflare.compiled import simd
from nuflare.compiled.decorators import allocating, inner, kernel
from nuflare.compiled.helpers import ZERO, aligned_doubles, count_below, unsigned
from nuflare.flares.model.exposure import Exposure, exposure_before
from nuflare.flares.model.fixed_profile import FixedProfileTerms
from nuflare.flares.model.likelihood import NU_CEILING, NU_FLOOR
from nuflare.flares.model.series import Model, Series, weights_at
from nuflare.flares.search.strength import best_strength, climb_strength

_LANES = simd.DOUBLES
_MOST_HEAVY = 96  # events
_NEWTON_STEPS = 4  # in ν, after which a score is within 1% of its maximum
_FACTORS_PER_LOG = 8  # so many odds of up to 1e30 have a product that a double holds
_MARGIN, _MARGIN_SHARE, _ERROR_ALLOWANCE = 0.02, 0.08, 1.5  # of ln Λ; and times the largest error
_SCORE = record(log_ratio=float, nu=float, gamma=float)


class Shapes(NamedTuple):
    """A light curve with its shapes h(t) = max(0, flux(t − lag) − threshold) / (1 − threshold)."""

    starts: Floats  # of its steps
    stops: Floats
    fluxes: Floats  # over the highest, as are the thresholds
    thresholds: Floats  # of each shape
    lags: Floats
    order: Ints  # of the shapes, by lag


class _Sampled(NamedTuple):
    """The events at the eight values of γ, which are the lanes of each array."""

    gammas: Floats
    acceptances: Floats  # [group, lane]
    heavy: Ints
    heavy_weights: Floats  # [heavy event, lane]
    light_sums: Floats  # [event, power, lane]: Σ W and Σ W² of the light events before each


@kernel
def shape_integrals(shapes: Shapes, exposure: Exposure) -> Floats:
    """Return ∫ h a dt for each [shape, group]."""
    integrals = np.zeros((len(shapes.lags), len(exposure.first_piece) - 1))
    exposed = np.empty(len(shapes.starts))
    for group in range(integrals.shape[1]):
        lag = math.nan
        for shape in shapes.order:
            if shapes.lags[shape] != lag:
                lag = shapes.lags[shape]
                for step in range(len(exposed)):
                    before = exposure_before(exposure, group, shapes.starts[step] + lag)
                    exposed[step] = exposure_before(exposure, group, shapes.stops[step] + lag) - before
            for step in range(len(exposed)):
                integrals[shape, group] += exposed[step] * _height(shapes, shape, shapes.fluxes[step])
    return integrals


@inner
def _height(shapes: Shapes, shape: int, flux: float) -> float:
    return max(flux - shapes.thresholds[shape], 0.0) / (1 - shapes.thresholds[shape])


@allocating
def _sampled(series: Series, model: Model) -> _Sampled:
    count = len(series.times)
    gammas, acceptances = np.empty(_LANES), np.empty(len(model.acceptance) * _LANES)
    weights = aligned_doubles(count * _LANES)
    shares = np.zeros(count)  # of the summed weight, at the γ where that is largest
    own = weights_at(series, model, model.gamma_min)
    for lane in range(_LANES):
        gammas[lane] = model.gamma_min + (model.gamma_max - model.gamma_min) * lane / (_LANES - 1)
        if gammas[lane] > model.gamma_min:
            own = weights_at(series, model, gammas[lane])
        per_total = 1 / (own.events.sum() + 1e-300)
        for event in range(unsigned(count)):
            weights[event * unsigned(_LANES) + unsigned(lane)] = own.events[event]
            shares[event] = max(shares[event], own.events[event] * per_total)
        for group in range(len(own.groups)):
            acceptances[group * _LANES + lane] = own.groups[group]
    least = 0.1 / _MOST_HEAVY if count > _MOST_HEAVY else 0.0
    while np.sum(shares > least) > _MOST_HEAVY:
        least *= 1.3
    heavy, heavy_weights = np.empty(_MOST_HEAVY, np.int64), np.empty(_MOST_HEAVY * _LANES)
    sums = aligned_doubles(2 * (count + 1) * _LANES)
    linear = square = simd.splat(0.0)
    found = ZERO
    for event in range(count + 1):
        simd.store(sums, 2 * event * _LANES, linear)
        simd.store(sums, (2 * event + 1) * _LANES, square)
        if event < count:
            weight = simd.read(weights, event * _LANES)
            if shares[event] > least:
                heavy[found] = event
                simd.store(heavy_weights, found * _LANES, weight)
                found += 1
            else:
                linear, square = linear + weight, square + weight * weight
    return _Sampled(gammas, acceptances, heavy[:found], heavy_weights, sums)


@inner
def _place_steps(times: Floats, shapes: Shapes, lag: float, firsts: Ints, ends: Ints) -> None:
    """Write the first event of each step of the curve at that lag, and one past its last."""
    event = ZERO
    for step in range(len(firsts)):
        while event < len(times) and times[event] < shapes.starts[step] + lag:
            event += 1
        firsts[step] = event
        is_followed = step + 1 < len(firsts) and shapes.starts[step + 1] <= shapes.stops[step]
        stop = shapes.stops[step] + lag if is_followed else np.nextafter(shapes.stops[step] + lag, math.inf)
        while event < len(times) and times[event] < stop:
            event += 1
        ends[step] = event


@inner
def _best_nu(odds: Floats, count: int, events: simd.Vector, each: simd.Vector, n_total: float, room: Floats) -> None:
    """Write ln Λ and ν of each lane to `room`. The `odds` are for ν = 1; each of the light `events` has `each`.

    S(ν) = Σ x / (1 + ν x) has to equal 1 / (1 + ν / N). Newton's method is applied to 1 / S, which is nearly linear.
    Without an excess, ln Λ is minus the share that is missing.
    """
    nu = excess = simd.splat(0.0)
    for step in range(_NEWTON_STEPS):
        term = each / (each * nu + 1.0)
        first, second = events * term + 1e-300, events * term * term + 1e-300
        for event in range(count):
            own = simd.read(odds, event * _LANES)
            term = own / (own * nu + 1.0) if step else own
            first, second = first + term, second + term * term
        excess = excess if step else first - 1.0
        if not simd.lanes_above(excess, 0.0):
            break
        slope = simd.maximum(second / (first * first) - 1 / n_total, 0.01 * second / (first * first))
        nu = simd.maximum(nu + (nu * (1 / n_total) + 1.0 - 1.0 / first) / slope, 0.0)
    logs = events * simd.log(each * nu + 1.0) - simd.log(nu * (1 / n_total) + 1.0) * n_total
    for start in range(0, count, _FACTORS_PER_LOG):
        product = simd.splat(1.0)
        for event in range(start, min(start + _FACTORS_PER_LOG, count)):
            product = simd.multiply_add(simd.read(odds, event * _LANES) * nu, product, product)
        logs = logs + simd.log(product)
    simd.store(room, ZERO, simd.if_above(excess, simd.splat(0.0), logs, excess))
    simd.store(room, _LANES, nu)


@allocating
def _scores(series: Series, model: Model, shapes: Shapes, integrals: Floats) -> Records:
    sampled = _sampled(series, model)
    steps, heavy = len(shapes.starts), sampled.heavy
    firsts, ends = np.empty(steps, np.int64), np.empty(steps, np.int64)
    in_steps, heavy_fluxes = aligned_doubles(2 * steps * _LANES), np.empty(len(heavy))
    odds, room = np.empty(len(heavy) * _LANES), np.empty(2 * _LANES)
    scores = np.empty(len(shapes.lags), _SCORE)
    lag = math.nan
    for shape in shapes.order:
        if shapes.lags[shape] != lag:
            lag = shapes.lags[shape]
            _place_steps(series.times, shapes, lag, firsts, ends)
            for row in range(2 * steps):
                before = simd.read(sampled.light_sums, (2 * firsts[row // 2] + row % 2) * _LANES)
                after = simd.read(sampled.light_sums, (2 * ends[row // 2] + row % 2) * _LANES)
                simd.store(in_steps, row * _LANES, after - before)
            for place in range(len(heavy)):
                step = count_below(ends, heavy[place] + 1, ZERO, steps)
                heavy_fluxes[place] = shapes.fluxes[step] if step < steps and firsts[step] <= heavy[place] else 0.0
        threshold = shapes.thresholds[shape]
        norm = linear = square = simd.splat(1e-150)
        for group in range(integrals.shape[1]):
            norm = norm + simd.read(sampled.acceptances, group * _LANES) * (integrals[shape, group] * (1 - threshold))
        for step in range(steps):
            height = max(shapes.fluxes[unsigned(step)] - threshold, 0.0)
            linear = linear + simd.read(in_steps, 2 * step * _LANES) * height
            square = square + simd.read(in_steps, (2 * step + 1) * _LANES) * (height * height)
        count, per_norm = ZERO, 1.0 / norm
        for place in range(len(heavy)):
            height = heavy_fluxes[place] - threshold
            simd.store(odds, count * _LANES, simd.read(sampled.heavy_weights, place * _LANES) * height * per_norm)
            count += height > 0
        _best_nu(odds, count, linear * linear / square, square / linear * per_norm, series.n_total, room)
        lane = np.argmax(room[:_LANES])
        score = scores[shape]
        score.log_ratio, score.nu, score.gamma = room[lane], room[_LANES + lane], sampled.gammas[lane]
    return scores


@allocating
def _terms(times: Floats, shapes: Shapes, integrals: Floats, shape: int) -> FixedProfileTerms:
    firsts, ends = np.empty(len(shapes.starts), np.int64), np.empty(len(shapes.starts), np.int64)
    _place_steps(times, shapes, shapes.lags[shape], firsts, ends)
    heights = np.zeros(len(times))
    low, high = len(times), ZERO
    for step in range(len(firsts)):
        height = _height(shapes, shape, shapes.fluxes[step])
        if height > 0:
            low, high = min(low, firsts[step]), ends[step]
            for event in range(unsigned(firsts[step]), unsigned(high)):
                heights[event] = height
    return FixedProfileTerms(min(low, high), heights[min(low, high) : high], integrals[shape], np.empty((0, 0)))


@kernel
def best_shape(
    series: Series, model: Model, shapes: Shapes, integrals: Floats, gammas: Floats
) -> tuple[int, float, float, float, bool]:
    """Return the number of the best shape, and its fit as `best_strength` gives it from those `gammas`."""
    scores = _scores(series, model, shapes, integrals)
    left = scores["log_ratio"].copy()
    nus, indices = (NU_FLOOR, NU_CEILING * series.n_total), (model.gamma_min, model.gamma_max)
    winner = int(np.argmax(left))
    best, nu, gamma, converged = 0.0, NU_FLOOR, scores[winner].gamma, True
    error = 0.0
    for _ in range(len(left)):
        shape = int(np.argmax(left))
        score = scores[shape]
        if not left[shape] > max((1 - _MARGIN_SHARE) * best - _MARGIN - _ERROR_ALLOWANCE * error, 0.0):
            break
        left[shape] = -math.inf
        fixed = _terms(series.times, shapes, integrals, shape)
        found = climb_strength(series, model, fixed, score.nu, score.gamma, nus, indices, best)
        error = max(error, found[0] - score.log_ratio)
        if found[0] > best:
            winner = shape
            best, nu, gamma, converged = found
    found = best_strength(series, model, _terms(series.times, shapes, integrals, winner), gammas)
    if found[0] > best:
        best, nu, gamma, converged = found
    return winner, best, nu, gamma, converged
