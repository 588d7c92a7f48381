"""Scan the grid, then climb from every cell that could hide the best Gaussian."""

import math

import numpy as np

from nuflare.arrays import Records
from nuflare.compiled.decorators import inner, kernel
from nuflare.compiled.helpers import FALSE, ZERO
from nuflare.flares.model.gaussian import Point
from nuflare.flares.model.series import Model, Range, Series
from nuflare.flares.search.climb import Hill, Summit, climb, confined, corners, summit_of
from nuflare.flares.search.grid import Grid
from nuflare.flares.search.listing import CELL, Listing, Task, margin
from nuflare.flares.search.newton import Work, new_work
from nuflare.flares.search.sampling import lightened, sample_gammas
from nuflare.flares.search.scan import scan

_MOST_CELLS = 1024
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
def _is_explored(point: Point, summits: Records, count: int) -> bool:
    for index in range(count):
        summit = summits[index]
        near_in_time = abs(point.mu - summit.mu) < _SAME_TIME * min(point.sigma, summit.sigma)
        near_in_width = _SAME_WIDTH[0] < point.sigma / summit.sigma < _SAME_WIDTH[1]
        if near_in_time and near_in_width and abs(point.gamma - summit.gamma) < _SAME_GAMMA:
            return True
    return False


@inner
def _climb_from_cells(hill: Hill, cells: Records, listed: int, work: Work, summits: Records) -> tuple[Summit, int]:
    """Climb from each promising cell. Return the best maximum, and how many maxima were written to `summits`."""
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
        summits[count].score = value
        summits[count].nu = point.nu
        summits[count].mu = point.mu
        summits[count].sigma = point.sigma
        summits[count].gamma = point.gamma
        count += 1
    return summit_of(hill, best, winner, converged), count


@inner
def _finish_climbs(hill: Hill, summits: Records, count: int, work: Work) -> Summit:
    """Climb again with all events, from the maxima that came close to the best without the low-weight ones."""
    winner, top = take_best(summits, count)
    best, winner, converged = climb(hill, winner, -math.inf, work)
    for _ in range(count - 1):
        start, score = take_best(summits, count)
        if score < top - _LIGHT_EVENTS_GAIN:
            break
        value, point, reached = climb(hill, start, best, work)
        if value > best:
            best, winner, converged = value, point, reached
    return summit_of(hill, best, winner, converged)


@kernel
def list_cells(
    series: Series, rate: float, model: Model, grid: Grid, penalty: float, average: bool, slack: float
) -> Listing:
    """Scan the grid and list its good cells. `rate` is the rate of events before any were left out."""
    gammas, acceptance, weights = sample_gammas(series, model)
    cells = np.empty(_MOST_CELLS, CELL)
    task = Task(gammas, acceptance, series.n_total, rate, penalty, average, slack)
    return cells, scan(series.times, weights, model.exposure, grid, task, cells)


@kernel
def best_gaussian(series: Series, model: Model, grid: Grid, sigma_range: Range, penalty: float) -> Summit:
    """Return the Gaussian flare of highest ln Λ + penalty ln σ."""
    low, high = corners(series, model, sigma_range)
    scanned = lightened(series, model, grid)
    cells, tally = list_cells(scanned, len(series.times) / model.exposure.livetime, model, grid, penalty, FALSE, 0.0)
    if tally.listed == 0:
        return 0.0, low.nu, low.mu, low.sigma, low.gamma, True
    work = new_work()
    summits = np.empty(tally.listed, CELL)
    summit, count = _climb_from_cells(Hill(scanned, model, low, high, penalty), cells, tally.listed, work, summits)
    if len(scanned.times) == len(series.times):
        return summit
    return _finish_climbs(Hill(series, model, low, high, penalty), summits, count, work)
