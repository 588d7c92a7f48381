"""The Gaussian time profile, which the paper uses."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from nuflare.arrays import Floats
from nuflare.flares.model.exposure import ROOT_TWO_PI
from nuflare.flares.model.gaussian import REACH, gaussian_odds
from nuflare.flares.model.likelihood import Odds
from nuflare.flares.model.series import Model, Series
from nuflare.flares.profiles.base import Peak, Problem, Profile, Range
from nuflare.flares.search.best import best_gaussian
from nuflare.flares.search.climb import Maximum, climb_gaussian
from nuflare.flares.search.grid import Grid


def as_peak(maximum: Maximum) -> Peak:
    log_ratio, nu, mu, sigma, gamma, converged = maximum
    return Peak(log_ratio, nu, gamma, Gaussian(mu, sigma), converged)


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
        return gaussian_odds(series, model, nu, self.mu, self.sigma, gamma)

    def limits(self, problem: Problem) -> dict[str, Range]:
        strength = super().limits(problem)
        span = (0.0, problem.model.exposure.span)
        return {"nu": strength["nu"], "mu": span, "sigma": problem.sigma_range, "gamma": strength["gamma"]}

    def climb(self, problem: Problem, nu: float, gamma: float, hold: Collection[str] = ()) -> Peak:
        series, model, sigma_range, penalty = problem
        held = ("nu" in hold, "mu" in hold, "sigma" in hold, "gamma" in hold)
        return as_peak(climb_gaussian(series, model, (nu, self.mu, self.sigma, gamma), held, sigma_range, penalty))

    @classmethod
    def best(cls, problem: Problem, grid: Grid) -> Peak | None:
        series, model, sigma_range, penalty = problem
        peak = as_peak(best_gaussian(series, model, grid, sigma_range, penalty))
        return peak if peak.log_ratio > 0 else None
