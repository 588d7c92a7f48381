"""Scan the grid, then climb from every cell that could hide the best Gaussian."""

import math

import numpy as np

from nuflare.arrays import Floats, Records
from nuflare.compiled import simd
from nuflare.compiled.decorators import allocating, inner, kernel
from nuflare.compiled.helpers import FALSE, ZERO
from nuflare.flares.model.gaussian import Point
from nuflare.flares.model.series import Model, Series, acceptance_at, fill_basis, fill_weights, new_basis
from nuflare.flares.search.climb import Hill, Summit, climb, confined, corners, summit_of
from nuflare.flares.search.grid import Grid
from nuflare.flares.search.listing import CELL, Tally, Task, margin
from nuflare.flares.search.newton import Work, new_work
from nuflare.flares.search.scan import scan

GAMMA_PLACES = (0.1, 0.28, 0.52, 0.85)  # within the range; closer where spectra are hard and differ most
_MOST_CELLS = 1024
# A cell this close to a summit, which is less than one step of the grid, would lead there again.
_SAME_TIME = 0.5  # σ
_SAME_WIDTH = (0.75, 1.33)
_SAME_GAMMA = 0.6


@allocating
def _sample_gammas(series: Series, model: Model) -> tuple[Floats, Floats, Floats]:
    """The gammas that a scan tries, the [group, gamma] acceptance, and the [gamma, event] weights."""
    count = len(GAMMA_PLACES) if model.gamma_max > model.gamma_min else 1
    events = len(series.times)
    constant = len(series.spectra) == 0
    basis = new_basis()
    gammas = np.empty(count)
    acceptance = np.empty((len(model.acceptance), count))
    weights = series.scale.reshape(1, events) if constant else np.empty((count, events + simd.DOUBLES))
    for column in range(count):
        gammas[column] = model.gamma_min + GAMMA_PLACES[column] * (model.gamma_max - model.gamma_min)
        fill_basis(model, gammas[column], basis)
        if not constant:
            fill_weights(series, basis, ZERO, events, weights[column])
        for group in range(len(acceptance)):
            acceptance[group, column] = acceptance_at(model, group, basis).value
    return gammas, acceptance, weights


@inner
def take_best(cells: Records, listed: int) -> tuple[Point, float]:
    """The point and the score of the best cell not yet taken."""
    best = 0
    for index in range(1, listed):
        if cells[index].score > cells[best].score:
            best = index
    cell = cells[best]
    score = cell.score
    cell.score = -math.inf
    return Point(cell.nu, cell.mu, cell.sigma, cell.gamma), score


@inner
def _is_explored(point: Point, summits: Records, count: int) -> bool:
    for index in range(count):
        summit = summits[index]
        near_in_time = abs(point.mu - summit.mu) < _SAME_TIME * min(point.sigma, summit.sigma)
        near_in_width = _SAME_WIDTH[0] < point.sigma / summit.sigma < _SAME_WIDTH[1]
        if near_in_time and near_in_width and abs(point.gamma - summit.gamma) < _SAME_GAMMA:
            return True
    return False


@inner
def _best_summit(hill: Hill, cells: Records, listed: int, work: Work, summits: Records) -> Summit:
    spectral = hill.model.gamma_max > hill.model.gamma_min
    best = -math.inf
    winner = hill.low
    converged = True
    count = ZERO
    for _ in range(listed):
        start, score = take_best(cells, listed)
        to_beat = best - hill.penalty * math.log(start.sigma)
        if score < best - margin(to_beat, math.inf, spectral):
            break
        if score < best - margin(to_beat, start.nu, spectral) or _is_explored(start, summits, count):
            continue
        value, point, reached = climb(hill, confined(hill, start), best, work)
        if value > best:
            best = value
            winner = point
            converged = reached
        summits[count].mu = point.mu
        summits[count].sigma = point.sigma
        summits[count].gamma = point.gamma
        count += 1
    return summit_of(hill, best, winner, converged)


@allocating
def list_cells(
    series: Series, model: Model, grid: Grid, penalty: float, average: bool, slack: float
) -> tuple[Records, Tally]:
    gammas, acceptance, weights = _sample_gammas(series, model)
    cells = np.empty(_MOST_CELLS, CELL)
    task = Task(gammas, acceptance, series.n_total, penalty, average, slack)
    return cells, scan(series.times, weights, model.exposure, grid, task, cells)


@kernel
def best_gaussian(series: Series, model: Model, grid: Grid, sigma_range: tuple[float, float], penalty: float) -> Summit:
    """The flare of highest ln Λ + penalty ln σ."""
    low, high = corners(series, model, sigma_range)
    hill = Hill(series, model, low, high, penalty)
    cells, tally = list_cells(series, model, grid, penalty, FALSE, 0.0)
    if tally.listed == 0:
        return 0.0, low.nu, low.mu, low.sigma, low.gamma, True
    return _best_summit(hill, cells, tally.listed, new_work(), np.empty(tally.listed, CELL))
