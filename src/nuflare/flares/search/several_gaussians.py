"""A given number of Gaussians, each found in what the others leave unexplained.

These are the steps of `SeveralFlares.maximize` and `Maximizer.backfit`, without Python's lock.
"""

import math
from typing import NamedTuple

import numpy as np

from nuflare.arrays import Floats, Records, record
from nuflare.compiled.decorators import allocating, kernel
from nuflare.compiled.helpers import FALSE, ZERO, unsigned
from nuflare.flares.model.gaussian import gaussian_odds
from nuflare.flares.model.series import Model, Series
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
from nuflare.flares.search.best import best_gaussian
from nuflare.flares.search.climb import climb_gaussian
from nuflare.flares.search.grid import Grid

FLARE = record(nu=float, mu=float, sigma=float, gamma=float, lost=float)  # ν is 0 once it has vanished


class _Flares(NamedTuple):
    series: Series
    model: Model
    flares: Records
    odds: Floats  # of each event, summed over the flares


@allocating
def _add(state: _Flares, index: int, sign: float) -> None:
    """Add a flare's odds to those of all, or take them out."""
    flare = state.flares[index]
    first, values, _ = gaussian_odds(state.series, state.model, flare.nu, flare.mu, flare.sigma, flare.gamma)
    odds = state.odds[first:]
    for event in range(unsigned(len(values))):
        odds[event] = max(odds[event] + sign * values[event], 0.0)


@allocating
def _nu(state: _Flares) -> float:
    total = 0.0
    for flare in state.flares:
        total += flare.nu
    return total


@allocating
def _remainder(state: _Flares) -> tuple[Series, float]:
    """Return the series in which the present flares count as background, and the factor from its ν to theirs."""
    nu = _nu(state)
    return remainder_of(state.series, ZERO, state.odds, nu), 1 + nu / state.series.n_total


@allocating
def _backfit(state: _Flares, grid: Grid, sweeps: int, mu: float, sigma: float) -> None:
    """Refit in turns the flares that are neighbours of one at that μ and σ."""
    before = -math.inf
    for _ in range(sweeps):
        for index in range(len(state.flares) - 1, -1, -1):
            flare = state.flares[index]
            if flare.nu == 0 or abs(flare.mu - mu) > NEIGHBOURS * (flare.sigma + sigma):
                continue
            _add(state, index, -1.0)
            old_nu, flare.nu = flare.nu, 0.0
            rest, dilution = _remainder(state)
            start = old_nu / dilution, flare.mu, flare.sigma, flare.gamma
            free, sigmas = (FALSE, FALSE, FALSE, FALSE), (grid.sigmas[0], grid.sigmas[-1])
            log_ratio, nu, flare.mu, flare.sigma, flare.gamma, _ = climb_gaussian(
                rest, state.model, start, free, sigmas, 0.0
            )
            if log_ratio > 0 and nu > VANISHED_NS:
                flare.nu = nu * dilution
                _add(state, index, 1.0)
        after = log_ratio_of(state.odds, _nu(state), state.series.n_total)
        if abs(after - before) < SETTLED:
            break
        before = after


@allocating
def _with_all_events(state: _Flares, series: Series) -> float:
    """Return the flares' ln Λ in a series that holds further events."""
    whole = _Flares(series, state.model, state.flares, np.zeros(len(series.times)))
    for index in range(len(state.flares)):
        if state.flares[index].nu:
            _add(whole, index, 1.0)
    return log_ratio_of(whole.odds, _nu(whole), series.n_total)


@kernel
def several_gaussians(series: Series, searched: Series, model: Model, grid: Grid, count: int) -> tuple[float, Records]:
    """Return the series' ln Λ, and the FLARE records of a search among the `searched` part of its events."""
    state = _Flares(searched, model, np.zeros(count, FLARE), np.zeros(len(searched.times)))
    for index in range(count):
        rest, dilution = _remainder(state)
        log_ratio, nu, mu, sigma, gamma, _ = best_gaussian(rest, model, grid, (grid.sigmas[0], grid.sigmas[-1]), 0.0)
        if not log_ratio > 0 or nu < VANISHED_NS:
            break
        flare = state.flares[index]
        flare.nu, flare.mu, flare.sigma, flare.gamma = nu * dilution, mu, sigma, gamma
        _add(state, index, 1.0)
        alive = np.count_nonzero(state.flares["nu"])
        if alive > 1:
            _backfit(state, grid, SWEEPS if alive <= FEW_FLARES else QUICK_SWEEPS, mu, sigma)
    if np.count_nonzero(state.flares["nu"]) > 1:
        _backfit(state, grid, SWEEPS, 0.0, math.inf)
    total = log_ratio_of(state.odds, _nu(state), series.n_total)
    for index in range(count):
        if state.flares[index].nu:
            _add(state, index, -1.0)
            state.flares[index].lost = total - log_ratio_of(
                state.odds, _nu(state) - state.flares[index].nu, series.n_total
            )
            _add(state, index, 1.0)
    return total if len(searched.times) == len(series.times) else _with_all_events(state, series), state.flares
