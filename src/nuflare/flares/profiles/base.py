"""The interface that every time profile offers to fits, injection and plots."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from nuflare.arrays import Floats
from nuflare.flares.model.fixed_profile import FixedProfileTerms, fixed_odds
from nuflare.flares.model.likelihood import NU_CEILING, NU_FLOOR, Odds
from nuflare.flares.model.rates import Curve
from nuflare.flares.model.series import Model, Range, Series
from nuflare.flares.search.grid import Grid
from nuflare.flares.search.strength import best_strength, climb_strength

_BISECTIONS = 50
_STEPS = 96  # of a staircase that stands for a smooth profile


class Problem(NamedTuple):
    """The objective of a fit, ln Λ + penalty ln(half width), with its events and limits."""

    series: Series
    model: Model
    sigma_range: Range
    penalty: float


class Peak(NamedTuple):
    """A fitted flare in the kernels' terms: with ν for ns, and times that count from the first live moment."""

    log_ratio: float
    nu: float
    gamma: float
    profile: "Profile"
    converged: bool = True

    def value_of(self, name: str) -> float:
        return getattr(self if name in ("nu", "gamma") else self.profile, name)

    def with_values(self, **values: float) -> "Peak":
        nu = values.pop("nu", self.nu)
        gamma = values.pop("gamma", self.gamma)
        profile = type(self.profile)(**(vars(self.profile) | values)) if values else self.profile
        return Peak(self.log_ratio, nu, gamma, profile, self.converged)


def best_of(peaks: Iterable[Peak | None]) -> Peak | None:
    return max(filter(None, peaks), key=lambda peak: peak.log_ratio, default=None)


