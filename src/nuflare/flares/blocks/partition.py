"""The blocks of constant flux that fit best, together with the level of the background and γ.

A block's likelihood is that of a fixed box: with the weights W of `series.py`, event i arrives at the rate β + r W_i,
where β is the background over its usual level. In a list, that usual level may hold a steady source, so r may be
negative until the heaviest event's rate is 0. With d = 1 / max W there, and d = 0 for neutrinos, the rate is

    β (1 − d W_i) + ρ W_i,    ρ = r + β d ≥ 0

For equal weights the first term vanishes, and these are Scargle's Bayesian blocks.
"""

import math
from typing import NamedTuple

import numpy as np

from nuflare.arrays import Floats, Ints
from nuflare.compiled import simd
from nuflare.compiled.decorators import allocating, inner, kernel
from nuflare.compiled.helpers import FALSE, TRUE, clamp
from nuflare.flares.blocks.pruning import Cells, best_partition
from nuflare.flares.model.exposure import exposure_before
from nuflare.flares.model.series import Model, Series, weights_at

_SETTLED = 1e-6  # in ln L
_MOST_STEPS, _MOST_TURNS = 100, 8
_EQUAL = 1e-9  # weights that differ by less are the same
_START_GAMMAS = np.array([0.25, 0.72])  # within the range of γ: one for hard flares, one for soft ones
_GAMMA_STEPS, _GAMMA_REFINEMENTS = 6, 3
_WORTH_A_SEARCH = 0.05  # of ln L; where the new β and γ gain less, the edges stay where they are


class Partition(NamedTuple):
    """Blocks with their fitted fluxes."""

    log_likelihood: float  # over that of β = 1 and r = 0
    edges: Ints  # the first cell of each block, and one past the last
    rates: Floats  # ρ of each block
    background: float  # β
    gamma: float


class Layout(NamedTuple):
    """The cells of a series. Their edges lie halfway between its events, in exposure."""

    first_event: Ints
    exposed: Floats  # [group, edge]
    allows_dips: bool


class Terms(NamedTuple):
    """What the likelihood needs at one γ."""

    cells: Cells
    backgrounds: Floats  # 1 − d W
    signals: Floats  # W
    factor: float  # by which those differ from the series' own
    dip: float  # d
    unlisted: float  # events of no weight
    expected: float  # background events for β = 1


@kernel
def layout_of(series: Series, model: Model, allows_dips: bool) -> Layout:
    count, groups = len(series.times), len(model.acceptance)
    first_event = np.zeros(count + 2, np.int64)
    exposed = np.zeros((groups, count + 2))
    before, here = np.zeros(groups), np.zeros(groups)
    cells = 1
    for event in range(count):
        step = 0.0
        for group in range(groups):
            here[group] = exposure_before(model.exposure, group, series.times[event])
            exposed[group, cells] = 0.5 * (before[group] + here[group])
            step += min(here[group] - exposed[group, cells], exposed[group, cells] - before[group])
            before[group] = here[group]
        first_event[cells] = event
        cells += event > 0 and step > 1e-15 * model.exposure.livetime
    first_event[cells] = count
    trimmed = np.empty((groups, cells + 1))
    for group in range(groups):
        exposed[group, cells] = exposure_before(model.exposure, group, model.exposure.span)
        for edge in range(cells + 1):
            trimmed[group, edge] = exposed[group, edge]
    return Layout(first_event[: cells + 1], trimmed, allows_dips)


@kernel
def terms_at(series: Series, model: Model, layout: Layout, gamma: float) -> Terms:
    signals, acceptances = weights_at(series, model, gamma)
    exposed = np.zeros(layout.exposed.shape[1])
    for edge in range(1, len(exposed)):
        for group in range(len(acceptances)):
            exposed[edge] += acceptances[group] * layout.exposed[group, edge]
        exposed[edge] = max(exposed[edge], exposed[edge - 1] * (1 + 1e-15))  # a season may see next to nothing
    heaviest = total = 0.0
    for signal in signals:
        heaviest = max(heaviest, signal)
        total += signal
    # Weights that never exceed the background's mean of 1 cannot be S/B as they stand.
    is_too_light = layout.allows_dips and 0 < heaviest * series.n_total < exposed[-1] * (1 + _EQUAL)
    is_level = layout.allows_dips and total > heaviest * series.n_total * (1 - _EQUAL)
    factor = exposed[-1] / total if is_too_light or is_level else 1.0
    dip = 1 / (heaviest * factor) if layout.allows_dips and heaviest > 0 else 0.0
    backgrounds = np.empty(len(signals))
    for event in range(len(signals)):
        signals[event] *= factor
        backgrounds[event] = 0.0 if is_level else max(1 - dip * signals[event], 0.0)
    expected = 0.0 if is_level else series.n_total - dip * exposed[-1]
    cells = Cells(layout.first_event, exposed)
    return Terms(cells, backgrounds, signals, factor, dip, series.n_total - len(signals), expected)


