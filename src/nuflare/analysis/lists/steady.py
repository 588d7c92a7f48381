"""Weights for a flare on top of a steady source.

Each event has a *mark* x, such as its distance from the source. A flare's events have the density S(x), and all others
B(x), of which the steady source is a part. The weight is S / B, and B has to be fitted without the flare's events.
"""

import math
from typing import NamedTuple

import numpy as np

from nuflare.arrays import Bools, Floats
from nuflare.compiled import simd
from nuflare.compiled.decorators import allocating, inner, kernel
from nuflare.compiled.helpers import ZERO, summed, unsigned
from nuflare.flares.model.curve_rows import multiply_by
from nuflare.flares.multi_flare import fill_probabilities

_MOST_STEADY = 0.999  # leaves some density for the events far from the source
_NEWTON_STEPS, _CLOSE_ENOUGH = 30, 1e-6
# The weightings, by what the marks are: the weights themselves; PSF over field; or the chance of being the source's.
GIVEN, POINT_AND_FIELD, PROBABILITIES = range(3)


class Weighed(NamedTuple):
    weights: Floats
    density: Floats  # B(x), up to a factor that no fit changes; empty where the weights are given
    steady_share: float = math.nan  # of B, where the marks tell it

    def take(self, chosen: Bools) -> "Weighed":
        return Weighed(self.weights[chosen], self.density[chosen] if len(self.density) else self.density)


@inner
def _steady_share(marks: Floats, flares: Floats) -> float:
    """Maximize Σ ln(B + flares) over π, in which it is concave, by Newton's method within a bracket."""
    low, high = 0.0, _MOST_STEADY
    steady = 0.5 * high
    for _ in range(_NEWTON_STEPS):
        first = second = simd.splat(0.0)
        for start in range(0, len(marks), simd.DOUBLES):
            excess = simd.load(marks, start, len(marks)) - 1.0
            slopes = excess / (excess * steady + simd.load(flares, start, len(flares)) + 1.0)
            first, second = first + slopes, second + slopes * slopes
        padded = -len(marks) % simd.DOUBLES  # lanes beyond the events, each of which has added a mark of 0
        slope = simd.total(first) + padded / (1 - steady)
        low, high = (steady, high) if slope > 0 else (low, steady)
        moved = steady + slope / max(simd.total(second) - padded / (1 - steady) ** 2, 1e-300)
        if high - low < _CLOSE_ENOUGH or abs(moved - steady) < _CLOSE_ENOUGH:
            break
        steady = moved if low < moved < high else 0.0 if moved <= low == 0 < steady else 0.5 * (low + high)
    return steady


@allocating
def _point_and_field(marks: Floats, flares: Floats) -> Weighed:
    """Weigh marks that are the point-spread function over a flat field, r. With a steady share π, B = π r + 1 − π."""
    are_flat = True
    for event in range(unsigned(len(marks))):
        are_flat &= marks[event] == 1
    steady = 0.0 if are_flat else _steady_share(marks, flares)
    weighed = Weighed(np.empty(len(marks)), np.empty(len(marks)), steady)
    for event in range(unsigned(len(marks))):
        weighed.density[event] = steady * marks[event] + (1 - steady)
        weighed.weights[event] = marks[event] / weighed.density[event]
    return weighed


@allocating
def _probabilities_beside(current: Weighed, odds: Floats) -> Weighed:
    """Weigh marks that are the probability p of coming from the source. S = p B / m, where m is B's mean of p.

    B has no formula. Its best estimate puts a mass q on each event's p, with 1 / q = background events + ns p / m.
    """
    count = len(odds)
    weights, masses, products = current.weights.copy(), np.empty(count), np.empty(count)
    fill_probabilities(odds, products)
    share = summed(products) / count
    for _ in range(_NEWTON_STEPS):
        for event in range(unsigned(count)):
            masses[event] = 1 / (1 - share + share * weights[event])
            products[event] = masses[event] * weights[event]
        mean_weight = summed(products) / summed(masses)
        multiply_by(weights, 1 / mean_weight, ZERO, count, weights)
        if abs(mean_weight - 1) < _CLOSE_ENOUGH:
            break
    multiply_by(masses, count / summed(masses), ZERO, count, masses)
    return Weighed(weights, masses, math.nan)


@kernel
def weighed_without_flare(weighting: int, marks: Floats) -> Weighed:
    if weighting == POINT_AND_FIELD:
        return _point_and_field(marks, np.zeros(len(marks)))
    if weighting == GIVEN:
        return Weighed(marks, np.empty(0), math.nan)
    weighed = Weighed(np.empty(len(marks)), np.ones(len(marks)), summed(marks) / len(marks))
    multiply_by(marks, 1 / weighed.steady_share if weighed.steady_share > 0 else 1.0, ZERO, len(marks), weighed.weights)
    return weighed


@kernel
def weighed_beside(weighting: int, marks: Floats, current: Weighed, odds: Floats) -> Weighed:
    """Refit the steady source beside flares that have these odds under the current weights."""
    if weighting == POINT_AND_FIELD:
        return _point_and_field(marks, odds * current.density)
    return current if weighting == GIVEN else _probabilities_beside(current, odds)


def probability_weights(probabilities: Floats) -> Floats:
    """Return the weights of a source whose steady part is that of all events, flares included.

    `weighed_without_flare` rounds the same weights differently, and checkpoints hold a hash of these.
    """
    return probabilities / (probabilities.mean() if probabilities.any() else 1.0)


def odds_weights(probabilities: Floats) -> Floats:
    """Return the odds, freed of the ratio of source to other counts. That suits a source with no steady part."""
    if not probabilities.any():
        return probabilities
    capped = np.minimum(probabilities, 1 - 1e-7)
    return capped / (1 - capped) * (1 - capped).sum() / capped.sum()


def psf_over_field(distances: Floats, widths: Floats, radius: float) -> Floats:
    """Return a Gaussian over a flat density, both normalised within the radius."""
    spread = 2 * widths**2
    return radius**2 / spread * np.exp(-(distances**2) / spread) / -np.expm1(-(radius**2) / spread)


def counted_distance_weights(distances: Floats, widths: Floats) -> Floats:
    """Return the weights of release 0.1, whose steady share is that of all events within 6σ, flares included."""
    radius = min(6 * float(np.median(widths)), float(distances.max()) + 1e-9)
    near = distances <= radius
    ratio = psf_over_field(distances[near], widths[near], radius)
    steady = 0.1
    for _ in range(100):
        steady = min(float(np.mean(steady * ratio / (steady * ratio + 1 - steady))), _MOST_STEADY)
    weights = np.zeros(len(distances))
    weights[near] = ratio / (steady * ratio + 1 - steady)
    return weights / weights.mean()
