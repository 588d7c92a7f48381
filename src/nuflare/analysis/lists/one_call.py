"""One Gaussian in arrays with a constant rate, where nothing is wanted but the flare.

People loop over this fit, and the Python around a sampler takes as long as the search. So one kernel here calls those
of `Timeline`, `ListFitter.batch` and `BestGaussian.fit` in a row: for any uptime, range of σ and statistic.
"""

import numpy as np

from nuflare.analysis.lists.arrays import Copied
from nuflare.analysis.lists.fitting import ListFitter, series_and_model
from nuflare.arrays import Floats
from nuflare.compiled.decorators import kernel
from nuflare.compiled.helpers import ZERO
from nuflare.flares.maximizers.base import on_bounds
from nuflare.flares.maximizers.best_flare import BestGaussian, fit_gaussian
from nuflare.flares.model.likelihood import NU_CEILING, NU_FLOOR, signal_events
from nuflare.flares.model.series import Range
from nuflare.flares.multi_flare import fill_probabilities
from nuflare.flares.search.climb import Maximum
from nuflare.flares.search.grid import new_grid
from nuflare.flares.sigma_limits import Limits, sigma_range_of
from nuflare.results.flare import Flare

_LIGHTEST = BestGaussian.lightest


@kernel
def _fit(
    times: Floats, weights: Floats, level: Floats, n_total: float, limits: Limits, penalty: float, fineness: int | None
) -> tuple[float, bool, Maximum, Range, float, Floats]:
    """Return what `fit_gaussian` finds, the range of σ, the live time, and each event's probability of being signal."""
    series, model = series_and_model(times, weights, level, np.empty((3, 0)), n_total)
    span, livetime = model.exposure.span, model.exposure.livetime
    low, high = sigma_range_of(times, weights, limits, span)
    grid = new_grid(low, high, ZERO + 1, span)
    if fineness is None:
        found = fit_gaussian(series, model, grid, None, penalty, _LIGHTEST)
    else:
        found = fit_gaussian(series, model, grid, new_grid(low, high, fineness, span), penalty, _LIGHTEST)
    statistic, has_flare, maximum, first_event, odds = found
    probabilities = series.scale  # which is no longer needed, and still in the cache
    probabilities.fill(0.0)
    fill_probabilities(odds, probabilities[first_event:])
    return statistic, has_flare, maximum, (low, grid.sigmas[-1]), livetime, probabilities


def fit_in_one_call(events: Copied, fitter: ListFitter) -> tuple[float, tuple[Flare, ...], Range, float, Floats]:
    """Return the statistic, the flare if any, the range of σ, the live time, and the probabilities in time order."""
    times, weights, _, _ = events.in_order
    n_total, statistic = max(len(times) + fitter.unlisted, 1.0), fitter.hypothesis.statistic
    penalty, fineness = float(statistic == "penalised"), 2 if statistic == "marginal" else None
    found = _fit(times, weights, events.level, n_total, fitter.limits.for_kernels, penalty, fineness)
    ts, has_flare, (log_ratio, nu, mu, sigma, _, converged), sigmas, livetime, probabilities = found
    if not has_flare:
        return ts, (), sigmas, livetime, probabilities
    limits = {"nu": (NU_FLOOR, NU_CEILING * n_total), "mu": (0.0, events.span), "sigma": sigmas}
    at_bounds = on_bounds({"nu": nu, "mu": mu, "sigma": sigma}, limits, sigma)
    ns, own_ts = signal_events(nu, nu, n_total), max(2 * log_ratio, 0.0)
    flare = Flare(events.origin + mu, sigma, ns, own_ts, at_bounds=at_bounds, converged=converged)
    return ts, (flare,), sigmas, livetime, probabilities
