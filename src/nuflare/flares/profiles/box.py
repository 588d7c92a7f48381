"""Emission that is constant from one moment to another."""

import math
from dataclasses import dataclass

import numpy as np

from nuflare.arrays import Floats
from nuflare.flares.model.fixed_profile import FixedProfileTerms
from nuflare.flares.model.series import Model, Series
from nuflare.flares.profiles.base import Peak, Problem, Profile, Range, best_of
from nuflare.flares.search.boxes import best_box, box_terms
from nuflare.flares.search.grid import Grid


@dataclass(frozen=True)
class Box(Profile):
    """h(t) = 1 from `start` to `stop`."""

    start: float
    stop: float
    name = "box"
    moments = ("start", "stop")
    effort = 5

    def height(self, times: Floats) -> Floats:
        return ((times >= self.start) & (times <= self.stop)).astype(float)

    def share_before(self, times: Floats) -> Floats:
        return np.minimum(np.maximum((times - self.start) / self.area, 0.0), 1.0)

    def draw(self, count: int, rng: np.random.Generator) -> Floats:
        return rng.uniform(self.start, self.stop, count)

    @property
    def area(self) -> float:
        return self.stop - self.start

    @property
    def support(self) -> Range:
        return self.start, self.stop

    @property
    def centre(self) -> float:
        return 0.5 * (self.start + self.stop)

    @property
    def deviation(self) -> float:
        return self.half_width / math.sqrt(3)

    @property
    def half_width(self) -> float:
        return 0.5 * self.area

    def fixed_terms(self, series: Series, model: Model) -> FixedProfileTerms:
        return box_terms(series.times, model, self.start, self.stop)

    @classmethod
    def _best_within(cls, problem: Problem, gammas: Range) -> Peak | None:
        found = best_box(problem.series, problem.model, problem.sigma_range, gammas)
        peak = Peak(found.log_ratio, found.nu, found.gamma, cls(found.start, found.stop), found.converged)
        return peak if found.log_ratio > 0 else None

    @classmethod
    def best(cls, problem: Problem, grid: Grid) -> Peak | None:
        """Return the best box whose length lies within the range of σ, or None if none beats background."""
        return cls._best_within(problem, (problem.model.gamma_min, problem.model.gamma_max))

    def refit(self, problem: Problem, nu: float, gamma: float) -> Peak:
        """Search for the box anew, since its edges can only jump from event to event."""
        kept = self.climb(problem, nu, gamma)
        return best_of([kept, self._best_within(problem, (gamma, gamma))]) or kept


class Steady(Box):
    """A box over all the data."""

    name = "steady"
