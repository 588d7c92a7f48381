"""The built-in detector: smooth formulas with the scale and shape of IceCube's through-going tracks."""

from functools import cache

import numpy as np

from nuflare.arrays import Floats
from nuflare.detector.signal.response import (
    RECO_BINS,
    RECO_EDGES,
    RECO_STEP,
    EffectiveArea,
    Response,
    Sampler,
    Smeared,
    bin_of,
    smoothed,
)

SMALLEST_ERROR = 0.2  # degrees, as in IceCube's releases
_TRUE_EDGES = np.linspace(2, 9, 71)
_TRUE_CENTRES = 0.5 * (_TRUE_EDGES[1:] + _TRUE_EDGES[:-1])


def _effective_area() -> EffectiveArea:
    sin_edges = np.linspace(-1, 1, 51)
    x = _TRUE_CENTRES[:, None]
    sin_dec = 0.5 * (sin_edges[1:] + sin_edges[:-1])
    # Three power laws: the trigger's threshold, the growing range of the muon, and the cross-section alone.
    regimes = (0.65 + 4.0 * (x - 2.1), 4.05 + 1.55 * (x - 3.3), 6.95 + 0.6 * (x - 6.3))
    horizon = 1 / sum(10**-regime for regime in regimes)
    through_earth = np.exp(-0.82 * np.maximum(sin_dec, 0) * 10 ** (0.42 * (x - 5)))
    # From the south, only high energies stand out from atmospheric muons.
    muon_cut = 1 / (1 + 10 ** (1.5 * (1.0 + 4.2 * np.clip(-sin_dec / 0.45, 0, 1) ** 0.7 - x)))
    return EffectiveArea(_TRUE_EDGES, np.degrees(np.arcsin(sin_edges)), horizon * through_earth * muon_cut)


def _migration() -> Floats:
    above_threshold = 0.3 * np.logaddexp(0, (_TRUE_CENTRES[:, None] - 2.75) / 0.3)
    mean = 2.75 + 0.52 * above_threshold
    width = 0.13 + 0.17 * above_threshold
    density = np.exp(-0.5 * ((RECO_EDGES[:-1] + RECO_STEP / 2 - mean) / width) ** 2)
    return density / density.sum(axis=1, keepdims=True)


class ModelSmearing:
    """An energy migration that holds at every declination, with the built-in angular errors."""

    def __init__(self, true_edges: Floats, probabilities: Floats) -> None:
        self.true_edges = true_edges
        self._smoothed = smoothed(probabilities)  # [true bin, reconstructed bin]
        self._cumulative = np.concatenate([[0.0], np.cumsum(probabilities)])

    def band_of(self, dec: float) -> int:
        return 0

    def migration(self, dec: float) -> Floats:
        return self._smoothed

    def sampler(self, dec: float) -> Sampler:
        return self.sample

    def sample(self, log_true: Floats, rng: np.random.Generator) -> Smeared:
        first = bin_of(self.true_edges, log_true) * RECO_BINS
        count = len(log_true)
        target = rng.uniform(self._cumulative[first], self._cumulative[first + RECO_BINS])
        log_e = RECO_STEP * (bin_of(self._cumulative, target) - first + rng.random(count))
        median = 0.2 + 0.5 * 10 ** (-0.4 * (log_e - 3))
        ang_err = np.maximum(median * rng.lognormal(0, 0.5, count), SMALLEST_ERROR)
        return Smeared(log_e, rng.rayleigh(ang_err), ang_err)


@cache
def builtin_response() -> Response:
    return Response(_effective_area(), ModelSmearing(_TRUE_EDGES, _migration()))
