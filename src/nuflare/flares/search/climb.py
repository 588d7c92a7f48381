"""Climb from a Gaussian flare to the nearest maximum of ln Λ + penalty ln σ."""

import math
from typing import NamedTuple

import numpy as np

from nuflare.arrays import Floats
from nuflare.compiled.decorators import inlined, inner, kernel
from nuflare.compiled.helpers import clamp
from nuflare.flares.model.exposure import nearest_allowed, offset_from_live
from nuflare.flares.model.gaussian import CENTRE, WIDTH, Point, log_ratio
from nuflare.flares.model.likelihood import COORDINATES, INDEX, NU_CEILING, NU_FLOOR, STRENGTH
from nuflare.flares.model.series import Model, Range, Series
from nuflare.flares.search.newton import Work, choose_step, climber, new_work

# Within this gain in ln Λ, a parabola gives the maximum to a tenth of it. Around a faint flare, ln Λ is no parabola in
# ln ν, so there it is a share of ln Λ.
_CLOSE, _NEGLIGIBLE_GAIN = 0.3, 0.01
_DEEPEST = 0.9999  # σ into a gap, which is 1 but for rounding


class Objective(NamedTuple):
    series: Series
    model: Model
    low: Point  # equal bounds hold a parameter
    high: Point
    penalty: float


# Plain tuples cross between Python and a kernel in a third of the time that named ones take. A fit with intervals
# does so hundreds of times.
Values = tuple[float, float, float, float]  # the fields of a Point
Flags = tuple[bool, bool, bool, bool]  # one for each of those fields
Maximum = tuple[float, float, float, float, float, bool]  # ln Λ, the fields of its Point, and whether it converged


@inner
def corners(series: Series, model: Model, sigma_range: Range) -> tuple[Point, Point]:
    """Return the lower and the upper bounds of all parameters, as two points."""
    low = Point(NU_FLOOR, 0.0, sigma_range[0], model.gamma_min)
    high = Point(NU_CEILING * series.n_total, model.exposure.span, sigma_range[1], model.gamma_max)
    return low, high


@inner
def maximum_of(objective: Objective, value: float, point: Point, converged: bool) -> Maximum:
    return value - objective.penalty * math.log(point.sigma), point.nu, point.mu, point.sigma, point.gamma, converged


@inner
def _side_of_gap(objective: Objective, point: Point) -> float:
    """Return ±1 if μ is as deep in a gap as σ allows, so that it has to move with σ, and else 0."""
    if 2 * _DEEPEST * point.sigma > objective.model.exposure.longest_gap:
        return 0.0
    depth = offset_from_live(objective.model.exposure, point.mu) / point.sigma
    if abs(depth) < _DEEPEST or objective.low.mu == objective.high.mu:
        return 0.0
    return 1.0 if depth > 0 else -1.0


@inner
def _measure_room(objective: Objective, point: Point, work: Work) -> None:
    low, high = objective.low, objective.high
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
    """Apply the chain rule for μ = edge + side σ to the gradient and the Hessian."""
    gradient, hessian, _ = work.derivatives
    (work.room_above if side > 0 else work.room_below)[CENTRE] = 0.0
    for i in range(COORDINATES):
        hessian[WIDTH, i] += side * hessian[CENTRE, i]
    for i in range(COORDINATES):
        hessian[i, WIDTH] += side * hessian[i, CENTRE]
    hessian[WIDTH, WIDTH] += side * gradient[CENTRE]
    gradient[WIDTH] += side * gradient[CENTRE]


@inlined
def heed_bounds(objective: Objective, point: Point, work: Work) -> None:
    """Note the room to the bounds, of which a gap may tie μ to σ."""
    _measure_room(objective, point, work)
    side = _side_of_gap(objective, point)
    if side:
        _tie_centre_to_width(work, side)


@inlined
def _evaluate(objective: Objective, point: Point, work: Work) -> float:
    value = log_ratio(objective.series, objective.model, point, work.derivatives)
    work.derivatives.gradient[WIDTH] += objective.penalty
    heed_bounds(objective, point, work)
    return value + objective.penalty * math.log(point.sigma)


