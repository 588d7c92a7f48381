"""Scan the grid, then climb from every cell that could hide the best Gaussian."""

import math

import numpy as np

from nuflare.arrays import Records
from nuflare.compiled.decorators import inner, kernel
from nuflare.compiled.helpers import FALSE, ZERO
from nuflare.flares.model.gaussian import Point
from nuflare.flares.model.series import Model, Range, Series
from nuflare.flares.search.climb import Maximum, Objective, climb, confined, corners, maximum_of
from nuflare.flares.search.grid import Grid
from nuflare.flares.search.listing import CELL, Listing, ScanTask, margin
from nuflare.flares.search.newton import Work, new_work
from nuflare.flares.search.sampling import lightened, sample_gammas
from nuflare.flares.search.scan import scan

MOST_CELLS = 1024
_LIGHT_EVENTS_GAIN = 0.2  # of ln Λ: 0.1% of the weight, for 200 events
# A cell this close to a maximum, which is less than one step of the grid, would lead there again.
_SAME_TIME = 0.5  # σ
_SAME_WIDTH = (0.75, 1.33)
_SAME_GAMMA = 0.6


@inner
def take_best(cells: Records, listed: int) -> tuple[Point, float]:
    """Return the point and the score of the best cell, and mark it as taken."""
    best = 0
    for index in range(1, listed):
        if cells[index].score > cells[best].score:
            best = index
    cell = cells[best]
    score = cell.score
    cell.score = -math.inf
    return Point(cell.nu, cell.mu, cell.sigma, cell.gamma), score


@inner
def is_explored(point: Point, maxima: Records, count: int) -> bool:
    for index in range(count):
        maximum = maxima[index]
        near_in_time = abs(point.mu - maximum.mu) < _SAME_TIME * min(point.sigma, maximum.sigma)
        near_in_width = _SAME_WIDTH[0] < point.sigma / maximum.sigma < _SAME_WIDTH[1]
        if near_in_time and near_in_width and abs(point.gamma - maximum.gamma) < _SAME_GAMMA:
            return True
    return False


@inner
def _climb_from_cells(
    objective: Objective, cells: Records, listed: int, work: Work, maxima: Records
) -> tuple[Maximum, int]:
    """Climb from each promising cell. Return the best maximum, and how many maxima were written to `maxima`."""
    spectral = objective.model.gamma_max > objective.model.gamma_min
    best = -math.inf
    winner = objective.low
    converged = True
    count = ZERO
    for _ in range(listed):
        start, score = take_best(cells, listed)
        to_beat = best - objective.penalty * math.log(start.sigma)
        if score < best - margin(to_beat, math.inf, spectral):
            break
        if score < best - margin(to_beat, start.nu, spectral) or is_explored(start, maxima, count):
            continue
        value, point, reached = climb(objective, confined(objective, start), best, work)
        if value > best:
            best = value
            winner = point
            converged = reached
        maxima[count].score = value
        maxima[count].nu = point.nu
        maxima[count].mu = point.mu
        maxima[count].sigma = point.sigma
        maxima[count].gamma = point.gamma
        count += 1
    return maximum_of(objective, best, winner, converged), count


@inner
def _finish_climbs(objective: Objective, maxima: Records, count: int, work: Work) -> Maximum:
    """Climb again with all events, from the maxima that came close to the best without the low-weight ones."""
    winner, top = take_best(maxima, count)
    best, winner, converged = climb(objective, winner, -math.inf, work)
    for _ in range(count - 1):
        start, score = take_best(maxima, count)
        if score < top - _LIGHT_EVENTS_GAIN:
            break
        value, point, reached = climb(objective, start, best, work)
        if value > best:
            best, winner, converged = value, point, reached
    return maximum_of(objective, best, winner, converged)


@kernel
def list_cells(
    series: Series, rate: float, model: Model, grid: Grid, penalty: float, average: bool, slack: float
) -> Listing:
    """Scan the grid and list its good cells. `rate` is the rate of events before any were left out."""
    gammas, acceptance, weights = sample_gammas(series, model)
    cells = np.empty(MOST_CELLS, CELL)
    task = ScanTask(gammas, acceptance, series.n_total, rate, penalty, average, slack)
    return cells, scan(series.times, weights, model.exposure, grid, task, cells)


@kernel
def best_gaussian(series: Series, model: Model, grid: Grid, sigma_range: Range, penalty: float) -> Maximum:
    """Return the Gaussian flare of highest ln Λ + penalty ln σ."""
    low, high = corners(series, model, sigma_range)
    scanned = lightened(series, model, grid)
    cells, tally = list_cells(scanned, len(series.times) / model.exposure.livetime, model, grid, penalty, FALSE, 0.0)
    if tally.listed == 0:
        return 0.0, low.nu, low.mu, low.sigma, low.gamma, True
    work = new_work()
    maxima = np.empty(tally.listed, CELL)
    maximum, count = _climb_from_cells(Objective(scanned, model, low, high, penalty), cells, tally.listed, work, maxima)
    if len(scanned.times) == len(series.times):
        return maximum
    return _finish_climbs(Objective(series, model, low, high, penalty), maxima, count, work)
