"""Several files, chips or detectors. Each has a constant rate while it is live, and their exposures add."""

import numpy as np

from nuflare.analysis.lists.background import Background, ListEvents, dealt_out
from nuflare.arrays import Floats, Ints
from nuflare.flares.model.rates import Curve, Rates, between_edges, on_common_pieces, product_of

_FEWEST_SHARED = 20  # events while two detectors are both live, from which their sensitivities can be compared
_ITERATIONS, _SETTLED = 200, 1e-6


class Detectors(Background):
    """Sensitivities come from the times when several are live, so a flare, which all see, does not bias them.

    Given its time, an event is detector d's with the chance s_d a_d(t) / Σ s a(t). Detectors that are never live
    together, such as the runs of one night, cannot be compared, and count as equally sensitive.
    """

    def __init__(self, uptimes: list[Curve], exposure: Curve | None = None) -> None:
        self.uptimes = uptimes
        self.exposure = exposure
        self.edges, heights = on_common_pieces(uptimes)
        # Pieces with the same detectors live are pooled.
        self.patterns, pattern_of = np.unique(np.array(heights), axis=1, return_inverse=True)
        self.pattern_of = pattern_of.ravel()

    @property
    def differ(self) -> bool:
        """Whether the sum can vary with time."""
        live = self.patterns[:, self.patterns.any(axis=0)]
        return live.shape[1] > 1 and bool(((live > 0).sum(axis=0) > 1).any())

    def _sensitivities(self, times: Floats, detector: Ints) -> Floats:
        from scipy.sparse.csgraph import connected_components

        piece = np.clip(np.searchsorted(self.edges, times, side="right") - 1, 0, len(self.edges) - 2)
        per_pattern = np.bincount(self.pattern_of[piece], minlength=self.patterns.shape[1])
        counts = np.bincount(detector, minlength=len(self.uptimes)) + 0.5
        live = self.patterns > 0
        groups = connected_components((live * per_pattern) @ live.T >= _FEWEST_SHARED, directed=False)[1]
        sensitivities = np.ones(len(counts))
        for group in np.flatnonzero(np.bincount(groups) > 1):
            members = groups == group
            patterns = self.patterns[members]
            own = np.ones(members.sum())
            for _ in range(_ITERATIONS):
                previous = own
                own = counts[members] / (patterns @ (per_pattern / np.maximum(own @ patterns, 1e-300)))
                own /= own.max()
                if np.abs(own / previous - 1).max() < _SETTLED:
                    break
            sensitivities[members] = own
        return sensitivities

    def summed(self, times: Floats, detector: Ints) -> Curve:
        heights = self._sensitivities(times, detector) @ self.patterns if self.differ else self.patterns.max(axis=0)
        return between_edges(self.edges, heights[self.pattern_of])

    def rates(self, events: ListEvents, signal: Floats) -> Rates:
        curve = self.summed(events.times, events.detector)
        return Rates(curve, product_of(curve, self.exposure) if self.exposure else curve)

    def detectors_at(self, events: ListEvents, times: Floats, rng: np.random.Generator) -> Ints:
        chances = self._sensitivities(events.times, events.detector)[:, None] * [one.at(times) for one in self.uptimes]
        reached = np.cumsum(chances, axis=0)
        return (reached[:-1] < rng.random(len(times)) * reached[-1]).sum(axis=0)

    def completed(self, trial: ListEvents, events: ListEvents, rng: np.random.Generator) -> ListEvents:
        return trial._replace(detector=self.detectors_at(events, trial.times, rng))

    def trial(self, events: ListEvents, rng: np.random.Generator) -> ListEvents:
        return self.completed(dealt_out(events, self.summed(events.times, events.detector), rng), events, rng)