class _BlockFit(NamedTuple):
    log_likelihood: float
    rate: float
    slope: float  # of Σ ln(rate of each event) by β, with ρ refitted
    curvature: float


@inner
def _fit_block(terms: Terms, low: int, high: int, exposure: float, level: float, rate: float) -> _BlockFit:
    """Maximize Σ ln(β b + ρ s) − ρ x over ρ ≥ 0, for the events `low` to `high` and β = `level`."""
    least = 1e-9 / exposure
    rate = clamp(rate, least, (high - low) / exposure + least)
    ones = simd.splat(1.0)
    for _ in range(_MOST_STEPS):
        first = second = by_level = mixed = by_level_twice = simd.splat(0.0)
        for start in range(low, high, simd.DOUBLES):
            b, s = simd.load(terms.backgrounds, start, high), simd.load(terms.signals, start, high)
            whole = b * level + s * rate
            inverse = 1.0 / simd.if_above(whole, ones * 0.0, whole, ones)
            b, s = b * inverse, s * inverse
            first, second, mixed = first + s, second + s * s, mixed + b * s
            by_level, by_level_twice = by_level + b, by_level_twice + b * b
        signal, squares = simd.total(first), simd.total(second)
        # Newton's method for the root of 1 / Σ s / (β b + ρ s) − 1 / x, which is linear in ρ for equal weights.
        moved = max(rate + (signal - exposure) * signal / (exposure * squares), least) if signal > 0 else least
        is_settled = (moved - rate) ** 2 * squares < _SETTLED and abs(moved - rate) * exposure < 1e-3 * (high - low + 1)
        rate = moved
        if is_settled:
            break
    logs = simd.splat(0.0)
    for start in range(low, high, simd.DOUBLES):
        whole = simd.load(terms.backgrounds, start, high) * level + simd.load(terms.signals, start, high) * rate
        logs = logs + simd.log(simd.if_above(whole, ones * 0.0, whole, ones))
    regained = simd.total(mixed) ** 2 / squares if rate > least else 0.0
    return _BlockFit(
        simd.total(logs) - rate * exposure, rate, simd.total(by_level), regained - simd.total(by_level_twice)
    )


@allocating
def _fitted(terms: Terms, edges: Ints, level: float, gamma: float, holds_level: bool) -> Partition:
    """Fit each block's ρ, and β by Newton's method within a bracket. The likelihood is concave in all of them."""
    first_event, exposed = terms.cells
    n_total = terms.unlisted + len(terms.signals)
    rates = np.zeros(len(edges) - 1)
    low, high = 0.0, n_total / max(terms.expected, 1e-300)
    value = 0.0
    for _ in range(_MOST_STEPS):
        value = n_total + terms.unlisted * math.log(level) - level * terms.expected
        slope = terms.unlisted / level - terms.expected
        curvature = -terms.unlisted / level**2
        for block in range(len(rates)):
            begin, end = edges[block], edges[block + 1]
            exposure = exposed[end] - exposed[begin]
            start = rates[block] or max(terms.dip * level, 1 / exposure)
            fit = _fit_block(terms, first_event[begin], first_event[end], exposure, level, start)
            rates[block] = fit.rate
            value, slope, curvature = value + fit.log_likelihood, slope + fit.slope, curvature + fit.curvature
        low, high = (level, high) if slope > 0 else (low, level)
        moved = level - slope / min(curvature, -1e-300)
        moved = moved if low < moved < high else 0.5 * (low + high) if slope > 0 else 0.25 * (3 * low + high)
        if holds_level or terms.expected <= 0 or abs((moved - level) * slope) < _SETTLED:
            break
        level = moved
    return Partition(value, edges, rates, level, gamma)


