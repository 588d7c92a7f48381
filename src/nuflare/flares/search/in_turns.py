"""A given number of flares of any shape, each found in what the others leave unexplained.

These are the steps of `Maximizer.fit`, `SeveralFlares.maximize` and `Maximizer.backfit`, without Python's lock.
"""

import math
from typing import NamedTuple

import numpy as np

from nuflare.arrays import Floats, Ints, Records
from nuflare.compiled.decorators import allocating, inner, kernel
from nuflare.compiled.helpers import ZERO, unsigned
from nuflare.flares.model.intake import without_light_events
from nuflare.flares.model.series import Model, Range, Series
from nuflare.flares.multi_flare import (
    FEW_FLARES,
    NEIGHBOURS,
    QUICK_SWEEPS,
    SETTLED,
    SWEEPS,
    VANISHED_NS,
    log_ratio_of,
    remainder_of,
)
from nuflare.flares.search.grid import Grid
from nuflare.flares.search.shapes import FLARE, Search, find_flare, odds_of_flare, refit_flare

ANYWHERE = (0.0, math.inf)  # the μ and the half width of a flare that has all others for neighbours


class Flares(NamedTuple):
    """A `MultiFlareLikelihood` as kernels hold it."""

    series: Series
    model: Model
    flares: Records  # FLARE
    odds: Floats  # of each event, summed over the flares
    reach: Ints  # the first event that has any odds, and one past the last


@inner
def total_nu(flares: Records) -> float:
    total = 0.0
    for index in range(len(flares)):
        total += flares[index].nu
    return total


@inner
def flare_count(flares: Records) -> int:
    count = ZERO
    for index in range(len(flares)):
        count += flares[index].nu > 0
    return count


@allocating
def log_ratio(state: Flares) -> float:
    return log_ratio_of(state.odds[state.reach[0] : state.reach[1]], total_nu(state.flares), state.series.n_total)


@allocating
def _add(state: Flares, search: Search, index: int, sign: float) -> None:
    """Add a flare's odds to those of all, or take them out."""
    first, values, _ = odds_of_flare(state.series, state.model, search, state.flares, index)
    odds = state.odds[first:]
    for event in range(unsigned(len(values))):
        odds[event] = max(odds[event] + sign * values[event], 0.0)
    state.reach[0] = min(state.reach[0], first)
    state.reach[1] = max(state.reach[1], first + len(values))


@kernel
def with_flares(series: Series, model: Model, search: Search, flares: Records) -> Flares:
    """Return the likelihood of these flares in the series."""
    state = Flares(series, model, flares, np.zeros(len(series.times)), np.array([len(series.times), 0]))
    for index in range(len(flares)):
        if flares[index].nu:
            _add(state, search, index, 1.0)
    return state


@allocating
def _remainder(state: Flares) -> tuple[Series, float]:
    """Return the series in which the present flares count as background, and the factor from its ν to theirs."""
    nu = total_nu(state.flares)
    if nu == 0:
        return state.series, 1.0
    first, end = state.reach
    return remainder_of(state.series, first, state.odds[first:end], nu), 1 + nu / state.series.n_total


@kernel
def backfit(state: Flares, search: Search, widths: Range, sweeps: int, near: Range) -> None:
    """Refit in turns the flares that are neighbours of one with that μ and half width."""
    before = -math.inf
    for _ in range(sweeps):
        for index in range(len(state.flares) - 1, -1, -1):
            flare = state.flares[index]
            if flare.nu == 0 or abs(flare.mu - near[0]) > NEIGHBOURS * (flare.half_width + near[1]):
                continue
            _add(state, search, index, -1.0)
            old_nu, flare.nu = flare.nu, 0.0
            rest, dilution = _remainder(state)
            flare.nu = old_nu / dilution
            refit_flare(rest, state.model, search, widths, state.flares, index)
            flare.nu = flare.nu * dilution if flare.log_ratio > 0 and flare.nu > VANISHED_NS else 0.0
            if flare.nu:
                _add(state, search, index, 1.0)
        after = log_ratio(state)
        for flare in state.flares:
            after += search.penalty * math.log(flare.half_width) if flare.nu else 0.0
        if abs(after - before) < SETTLED:
            break
        before = after


@allocating
def sorted_by(flares: Records, keys: Floats) -> Records:
    """Return the flares with the highest key first. Equal ones stay in their order."""
    ordered = np.empty(len(flares), FLARE)
    for index in range(len(flares)):
        rank = 0
        for other in range(len(flares)):
            rank += keys[other] > keys[index] or (keys[other] == keys[index] and other < index)
        ordered[rank] = flares[index]
    return ordered


@allocating
def _ranked(state: Flares, search: Search) -> Records:
    """Return the flares, of which the one is first without which most ln Λ is lost."""
    lost = np.full(len(state.flares), -math.inf)
    total = log_ratio(state)
    for index in range(len(lost)):
        flare = state.flares[index]
        nu = flare.nu
        if nu:
            _add(state, search, index, -1.0)
            flare.nu = 0.0
            lost[index] = total - log_ratio(state)
            flare.nu = nu
            _add(state, search, index, 1.0)
    return sorted_by(state.flares, lost)


@kernel
def best_flares(series: Series, model: Model, search: Search, grid: Grid, fine: Grid) -> tuple[float, Flares]:
    """Return the statistic, and the likelihood of the flares with the best first."""
    widths = (grid.sigmas[0], grid.sigmas[-1])
    searched = without_light_events(series, model.exposure, search.lightest, widths[0]) if search.lightest else series
    flares = np.zeros(search.flares, FLARE)
    if search.flares == 1:
        statistic = find_flare(searched, model, search, grid, fine, flares, ZERO)
        state = with_flares(series, model, search, flares)
        if search.lightest and flares[0].nu:
            statistic += 2 * (log_ratio(state) - flares[0].log_ratio)
        return statistic, state
    state = with_flares(searched, model, search, flares)
    trials_factors = 0.0  # what the statistic adds to the plain TS
    for index in range(search.flares):
        rest, dilution = _remainder(state)
        statistic = find_flare(rest, model, search, grid, fine, flares, index)
        flare = flares[index]
        flare.nu = flare.nu * dilution if flare.nu >= VANISHED_NS else 0.0
        if not flare.nu:
            break
        trials_factors += statistic - 2 * max(flare.log_ratio, 0.0)
        _add(state, search, index, 1.0)
        if flare_count(flares) > 1:
            sweeps = SWEEPS if flare_count(flares) <= FEW_FLARES else QUICK_SWEEPS
            backfit(state, search, widths, sweeps, (flare.mu, flare.half_width))
    if flare_count(flares) > 1:
        backfit(state, search, widths, ZERO + SWEEPS, ANYWHERE)
    state = with_flares(series, model, search, _ranked(state, search))
    return 2 * log_ratio(state) + trials_factors, state


@inner
def note_best(fits: Records, trial: int, statistic: float, flares: Records, n_total: float) -> None:
    """Fill in a trial's TRIAL_FIT from its first flare."""
    fit = fits[trial]
    fit.ts = statistic
    fit.n_flares = flare_count(flares)
    for index in range(len(flares)):
        if flares[index].nu:
            fit.ns = flares[index].nu / (1 + total_nu(flares) / n_total)
            fit.mu, fit.sigma, fit.gamma = flares[index].mu, flares[index].sigma, flares[index].gamma
            break
