"""The best Gaussian in phase. The grid of plain Gaussians gives the starts, and the wrapped likelihood is climbed.

For the grid, the events near each end of the period come again beyond the other. That holds only for narrow Gaussians,
whose two tails share no events. So wider ones are reached by climbing alone.
"""

import math
from typing import NamedTuple

import numpy as np

from nuflare.arrays import Floats
from nuflare.compiled import simd
from nuflare.compiled.decorators import allocating, inner, kernel
from nuflare.compiled.helpers import FALSE, ZERO, count_below, unsigned, whole_vectors
from nuflare.flares.model.folding import MIDDLE_CYCLE, Folding
from nuflare.flares.model.gaussian import Point
from nuflare.flares.model.series import Range, Series
from nuflare.flares.model.wrapped import log_ratio
from nuflare.flares.search.best import MOST_CELLS, is_explored, take_best
from nuflare.flares.search.climb import Maximum, Objective, confined, corners, heed_bounds, maximum_of, move
from nuflare.flares.search.grid import Grid
from nuflare.flares.search.listing import CELL, Listing, ScanTask, margin, slack_below
from nuflare.flares.search.newton import Work, climber, rough_work
from nuflare.flares.search.sampling import sample_gammas
from nuflare.flares.search.scan import scan
from nuflare.flares.search.sparse import subset

_SLACK = 0.12  # of the ln Λ of a sine wave, that the widest scanned Gaussian lacks
_LIGHT = 0.1  # of the mean weight. Lighter events are most of all, hold about 1% of it, and join only the last climbs.
_ROUGHLY, _FINELY = 0.05, 3e-4  # of ln Λ, to which flares are fitted until the best is known, and then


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
def climb_in_phase(
    series: Series, folding: Folding, start: Point, low: Point, high: Point, rival: float, enough: float
) -> Maximum:
    """Return the nearest maximum between these bounds, whose μ all count from phase 0. See `Work.enough`."""
    shift = MIDDLE_CYCLE * folding.period
    lowest, highest = (
        Point(low.nu, low.mu + shift, low.sigma, low.gamma),
        Point(high.nu, high.mu + shift, high.sigma, high.gamma),
    )
    plain = Objective(series, folding.repeated, lowest, highest, 0.0)
    first = confined(plain, Point(start.nu, start.mu + shift, start.sigma, start.gamma))
    value, point, converged = _climb(_InPhase(plain, folding), first, rival, rough_work(enough))
    return maximum_of(plain, value, Point(point.nu, point.mu - shift, point.sigma, point.gamma), converged)


class _Weighty(NamedTuple):
    """The events that hold nearly all the weight."""

    series: Series
    gammas: Floats
    acceptance: Floats  # [group, γ]
    weights: Floats  # [γ, event]
    lost: float  # a bound on the share of the weight that the others hold, at any γ


@allocating
def _listed_cells(weighty: _Weighty, events: int, folding: Folding, grid: Grid, slack: float) -> Listing:
    """Scan the grid. `events` is their number before any were left out."""
    series, gammas, acceptance, weights, _ = weighty
    times, period, beyond = series.times, folding.period, folding.margin
    late, early = count_below(times, period - beyond, ZERO, len(times)), count_below(times, beyond, ZERO, len(times))
    count = 2 * len(times) - late + early
    places, repeated = np.empty(count), np.zeros((len(weights), whole_vectors(count)))
    filled = unsigned(0)
    for first, end, cycle in ((late, len(times), -1), (ZERO, len(times), 0), (ZERO, early, 1)):
        for event in range(unsigned(end - first)):
            places[filled + event] = max(times[unsigned(first) + event] + beyond + cycle * period, 0.0)
        for gamma in range(len(weights)):
            for event in range(unsigned(end - first)):
                repeated[gamma, filled + event] = weights[gamma, unsigned(first) + event]
        filled += unsigned(end - first)
    exposure, cells = folding.scanned.exposure, np.empty(MOST_CELLS, CELL)
    rate = events * (1 + 2 * beyond / period) / exposure.livetime
    task = ScanTask(gammas, acceptance, series.n_total, rate, 0.0, FALSE, slack)
    return cells, scan(places, repeated, exposure, grid, task, cells)


@allocating
def _weighty(series: Series, folding: Folding) -> _Weighty:
    count = len(series.times)
    gammas, acceptance, weights = sample_gammas(series, folding.scanned)
    relative, lost = np.zeros(whole_vectors(count)), 0.0  # each event's highest weight over the mean
    for gamma in range(len(weights)):
        own, of_background = weights[gamma], 1e-300
        for group in range(len(acceptance)):
            of_background = max(of_background, acceptance[group, gamma] * folding.period)
        total, light = simd.splat(1e-300), simd.splat(0.0)
        for start in range(0, count, simd.DOUBLES):
            total = total + simd.load(own, start, count)
        # No more than background brings counts, or one very heavy event would make all the others light.
        per_mean = count / min(simd.total(total), of_background)
        for start in range(0, count, simd.DOUBLES):
            weight = simd.load(own, start, count) * per_mean
            simd.store(relative, start, simd.maximum(simd.read(relative, start), weight))
            light = light + simd.if_above(simd.read(relative, start), simd.splat(_LIGHT), simd.splat(0.0), weight)
        lost = max(lost, simd.total(light) / max(count, 1))
    chosen = relative[:count] > _LIGHT
    scale, spectra = subset(series.scale, series.spectra, chosen)
    times, weights = subset(series.times, weights, chosen)
    return _Weighty(
        Series(times, scale, spectra, series.n_total, series.sampled[:0]), gammas, acceptance, weights, lost
    )


@kernel
def best_in_phase(series: Series, folding: Folding, grid: Grid, sigma_range: Range) -> Maximum:
    model, period = folding.scanned, folding.period
    low, high = corners(series, model, sigma_range)
    slack = _SLACK if sigma_range[1] > grid.sigmas[-1] else 0.0
    weighty = _weighty(series, folding)
    cells, tally = _listed_cells(weighty, len(series.times), folding, grid, slack)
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
        rival = best[0] - weighty.lost * cell.nu
        found = climb_in_phase(weighty.series, folding, start, lowest, highest, rival, _ROUGHLY)
        reached = maxima[count]
        reached.score, reached.nu, reached.mu, reached.sigma, reached.gamma, _ = found
        reached.score += weighty.lost * reached.nu  # about the most that the light events add
        count += 1
        best = found if found[0] > best[0] else best
    best = 0.0, low.nu, 0.0, low.sigma, low.gamma, True
    for _ in range(count):
        start, score = take_best(maxima, count)
        if score + _ROUGHLY < best[0]:
            break
        lowest = Point(low.nu, start.mu - 0.5 * period, low.sigma, low.gamma)
        highest = Point(high.nu, start.mu + 0.5 * period, high.sigma, high.gamma)
        found = climb_in_phase(series, folding, start, lowest, highest, -math.inf, _FINELY)
        best = found if found[0] > best[0] else best
    return best
