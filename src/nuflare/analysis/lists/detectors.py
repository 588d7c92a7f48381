"""Several files, chips or detectors. Each has a constant rate while it is live, and their exposures add."""

from functools import lru_cache

import numpy as np

from nuflare.analysis.lists.background import Background, ListEvents, dealt_out
from nuflare.arrays import Floats, Ints
from nuflare.flares.model.rates import Curve, Rates, between_edges, on_common_pieces, product_of

_FEWEST_SHARED = 20  # events while two detectors are both live, from which their sensitivities can be compared
_ITERATIONS, _SETTLED = 200, 1e-6

_NEARLY_ALL = 0.99  # of the live time


@lru_cache(maxsize=16)
def _groups_of(overlaps: bytes, count: int) -> list[Ints]:
    """Return the groups of several detectors that can be compared, from a matrix of which two share enough events."""
    from scipy.sparse.csgraph import connected_components

    labels = connected_components(np.frombuffer(overlaps, bool).reshape(count, count), directed=False)[1]
    return [np.flatnonzero(labels == label) for label in np.flatnonzero(np.bincount(labels) > 1)]


def _relative_sensitivities(counts: Floats, patterns: Floats, per_pattern: Floats) -> Floats:
    own = np.ones(len(counts))
    for _ in range(_ITERATIONS):
        previous = own
        own = counts / (patterns @ (per_pattern / np.maximum(own @ patterns, 1e-300)))
        own /= own.max()
        if np.abs(own / previous - 1).max() < _SETTLED:
            break
    return own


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

    @property
    def hardly_differ(self) -> bool:
        """Whether the same detectors are live nearly throughout, as the chips of one camera are."""
        lengths = np.bincount(self.pattern_of, np.diff(self.edges)) * self.patterns.any(axis=0)
        return bool(lengths.max() > _NEARLY_ALL * lengths.sum())

    def _sensitivities(self, times: Floats, detector: Ints) -> Floats:
        in_pieces = np.diff(np.sort(times).searchsorted(self.edges[1:-1]), prepend=0, append=len(times))
        per_pattern = np.bincount(self.pattern_of, in_pieces, self.patterns.shape[1]).astype(float)
        counts = np.bincount(detector, minlength=len(self.uptimes)).astype(float) + 0.5
        live = self.patterns > 0
        groups = _groups_of(((live * per_pattern) @ live.T >= _FEWEST_SHARED).tobytes(), len(counts))
        sensitivities = np.ones(len(counts))
        for members in groups:
            sensitivities[members] = _relative_sensitivities(counts[members], self.patterns[members], per_pattern)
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
        return self.completed(dealt_out(events, self.independent_times(events), rng), events, rng)
