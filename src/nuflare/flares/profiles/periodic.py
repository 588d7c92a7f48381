"""A flare that comes again in every period: a Gaussian in phase, which wraps around."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from nuflare.arrays import Floats
from nuflare.flares.model.exposure import ROOT_TWO_PI
from nuflare.flares.model.folding import Folding, folded_series, folding_of
from nuflare.flares.model.gaussian import Point
from nuflare.flares.model.series import Model, Series
from nuflare.flares.profiles.base import Peak, Problem, Profile, Range
from nuflare.flares.search.in_phase import climb_in_phase

WIDEST = 0.25  # σ over the period, at which the profile is a sine wave but for 2%
USUAL_WIDTHS = (0.01, 0.2)
_IMAGES = np.arange(-2, 3)  # of the nearest peak, which together are exact to 1e-20


class FoldedEvents:
    """The folding of the last model and the last series that a fit asked for, which its many climbs share."""

    def __init__(self, period: float, sigma_range: Range) -> None:
        self.period = period
        self.sigma_range = sigma_range
        self._model: tuple[Model, Folding] | None = None
        self._series: tuple[Series, Folding, Series] | None = None

    def folding(self, model: Model) -> Folding:
        if not (known := self._model) or known[0] is not model:
            known = self._model = model, folding_of(model, self.period, self.sigma_range)
        return known[1]

    def of(self, problem: Problem) -> tuple[Series, Folding]:
        folding = self.folding(problem.model)
        if not (known := self._series) or known[0] is not problem.series or known[1] is not folding:
            known = self._series = problem.series, folding, folded_series(problem.series, folding)
        return known[2], folding


@dataclass(frozen=True)
class Periodic(Profile):
    """h(t) = Σ_k exp(−(t − μ − k period)² / 2σ²), for data from `start` to `stop`."""

    mu: float
    sigma: float
    period: float
    start: float
    stop: float
    folded: FoldedEvents | None = field(default=None, compare=False, repr=False)

    name = "periodic"
    moments = ("mu", "start", "stop")
    free = ("mu", "sigma")

    def _from_peaks(self, times: Floats) -> tuple[Floats, Floats]:
        """Return the number of the nearest peak, and the [time, image] distances in σ."""
        cycles = np.round((times - self.mu) / self.period)
        return cycles, ((times - self.mu - cycles * self.period)[..., None] - _IMAGES * self.period) / self.sigma

    def height(self, times: Floats) -> Floats:
        return np.exp(-0.5 * self._from_peaks(times)[1] ** 2).sum(axis=-1)

    def share_before(self, times: Floats) -> Floats:
        from scipy.special import ndtr

        def peaks_before(times: Floats) -> Floats:
            cycles, distances = self._from_peaks(np.asarray(times))
            return cycles + ndtr(distances).sum(axis=-1)

        return (peaks_before(times) - peaks_before(np.array(self.start))) * self.period / (self.stop - self.start)

    def draw(self, count: int, rng: np.random.Generator) -> Floats:
        """Draw times from all peaks that reach the data, even once they are moved by up to a period."""
        first, last = (round((end - self.mu) / self.period) for end in self.support)
        return rng.normal(self.mu, self.sigma, count) + self.period * rng.integers(first - 2, last + 3, count)

    @property
    def area(self) -> float:
        return ROOT_TWO_PI * self.sigma * (self.stop - self.start) / self.period

    @property
    def support(self) -> Range:
        return self.start, self.stop

    @property
    def centre(self) -> float:
        return self.mu

    @property
    def deviation(self) -> float:
        return self.sigma

    def edges(self, start: float, stop: float, steps: int = 96) -> Floats:
        """Return the steps of one cycle, which stands for all."""
        return self.mu + self.period * np.linspace(-0.5, 0.5, steps + 1)

    def values(self, origin: float) -> dict[str, Any]:
        return {
            "mu": origin + self.mu,
            "sigma": self.sigma,
            "period": self.period,
            "start": origin + self.start,
            "stop": origin + self.stop,
        }

    @classmethod
    def from_values(cls, values: Mapping[str, Any]) -> Self:
        return cls(*(values[name] for name in ("mu", "sigma", "period", "start", "stop")))

    def limits(self, problem: Problem) -> dict[str, Range]:
        phases = self.mu - 0.5 * self.period, self.mu + 0.5 * self.period
        return super().limits(problem) | {"mu": phases, "sigma": problem.sigma_range}

    def climb(self, problem: Problem, nu: float, gamma: float, hold: Collection[str] = ()) -> Peak:
        if self.folded is None:
            return super().climb(problem, nu, gamma, hold)
        bounds = self.bounds(problem, nu, gamma, hold)
        phase = self.mu % self.period
        bounds["mu"] = (phase, phase) if "mu" in hold else (phase - 0.5 * self.period, phase + 0.5 * self.period)
        low, high = map(Point, *(bounds[name] for name in Point._fields))
        found = climb_in_phase(*self.folded.of(problem), Point(nu, phase, self.sigma, gamma), low, high, -math.inf, 0.0)
        log_ratio, nu, moved, sigma, gamma, converged = found
        mu = self.mu if "mu" in hold else self.mu + moved - phase
        return Peak(log_ratio, nu, gamma, replace(self, mu=mu, sigma=sigma), converged)
