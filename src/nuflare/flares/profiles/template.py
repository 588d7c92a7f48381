"""A profile that follows a light curve: h(t) ∝ max(0, flux(t − lag) − threshold)."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from nuflare.arrays import Floats, Records
from nuflare.errors import check_limit, require
from nuflare.flares.model.rates import Curve
from nuflare.flares.model.series import Model
from nuflare.flares.profiles.base import Profile, Range
from nuflare.flares.search.templates import Shapes

_THRESHOLDS = 12  # by quantile of the flux, and as many evenly spaced
_LAGS_PER_STEP = 2  # of the curve's shortest usual step
_FEWEST_LAGS, MAX_LAGS = 5, 201  # either way, and in all
_LEAST_LIVE = 1e-3  # of a shape; with less in the uptime it is left out


@dataclass(frozen=True, eq=False)
class Template(Profile):
    """The profile of a light curve at one threshold and lag."""

    curve: Curve  # h(t) itself
    threshold: float = 0.0
    lag: float = 0.0
    name = "light-curve"
    moments = ()

    def height(self, times: Floats) -> Floats:
        return self.curve.at(times)

    def share_before(self, times: Floats) -> Floats:
        return self.curve.before(times) / self.curve.total

    def draw(self, count: int, rng: np.random.Generator) -> Floats:
        return self.curve.time_of(rng.random(count) * self.curve.total)

    @property
    def area(self) -> float:
        return self.curve.total

    @property
    def support(self) -> Range:
        return float(self.curve.starts[0]), float(self.curve.stops[-1])

    @cached_property
    def centre(self) -> float:
        return float(np.average(self.curve.starts + self.curve.stops, weights=self.curve.amounts) / 2)

    @cached_property
    def deviation(self) -> float:
        curve = self.curve
        squares = (0.5 * (curve.starts + curve.stops) - self.centre) ** 2 + (curve.stops - curve.starts) ** 2 / 12
        return math.sqrt(np.average(squares, weights=curve.amounts))

    @property
    def half_width(self) -> float:
        return 0.5 * self.area

    @cached_property
    def _remembered(self) -> list[tuple[Records, Floats]]:
        """A cache of the last exposure's pieces and the integrals over them, which most trials share."""
        return []

    def integrals(self, model: Model) -> Floats:
        integrals = next((known for pieces, known in self._remembered if pieces is model.exposure.pieces), None)
        if integrals is None:
            integrals = super().integrals(model)
            self._remembered[:] = [(model.exposure.pieces, integrals)]
        return integrals

    def edges(self, start: float, stop: float, steps: int = 0) -> Floats:
        return np.unique(np.clip([self.curve.starts, self.curve.stops], start, stop))

    def shifted(self, time: float) -> Self:
        return replace(self, curve=self.curve.counted_from(-time))

    def values(self, origin: float) -> dict[str, Any]:
        rows = np.column_stack([self.curve.starts + origin, self.curve.stops + origin, self.curve.heights])
        return {"threshold": self.threshold, "lag": self.lag, "steps": tuple(map(tuple, rows.tolist()))}

    @classmethod
    def from_values(cls, values: Mapping[str, Any]) -> Self:
        return cls(Curve(*np.transpose(values["steps"])), values["threshold"], values["lag"])


@dataclass(frozen=True, eq=False)
class Steps(Template):
    """One flare of a partition into blocks."""

    name = "blocks"
    effort = 12

    def values(self, origin: float) -> dict[str, Any]:
        start, stop = self.support
        return {"start": origin + start, "stop": origin + stop, "steps": super().values(origin)["steps"]}

    @classmethod
    def from_values(cls, values: Mapping[str, Any]) -> Self:
        return cls(Curve(*np.transpose(values["steps"])))


def _above(light_curve: Curve, threshold: float, lag: float) -> Template:
    kept = light_curve.heights > threshold
    heights = light_curve.heights[kept] - threshold
    curve = Curve(light_curve.starts[kept] + lag, light_curve.stops[kept] + lag, heights / heights.max())
    return Template(curve, threshold, lag)


@dataclass(frozen=True, eq=False)
class Templates(Template):
    """The whole light curve, with the grid of thresholds and lags among which a fit chooses."""

    shapes: tuple[Template, ...] = ()
    highest_flux: float = 1.0

    @cached_property
    def table(self) -> Shapes:
        """The shapes as the search takes them."""
        thresholds, lags = (np.array([getattr(one, name) for one in self.shapes]) for name in ("threshold", "lag"))
        starts, stops, fluxes = map(np.ascontiguousarray, (self.curve.starts, self.curve.stops, self.curve.heights))
        return Shapes(starts, stops, fluxes, thresholds / self.highest_flux, lags, np.argsort(lags, kind="stable"))

    @classmethod
    def of(cls, light_curve: Curve, max_lag: float, live: Curve, source: str) -> "Templates":
        require(0 <= max_lag < math.inf, "the largest lag must be 0 or more")

        def live_times(curve: Curve) -> Floats:
            return live.before(curve.stops) - live.before(curve.starts)

        light_curve = light_curve.between(live.starts[0] - max_lag, live.stops[-1] + max_lag)
        fluxes = light_curve.heights[live_times(light_curve) > 0]
        shares = np.arange(_THRESHOLDS) / _THRESHOLDS
        thresholds = np.unique([0.0, *np.quantile(fluxes, shares, method="lower"), *(shares * fluxes.max())])
        # Above the second highest level, all thresholds give the same shape.
        second_highest = light_curve.heights[light_curve.heights < light_curve.heights.max()].max(initial=0)
        thresholds = thresholds[thresholds <= second_highest]
        step = float(np.quantile(light_curve.stops - light_curve.starts, 0.1)) / _LAGS_PER_STEP
        either_way = max(math.ceil(max_lag / step), _FEWEST_LAGS) if max_lag else 0
        check_limit("lags (two for each step of the light curve)", 2 * either_way + 1, MAX_LAGS)
        lags = np.linspace(-max_lag, max_lag, 2 * either_way + 1)
        shapes = [_above(light_curve, threshold, lag) for threshold in thresholds.tolist() for lag in lags.tolist()]
        seen = tuple(one for one in shapes if live_times(one.curve) @ one.curve.heights > _LEAST_LIVE * one.area)
        require(seen, f"{source} has next to no flux during the data's live time")
        return cls(_above(light_curve, 0.0, 0.0).curve, shapes=seen, highest_flux=float(light_curve.heights.max()))

    def shifted(self, time: float) -> Self:
        return replace(super().shifted(time), shapes=tuple(shape.shifted(time) for shape in self.shapes))

    def variants(self) -> Sequence[Profile]:
        return self.shapes
