"""The profiles as kernels see them: one record for a flare of any shape, and the three steps that every fit is made of.

These are `Profile.best`, `Profile.refit` and `Profile.odds`, for trials that run without Python's lock.
"""

import math
from typing import NamedTuple

import numpy as np

from nuflare.arrays import Records, record
from nuflare.compiled.decorators import allocating, inner, kernel
from nuflare.compiled.helpers import FALSE, TRUE
from nuflare.flares.model.fixed_profile import fixed_odds
from nuflare.flares.model.gaussian import gaussian_odds, gaussian_terms
from nuflare.flares.model.likelihood import NU_CEILING, NU_FLOOR, Odds
from nuflare.flares.model.pulse import PulsePoint, pulse_deviation, pulse_odds
from nuflare.flares.model.series import Model, Range, Series
from nuflare.flares.search.boxes import best_box, box_terms
from nuflare.flares.search.climb import Maximum, climb_gaussian
from nuflare.flares.search.grid import Grid
from nuflare.flares.search.pulses import Found, best_pulse, climb_pulse
from nuflare.flares.search.statistic import gaussian_statistic
from nuflare.flares.search.strength import best_strength, climb_strength

GAUSSIAN, MARGINAL_GAUSSIAN, PULSE, BOX, FIXED_GAUSSIAN, FIXED_BOX = range(6)
# ν is 0 where there is no flare. `sigma` is the standard deviation of any shape.
FLARE = record(
    log_ratio=float,
    nu=float,
    gamma=float,
    mu=float,
    sigma=float,
    half_width=float,
    start=float,
    stop=float,
    rise=float,
    decay=float,
)


class Search(NamedTuple):
    """A hypothesis as kernels take it."""

    shape: int
    flares: int  # how many
    penalty: float
    lightest: float  # the S/B below which events are left out of the search
    held: Range = (0.0, 0.0)  # μ and σ of a fixed Gaussian, or the ends of a fixed box


@inner
def _set_gaussian(flares: Records, index: int, maximum: Maximum) -> None:
    flare = flares[index]
    flare.log_ratio, flare.nu, flare.mu, flare.sigma, flare.gamma, _ = maximum
    flare.half_width = flare.sigma


@inner
def _set_pulse(flares: Records, index: int, found: Found) -> None:
    flare = flares[index]
    flare.log_ratio, flare.mu = found.log_ratio, found.mu
    flare.nu, flare.rise, flare.decay, flare.gamma = found.point
    flare.sigma = flare.half_width = pulse_deviation(flare.rise, flare.decay)


@inner
def _set_box(flares: Records, index: int, fitted: tuple[float, float, float], ends: Range) -> None:
    flare = flares[index]
    flare.log_ratio, flare.nu, flare.gamma = fitted
    flare.start, flare.stop = ends
    flare.mu = 0.5 * (flare.start + flare.stop)
    flare.half_width = 0.5 * (flare.stop - flare.start)
    flare.sigma = flare.half_width / math.sqrt(3)


@allocating
def _fit_held(series: Series, model: Model, search: Search, flares: Records, index: int) -> None:
    """Fit ν of the fixed profile. Only lists come here, and they have no γ."""
    gammas = np.full(1, model.gamma_min)
    if search.shape == FIXED_BOX:
        fitted = best_strength(series, model, box_terms(series.times, model, *search.held), gammas)
        _set_box(flares, index, fitted[:3], search.held)
    else:
        mu, sigma = search.held
        log_ratio, nu, gamma, _ = best_strength(series, model, gaussian_terms(series.times, model, mu, sigma), gammas)
        _set_gaussian(flares, index, (log_ratio, nu, mu, sigma, gamma, TRUE))


@kernel
def find_flare(
    series: Series, model: Model, search: Search, grid: Grid, fine: Grid, flares: Records, index: int
) -> float:
    """Write the best flare to `flares[index]`, and return the statistic. The `fine` grid is for the marginal one."""
    widths = (grid.sigmas[0], grid.sigmas[-1])
    if search.shape == GAUSSIAN or search.shape == MARGINAL_GAUSSIAN:
        if search.shape == GAUSSIAN:
            statistic, has_flare, maximum = gaussian_statistic(series, model, grid, None, search.penalty)
        else:
            statistic, has_flare, maximum = gaussian_statistic(series, model, grid, fine, search.penalty)
        _set_gaussian(flares, index, maximum)
    else:
        if search.shape == PULSE:
            _set_pulse(flares, index, best_pulse(series, model, grid, widths))
        elif search.shape == BOX:
            box = best_box(series, model, widths, (model.gamma_min, model.gamma_max))
            _set_box(flares, index, (box.log_ratio, box.nu, box.gamma), (box.start, box.stop))
        else:
            _fit_held(series, model, search, flares, index)
        has_flare = flares[index].log_ratio > 0
        statistic = 2 * flares[index].log_ratio if has_flare else 0.0
    if not has_flare:
        flares[index].nu = 0.0
    return statistic


@allocating
def _refit_box(series: Series, model: Model, search: Search, widths: Range, flares: Records, index: int) -> None:
    flare = flares[index]
    ends, gamma = (flare.start, flare.stop), flare.gamma
    nus, gammas = (NU_FLOOR, NU_CEILING * series.n_total), (model.gamma_min, model.gamma_max)
    kept = climb_strength(series, model, box_terms(series.times, model, *ends), flare.nu, gamma, nus, gammas, -math.inf)
    _set_box(flares, index, kept[:3], ends)
    if search.shape == BOX:  # Its edges can only jump from event to event, so it is sought anew.
        box = best_box(series, model, widths, (gamma, gamma))
        if box.log_ratio > max(flare.log_ratio, 0.0):
            _set_box(flares, index, (box.log_ratio, box.nu, box.gamma), (box.start, box.stop))


@kernel
def refit_flare(series: Series, model: Model, search: Search, widths: Range, flares: Records, index: int) -> None:
    """Move `flares[index]` to the nearest maximum in these events."""
    flare = flares[index]
    if search.shape == BOX or search.shape == FIXED_BOX:
        _refit_box(series, model, search, widths, flares, index)
    elif search.shape == PULSE:
        start = PulsePoint(flare.nu, flare.rise, flare.decay, flare.gamma)
        low = PulsePoint(NU_FLOOR, widths[0], widths[0], model.gamma_min)
        high = PulsePoint(NU_CEILING * series.n_total, widths[1], widths[1], model.gamma_max)
        _set_pulse(flares, index, climb_pulse(series, model, flare.mu, start, low, high, TRUE))
    else:
        is_fixed = search.shape == FIXED_GAUSSIAN
        values, hold = (flare.nu, flare.mu, flare.sigma, flare.gamma), (FALSE, is_fixed, is_fixed, FALSE)
        _set_gaussian(flares, index, climb_gaussian(series, model, values, hold, widths, search.penalty))


@kernel
def odds_of_flare(series: Series, model: Model, search: Search, flares: Records, index: int) -> Odds:
    flare = flares[index]
    if search.shape == BOX or search.shape == FIXED_BOX:
        return fixed_odds(series, model, box_terms(series.times, model, flare.start, flare.stop), flare.nu, flare.gamma)
    if search.shape == PULSE:
        return pulse_odds(series, model, flare.nu, flare.mu, flare.rise, flare.decay, flare.gamma)
    return gaussian_odds(series, model, flare.nu, flare.mu, flare.sigma, flare.gamma)
