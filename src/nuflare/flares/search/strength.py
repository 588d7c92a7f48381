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
    series: Series,
    model: Model,
    held: Held,
    nu: float,
    gamma: float,
    nus: tuple[float, float],
    gammas: tuple[float, float],
) -> tuple[float, float, float, bool]:
    """ln Λ, ν and gamma at the nearest maximum within those ranges, and whether the climb converged."""
    hill = _HeldHill(series, model, held, Strength(nus[0], gammas[0]), Strength(nus[1], gammas[1]))
    value, best, converged = _climb(hill, _confined(hill, nu, gamma), -math.inf, new_work())
    return value, best.nu, best.gamma, converged