@inner
def confined(objective: Objective, point: Point) -> Point:
    low, high = objective.low, objective.high
    sigma = clamp(point.sigma, low.sigma, high.sigma)
    mu = clamp(point.mu, low.mu, high.mu)
    if low.mu < high.mu:
        mu = nearest_allowed(objective.model.exposure, mu, sigma)
    return Point(clamp(point.nu, low.nu, high.nu), mu, sigma, clamp(point.gamma, low.gamma, high.gamma))


@inlined
def move(objective: Objective, anchor: Point, step: Floats, share: float) -> Point:
    nu = anchor.nu * math.exp(share * step[STRENGTH])
    sigma = anchor.sigma * math.exp(share * step[WIDTH])
    mu = anchor.mu + share * step[CENTRE] * anchor.sigma + _side_of_gap(objective, anchor) * (sigma - anchor.sigma)
    return confined(objective, Point(nu, mu, sigma, anchor.gamma + share * step[INDEX]))


_climb = climber(_evaluate, move)


@kernel  # so that its many callers share its machine code
def climb(objective: Objective, start: Point, rival: float, work: Work) -> tuple[float, Point, bool]:
    """Return the objective reached, its point, and whether that is a maximum. Give up if `rival` is out of reach."""
    return _climb(objective, start, rival, work)


@inner
def height_nearby(objective: Objective, point: Point, work: Work) -> float:
    """Return the objective at the nearest maximum: estimated from one evaluation if that is close, else by climbing."""
    value = _evaluate(objective, point, work)
    gain = choose_step(work)[0]
    log_ratio = value - objective.penalty * math.log(point.sigma)
    is_close = gain < min(_CLOSE, _CLOSE * log_ratio + _NEGLIGIBLE_GAIN)
    return value + gain if is_close else climb(objective, point, -math.inf, work)[0]


@inner
def _holding(bound: Point, start: Point, hold: Flags) -> Point:
    return Point(
        start.nu if hold[STRENGTH] else bound.nu,
        start.mu if hold[CENTRE] else bound.mu,
        start.sigma if hold[WIDTH] else bound.sigma,
        start.gamma if hold[INDEX] else bound.gamma,
    )


@kernel
def climb_gaussian(
    series: Series, model: Model, values: Values, hold: Flags, sigma_range: Range, penalty: float
) -> Maximum:
    """Return the maximum nearest to `values`. The parameters that `hold` marks stay fixed."""
    start = Point(*values)
    lowest, highest = corners(series, model, sigma_range)
    low = _holding(lowest, start, hold)
    high = _holding(highest, start, hold)
    if low.mu == high.mu and low.sigma < high.sigma:
        # A centre that is held in a gap needs a σ that reaches live time.
        narrowest = max(low.sigma, abs(offset_from_live(model.exposure, low.mu)))
        if narrowest > high.sigma:
            return -math.inf, start.nu, start.mu, start.sigma, start.gamma, False
        low = Point(low.nu, low.mu, narrowest, low.gamma)
    objective = Objective(series, model, low, high, penalty)
    value, point, converged = climb(objective, confined(objective, start), -math.inf, new_work())
    return maximum_of(objective, value, point, converged)


@kernel
def likelihood_surface(series: Series, model: Model, nu: float, gamma: float, mus: Floats, sigmas: Floats) -> Floats:
    """Return ln Λ on a [σ, μ] grid with ν and γ refitted, each fit starting from the last one if that had a flare."""
    surface = np.empty((len(sigmas), len(mus)))
    lowest, highest = corners(series, model, (0.0, 0.0))
    work = new_work()
    for row, sigma in enumerate(sigmas):
        last = lowest
        for column, mu in enumerate(mus):
            low = Point(lowest.nu, mu, sigma, lowest.gamma)
            high = Point(highest.nu, mu, sigma, highest.gamma)
            objective = Objective(series, model, low, high, 0.0)
            start = Point(last.nu, mu, sigma, last.gamma) if last.nu > 1 else Point(nu, mu, sigma, gamma)
            surface[row, column], last, _ = climb(objective, confined(objective, start), -math.inf, work)
    return surface
