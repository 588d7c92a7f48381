"""The paper's profile."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from nuflare.arrays import Floats
from nuflare.flares.model.exposure import ROOT_TWO_PI
from nuflare.flares.model.gaussian import REACH, Point, gaussian_odds
from nuflare.flares.model.likelihood import NU_CEILING, NU_FLOOR, Odds
from nuflare.flares.model.series import Model, Series
from nuflare.flares.profiles.base import Peak, Problem, Profile, Range
from nuflare.flares.search.best import best_gaussian, log_average
from nuflare.flares.search.climb import Summit, climb_gaussian
from nuflare.flares.search.grid import Grid


def _corners(problem: Problem) -> tuple[Point, Point]:
    """The lowest and the highest point allowed."""
    series, model, (sigma_min, sigma_max), _ = problem
    low = Point(NU_FLOOR, 0.0, sigma_min, model.gamma_min)
    high = Point(NU_CEILING * series.n_total, model.exposure.span, sigma_max, model.gamma_max)
    return low, high


def _as_peak(summit: Summit) -> Peak:
    point = summit.point
    return Peak(summit.log_ratio, point.nu, point.gamma, Gaussian(point.mu, point.sigma), summit.converged)


@dataclass(frozen=True)
class Gaussian(Profile):
    """h(t) = exp(−(t − μ)² / 2σ²)"""

    mu: float
    sigma: float
    name = "gaussian"
    moments = ("mu",)
    free = ("mu", "sigma")

    def height(self, times: Floats) -> Floats:
        return np.exp(-0.5 * ((times - self.mu) / self.sigma) ** 2)

    def share_before(self, times: Floats) -> Floats:
        from scipy.special import ndtr

        return ndtr((times - self.mu) / self.sigma)

    def draw(self, count: int, rng: np.random.Generator) -> Floats:
        return rng.normal(self.mu, self.sigma, count)

    @property
    def area(self) -> float:
        return ROOT_TWO_PI * self.sigma

    @property
    def support(self) -> Range:
        return self.mu - REACH * self.sigma, self.mu + REACH * self.sigma

    @property
    def centre(self) -> float:
        return self.mu

    @property
    def deviation(self) -> float:
        return self.sigma

    def odds(self, series: Series, model: Model, nu: float, gamma: float) -> Odds:
        return gaussian_odds(series, model, Point(nu, self.mu, self.sigma, gamma))

    def limits(self, problem: Problem) -> dict[str, Range]:
        return dict(zip(Point._fields, zip(*_corners(problem), strict=True), strict=True))

    def climb(self, problem: Problem, nu: float, gamma: float, hold: Collection[str] = ()) -> Peak:
        start = Point(nu, self.mu, self.sigma, gamma)
        low, high = _corners(problem)
        if hold:
            low = Point._make([start[i] if name in hold else low[i] for i, name in enumerate(Point._fields)])
            high = Point._make([start[i] if name in hold else high[i] for i, name in enumerate(Point._fields)])
        return _as_peak(climb_gaussian(problem.series, problem.model, start, low, high, problem.penalty))

    @classmethod
    def best(cls, problem: Problem, grid: Grid) -> Peak | None:
        summit = best_gaussian(problem.series, problem.model, grid, *_corners(problem), problem.penalty)
        return _as_peak(summit) if summit.log_ratio > 0 else None

    @staticmethod
    def log_average(problem: Problem, grid: Grid) -> float:
        """ln of Λ averaged over μ and ln σ."""
        return log_average(problem.series, problem.model, grid, *_corners(problem))
