"""The best Gaussian in phase. The grid of plain Gaussians gives the starts, and the wrapped likelihood is climbed."""

import math
from typing import NamedTuple

import numpy as np

from nuflare.arrays import Floats
from nuflare.compiled.decorators import inner, kernel
from nuflare.compiled.helpers import FALSE, ZERO
from nuflare.flares.model.folding import MIDDLE_CYCLE, Folding
from nuflare.flares.model.gaussian import Point
from nuflare.flares.model.series import Range, Series
from nuflare.flares.model.wrapped import log_ratio
from nuflare.flares.search.best import is_explored, list_cells, take_best
from nuflare.flares.search.climb import Maximum, Objective, confined, corners, heed_bounds, maximum_of, move
from nuflare.flares.search.grid import Grid
from nuflare.flares.search.listing import CELL, margin, slack_below
from nuflare.flares.search.newton import Work, climber, new_work

_SLACK = 0.3  # of the ln Λ of a sine wave, that the widest scanned Gaussian lacks


class _InPhase(NamedTuple):
    plain: Objective  # with the model that repeats
    folding: Folding


@inner
def _evaluate(objective: _InPhase, point: Point, work: Work) -> float:
    value = log_ratio(objective.plain.series, objective.folding, point, work.derivatives)
    heed_bounds(objective.plain, point, work)
    return value


@inner
def _move(objective: _InPhase, anchor: Point, step: Floats, share: float) -> Point:
    return move(objective.plain, anchor, step, share)


_climb = climber(_evaluate, _move)


@kernel
def climb_in_phase(series: Series, folding: Folding, start: Point, low: Point, high: Point, rival: float) -> Maximum:
    """Return the nearest maximum between these bounds, whose μ all count from phase 0."""
    shift = MIDDLE_CYCLE * folding.period
    lowest, highest = (
        Point(low.nu, low.mu + shift, low.sigma, low.gamma),
        Point(high.nu, high.mu + shift, high.sigma, high.gamma),
    )
    plain = Objective(series, folding.repeated, lowest, highest, 0.0)
    first = confined(plain, Point(start.nu, start.mu + shift, start.sigma, start.gamma))
    value, point, converged = _climb(_InPhase(plain, folding), first, rival, new_work())
    return maximum_of(plain, value, Point(point.nu, point.mu - shift, point.sigma, point.gamma), converged)


@kernel
def best_in_phase(series: Series, folding: Folding, grid: Grid, sigma_range: Range) -> Maximum:
    model, period = folding.scanned, folding.period
    low, high = corners(series, model, sigma_range)
    slack = _SLACK if sigma_range[1] > grid.sigmas[-1] else 0.0
    cells, tally = list_cells(series, len(series.times) / model.exposure.livetime, model, grid, 0.0, FALSE, slack)
    best = 0.0, low.nu, 0.0, low.sigma, low.gamma, True
    maxima, count = np.empty(tally.listed, CELL), ZERO
    for _ in range(tally.listed):
        cell, score = take_best(cells, tally.listed)
        start = Point(cell.nu, cell.mu - folding.margin, cell.sigma, cell.gamma)
        allowed = margin(best[0], cell.nu, low.gamma < high.gamma)
        allowed += slack_below(best[0], slack) * (cell.sigma == grid.sigmas[-1])
        if score < best[0] - allowed or is_explored(start, maxima, count):
            continue
        lowest = Point(low.nu, start.mu - 0.5 * period, low.sigma, low.gamma)
        highest = Point(high.nu, start.mu + 0.5 * period, high.sigma, high.gamma)
        found = climb_in_phase(series, folding, start, lowest, highest, best[0] if count else -math.inf)
        reached = maxima[count]
        reached.score, reached.nu, reached.mu, reached.sigma, reached.gamma, _ = found
        count += 1
        best = found if found[0] > best[0] else best
    return best