@dataclass(frozen=True)
class Profile(ABC):
    """A shape h(t) whose highest value is 1. Its formulas are enough to fix it in a fit, inject it and plot it.

    To be fitted it also needs `best`, and to be refined or get intervals `free`, `limits` and `climb`.
    """

    name: ClassVar[str]
    moments: ClassVar[tuple[str, ...]]  # the fields that are points in time; the others are lengths
    free: ClassVar[tuple[str, ...]] = ()  # the fields that `climb` moves
    effort: ClassVar[int] = 1  # the cost of `best`, over a Gaussian's

    @abstractmethod
    def height(self, times: Floats) -> Floats:
        """Return h(t)."""

    @abstractmethod
    def share_before(self, times: Floats) -> Floats:
        """Return ∫ h dt up to each time, divided by `area`."""

    @abstractmethod
    def draw(self, count: int, rng: np.random.Generator) -> Floats:
        """Draw random times that follow h."""

    @property
    @abstractmethod
    def area(self) -> float:
        """The integral ∫ h dt."""

    @property
    @abstractmethod
    def support(self) -> Range:
        """The range of times outside which h is negligible."""

    @property
    @abstractmethod
    def centre(self) -> float:
        """The time that results report as `mu`."""

    @property
    @abstractmethod
    def deviation(self) -> float:
        """The standard deviation, which results report as `sigma`."""

    @property
    def half_width(self) -> float:
        return self.deviation

    def variants(self) -> Sequence["Profile"]:
        """Return the shapes among which a fit chooses when this profile is fixed."""
        return [self]

    def edges(self, start: float, stop: float, steps: int = _STEPS) -> Floats:
        """Return times from `start` to `stop`, between which h(t) is nearly constant."""
        return np.linspace(start, stop, steps + 1)

    def shifted(self, time: float) -> Self:
        return replace(self, **{name: getattr(self, name) + time for name in self.moments})

    def values(self, origin: float) -> dict[str, Any]:
        """Return the fields as `Flare` stores them, with `origin` added to the times."""
        return {name: value + origin * (name in self.moments) for name, value in vars(self).items()}

    @classmethod
    def from_values(cls, values: Mapping[str, Any]) -> Self:
        return cls(**{field.name: values[field.name] for field in fields(cls)})

    def integrals(self, model: Model) -> Floats:
        """Return ∫ h(t) a(t) dt for each group."""
        pieces = model.exposure.pieces
        shares = self.share_before(pieces["stop"]) - self.share_before(pieces["start"])
        return self.area * np.add.reduceat(shares * pieces["height"], model.exposure.first_piece[:-1])

    def seen_before(self, times: Floats, exposure: Curve) -> Floats:
        """Return the share of the detected events, which follow h(t) a(t), that arrive by each time."""
        at_starts = self.share_before(exposure.starts)
        seen = (self.share_before(exposure.stops) - at_starts) * exposure.heights
        piece = exposure.piece_at(times)
        inside = self.share_before(np.clip(times, exposure.starts[piece], exposure.stops[piece])) - at_starts[piece]
        return ((np.cumsum(seen) - seen)[piece] + inside * exposure.heights[piece]) / max(seen.sum(), 1e-300)

    def fixed_terms(self, series: Series, model: Model) -> FixedProfileTerms:
        start, stop = self.support
        low = int(series.times.searchsorted(start, "left"))
        high = int(series.times.searchsorted(stop, "right"))
        return FixedProfileTerms(low, self.height(series.times[low:high]), self.integrals(model))

    def odds(self, series: Series, model: Model, nu: float, gamma: float) -> Odds:
        return fixed_odds(series, model, self.fixed_terms(series, model), nu, gamma)

    def limits(self, problem: Problem) -> dict[str, Range]:
        """Return the allowed range of ν, γ and each free field."""
        model = problem.model
        return {"nu": (NU_FLOOR, NU_CEILING * problem.series.n_total), "gamma": (model.gamma_min, model.gamma_max)}

    def bounds(self, problem: Problem, nu: float, gamma: float, hold: Collection[str]) -> dict[str, Range]:
        """Return the `limits`, with each parameter in `hold` confined to its present value."""
        bounds = self.limits(problem)
        for name in hold:
            value = nu if name == "nu" else gamma if name == "gamma" else getattr(self, name)
            bounds[name] = (value, value)
        return bounds

    def climb(self, problem: Problem, nu: float, gamma: float, hold: Collection[str] = ()) -> Peak:
        """Return the maximum nearest to this profile with that ν and γ. The parameters in `hold` stay fixed."""
        return self.climb_fixed(problem, self.fixed_terms(problem.series, problem.model), nu, gamma, hold)

    def climb_fixed(
        self, problem: Problem, fixed: FixedProfileTerms, nu: float, gamma: float, hold: Collection[str] = ()
    ) -> Peak:
        """Return the nearest maximum in ν and γ alone, given the profile's precomputed terms."""
        bounds = self.bounds(problem, nu, gamma, hold)
        found = climb_strength(problem.series, problem.model, fixed, nu, gamma, bounds["nu"], bounds["gamma"], -np.inf)
        log_ratio, nu, gamma, converged = found
        return Peak(log_ratio, nu, gamma, self, converged)

    def best_strength(self, problem: Problem, gammas: Floats) -> Peak:
        """Return the best ν and γ for this very profile, climbing from those of the `gammas` that look best."""
        fixed = self.fixed_terms(problem.series, problem.model)
        log_ratio, nu, gamma, converged = best_strength(problem.series, problem.model, fixed, gammas)
        return Peak(log_ratio, nu, gamma, self, converged)

    def refit(self, problem: Problem, nu: float, gamma: float) -> Peak:
        """Fit this flare again, to events that are reweighted for the other flares."""
        return self.climb(problem, nu, gamma)

    @classmethod
    def best(cls, problem: Problem, grid: Grid) -> Peak | None:
        """Return the best flare of this shape at any time, or None if none beats background."""
        raise NotImplementedError(f"a {cls.name} profile can only be held fixed")


def central_duration(profiles: Sequence[Profile], weights: Sequence[float], share: float) -> Range:
    """Return the times between which the central `share` of the profiles' weighted sum arrives; 0.9 gives T90."""
    targets = sum(weights) * np.array([0.5 - share / 2, 0.5 + share / 2])
    low = np.full(2, min(profile.support[0] for profile in profiles))
    high = np.full(2, max(profile.support[1] for profile in profiles))
    for _ in range(_BISECTIONS):
        middle = 0.5 * (low + high)
        arrived = sum(weight * profile.share_before(middle) for profile, weight in zip(profiles, weights, strict=True))
        low, high = np.where(arrived < targets, middle, low), np.where(arrived < targets, high, middle)
    return float(middle[0]), float(middle[1])
