"""Weights for a flare on top of a steady source.

Each event has a *mark* x, such as its distance from the source. A flare's events have the density S(x), and all others
B(x), of which the steady source is a part. The weight is S / B, and B has to be fitted without the flare's events.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from nuflare.arrays import Floats
from nuflare.compiled import simd
from nuflare.compiled.decorators import kernel

_MOST_STEADY = 0.999  # leaves some density for the events far from the source
_NEWTON_STEPS, _CLOSE_ENOUGH = 30, 1e-6


class Weighed(NamedTuple):
    weights: Floats
    density: Floats  # B(x), up to a factor that no fit changes
    steady_share: float | None = None  # of B, where the marks tell it


class Weighting(ABC):
    follows_flares = True

    @abstractmethod
    def without_flare(self, marks: Floats) -> Weighed: ...

    def beside(self, marks: Floats, current: Weighed, odds: Floats) -> Weighed:
        """Refit the steady source beside flares that have these odds under the current weights."""
        return current


class Given(Weighting):
    """The marks are the weights."""

    follows_flares = False

    def without_flare(self, marks: Floats) -> Weighed:
        return Weighed(marks, np.ones(len(marks)))


@kernel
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


class PointAndField(Weighting):
    """The mark is the point-spread function over a flat field, r. With a steady share π, B = π r + 1 − π."""

    def _best(self, marks: Floats, flares: Floats) -> Weighed:
        steady = _steady_share(marks, flares) if (marks != 1).any() else 0.0
        density = steady * marks + (1 - steady)
        return Weighed(marks / density, density, steady)

    def without_flare(self, marks: Floats) -> Weighed:
        return self._best(marks, np.zeros(len(marks)))

    def beside(self, marks: Floats, current: Weighed, odds: Floats) -> Weighed:
        return self._best(marks, odds * current.density)


class Probabilities(Weighting):
    """The mark is the probability p of coming from the source, so S = p B / m, where m is B's mean of p.

    B has no formula. Its best estimate puts a mass q on each event's p, with 1 / q = background events + ns p / m.
    """

    def without_flare(self, marks: Floats) -> Weighed:
        return Weighed(marks / (marks.mean() if marks.any() else 1.0), np.ones(len(marks)), float(marks.mean()))

    def beside(self, marks: Floats, current: Weighed, odds: Floats) -> Weighed:
        share = float(np.mean(odds / (1 + odds)))
        weights = current.weights
        for _ in range(_NEWTON_STEPS):
            masses = 1 / (1 - share + share * weights)
            masses /= masses.mean()
            mean_weight = float(np.mean(masses * weights))
            weights = weights / mean_weight
            if abs(mean_weight - 1) < _CLOSE_ENOUGH:
                break
        return Weighed(weights, masses)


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
