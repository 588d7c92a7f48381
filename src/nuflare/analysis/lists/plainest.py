"""One Gaussian in sorted arrays with an unbroken uptime, in a single call.

People loop over this fit, and it is so short that the general way's Python would take as long again. It follows
`ListFitter.fit` step by step, and a test holds the two equal.
"""

import math
from typing import NamedTuple

import numpy as np

from nuflare.analysis.lists.fitting import FINEST, LIGHTEST_WEIGHT
from nuflare.arrays import Floats
from nuflare.compiled import simd
from nuflare.compiled.decorators import kernel
from nuflare.compiled.helpers import ZERO, count_below, unsigned
from nuflare.flares.blend import sum_of_logs
from nuflare.flares.fitter import FLAT_SPANS, ON_BOUND
from nuflare.flares.model.exposure import unbroken_exposure
from nuflare.flares.model.gaussian import OUTLIERS, REACH, gaussian_odds
from nuflare.flares.model.intake import copy_and_inspect, keep_heavy
from nuflare.flares.model.likelihood import NU_CEILING, NU_FLOOR
from nuflare.flares.model.rounding import FEWEST_TIES
from nuflare.flares.model.series import TERMS, Model, Series
from nuflare.flares.search.best import best_gaussian
from nuflare.flares.search.grid import Cells, Grid, make_grid
from nuflare.results.flare import Flare

_LIGHTEST = LIGHTEST_WEIGHT["global"]
_DECLINED = (False, 0.0, 0.0, 0.0, 0.0, False)


class Plainest(NamedTuple):
    flares: tuple[Flare, ...]
    times: Floats
    weights: Floats
    probabilities: Floats


@kernel
def _fit(
    times: Floats, weights: Floats, n_total: float, sigmas: Floats, widths: Floats, columns: Floats
) -> tuple[bool, float, float, float, float, bool]:
    """Whether the events suit it; then ln Λ, ν, μ, σ, and whether it converged. `columns` get the result's."""
    count = len(times)
    usable, is_sorted, ties = copy_and_inspect(times, weights, columns[0], columns[1])
    if not (usable and is_sorted and ties < FEWEST_TIES):
        return _DECLINED
    origin = times[0]
    span = times[-1] - origin
    if not (FINEST * span <= sigmas[0] <= span and sigmas[-1] <= FLAT_SPANS * span):
        return _DECLINED
    model = Model(unbroken_exposure(span), np.zeros((1, TERMS + 1)), 0.0, 0.0)
    no_table = Cells(np.empty(0, np.float32), np.empty((0, 0), np.float32))
    grid = Grid(sigmas, widths, np.zeros(len(sigmas)), np.full(len(sigmas), -1), no_table, False)
    no_spectra = np.empty((0, 0))
    factor = span / n_total
    heavy_times, scale = keep_heavy(times, weights, origin, factor, _LIGHTEST * min(1.0, sigmas[0] / factor))
    searched = Series(heavy_times, scale, no_spectra, n_total, no_spectra)
    log_ratio, nu, mu, sigma, gamma, converged = best_gaussian(searched, model, grid, (sigmas[0], sigmas[-1]), 0.0)
    probabilities = columns[2]
    probabilities.fill(0.0)
    if not log_ratio > 0:
        return True, 0.0, 0.0, 0.0, 0.0, True

    low = max(count_below(times, origin + mu - REACH * sigma, ZERO, count) - OUTLIERS - 1, 0)
    high = min(count_below(times, origin + mu + REACH * sigma, low, count) + OUTLIERS + 1, count)
    reached = Series(np.empty(high - low), np.empty(high - low), no_spectra, n_total, no_spectra)
    for event in range(unsigned(high - low)):
        reached.times[event] = times[unsigned(low) + event] - origin
        reached.scale[event] = weights[unsigned(low) + event] * factor
    first, odds, _ = gaussian_odds(reached, model, nu, mu, sigma, gamma)
    for event in range(unsigned(len(odds))):
        probabilities[unsigned(low + first) + event] = odds[event] / (1 + odds[event])
    return True, sum_of_logs(odds) - n_total * math.log1p(nu / n_total), nu, mu, sigma, converged


def fit_plainest(times: Floats, weights: Floats, n_total: float, sigma_min: float, sigma_max: float) -> Plainest | None:
    """None for events that need sorting, mending or refusing."""
    count = len(times)
    grid = make_grid(sigma_min, sigma_max)
    columns = np.empty((3, count + simd.DOUBLES))
    suited, log_ratio, nu, mu, sigma, converged = _fit(times, weights, n_total, grid.sigmas, grid.widths, columns)
    if not suited:
        return None
    flares: tuple[Flare, ...] = ()
    if nu:
        first, last = times.item(0), times.item(-1)
        margin = ON_BOUND * sigma
        at_bounds: tuple[str, ...] = () if NU_FLOOR < nu < NU_CEILING * n_total else ("ns",)
        if not margin < mu < last - first - margin:
            at_bounds += ("mu",)
        if sigma_min < sigma_max and not sigma_min + margin < sigma < sigma_max - margin:
            at_bounds += ("sigma",)
        ns = nu / (1 + nu / n_total)
        flares = (Flare(first + mu, sigma, ns, max(2 * log_ratio, 0.0), at_bounds=at_bounds, converged=converged),)
    return Plainest(flares, columns[0, :count], columns[1, :count], columns[2, :count])
