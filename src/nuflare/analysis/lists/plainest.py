"""One Gaussian in sorted arrays with an unbroken uptime, in a single call.

People loop over this fit, and it is so short that the general way's Python would take as long again.
"""

from typing import NamedTuple

import numpy as np

from nuflare.analysis.lists.fitting import FINEST
from nuflare.analysis.lists.together import best_in_list
from nuflare.arrays import Floats
from nuflare.compiled.decorators import kernel
from nuflare.compiled.helpers import FALSE, aligned_doubles, unsigned, whole_vectors
from nuflare.flares.fitter import FLAT_SPANS, ON_BOUND
from nuflare.flares.model.exposure import unbroken_exposure
from nuflare.flares.model.intake import copy_and_inspect
from nuflare.flares.model.likelihood import NU_CEILING, NU_FLOOR
from nuflare.flares.model.rounding import FEWEST_TIES
from nuflare.flares.model.series import TERMS, Model
from nuflare.flares.search.grid import bare_grid, make_grid
from nuflare.results.flare import Flare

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
    usable, is_sorted, ties = copy_and_inspect(times, weights, columns[0], columns[1])
    if not (usable and is_sorted and ties < FEWEST_TIES):
        return _DECLINED
    origin = times[0]
    span = times[-1] - origin
    if not (FINEST * span <= sigmas[0] <= span and sigmas[-1] <= FLAT_SPANS * span):
        return _DECLINED
    model = Model(unbroken_exposure(span), np.zeros((1, TERMS + 1)), 0.0, 0.0)
    found = best_in_list(times, weights, origin, n_total, model, bare_grid(sigmas, widths, FALSE))
    probabilities = columns[2]
    probabilities.fill(0.0)
    for event in range(unsigned(len(found.odds))):
        probabilities[unsigned(found.first_event) + event] = found.odds[event] / (1 + found.odds[event])
    return True, found.log_ratio, found.nu, found.mu, found.sigma, found.converged


@kernel
def _columns_for(count: int) -> Floats:
    """Rows that start on a cache line are filled faster."""
    return aligned_doubles(3 * whole_vectors(count)).reshape(3, whole_vectors(count))


def fit_plainest(times: Floats, weights: Floats, n_total: float, sigma_min: float, sigma_max: float) -> Plainest | None:
    """None for events that need sorting, mending or refusing."""
    count = len(times)
    grid = make_grid(sigma_min, sigma_max)
    columns = _columns_for(count)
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
