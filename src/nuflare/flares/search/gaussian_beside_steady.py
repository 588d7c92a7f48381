"""One Gaussian on top of a steady source, for trials.

These are the steps of `BesideSteady.fit_series`, without Python's lock.
"""

import math
from typing import NamedTuple

from nuflare.arrays import Floats
from nuflare.compiled.decorators import allocating
from nuflare.compiled.helpers import FALSE
from nuflare.flares.model.fixed_profile import FixedProfileTerms, fixed_odds
from nuflare.flares.model.gaussian import Point, gaussian_odds
from nuflare.flares.model.series import Model, Range, Series
from nuflare.flares.multi_flare import VANISHED_NS, log_ratio_of, remainder_of
from nuflare.flares.search.boxes import box_terms
from nuflare.flares.search.climb import climb_gaussian
from nuflare.flares.search.grid import Grid
from nuflare.flares.search.statistic import gaussian_statistic
from nuflare.flares.search.strength import Strength, best_strength

MOST_TURNS, SETTLED = 50, 1e-3  # of refitting the flares and the steady source in turn; the gain in ln Λ that ends it
# Once the steady source has lost that share of its events to the flares, other flares may have become the best.
WORTH_A_SEARCH, MOST_SEARCHES = 0.2, 3


class _Task(NamedTuple):
    series: Series
    model: Model
    whole: FixedProfileTerms  # of a source that never changes
    gammas: Floats  # from which its fit starts
    sigma_range: Range
    penalty: float


class _State(NamedTuple):
    statistic: float  # against no source at all
    log_ratio: float  # of both, which the statistic may penalise
    steady: Strength
    flare: Point  # with its ν among what the steady source leaves; that is 0 without a flare


@allocating
def _best_steady(task: _Task, series: Series) -> tuple[float, Strength]:
    log_ratio, nu, gamma, _ = best_strength(series, task.model, task.whole, task.gammas)
    return log_ratio, Strength(nu if log_ratio > 0 else 0.0, gamma)


@allocating
def _left_by(task: _Task, steady: Strength) -> tuple[float, Series]:
    """Return the ln Λ of that source alone, and the series in which it counts as background."""
    first, odds, _ = fixed_odds(task.series, task.model, task.whole, steady.nu, steady.gamma)
    return log_ratio_of(odds, steady.nu, task.series.n_total), remainder_of(task.series, first, odds, steady.nu)


@allocating
def _searched(task: _Task, steady: Strength, grid: Grid, fine: Grid | None) -> _State:
    alone, rest = _left_by(task, steady)
    statistic, has_flare, maximum = gaussian_statistic(rest, task.model, grid, fine, task.penalty)
    log_ratio, nu, mu, sigma, gamma, _ = maximum
    return _State(statistic + 2 * alone, alone + log_ratio, steady, Point(nu if has_flare else 0.0, mu, sigma, gamma))


@allocating
def _turn(task: _Task, state: _State) -> _State:
    """Refit the steady source beside the flare, and then the flare."""
    series, n_total = task.series, task.series.n_total
    _, mu, sigma, gamma = state.flare
    nu = state.flare.nu * (1 + state.steady.nu / n_total)
    first, odds, _ = gaussian_odds(series, task.model, nu, mu, sigma, gamma)
    _, steady = _best_steady(task, remainder_of(series, first, odds, nu))
    steady = Strength(steady.nu * (1 + nu / n_total), steady.gamma)
    alone, rest = _left_by(task, steady)
    start, free = (nu / (1 + steady.nu / n_total), mu, sigma, gamma), (FALSE, FALSE, FALSE, FALSE)
    log_ratio, nu, mu, sigma, gamma, _ = climb_gaussian(rest, task.model, start, free, task.sigma_range, task.penalty)
    gain = alone + log_ratio - state.log_ratio if log_ratio > 0 and nu > VANISHED_NS else -math.inf
    return _State(state.statistic + 2 * gain, alone + log_ratio, steady, Point(nu, mu, sigma, gamma))


@allocating
def _settled(task: _Task, state: _State) -> _State:
    for _ in range(MOST_TURNS if state.flare.nu else 0):
        turned = _turn(task, state)
        gain = turned.statistic - state.statistic
        if gain > 0:
            state = turned
        if not gain >= 2 * SETTLED:
            break
    return state


@allocating
def gaussian_beside_steady(
    series: Series, model: Model, grid: Grid, fine: Grid | None, penalty: float, gammas: Floats
) -> tuple[float, Point]:
    """Return the statistic against the best steady source, and the flare, whose ν is 0 if there is none."""
    whole = box_terms(series.times, model, 0.0, model.exposure.span)
    task = _Task(series, model, whole, gammas, (grid.sigmas[0], grid.sigmas[-1]), penalty)
    null, searched = _best_steady(task, series)
    best = _settled(task, _searched(task, searched, grid, fine))
    for _ in range(MOST_SEARCHES - 1):
        if best.steady.nu >= (1 - WORTH_A_SEARCH) * searched.nu:
            break
        searched = best.steady
        anew = _searched(task, searched, grid, fine)
        if anew.statistic < best.statistic + 2 * SETTLED:
            break
        best = _settled(task, anew)
    return best.statistic - 2 * null, best.flare
