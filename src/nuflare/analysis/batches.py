"""Fit many sets of hits in one call. Python then holds the GIL so briefly that threads do not wait for each other."""

import math
from typing import NamedTuple

import numpy as np

from nuflare.arrays import Floats, Ints, Records, record
from nuflare.compiled.decorators import allocating, kernel
from nuflare.compiled.helpers import FALSE, TRUE, ZERO
from nuflare.detector.band import Band
from nuflare.detector.hits import HitSets
from nuflare.detector.weighing import Weighing, as_series
from nuflare.flares.blend import sum_of_logs
from nuflare.flares.em import settle
from nuflare.flares.fitter import FAINTEST_LONE_NS, SCREENED_GAMMA_STEP, VANISHED_NS, Fitter, Solution
from nuflare.flares.model.gaussian import Point, gaussian_odds
from nuflare.flares.model.likelihood import NU_CEILING
from nuflare.flares.model.series import Model, Series, weights_at
from nuflare.flares.profiles.base import Range
from nuflare.flares.profiles.box import Box, held_box
from nuflare.flares.search.climb import climb_gaussian
from nuflare.flares.search.grid import Grid
from nuflare.flares.search.statistics import Search, gaussian_statistic
from nuflare.flares.search.strength import screened_strength

# A fit, by its best flare. `total_nu` is that of all flares.
OUTCOME = record(statistic=float, flares=int, total_nu=float, nu=float, mu=float, sigma=float, gamma=float)


def outcome_of(solution: Solution) -> tuple[float, int, float, float, float, float, float]:
    if not solution.peaks:
        return solution.statistic, 0, 0.0, 0.0, 0.0, 0.0, 0.0
    best = solution.peaks[0]
    total_nu = sum(peak.nu for peak in solution.peaks)
    flare = best.nu, best.profile.centre, best.profile.deviation, best.gamma
    return solution.statistic, len(solution.peaks), total_nu, *flare


@kernel
def _fit_gaussians(
    sets: HitSets, injected: Ints, weighing: Weighing, model: Model, search: Search, fine: Grid | None
) -> Records:
    outcomes = np.empty(len(injected), OUTCOME)
    for number in range(len(outcomes)):
        series, _ = as_series(sets.hits[sets.starts[number] : sets.starts[number + 1]], weighing, injected[number])
        outcome = outcomes[number]
        outcome.statistic, outcome.flares, summit = gaussian_statistic(series, model, search, fine)
        _, outcome.nu, outcome.mu, outcome.sigma, outcome.gamma, _ = summit
        outcome.total_nu = outcome.nu
    return outcomes


@kernel
def _fit_boxes(
    sets: HitSets, injected: Ints, weighing: Weighing, model: Model, ends: tuple[float, float], gammas: Floats
) -> Records:
    """Most trials of a short window have no hit at all, and those share one fit."""
    outcomes = np.empty(len(injected), OUTCOME)
    empty = -1
    for number in range(len(outcomes)):
        hits = sets.hits[sets.starts[number] : sets.starts[number + 1]]
        if len(hits) == 0 and empty >= 0:
            outcomes[number] = outcomes[empty]
            continue
        series, _ = as_series(hits, weighing, injected[number])
        held = held_box(series.times, model, ends[0], ends[1])
        log_ratio, nu, gamma, _converged = screened_strength(series, model, held, gammas)
        outcome = outcomes[number]
        outcome.statistic = 2 * log_ratio
        outcome.flares = 1
        outcome.nu = outcome.total_nu = nu if log_ratio > 0 else 0.0
        outcome.gamma = gamma
        empty = empty if len(hits) else number
    return outcomes


class _Em(NamedTuple):
    gammas: Floats
    sigma_range: Range
    crowding: float


@allocating
def _em_flare(series: Series, model: Model, em: _Em, start_gamma: float) -> tuple[float, Point]:
    """ln Λ of EM's flare at one gamma, with ν and gamma fitted anew. 0 if it vanishes."""
    weights = weights_at(series, model, start_gamma).events / em.crowding
    ends = (0.0, model.exposure.span)
    flares, _settled = settle(series.times, weights, series.n_total * em.crowding, ZERO + 1, ends, em.sigma_range)
    # By column: a record would point into the array, which Numba frees after its last use.
    ns = flares["ns"][0]
    nu = ns * (1 / max(1 - ns / series.n_total, 1 / NU_CEILING))
    start = (nu, flares["mu"][0], flares["sigma"][0], start_gamma)
    if ns > FAINTEST_LONE_NS:
        hold = (FALSE, TRUE, TRUE, FALSE)
        log_ratio, nu, mu, sigma, gamma, _ = climb_gaussian(series, model, start, hold, em.sigma_range, 0.0)
        if log_ratio > 0 and nu > VANISHED_NS:
            odds = gaussian_odds(series, model, nu, mu, sigma, gamma)[1]
            return sum_of_logs(odds) - series.n_total * math.log1p(nu / series.n_total), Point(nu, mu, sigma, gamma)
    return 0.0, Point(*start)


@kernel
def _fit_by_em(sets: HitSets, injected: Ints, weighing: Weighing, model: Model, em: _Em) -> Records:
    outcomes = np.zeros(len(injected), OUTCOME)
    for number in range(len(outcomes)):
        series, _ = as_series(sets.hits[sets.starts[number] : sets.starts[number + 1]], weighing, injected[number])
        outcome = outcomes[number]
        for gamma in em.gammas:
            log_ratio, point = _em_flare(series, model, em, gamma)
            if 2 * log_ratio > outcome.statistic:
                outcome.statistic = 2 * log_ratio
                outcome.flares = 1
                outcome.nu, outcome.mu, outcome.sigma, outcome.gamma = point
                outcome.total_nu = point.nu
    return outcomes


def fit_together(band: Band, fitter: Fitter, sets: HitSets, injected: Ints) -> Records | None:
    """OUTCOME, as `Fitter.fit` would give. None for a hypothesis whose fits need Python."""
    fixed = fitter.hypothesis.fixed
    if fitter.hypothesis.seeks_one_gaussian:
        return _fit_gaussians(sets, injected, band.weighing, band.model, fitter.search, fitter.grids.average)
    if not fixed and fitter.hypothesis.is_em and fitter.hypothesis.flares == 1:
        em = _Em(fitter.em_gammas, fitter.sigma_range, fitter.crowding)
        return _fit_by_em(sets, injected, band.weighing, band.model, em)
    if not (isinstance(fixed, Box) and fitter.hypothesis.shortcuts):
        return None
    gammas = np.array(fitter.gammas(SCREENED_GAMMA_STEP))
    outcomes = _fit_boxes(sets, injected, band.weighing, band.model, fixed.support, gammas)
    outcomes["mu"] = fixed.centre
    outcomes["sigma"] = fixed.deviation
    return outcomes
