"""The three statistics of one Gaussian flare."""

import math
from typing import NamedTuple

from nuflare.compiled.decorators import kernel
from nuflare.flares.model.series import Model, Series
from nuflare.flares.search.average import log_average
from nuflare.flares.search.best import best_gaussian
from nuflare.flares.search.climb import Summit
from nuflare.flares.search.grid import Grid

_TIE_BREAK = 1e-6


class Search(NamedTuple):
    grid: Grid
    sigma_range: tuple[float, float]
    penalty: float  # 1 for the penalised statistic, and else 0


@kernel
def gaussian_statistic(series: Series, model: Model, search: Search, fine: Grid | None) -> tuple[float, bool, Summit]:
    """The statistic, whether a flare beats background, and that flare.

    With a `fine` grid it is the marginal one. Without, Numba does not even compile the average.
    """
    grid = search.grid
    summit = best_gaussian(series, model, grid, search.sigma_range, search.penalty)
    log_ratio, _, _, sigma, _, _ = summit
    found = log_ratio > 0
    if fine is not None:
        return 2 * log_average(series, model, grid, fine, search.sigma_range), found, summit
    if not search.penalty:
        return 2 * log_ratio if found else 0.0, found, summit

    # TS + 2 ln(σ / livetime)
    log_livetime = math.log(model.exposure.livetime)
    floor = math.log(search.sigma_range[1])
    if found and log_ratio + math.log(sigma) > floor:
        return 2 * (log_ratio + math.log(sigma) - log_livetime), found, summit
    # ns = 0 at the widest σ is best. Many fits tie there, so the plain TS orders them, to keep p uniform.
    plain = best_gaussian(series, model, grid, search.sigma_range, 0.0)[0]
    return 2 * (floor + _TIE_BREAK * max(plain, 0.0) - log_livetime), False, summit
