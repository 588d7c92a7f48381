"""Damped Newton steps in four coordinates, inside bounds. What the coordinates mean is left to the caller."""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np

from nuflare.arrays import Bools, Floats
from nuflare.compiled.decorators import allocating, inner
from nuflare.flares.model.likelihood import COORDINATES, STRENGTH, Derivatives, new_derivatives

_LONGEST_STEP = (1.5, 0.8, 0.5, 0.8)  # over which ln Λ is still near enough to a parabola
_ON_BOUND = 1e-9
_MAX_STEPS = 100
_TOLERANCE = 1e-7  # of ln Λ
_ROUNDING = 1e-13  # relative error of ln Λ, below which no gain can be seen
_BACK_OFF, _SHORTEST_SHARE = 0.3, 1e-4  # a step that goes downhill is cut by this, down to that
_FIRST_DAMPING, _MORE_DAMPING, _MOST_DAMPINGS = 0.005, 2.5, 60  # in units of the largest curvature
_LEAST_DAMPING = 1e-12  # keeps a flat direction solvable
# A climb is hopeless if its rival stays ahead though it gains this many times Newton's estimate, and this much more.
_GAIN_ALLOWANCE, _GAIN_MARGIN = 3, 0.2


class Work(NamedTuple):
    derivatives: Derivatives
    room_below: Floats  # how far each coordinate may still fall
    room_above: Floats
    step: Floats
    free: Bools
    factor: Floats  # the damped and negated Hessian is L D Lᵀ: L below the diagonal, 1 / D on it, and D Lᵀ above
    enough: float  # a Newton step that promises less than this is taken on trust, and ends the climb


@allocating
def rough_work(enough: float) -> Work:
    return Work(
        new_derivatives(),
        np.empty(COORDINATES),
        np.empty(COORDINATES),
        np.empty(COORDINATES),
        np.empty(COORDINATES, np.bool_),
        np.empty((COORDINATES, COORDINATES)),
        enough,
    )


@allocating
def new_work() -> Work:
    return rough_work(0.0)


@inner
def _solve(work: Work, damping: float) -> bool:
    """Set step = (damping − Hessian)⁻¹ gradient in the free coordinates. Return False unless positive definite."""
    gradient, hessian, _ = work.derivatives
    free = work.free
    step = work.step
    factor = work.factor
    for i in range(COORDINATES):
        for j in range(i + 1):
            entry = -hessian[i, j] if free[i] and free[j] else 0.0
            if i == j:
                entry = entry + damping if free[i] else 1.0
            for k in range(j):
                entry -= factor[k, i] * factor[j, k]
            if i == j:
                if not entry > 0:
                    return False
                factor[i, i] = 1 / entry
            else:
                factor[j, i] = entry
                factor[i, j] = entry * factor[j, j]
    for i in range(COORDINATES):
        step[i] = gradient[i] if free[i] else 0.0
        for k in range(i):
            step[i] -= factor[i, k] * step[k]
    for i in range(COORDINATES - 1, -1, -1):
        step[i] *= factor[i, i]
        for k in range(i + 1, COORDINATES):
            step[i] -= factor[k, i] * step[k]
    return True


@inner
def choose_step(work: Work) -> tuple[float, bool]:
    """Fill in an uphill step that respects the bounds. Return its expected gain, and whether it is undamped."""
    gradient, hessian, _ = work.derivatives
    below, above = work.room_below, work.room_above
    free = work.free
    step = work.step
    size = 1e-300
    for i in range(COORDINATES):
        pressed = (above[i] < _ON_BOUND and gradient[i] >= 0) or (below[i] < _ON_BOUND and gradient[i] <= 0)
        free[i] = not pressed
        if free[i]:
            size = max(size, abs(hessian[i, i]) + abs(gradient[i]))
    damping = 0.0
    for _attempt in range(_MOST_DAMPINGS):
        usable = _solve(work, damping + _LEAST_DAMPING * size)
        blocked = False
        for i in range(COORDINATES):
            if usable and free[i] and (above[i] if step[i] > 0 else below[i]) < _ON_BOUND:
                free[i] = False
                blocked = True
        for i in range(COORDINATES):
            usable = usable and abs(step[i]) <= _LONGEST_STEP[i]
        if usable and not blocked:
            break
        if not blocked:
            damping = max(_MORE_DAMPING * damping, _FIRST_DAMPING * size)
    gain = 0.0
    share = 1.0
    for i in range(COORDINATES):
        gain += 0.5 * step[i] * gradient[i]
        if step[i] != 0:
            share = min(share, (above[i] if step[i] > 0 else below[i]) / abs(step[i]))
    for i in range(COORDINATES):
        step[i] *= share
    return gain, damping == 0


_Objective = TypeVar("_Objective")
_Point = TypeVar("_Point", bound=tuple[float, ...])


def climber(
    evaluate: Callable[[_Objective, _Point, Work], float],
    move: Callable[[_Objective, _Point, Floats, float], _Point],
) -> Callable[[_Objective, _Point, float, Work], tuple[float, _Point, bool]]:
    """Compile a maximisation for one kind of objective, which holds the data and the bounds.

    `evaluate` returns the objective at a point, and leaves its derivatives and the room to the bounds in the work
    space. `move` returns the point that a share of a step leads to. A point's first field is ν.
    """

    @inner
    def climb(objective: _Objective, start: _Point, rival: float, work: Work) -> tuple[float, _Point, bool]:
        """Return the objective reached, its point, and whether that is a maximum. Give up if `rival` is too high."""
        point = anchor = start
        value = -math.inf
        share = 1.0
        for i in range(COORDINATES):
            work.step[i] = 0.0
        for _ in range(_MAX_STEPS):
            trial = evaluate(objective, point, work)
            if not trial >= value or trial == -math.inf:
                share *= _BACK_OFF
                if share < _SHORTEST_SHARE:
                    break
            else:
                value = trial
                anchor = point
                share = 1.0
                gain, is_newton = choose_step(work)
                # As ν goes to 0 so do all slopes, though a better μ may still bring the flare back.
                if gain < _TOLERANCE * min(point[STRENGTH], 1.0) + _ROUNDING * abs(value):
                    return value, point, True
                if is_newton and gain < work.enough * min(point[STRENGTH], 1.0):
                    return value + gain, move(objective, anchor, work.step, share), True
                if is_newton and value + _GAIN_ALLOWANCE * gain + _GAIN_MARGIN < rival:
                    return value, point, False
            point = move(objective, anchor, work.step, share)
        return value, anchor, share < _SHORTEST_SHARE and value > -math.inf

    return climb
