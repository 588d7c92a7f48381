"""Emission that is constant from one moment to another."""

import math
from dataclasses import dataclass

import numpy as np

from nuflare.arrays import Floats
from nuflare.compiled.decorators import kernel
from nuflare.compiled.helpers import ZERO, count_below
from nuflare.flares.model.exposure import exposure_before
from nuflare.flares.model.fixed_profile import FixedProfileTerms
from nuflare.flares.model.series import Model, Series, weights_at
from nuflare.flares.profiles.base import Peak, Problem, Profile, Range, best_of
from nuflare.flares.search.boxes import best_box_of_all
from nuflare.flares.search.grid import Grid

_GAMMA_STEP = 0.5  # between the values of γ at which the best edges are looked for


@kernel
def box_terms(times: Floats, model: Model, start: float, stop: float) -> FixedProfileTerms:
    """Return a box's terms of the likelihood. Both edges belong to the box, since they are often events themselves."""
    low = count_below(times, start, ZERO, len(times))
    high = count_below(times, np.nextafter(stop, math.inf), low, len(times))
    integrals = np.empty(len(model.acceptance))
    for group in range(len(integrals)):
        integrals[group] = exposure_before(model.exposure, group, stop) - exposure_before(model.exposure, group, start)
    return FixedProfileTerms(low, np.ones(high - low), integrals, np.empty((0, 0)))


@dataclass(frozen=True)
class Box(Profile):
    """h(t) = 1 from `start` to `stop`."""

    start: float
    stop: float
    name = "box"
    moments = ("start", "stop")
    effort = 20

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
    def _best_at(cls, problem: Problem, gamma: float) -> Peak | None:
        series, model, (shortest, longest), _ = problem
        weights = weights_at(series, model, gamma)
        found = best_box_of_all(series.times, weights, model.exposure, series.n_total, shortest, longest)
        return cls(found.start, found.stop).climb(problem, found.nu, gamma) if found.log_ratio > 0 else None

    @classmethod
    def best(cls, problem: Problem, grid: Grid) -> Peak | None:
        """Return the best box whose length lies within the range of σ, or None if none beats background."""
        low, high = problem.model.gamma_min, problem.model.gamma_max
        gammas = np.linspace(low, high, math.ceil((high - low) / _GAMMA_STEP) + 1).tolist()
        best = best_of(cls._best_at(problem, gamma) for gamma in gammas)
        return best_of([best, cls._best_at(problem, best.gamma)]) if best and low < high else best

    def refit(self, problem: Problem, nu: float, gamma: float) -> Peak:
        """Search for the box anew, since its edges can only jump from event to event."""
        kept = self.climb(problem, nu, gamma)
        return best_of([kept, self._best_at(problem, gamma)]) or kept


class Steady(Box):
    """A box over all the data."""

    name = "steady"
