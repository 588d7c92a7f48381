"""What every profile offers to fits, injection and plots."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping
from dataclasses import dataclass, fields, replace
from typing import ClassVar, NamedTuple, Self

import numpy as np

from nuflare.arrays import Floats
from nuflare.flares.model.held import Held, held_odds
from nuflare.flares.model.likelihood import NU_CEILING, NU_FLOOR, Odds
from nuflare.flares.model.series import Model, Series
from nuflare.flares.search.grid import Grid
from nuflare.flares.search.strength import Strength, climb_strength

Range = tuple[float, float]


class Problem(NamedTuple):
    """What a fit maximises, ln Λ + penalty ln(half width), and within which limits."""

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

    def with_value(self, name: str, value: float) -> "Peak":
        if name == "nu":
            return self._replace(nu=value)
        if name == "gamma":
            return self._replace(gamma=value)
        return self._replace(profile=replace(self.profile, **{name: value}))


@dataclass(frozen=True)
class Profile(ABC):
    """A shape h(t) whose highest value is 1. Its formulas are enough to hold it fixed, inject it and draw it.

    To be fitted it also needs `best`, and to be refined or get intervals `free`, `limits` and `climb`.
    """

    name: ClassVar[str]
    moments: ClassVar[tuple[str, ...]]  # the fields that are points in time; the others are lengths
    free: ClassVar[tuple[str, ...]] = ()  # the fields that `climb` moves

    @abstractmethod
    def height(self, times: Floats) -> Floats:
        """h(t)"""

    @abstractmethod
    def share_before(self, times: Floats) -> Floats:
        """∫ h dt up to each time, over `area`."""

    @abstractmethod
    def draw(self, count: int, rng: np.random.Generator) -> Floats:
        """Random times that follow h."""

    @property
    @abstractmethod
    def area(self) -> float:
        """∫ h dt"""

    @property
    @abstractmethod
    def support(self) -> Range:
        """Outside of which h is negligible."""

    @property
    @abstractmethod
    def centre(self) -> float:
        """What users see as `mu`."""

    @property
    @abstractmethod
    def deviation(self) -> float:
        """The standard deviation, which users see as `sigma`."""

    @property
    def half_width(self) -> float:
        return self.deviation

    def shifted(self, time: float) -> Self:
        return replace(self, **{name: getattr(self, name) + time for name in self.moments})

    @classmethod
    def from_values(cls, values: Mapping[str, float]) -> Self:
        return cls(**{field.name: values[field.name] for field in fields(cls)})

    def integrals(self, model: Model) -> Floats:
        """∫ h(t) a(t) dt of each group."""
        pieces = model.exposure.pieces
        shares = self.share_before(pieces["stop"]) - self.share_before(pieces["start"])
        return self.area * np.add.reduceat(shares * pieces["height"], model.exposure.first_piece[:-1])

    def held(self, series: Series, model: Model) -> Held:
        start, stop = self.support
        low = int(series.times.searchsorted(start, "left"))
        high = int(series.times.searchsorted(stop, "right"))
        return Held(low, self.height(series.times[low:high]), self.integrals(model))

    def odds(self, series: Series, model: Model, nu: float, gamma: float) -> Odds:
        return held_odds(series, model, self.held(series, model), nu, gamma)

    def limits(self, problem: Problem) -> dict[str, Range]:
        """The range of ν, gamma and each free field."""
        model = problem.model
        return {"nu": (NU_FLOOR, NU_CEILING * problem.series.n_total), "gamma": (model.gamma_min, model.gamma_max)}

    def bounds(self, problem: Problem, nu: float, gamma: float, hold: Collection[str]) -> dict[str, Range]:
        """The limits, closed on the values of the parameters to hold."""
        bounds = self.limits(problem)
        for name in hold:
            value = nu if name == "nu" else gamma if name == "gamma" else getattr(self, name)
            bounds[name] = (value, value)
        return bounds

    def climb(self, problem: Problem, nu: float, gamma: float, hold: Collection[str] = ()) -> Peak:
        """The nearest maximum, from this profile with that ν and gamma. The parameters in `hold` stay."""
        bounds = self.bounds(problem, nu, gamma, hold)
        low, high = map(Strength, bounds["nu"], bounds["gamma"])
        held = self.held(problem.series, problem.model)
        value, best, converged = climb_strength(problem.series, problem.model, held, Strength(nu, gamma), low, high)
        return Peak(value, best.nu, best.gamma, self, converged)

    @classmethod
    def best(cls, problem: Problem, grid: Grid) -> Peak | None:
        """The best flare of this shape anywhere, if any beats background."""
        raise NotImplementedError(f"a {cls.name} profile can only be held fixed")
