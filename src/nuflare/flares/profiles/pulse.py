"""A flare with a rise and a decay of its own, as bursts and tidal disruptions have."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from nuflare.arrays import Floats
from nuflare.flares.model.exposure import ROOT_TWO_PI
from nuflare.flares.model.likelihood import Odds
from nuflare.flares.model.pulse import PulsePoint, pulse_deviation, pulse_odds
from nuflare.flares.model.pulse_integrals import DECAY_REACH, RISE_REACH
from nuflare.flares.model.series import Model, Series
from nuflare.flares.profiles.base import Peak, Problem, Profile, Range
from nuflare.flares.search.grid import Grid
from nuflare.flares.search.pulses import Found, best_pulse, climb_pulse


def _as_peak(found: Found) -> Peak:
    point = found.point
    return Peak(found.log_ratio, point.nu, point.gamma, Pulse(found.mu, point.rise, point.decay), found.converged)


@dataclass(frozen=True)
class Pulse(Profile):
    """h(t) = exp(−(t − μ)² / 2 rise²) before μ, and exp(−(t − μ) / decay) after."""

    mu: float
    rise: float
    decay: float
    name = "pulse"
    moments = ("mu",)
    free = ("mu", "rise", "decay")
    effort = 20

    @property
    def _rising_area(self) -> float:
        return 0.5 * ROOT_TWO_PI * self.rise

    def height(self, times: Floats) -> Floats:
        offsets = times - self.mu
        return np.exp(np.where(offsets < 0, -0.5 * (offsets / self.rise) ** 2, -offsets / self.decay))

    def share_before(self, times: Floats) -> Floats:
        from scipy.special import ndtr

        rising = 2 * self._rising_area * ndtr(np.minimum(times - self.mu, 0) / self.rise)
        decaying = -self.decay * np.expm1(-np.maximum(times - self.mu, 0) / self.decay)
        return (rising + decaying) / self.area

    def draw(self, count: int, rng: np.random.Generator) -> Floats:
        early = rng.random(count) < self._rising_area / self.area
        return self.mu + np.where(early, -np.abs(rng.normal(0, self.rise, count)), rng.exponential(self.decay, count))

    @property
    def area(self) -> float:
        return self._rising_area + self.decay

    @property
    def support(self) -> Range:
        return self.mu - RISE_REACH * self.rise, self.mu + DECAY_REACH * self.decay

    @property
    def centre(self) -> float:
        return self.mu

    @property
    def deviation(self) -> float:
        return pulse_deviation.py_func(self.rise, self.decay)  # type: ignore[attr-defined]

    def odds(self, series: Series, model: Model, nu: float, gamma: float) -> Odds:
        return pulse_odds(series, model, nu, float(self.mu), float(self.rise), float(self.decay), gamma)

    def limits(self, problem: Problem) -> dict[str, Range]:
        widths = problem.sigma_range
        return super().limits(problem) | {"mu": (0.0, problem.model.exposure.span), "rise": widths, "decay": widths}

    def climb(self, problem: Problem, nu: float, gamma: float, hold: Collection[str] = ()) -> Peak:
        bounds = self.bounds(problem, nu, gamma, hold)
        low, high = map(PulsePoint, *(bounds[name] for name in PulsePoint._fields))
        start = PulsePoint(nu, self.rise, self.decay, gamma)
        return _as_peak(climb_pulse(problem.series, problem.model, self.mu, start, low, high, "mu" not in hold))

    @classmethod
    def best(cls, problem: Problem, grid: Grid) -> Peak | None:
        found = best_pulse(problem.series, problem.model, grid, problem.sigma_range)
        return _as_peak(found) if found.log_ratio > 0 else None
