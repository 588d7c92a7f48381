"""The `brute-force` method: fit ns in every box that starts and ends on an event above the S/B threshold."""

import numpy as np

from nuflare.arrays import Ints
from nuflare.compiled.decorators import kernel
from nuflare.compiled.helpers import clamp
from nuflare.errors import MAX_WINDOWS, check_limit
from nuflare.flares.maximizers.base import Edges, Maximizer, Solution
from nuflare.flares.model.exposure import Exposure, accepted_before
from nuflare.flares.model.series import Series, Weights, weights_at
from nuflare.flares.profiles.base import best_of
from nuflare.flares.profiles.box import Box
from nuflare.flares.search.window import FittedBox, fit_window

_NEGLIGIBLE = 1e-9  # of the shortest box: an event this light changes no sum
_LEAST_START = 0.1  # ν
_GAMMA_STEP = 0.25  # fine, since a box keeps the edges that it was found with


@kernel
def best_box(
    series: Series, weights: Weights, edges: Ints, exposure: Exposure, shortest: float, longest: float
) -> FittedBox:
    """Return the box of highest ln Λ between two of the events numbered in `edges`."""
    times, n_total = series.times, series.n_total
    count = len(times)
    heavy = np.empty(count)
    heavy_before = np.zeros(count + 1, np.int64)
    weight_before = np.zeros(count + 1)
    for event in range(count):
        weight = weights.events[event]
        heavy[heavy_before[event]] = weight
        heavy_before[event + 1] = heavy_before[event] + (weight > _NEGLIGIBLE * shortest)
        weight_before[event + 1] = weight_before[event] + weight
    exposed = np.empty(len(edges))
    for edge in range(len(edges)):
        exposed[edge] = accepted_before(exposure, weights.groups, times[edges[edge]])

    best = FittedBox(0.0, 0.0, 0.0, 0.0, 1.0)
    nu = 1.0
    for first in range(len(edges)):
        opening = edges[first]
        for last in range(first + 1, len(edges)):
            closing = edges[last]
            length = times[closing] - times[opening]
            norm = exposed[last] - exposed[first]
            if length > longest:
                break
            # With no more weight than background gives, the best ns is 0.
            if length < shortest or norm <= 0 or weight_before[closing + 1] - weight_before[opening] <= norm:
                continue
            # A shorter box that holds the same weight is better, and is tried anyway.
            low, high = heavy_before[opening], heavy_before[closing + 1]
            if heavy_before[edges[first + 1]] == low and times[closing] - times[edges[first + 1]] >= shortest:
                continue
            if heavy_before[edges[last - 1] + 1] == high and times[edges[last - 1]] - times[opening] >= shortest:
                continue
            value, nu = fit_window(heavy, low, high, norm, n_total, clamp(nu, _LEAST_START, n_total))
            if value > best.log_ratio:
                best = FittedBox(value, nu, times[opening], times[closing], norm)
    return best


class BruteForce(Maximizer):
    lightest = 0.0  # since any event may be an edge

    def maximize(self, series: Series, edges: Edges) -> Solution:
        shortest, longest = self.sigma_range
        ends = series.times[edges.of_boxes]
        windows = ends.searchsorted(ends + longest, "right") - ends.searchsorted(ends + shortest, "left")
        check_limit("brute-force windows", int(windows.sum()), MAX_WINDOWS)
        found = []
        for gamma in self.gammas(_GAMMA_STEP).tolist():
            weights = weights_at(series, self.model, gamma)
            box = best_box(series, weights, edges.of_boxes, self.model.exposure, shortest, longest)
            if box.log_ratio > 0:
                found.append(Box(box.start, box.stop).climb(self.problem(series), box.nu, gamma))
        best = best_of(found)
        return Solution(2 * best.log_ratio, [best]) if best else Solution(0.0, [])
