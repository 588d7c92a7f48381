"""Dense searches for each shape under varying rates, which share no code with the package."""

import itertools
import math

import numba
import numpy as np
from scipy.optimize import minimize

try:
    from dense import best_strength
except ImportError:  # the validation imports the tests as a package
    from tests.dense import best_strength


@numba.njit(cache=True)
def _area_before(offset, rise, decay):
    """Of a pulse; with a decay of 0, of a Gaussian."""
    half = math.sqrt(math.pi / 2) * rise
    if offset < 0 or decay == 0:
        return half * (1 + math.erf(offset / rise / math.sqrt(2)))
    return half - decay * math.expm1(-offset / decay)


@numba.njit(cache=True)
def _smooth(times, scaled, steps, mu, rise, decay):
    mu = min(max(mu, steps[0, 0]), steps[-1, 1])
    norm, depth = 0.0, math.inf
    for start, stop, _, exposure in steps:
        norm += exposure * (_area_before(stop - mu, rise, decay) - _area_before(start - mu, rise, decay))
        depth = min(depth, max(start - mu, mu - stop, 0.0))
    if depth > (min(rise, decay) if decay else rise):
        return 0.0
    low, high = np.searchsorted(times, mu - 6 * rise), np.searchsorted(times, mu + (18 * decay if decay else 6 * rise))
    x = scaled[low:high] / norm
    for event in range(low, high):
        offset = times[event] - mu
        x[event - low] *= math.exp(-offset / decay if decay and offset > 0 else -0.5 * (offset / rise) ** 2)
    return best_strength(x, len(times))


@numba.njit(cache=True)
def _along(times, scaled, steps, mus, rise, decay):
    return np.array([_smooth(times, scaled, steps, mu, rise, decay) for mu in mus])


@numba.njit(cache=True)
def _boxes(times, scaled, steps, shortest, longest):
    """From every event to every later one; a box that is too short is widened about its middle."""
    best = 0.0
    for first in range(len(times)):
        for last in range(first, np.searchsorted(times, times[first] + longest)):
            spare = max(shortest - (times[last] - times[first]), 0) / 2
            start, stop = times[first] - spare, times[last] + spare
            overlaps = np.maximum(np.minimum(steps[:, 1], stop) - np.maximum(steps[:, 0], start), 0)
            best = max(best, best_strength(scaled[first : last + 1] / (overlaps * steps[:, 3]).sum(), len(times)))
    return best


def dense_shape_ts(times, weights, steps, shape, limits=(2.0, 200.0)):
    step = np.searchsorted(steps[:, 0], times) - 1
    scaled = weights * steps[step, 3] / steps[step, 2] * (steps[:, 2] @ (steps[:, 1] - steps[:, 0])) / len(times)
    if shape == "box":
        return 2 * _boxes(times, scaled, steps, *limits)
    pulse = shape == "pulse"
    widths = np.geomspace(*limits, 9 if pulse else 26)
    cells = []
    for rise, decay in itertools.product(widths, widths if pulse else [0.0]):
        mus = np.arange(0, steps[-1, 1], 0.35 * (math.sqrt(rise * decay) if pulse else rise))
        values = _along(times, scaled, steps, mus, rise, decay)
        cells += [(values[best], mus[best], rise, decay) for best in np.argsort(values)[-2:]]

    def loss(point, mu, rise, decay):
        new_rise, new_decay = np.clip(np.array([rise, decay]) * np.exp(np.clip(point[1:], -9, 9)), *limits)
        return -_smooth(times, scaled, steps, mu + point[0] * rise, new_rise, new_decay * pulse)

    options = {"initial_simplex": np.vstack([np.zeros(3), 0.3 * np.eye(3)]), "xatol": 0.01, "fatol": 1e-4}
    starts = sorted(cells, reverse=True)[:12]
    return -2 * min(minimize(loss, np.zeros(3), cell[1:], method="Nelder-Mead", options=options).fun for cell in starts)
