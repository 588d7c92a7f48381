"""Maximise the likelihood of any fixed profile in ν and γ."""

import math
from typing import NamedTuple

import numpy as np

from nuflare.arrays import Floats
from nuflare.compiled import simd
from nuflare.compiled.decorators import inner, kernel
from nuflare.compiled.helpers import ZERO, clamp
from nuflare.flares.model.fixed_profile import FixedProfileTerms, log_ratio
from nuflare.flares.model.likelihood import COORDINATES, INDEX, NU_CEILING, NU_FLOOR, STRENGTH
from nuflare.flares.model.series import Model, Range, Series, exponential_at, fill_basis, fill_weights
from nuflare.flares.search.newton import Work, climber, new_work

_NEAR_MISS, _SMALL_NU = (
    0.05,
    0.05,
)  # an excess may hide between two values of γ that both lack this share; and its start
_RIVAL_SHARE = 0.5  # of the best guess, from which every other γ is a start too: a second maximum may hide there


class Strength(NamedTuple):
    nu: float
    gamma: float


class _StrengthObjective(NamedTuple):
    series: Series
    model: Model
    fixed: FixedProfileTerms
    low: Strength
    high: Strength


@inner
def _evaluate(objective: _StrengthObjective, point: Strength, work: Work) -> float:
    below, above = work.room_below, work.room_above
    for i in range(COORDINATES):
        below[i] = above[i] = 0.0
    below[STRENGTH] = math.log(point.nu / objective.low.nu)
    above[STRENGTH] = math.log(objective.high.nu / point.nu)
    below[INDEX] = point.gamma - objective.low.gamma
    above[INDEX] = objective.high.gamma - point.gamma
    return log_ratio(objective.series, objective.model, objective.fixed, point.nu, point.gamma, work.derivatives)


@inner
def _confined(objective: _StrengthObjective, nu: float, gamma: float) -> Strength:
    return Strength(
        clamp(nu, objective.low.nu, objective.high.nu), clamp(gamma, objective.low.gamma, objective.high.gamma)
    )


@inner
def _move(objective: _StrengthObjective, anchor: Strength, step: Floats, share: float) -> Strength:
    return _confined(objective, anchor.nu * math.exp(share * step[STRENGTH]), anchor.gamma + share * step[INDEX])


_climb = climber(_evaluate, _move)


@kernel
def climb_strength(
    series: Series,
    model: Model,
    fixed: FixedProfileTerms,
    nu: float,
    gamma: float,
    nus: Range,
    gammas: Range,
    rival: float,
) -> tuple[float, float, float, bool]:
    """Return ln Λ, ν and γ at the nearest maximum within those ranges, and whether the climb converged.

    It gives up once a `rival` is out of reach.
    """
    objective = _StrengthObjective(series, model, fixed, Strength(nus[0], gammas[0]), Strength(nus[1], gammas[1]))
    value, best, converged = _climb(objective, _confined(objective, nu, gamma), rival, new_work())
    return value, best.nu, best.gamma, converged


@inner
def _first_guess(
    series: Series, model: Model, fixed: FixedProfileTerms, gamma: float, work: Work, room: Floats
) -> tuple[float, float]:
    """Estimate ln Λ and ν as if all weights were equal. Without an excess, ln Λ is minus the share that is missing."""
    basis = work.derivatives.basis
    fill_basis(model, gamma, basis)
    count = len(fixed.heights)
    fill_weights(series, basis, fixed.first_event, fixed.first_event + count, room)
    linear = square = simd.splat(0.0)
    for start in range(0, count, simd.DOUBLES):
        weight = simd.load(room, start, count) * simd.load(fixed.heights, start, count)
        linear = linear + weight
        square = square + weight * weight
    norm = 0.0
    for group in range(len(model.acceptance)):
        norm += fixed.integrals[group] * exponential_at(model.acceptance, group, basis).value
    ratio = simd.total(linear) / norm
    squares = simd.total(square) / norm**2
    if len(fixed.light):
        events = exponential_at(fixed.light, ZERO, basis).value
        odds = exponential_at(fixed.light, ZERO + 1, basis).value
        ratio += events * odds
        squares += events * odds**2
    if not ratio > 1:
        return ratio - 1, NU_FLOOR
    events = ratio**2 / squares
    return events * (math.log(ratio) - 1 + 1 / ratio), max(events * (1 - 1 / ratio), NU_FLOOR)


@kernel
def best_strength(
    series: Series, model: Model, fixed: FixedProfileTerms, gammas: Floats
) -> tuple[float, float, float, bool]:
    """Return the best result of `climb_strength` from each of the `gammas` whose first guess is promising."""
    work = new_work()
    room = np.empty(len(fixed.heights) + simd.DOUBLES)
    guesses = np.full(len(gammas) + 2, -np.inf)
    nus = np.empty(len(gammas))
    for index in range(len(gammas)):
        guesses[index + 1], nus[index] = _first_guess(series, model, fixed, gammas[index], work, room)
    low = Strength(NU_FLOOR, model.gamma_min)
    objective = _StrengthObjective(series, model, fixed, low, Strength(NU_CEILING * series.n_total, model.gamma_max))
    best = Strength(NU_FLOOR, gammas[np.argmax(guesses[1:-1])])
    highest = 0.0
    converged = True
    for index in range(len(gammas)):
        guess = guesses[index + 1]
        peaks = guess > -_NEAR_MISS and guess >= max(guesses[index], guesses[index + 2])
        rivals = index % 2 == 0 and guess > _RIVAL_SHARE * guesses.max() > 0
        if peaks or rivals:
            start = _confined(objective, nus[index] if guess > 0 else _SMALL_NU, gammas[index])
            value, point, reached = _climb(objective, start, -math.inf, work)
            if value > highest:
                highest, best, converged = value, point, reached
    if len(gammas) > 1 and best.gamma > gammas[-2] and highest > 0:  # another maximum may lie close to the bound
        start = _confined(objective, best.nu, 0.5 * (gammas[-2] + gammas[-1]))
        value, point, reached = _climb(objective, start, -math.inf, work)
        if value > highest:
            highest, best, converged = value, point, reached
    return highest, best.nu, best.gamma, converged
