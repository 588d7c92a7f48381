"""Turn a map of 2ΔLLH into a probability density, so that its stated contours hold their probability.

Wilks' theorem gives exp(−2ΔLLH / 2). IceCube's older alerts have wider contours, found by simulating the event again
in other models of the ice. Their 2ΔLLH is scaled down first. A real map is no paraboloid and levels off far from the
best fit, so the scale is fitted to the map: the mere ratio of the levels would spread probability over the whole sky.
"""

import math
from collections.abc import Callable

import numpy as np

from nuflare.arrays import Floats
from nuflare.tables.map_headers import Contour

_SAME_LEVEL = 0.01  # relative; Wilks' levels are quoted to three digits
_STEPS_PER_LEVEL = 1024  # of the histogram in which the scale is fitted; far finer than any map's pixels
_HIGHEST_LEVEL = 64  # times the outer contour's; a pixel beyond has no probability at any scale that is tried
_SCALE_RANGE = 4.0  # either way; a map that needs more has too few pixels to resolve its contours


def _wilks_level(probability: float) -> float:
    return -2 * math.log1p(-probability)


def _factor_where_zero(rising: Callable[[float], float], low: float, high: float) -> float:
    """Return the zero of a rising function, or else the end of the range that comes closest."""
    from scipy.optimize import brentq

    if rising(low) >= 0:
        return low
    return high if rising(high) <= 0 else float(brentq(rising, low, high, rtol=1e-6))


def _scaled_density(levels: Floats, inner: Contour, scale: float, core: float) -> Floats:
    """Return exp(−scale × 2ΔLLH / 2), where the scale is `core` times as large within the inner contour."""
    return np.exp(-0.5 * scale * (levels + (core - 1) * np.minimum(levels, inner.level)))


def _fitted_density(levels: Floats, areas: Floats, inner: Contour, outer: Contour) -> Floats:
    """Return the density for which the outer contour holds its probability, and the inner one as nearly as can be."""
    steps = np.ceil(np.minimum(levels / outer.level, _HIGHEST_LEVEL) * _STEPS_PER_LEVEL).astype(np.int64)
    step_areas = np.bincount(steps, areas)
    filled = step_areas > 0
    step_levels = np.bincount(steps, areas * levels)[filled] / step_areas[filled]
    step_areas = step_areas[filled]
    wilks_scale = _wilks_level(outer.probability) / outer.level
    if step_levels[-1] <= outer.level:  # a partial map that ends at the contour
        return np.exp(-0.5 * wilks_scale * levels)

    def excess(contour: Contour, scale: float, core: float) -> float:
        step_probabilities = step_areas * _scaled_density(step_levels, inner, scale, core)
        return step_probabilities[step_levels <= contour.level].sum() / step_probabilities.sum() - contour.probability

    def scale_for(core: float) -> float:
        steepest = max(1.0, wilks_scale * _SCALE_RANGE)
        return _factor_where_zero(lambda scale: excess(outer, scale, core), wilks_scale / _SCALE_RANGE, steepest)

    core = 1.0
    if inner != outer:
        core = _factor_where_zero(lambda core: excess(inner, scale_for(core), core), 1 / _SCALE_RANGE, _SCALE_RANGE)
    return _scaled_density(levels, inner, scale_for(core), core)


def likelihood_density(values: Floats, areas: Floats, contours: list[Contour]) -> tuple[Floats, str]:
    """Return the density of finite values of 2ΔLLH, up to a factor, and the words for how it was found."""
    levels = values - values.min()
    if all(math.isclose(one.level, _wilks_level(one.probability), rel_tol=_SAME_LEVEL) for one in contours):
        return np.exp(-0.5 * levels), "2ΔLLH, turned into exp(−2ΔLLH / 2) by Wilks' theorem"
    inner, outer = contours[0], contours[-1]
    stated = " and ".join(f"{one.probability:.0%} at {one.level:g}" for one in dict.fromkeys([inner, outer]))
    return _fitted_density(levels, areas, inner, outer), f"2ΔLLH, scaled to the header's contours of {stated}"
