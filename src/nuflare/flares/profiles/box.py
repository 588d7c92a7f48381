"""Emission that is constant from one moment to another."""

import math
from dataclasses import dataclass

import numpy as np

from nuflare.arrays import Floats
from nuflare.compiled.decorators import kernel
from nuflare.compiled.helpers import ZERO, count_below
from nuflare.flares.model.exposure import exposure_before
from nuflare.flares.model.held import Held
from nuflare.flares.model.series import Model, Series
from nuflare.flares.profiles.base import Profile, Range


@kernel
def _held_box(times: Floats, model: Model, start: float, stop: float) -> Held:
    """Edges are often events themselves, so both belong to the box."""
    low = count_below(times, start, ZERO, len(times))
    high = count_below(times, np.nextafter(stop, math.inf), low, len(times))
    integrals = np.empty(len(model.acceptance))
    for group in range(len(integrals)):
        integrals[group] = exposure_before(model.exposure, group, stop) - exposure_before(model.exposure, group, start)
    return Held(low, np.ones(high - low), integrals)


@dataclass(frozen=True)
class Box(Profile):
    """h(t) = 1 from `start` to `stop`."""

    start: float
    stop: float
    name = "box"
    moments = ("start", "stop")

    def height(self, times: Floats) -> Floats:
        return ((times >= self.start) & (times <= self.stop)).astype(float)

    def share_before(self, times: Floats) -> Floats:
        return np.clip((times - self.start) / self.area, 0, 1)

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

    def held(self, series: Series, model: Model) -> Held:
        return _held_box(series.times, model, self.start, self.stop)


class Steady(Box):
    """A box over all the data."""

    name = "steady"
