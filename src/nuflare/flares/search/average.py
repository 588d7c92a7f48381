"""The marginal statistic: Λ averaged over a grid of μ and ln σ by the trapezoid rule, with ν and γ profiled out."""

import math

import numpy as np

from nuflare.arrays import Floats, Records
from nuflare.compiled import simd
from nuflare.compiled.decorators import allocating, inner
from nuflare.compiled.helpers import TRUE, ZERO
from nuflare.flares.model.gaussian import Point
from nuflare.flares.model.series import Model, Series
from nuflare.flares.search.best import list_cells
from nuflare.flares.search.climb import Maximum, Objective, climb, confined, corners, height_nearby, likelihood_surface
from nuflare.flares.search.grid import CELL_WIDTH, Grid, Level, cell_length, last_cell
from nuflare.flares.search.listing import AVERAGED_BELOW, CELL, Listing, Tally
from nuflare.flares.search.newton import new_work
from nuflare.flares.search.sampling import lightened

_MOST_REFITTED = 100  # cells
# Only the first are refitted, and the next estimated from one step. Of the rest, every few are
# estimated; the others are taken to gain as the last of those did, on a running average with that weight.
_FULLY_REFITTED, _ESTIMATED, _EVERY, _LATEST = 2, 16, 5, 0.25
_COARSE_BELOW = 10.0  # events per σ. Flares that narrow hold few events, so Λ is smooth enough for the search's grid.
_COARSE_ERROR = 0.03  # of the average, from which the fine grid is used after all
# Above that ln Λ the scan's scores may miss the best cells, so the cells this near the best flare are fitted too.
_BRIGHT, _NEAR = 20.0, 2


@inner
def _take_highest(scores: Floats, count: int) -> int:
    """Return the index of the highest score, and set that score to -inf. A vector of -inf must follow the scores."""
    highest = simd.splat(-math.inf)
    for start in range(0, count, simd.DOUBLES):
        highest = simd.maximum(highest, simd.read(scores, start))
    just_below = np.nextafter(simd.largest(highest), -math.inf)
    start = 0
    while start < count and not simd.lanes_above(simd.read(scores, start), just_below):
        start += simd.DOUBLES
    place = start + simd.lowest_bit(simd.lanes_above(simd.read(scores, start), just_below)) if start < count else 0
    scores[place] = -math.inf
    return place


@allocating
def _log_area(objective: Objective, cells: Records, tally: Tally) -> float:
    """Return ln ∫ (Λ − 1) dμ over the prior of σ, with ν and γ fitted exactly in the cells that weigh most."""
    work = new_work()
    scores = np.full(tally.listed + simd.DOUBLES, -math.inf)
    for place in range(tally.listed):
        scores[place] = cells[place].score
    area = tally.area
    unit = tally.best  # the area is counted in units of exp(unit)
    gain = 0.0  # of a cell over its score
    for rank in range(min(tally.listed, _MOST_REFITTED)):
        cell = cells[_take_highest(scores, tally.listed)]
        score = cell.score
        if score < tally.best - AVERAGED_BELOW:
            break
        start = Point(cell.nu, cell.mu, cell.sigma, cell.gamma)
        low = Point(objective.low.nu, start.mu, start.sigma, objective.low.gamma)
        high = Point(objective.high.nu, start.mu, start.sigma, objective.high.gamma)
        held = Objective(objective.series, objective.model, low, high, objective.penalty)
        if rank < _FULLY_REFITTED:
            exact = climb(held, confined(held, start), -math.inf, work)[0]
        elif rank < _ESTIMATED or rank % _EVERY == 0:
            exact = height_nearby(held, confined(held, start), work)
            gain += _LATEST * (exact - score - gain)
        else:
            exact = score + gain
        if exact > unit:
            area *= math.exp(unit - exact)
            unit = exact
        null = math.log(start.sigma)  # the score of ν = 0
        area += cell.share * (math.exp(max(exact, null) - unit) - math.exp(max(score, null) - unit))
    return math.log(area) + unit if area > 0 else -math.inf


