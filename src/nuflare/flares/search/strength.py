"""Climb in ν and γ alone, for any profile that is held fixed."""

import math
from typing import NamedTuple

from nuflare.arrays import Floats
from nuflare.compiled.decorators import inner, kernel
from nuflare.compiled.helpers import clamp
from nuflare.flares.model.held import Held, log_ratio
from nuflare.flares.model.likelihood import COORDINATES, INDEX, STRENGTH
from nuflare.flares.model.series import Model, Series
from nuflare.flares.search.newton import Work, climber, new_work


class Strength(NamedTuple):
    nu: float
    gamma: float


class _HeldHill(NamedTuple):
    series: Series
    model: Model
    held: Held
    low: Strength
    high: Strength


@inner
def _evaluate(hill: _HeldHill, point: Strength, work: Work) -> float:
    below, above = work.room_below, work.room_above
    for i in range(COORDINATES):
        below[i] = above[i] = 0.0
    below[STRENGTH] = math.log(point.nu / hill.low.nu)
    above[STRENGTH] = math.log(hill.high.nu / point.nu)
    below[INDEX] = point.gamma - hill.low.gamma
    above[INDEX] = hill.high.gamma - point.gamma
    return log_ratio(hill.series, hill.model, hill.held, point.nu, point.gamma, work.derivatives)


@inner
def _confined(hill: _HeldHill, nu: float, gamma: float) -> Strength:
    return Strength(clamp(nu, hill.low.nu, hill.high.nu), clamp(gamma, hill.low.gamma, hill.high.gamma))


@inner
def _move(hill: _HeldHill, anchor: Strength, step: Floats, share: float) -> Strength:
    return _confined(hill, anchor.nu * math.exp(share * step[STRENGTH]), anchor.gamma + share * step[INDEX])


_climb = climber(_evaluate, _move)


@kernel
def climb_strength(
    series: Series, model: Model, held: Held, start: Strength, low: Strength, high: Strength
) -> tuple[float, Strength, bool]:
    """ln Λ at the nearest maximum between two bounds, its place, and whether the climb converged."""
    hill = _HeldHill(series, model, held, low, high)
    return _climb(hill, _confined(hill, start.nu, start.gamma), -math.inf, new_work())
