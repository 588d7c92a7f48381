"""One Gaussian with the plain statistic, in kernels alone. Tests hold it equal to `ListFitter.fit`."""

import math
from typing import NamedTuple

import numpy as np

from nuflare.analysis.lists.fitting import LIGHTEST_WEIGHT, ListFitter, Timeline
from nuflare.arrays import Floats
from nuflare.compiled.decorators import allocating, kernel
from nuflare.compiled.helpers import ZERO, count_below, unsigned
from nuflare.flares.blend import sum_of_logs
from nuflare.flares.fitter import Fitter, searched_range
from nuflare.flares.hypothesis import Hypothesis
from nuflare.flares.model.gaussian import OUTLIERS, REACH, gaussian_odds
from nuflare.flares.model.intake import keep_heavy
from nuflare.flares.model.series import Model, Series
from nuflare.flares.search.best import best_gaussian
from nuflare.flares.search.grid import Grid, bare_grid, make_grid, spaced_levels

_LIGHTEST = LIGHTEST_WEIGHT["global"]


class Found(NamedTuple):
    log_ratio: float  # with all events; 0 without a flare
    nu: float
    mu: float
    sigma: float
    converged: bool
    first_event: int
    odds: Floats  # of the events in reach


@allocating
def best_in_list(times: Floats, weights: Floats, origin: float, n_total: float, model: Model, grid: Grid) -> Found:
    """The weights are those of `Timeline.weighted`."""
    count = len(times)
    sigma_range = (grid.sigmas[0], grid.sigmas[-1])
    no_spectra = np.empty((0, 0))
    factor = model.exposure.livetime / n_total
    cut = _LIGHTEST * min(1.0, sigma_range[0] / factor)
    heavy_times, scale = keep_heavy(times, weights, origin, factor, cut * model.exposure.lowest)
    searched = Series(heavy_times, scale, no_spectra, n_total, no_spectra)
    log_ratio, nu, mu, sigma, gamma, converged = best_gaussian(searched, model, grid, sigma_range, 0.0)
    if not log_ratio > 0:
        return Found(0.0, 0.0, 0.0, 0.0, converged, ZERO, np.empty(0))

    low = max(count_below(times, origin + mu - REACH * sigma, ZERO, count) - OUTLIERS - 1, 0)
    high = min(count_below(times, origin + mu + REACH * sigma, low, count) + OUTLIERS + 1, count)
    reached = Series(np.empty(high - low), np.empty(high - low), no_spectra, n_total, no_spectra)
    for event in range(unsigned(high - low)):
        reached.times[event] = times[unsigned(low) + event] - origin
        reached.scale[event] = weights[unsigned(low) + event] * factor
    first, odds, _ = gaussian_odds(reached, model, nu, mu, sigma, gamma)
    log_ratio = sum_of_logs(odds) - n_total * math.log1p(nu / n_total)
    return Found(log_ratio, nu, mu, sigma, converged, low + first, odds)


@kernel
def _statistics(
    times: Floats, weights: Floats, origin: float, n_total: float, model: Model, shared: Grid, ranges: Floats
) -> Floats:
    """`ranges` is [trial, end] of σ; without any, all share the grid."""
    statistics = np.empty(len(times))
    for trial in range(len(times)):
        grid = shared
        if len(ranges):
            sigmas, widths = spaced_levels(ranges[trial, 0], ranges[trial, 1], ZERO + 1)
            grid = bare_grid(sigmas, widths, shared.shortcuts)
        statistics[trial] = 2 * best_in_list(times[trial], weights[trial], origin, n_total, model, grid).log_ratio
    return statistics


def can_fit_together(hypothesis: Hypothesis) -> bool:
    return hypothesis.seeks_one_gaussian and hypothesis.statistic == "plain"


def statistics_together(fitter: ListFitter, times: Floats, weights: Floats, timeline: Timeline) -> Floats:
    """Of the [trial, event] lists."""
    model = timeline.model
    span = model.exposure.span
    ranges = np.empty((0, 2))
    if None in fitter.limits:
        ranges = np.array([searched_range(own, span) for own in fitter.sigma_ranges(times, weights, span)])
        grid = make_grid(span, span, 1, fitter.hypothesis.shortcuts)
    else:
        grid = Fitter(model, fitter.hypothesis, fitter.grids).grids.search
    weighted = weights if timeline.contrast is None else np.array(list(map(timeline.weighted, times, weights)))
    return _statistics(times, weighted, timeline.origin, float(fitter.n_total), model, grid, ranges)