@allocating
def _with_best_gamma(series: Series, model: Model, layout: Layout, start: Partition) -> Partition:
    """Refit γ for these blocks: on a grid, and then by parabolas through the best point and its neighbours."""
    low, high = model.gamma_min, model.gamma_max
    best = start
    if low == high:
        return best
    step = (high - low) / _GAMMA_STEPS
    for place in range(_GAMMA_STEPS + 1):
        gamma = low + place * step
        tried = _fitted(terms_at(series, model, layout, gamma), start.edges, best.background, gamma, FALSE)
        best = tried if tried.log_likelihood > best.log_likelihood else best
    values = np.empty(4)
    for _ in range(_GAMMA_REFINEMENTS):
        step /= 3
        middle = clamp(best.gamma, low + step, high - step)
        for place in range(4):
            gamma = middle + (place - 1) * step
            if place == 3:
                bend = min(values[0] - 2 * values[1] + values[2], -1e-12)
                gamma = clamp(middle + clamp(0.5 * (values[0] - values[2]) / bend, -3.0, 3.0) * step, low, high)
            tried = best
            if gamma != best.gamma:
                tried = _fitted(terms_at(series, model, layout, gamma), start.edges, best.background, gamma, FALSE)
            values[place] = tried.log_likelihood
            best = tried if tried.log_likelihood > best.log_likelihood else best
    return best


@inner
def _score(partition: Partition, cost: float) -> float:
    return partition.log_likelihood - cost * (len(partition.rates) - 1)


@allocating
def _settled(series: Series, model: Model, layout: Layout, level: float, gamma: float, cost: float) -> Partition:
    """Find the best edges for this β and γ, refit those, and repeat while that gains."""
    best = Partition(-math.inf, np.zeros(2, np.int64), np.zeros(1), level, gamma)
    for _ in range(_MOST_TURNS):
        terms = terms_at(series, model, layout, best.gamma)
        scaled = terms.backgrounds.copy()
        for event in range(len(scaled)):
            scaled[event] *= best.background
        edges = best_partition(terms.cells, scaled, terms.signals, cost)
        held = _fitted(terms, edges, best.background, best.gamma, TRUE)
        found = _with_best_gamma(series, model, layout, _fitted(terms, edges, best.background, best.gamma, FALSE))
        if _score(found, cost) < _score(best, cost) + _SETTLED:
            break
        best = found
        if found.log_likelihood < held.log_likelihood + _WORTH_A_SEARCH:
            break
    return best


@kernel
def fit_blocks(series: Series, model: Model, layout: Layout, cost: float) -> tuple[Partition, Partition]:
    """Return the best single block, and the best partition that has an edge. Each edge costs that much in ln L.

    Where the events leave no room for an edge, both are the single block.
    """
    whole = np.zeros(2, np.int64)
    whole[1] = len(layout.first_event) - 1
    first = _fitted(terms_at(series, model, layout, model.gamma_min), whole, 1.0, model.gamma_min, FALSE)
    steady = best = _with_best_gamma(series, model, layout, first)
    for place in _START_GAMMAS[: 0 if whole[1] < 2 else 2 if model.gamma_min < model.gamma_max else 1]:
        gamma = model.gamma_min + place * (model.gamma_max - model.gamma_min)
        found = _settled(series, model, layout, 1.0, gamma, cost)
        best = found if len(best.rates) == 1 or _score(found, cost) > _score(best, cost) else best
    return steady, best


@kernel
def highest_cost(series: Series, model: Model, layout: Layout, guess: float) -> float:
    """Return the cost of an edge up to which the best partition has any. That is the highest gain for each edge.

    The best partition at one cost gives a higher one, at which it just ties with no edge (Dinkelbach's method).
    """
    steady, found = fit_blocks(series, model, layout, guess)
    highest = 0.0
    while len(found.rates) > 1:
        cost = (found.log_likelihood - steady.log_likelihood) / (len(found.rates) - 1)
        if cost < highest + _SETTLED:
            break
        highest = cost
        # A lone edge stays the best at any higher cost.
        if len(found.rates) == 2 and cost >= guess:
            break
        found = _settled(series, model, layout, found.background, found.gamma, cost)
    return highest