@allocating
def _scan_levels(objective: Objective, rate: float, grid: Grid, low: int, high: int) -> Listing:
    """Scan the levels `low` to `high`. A level at which the grid is cut keeps half its share of the prior."""
    levels = slice(low, high + 1)
    priors = grid.priors[levels].copy()
    if low > 0:
        priors[0] = grid.priors[0]
    if high + 1 < len(grid.priors):
        priors[-1] = grid.priors[0]
    part = Grid(grid.sigmas[levels], grid.widths[levels], priors, grid.first_cell[levels], grid.table)
    return list_cells(objective.series, rate, objective.model, part, objective.penalty, TRUE, 0.0)


@allocating
def _joined(first: Listing, second: Listing) -> Listing:
    narrow, wide = first[1], second[1]
    cells = np.empty(narrow.listed + wide.listed, CELL)
    best = max(narrow.best, wide.best)
    area = 0.0
    count = ZERO
    for own, tally in (first, second):
        area += tally.area * math.exp(tally.best - best) if tally.area else 0.0
        for place in range(tally.listed):
            cells[count] = own[place]
            count += 1
    return cells, Tally(count, best, -math.inf, area)


@inner
def _coarse_error(listing: Listing, unit: float) -> float:
    """Estimate the area's error from the steps of μ in the search's grid, in units of exp(unit).

    ν events make a peak σ / √ν wide, which the trapezoid rule misses by up to 2 exp(−2π² (width / step)²).
    """
    cells, tally = listing
    variance = 0.0
    for place in range(tally.listed):
        cell = cells[place]
        variance += (2 * cell.share * math.exp(cell.score - unit - 2 * (math.pi / CELL_WIDTH) ** 2 / cell.nu)) ** 2
    return math.sqrt(variance)


@allocating
def _log_area_near(series: Series, model: Model, grid: Grid, best: Maximum) -> float:
    """Return the part of `_log_area` that the cells around the best flare give, each of them fitted exactly."""
    log_ratio, nu, mu, sigma, gamma, _ = best
    span = model.exposure.span
    area = 0.0
    for level in range(len(grid.sigmas)):
        if 0.5 * sigma < grid.sigmas[level] < 2 * sigma:
            width = grid.widths[level]
            first, last = max(round(mu / width) - _NEAR, 0), min(round(mu / width) + _NEAR, last_cell(span, width))
            own = Level(grid.sigmas[level], width, grid.priors[level], span)
            for cell in range(first, last + 1):
                centre = np.full(1, min(cell * width, span))
                exact = likelihood_surface(series, model, nu, gamma, centre, grid.sigmas[level : level + 1])[0, 0]
                area += own.prior * cell_length(cell, own) * math.exp(exact - log_ratio)
    return math.log(area) + log_ratio if area > 0 else -math.inf


@allocating
def log_average(series: Series, model: Model, coarse: Grid, fine: Grid, best: Maximum) -> float:
    """Return the logarithm of the average Λ. `coarse` is the search's grid, and `fine` has half its steps."""
    low, high = corners(series, model, (coarse.sigmas[0], coarse.sigmas[-1]))
    # With that penalty, cells rank by their share of the average.
    objective = Objective(lightened(series, model, fine), model, low, high, 1.0)
    rate = len(series.times) / model.exposure.livetime
    cut = ZERO
    while cut + 3 < len(coarse.sigmas) and coarse.sigmas[cut + 1] * rate < _COARSE_BELOW:
        cut += 1
    span = model.exposure.span
    cells, tally = wide = _scan_levels(objective, rate, fine, 2 * cut, len(fine.sigmas) - 1)
    if cut:
        narrow = _scan_levels(objective, rate, coarse, ZERO, cut)
        cells, tally = _joined(narrow, wide)
        whole = tally.area + span * math.exp(-tally.best)
        if _coarse_error(narrow, tally.best) > _COARSE_ERROR * whole:
            cells, tally = _joined(_scan_levels(objective, rate, fine, ZERO, 2 * cut), wide)
    log_area = _log_area(objective, cells, tally)
    if best[0] > _BRIGHT:
        log_area = max(log_area, _log_area_near(series, model, fine, best))
    excess = log_area - math.log(span)  # ln(mean Λ − 1)
    return max(excess, 0.0) + math.log1p(math.exp(-abs(excess)))
