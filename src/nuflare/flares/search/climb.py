"""Climb from a Gaussian flare to the nearest maximum of ln Λ + penalty ln σ."""

import math
from typing import NamedTuple

from nuflare.arrays import Floats
from nuflare.compiled.decorators import inner, kernel
from nuflare.compiled.helpers import clamp
from nuflare.flares.model.exposure import nearest_allowed, offset_from_live
from nuflare.flares.model.gaussian import CENTRE, WIDTH, Point, log_ratio
from nuflare.flares.model.likelihood import COORDINATES, INDEX, STRENGTH
from nuflare.flares.model.series import Model, Series
from nuflare.flares.search.newton import Work, climber, new_work

_DEEPEST = 0.9999  # σ into a gap, which is 1 but for rounding


class Hill(NamedTuple):
    series: Series
    model: Model
    low: Point  # equal bounds hold a parameter
    high: Point
    penalty: float


class Summit(NamedTuple):
    log_ratio: float
    point: Point
    converged: bool


@inner
def _side_of_gap(hill: Hill, point: Point) -> float:
    """±1 where μ is as deep in a gap as σ allows, so that it has to move with σ; else 0."""
    depth = offset_from_live(hill.model.exposure, point.mu) / point.sigma
    if abs(depth) < _DEEPEST or hill.low.mu == hill.high.mu:
        return 0.0
    return 1.0 if depth > 0 else -1.0


@inner
def _measure_room(hill: Hill, point: Point, work: Work) -> None:
    low, high = hill.low, hill.high
    below, above = work.room_below, work.room_above
    below[STRENGTH] = math.log(point.nu / low.nu)
    above[STRENGTH] = math.log(high.nu / point.nu)
    below[CENTRE] = (point.mu - low.mu) / point.sigma
    above[CENTRE] = (high.mu - point.mu) / point.sigma
    below[WIDTH] = math.log(point.sigma / low.sigma)
    above[WIDTH] = math.log(high.sigma / point.sigma)
    below[INDEX] = point.gamma - low.gamma
    above[INDEX] = high.gamma - point.gamma


@inner
def _tie_centre_to_width(work: Work, side: float) -> None:
    """The chain rule for μ = edge + side σ."""
    gradient, hessian, _ = work.derivatives
    (work.room_above if side > 0 else work.room_below)[CENTRE] = 0.0
    for i in range(COORDINATES):
        hessian[WIDTH, i] += side * hessian[CENTRE, i]
    for i in range(COORDINATES):
        hessian[i, WIDTH] += side * hessian[i, CENTRE]
    hessian[WIDTH, WIDTH] += side * gradient[CENTRE]
    gradient[WIDTH] += side * gradient[CENTRE]


@inner
def _evaluate(hill: Hill, point: Point, work: Work) -> float:
    value = log_ratio(hill.series, hill.model, point, work.derivatives)
    work.derivatives.gradient[WIDTH] += hill.penalty
    _measure_room(hill, point, work)
    side = _side_of_gap(hill, point)
    if side:
        _tie_centre_to_width(work, side)
    return value + hill.penalty * math.log(point.sigma)


@inner
def confined(hill: Hill, point: Point) -> Point:
    low, high = hill.low, hill.high
    sigma = clamp(point.sigma, low.sigma, high.sigma)
    mu = clamp(point.mu, low.mu, high.mu)
    if low.mu < high.mu:
        mu = nearest_allowed(hill.model.exposure, mu, sigma)
    return Point(clamp(point.nu, low.nu, high.nu), mu, sigma, clamp(point.gamma, low.gamma, high.gamma))


@inner
def _move(hill: Hill, anchor: Point, step: Floats, share: float) -> Point:
    nu = anchor.nu * math.exp(share * step[STRENGTH])
    sigma = anchor.sigma * math.exp(share * step[WIDTH])
    mu = anchor.mu + share * step[CENTRE] * anchor.sigma + _side_of_gap(hill, anchor) * (sigma - anchor.sigma)
    return confined(hill, Point(nu, mu, sigma, anchor.gamma + share * step[INDEX]))


climb = climber(_evaluate, _move)


@kernel
def climb_gaussian(series: Series, model: Model, start: Point, low: Point, high: Point, penalty: float) -> Summit:
    """The nearest maximum between two bounds."""
    if low.mu == high.mu and low.sigma < high.sigma:
        # A centre that is held in a gap needs a σ that reaches live time.
        narrowest = max(low.sigma, abs(offset_from_live(model.exposure, low.mu)))
        if narrowest > high.sigma:
            return Summit(-math.inf, Point(start.nu, low.mu, start.sigma, start.gamma), False)
        low = Point(low.nu, low.mu, narrowest, low.gamma)
    hill = Hill(series, model, low, high, penalty)
    value, point, converged = climb(hill, confined(hill, start), -math.inf, new_work())
    return Summit(value - penalty * math.log(point.sigma), point, converged)
