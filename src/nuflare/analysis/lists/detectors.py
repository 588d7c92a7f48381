"""Several files, chips or detectors. Each has a constant rate while it is live, and their exposures add."""

import numpy as np

from nuflare.analysis.lists.background import Background, rows_of
from nuflare.analysis.lists.estimators import DETECTORS, Estimator
from nuflare.analysis.lists.events import DETECTOR, ListEvents
from nuflare.analysis.lists.scrambles import Scrambling
from nuflare.arrays import Floats, Ints
from nuflare.flares.model.curve_rows import NO_CURVE
from nuflare.flares.model.rates import Curve, Rates, between_edges, on_common_pieces, product_of
from nuflare.flares.model.sensitivities import (
    FEWEST_SHARED,
    ITERATIONS,
    SETTLED,
    Overlaps,
    sensitivities_of,
    summed_rates,
)

_NEARLY_ALL = 0.99  # of the live time


def _relative_sensitivities(counts: Floats, patterns: Floats, per_pattern: Floats) -> Floats:
    own = np.ones(len(counts))
    for _ in range(ITERATIONS):
        previous = own
        own = counts / (patterns @ (per_pattern / np.maximum(own @ patterns, 1e-300)))
        own /= own.max()
        if np.abs(own / previous - 1).max() < SETTLED:
            break
    return own


class Detectors(Background):
    """Sensitivities come from the times when several are live, so a flare, which all see, does not bias them."""

    def __init__(self, uptimes: list[Curve], exposure: Curve | None = None) -> None:
        self.uptimes = uptimes
        self.exposure = exposure
        self.edges, heights = on_common_pieces(uptimes)
        # Pieces with the same detectors live are pooled.
        self.patterns, pattern_of = np.unique(np.array(heights), axis=1, return_inverse=True)
        self.pattern_of = pattern_of.ravel()
        self.overlaps = Overlaps(self.edges, self.pattern_of, np.ascontiguousarray(self.patterns))

    @property
    def differ(self) -> bool:
        """Whether the sum can vary with time."""
        live = self.patterns[:, self.patterns.any(axis=0)]
        return live.shape[1] > 1 and bool(((live > 0).sum(axis=0) > 1).any())

    @property
    def hardly_differ(self) -> bool:
        """Whether the same detectors are live nearly throughout, as the chips of one camera are."""
        lengths = np.bincount(self.pattern_of, np.diff(self.edges)) * self.patterns.any(axis=0)
        return bool(lengths.max() > _NEARLY_ALL * lengths.sum())

    def _plain_sensitivities(self, times: Floats, detector: Ints) -> Floats:
        """Do `sensitivities_of` in NumPy. Checkpoints hold a hash of the result, so its arithmetic has to stay."""
        from scipy.sparse.csgraph import connected_components

        in_pieces = np.diff(np.sort(times).searchsorted(self.edges[1:-1]), prepend=0, append=len(times))
        per_pattern = np.bincount(self.pattern_of, in_pieces, self.patterns.shape[1]).astype(float)
        counts = np.bincount(detector, minlength=len(self.uptimes)).astype(float) + 0.5
        live = self.patterns > 0
        labels = connected_components((live * per_pattern) @ live.T >= FEWEST_SHARED, directed=False)[1]
        sensitivities = np.ones(len(counts))
        for members in (np.flatnonzero(labels == label) for label in np.flatnonzero(np.bincount(labels) > 1)):
            sensitivities[members] = _relative_sensitivities(counts[members], self.patterns[members], per_pattern)
        return sensitivities

    def summed(self, times: Floats, detector: Ints) -> Curve:
        """Return the detectors' sum for the data's events, which may come in any order."""
        if not self.differ:
            return between_edges(self.edges, self.patterns.max(axis=0)[self.pattern_of])
        return between_edges(self.edges, (self._plain_sensitivities(times, detector) @ self.patterns)[self.pattern_of])

    def _with_exposure(self, curve: Curve) -> Rates:
        return Rates(curve, product_of(curve, self.exposure) if self.exposure else curve)

    def rates(self, events: ListEvents, signal: Floats) -> Rates:
        return self._with_exposure(Curve.of(summed_rates(events.times, events.detector, self.overlaps)))

    def identifying_rates(self, events: ListEvents) -> Rates:
        return self._with_exposure(self.summed(events.times, events.detector))

    @property
    def estimator(self) -> Estimator:
        return Estimator(DETECTORS, NO_CURVE, rows_of(self.exposure), overlaps=self.overlaps)

    def _shares(self, events: ListEvents) -> Floats:
        """Return the [detector, pattern] chances that an event is that detector's, or an earlier one's."""
        sensitivities = sensitivities_of(events.times, events.detector, self.overlaps)
        reached = np.cumsum(sensitivities[:, None] * self.overlaps.patterns, axis=0)
        return reached / np.maximum(reached[-1], 1e-300)

    def scrambling(self, events: ListEvents) -> Scrambling:
        return super().scrambling(events)._replace(shares=self.overlaps._replace(patterns=self._shares(events)))

    def detectors_at(self, events: ListEvents, times: Floats, rng: np.random.Generator) -> Ints:
        patterns = self.pattern_of[np.maximum(self.edges[:-1].searchsorted(times, "right") - 1, 0)]
        return (self._shares(events)[:-1, patterns] < rng.random(len(times))).sum(axis=0, dtype=DETECTOR)
