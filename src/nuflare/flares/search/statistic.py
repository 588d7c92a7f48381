"""The three statistics of one free Gaussian: plain, penalised and marginal."""

import math
from typing import NamedTuple

from nuflare.compiled.decorators import kernel
from nuflare.flares.model.series import Model, Series
from nuflare.flares.search.average import log_average
from nuflare.flares.search.best import best_gaussian
from nuflare.flares.search.climb import Maximum
from nuflare.flares.search.grid import Grid

_TIE_BREAK = 1e-6  # small enough to order equal statistics and change no other order


class Statistic(NamedTuple):
    value: float
    has_flare: bool  # that beats background
    maximum: Maximum


@kernel
def gaussian_statistic(series: Series, model: Model, grid: Grid, fine: Grid | None, penalty: float) -> Statistic:
    """Return the plain statistic; with a `penalty` of 1 the penalised one; or with a `fine` grid the marginal one."""
    sigma_range = (grid.sigmas[0], grid.sigmas[-1])
    maximum = best_gaussian(series, model, grid, sigma_range, penalty)
    log_ratio, _, _, sigma, _, _ = maximum
    found = log_ratio > 0
    if fine is not None:  # Without it, Numba does not even compile the average.
        return Statistic(2 * log_average(series, model, grid, fine, maximum), found, maximum)
    if not penalty:
        return Statistic(2 * log_ratio if found else 0.0, found, maximum)
    # TS + 2 ln(σ / livetime)
    log_livetime = math.log(model.exposure.livetime)
    floor = math.log(sigma_range[1])
    if found and log_ratio + math.log(sigma) > floor:
        return Statistic(2 * (log_ratio + math.log(sigma) - log_livetime), found, maximum)
    # ns = 0 at the widest σ is best. Many fits tie there, so the plain TS orders them, to keep p uniform.
    plain = best_gaussian(series, model, grid, sigma_range, 0.0)[0]
    return Statistic(2 * (floor + _TIE_BREAK * max(plain, 0.0) - log_livetime), False, maximum)
