"""Find the best pulse. At the times that the Gaussian scan suggests, step in μ and fit the rest by Newton's method."""

import math
from typing import NamedTuple

import numpy as np

from nuflare.arrays import Floats
from nuflare.compiled.decorators import allocating, inner, kernel
from nuflare.compiled.helpers import FALSE, TRUE, ZERO, clamp, count_below
from nuflare.flares.model.exposure import offset_from_live
from nuflare.flares.model.gaussian import Point
from nuflare.flares.model.likelihood import INDEX, NU_CEILING, NU_FLOOR, STRENGTH
from nuflare.flares.model.pulse import DECAY, RISE, PulsePoint, log_ratio
from nuflare.flares.model.pulse_integrals import Steps, steps_for, with_short_reach
from nuflare.flares.model.series import Model, Range, Series, weights_between
from nuflare.flares.search.best import list_cells, take_best
from nuflare.flares.search.grid import Grid
from nuflare.flares.search.listing import slack_below
from nuflare.flares.search.newton import Work, climber, new_work, rough_work

# The `shapes` part of `make validate` checks these.
_SLACK = 0.3  # the share of a pulse's ln Λ that the best Gaussian in its place may lack
_MOST_CELLS = 200
_SAME_CELL = 0.3  # σ, within which the cells of neighbouring levels lead to the same pulses
# Pulses like a Gaussian (μ, σ): the shift of the peak, the rise and the decay, in σ.
_STARTS = ((-1.0, 0.2, 1.1), (-0.3, 0.8, 0.8), (1.2, 1.6, 0.2))
_HOPEFUL, _HOPEFUL_SHARE = 1.5, 0.15  # of ln Λ, that moving μ may still gain
_FIRST_STEP, _MOST_STEPS = 0.3, 200  # of the two widths' sum
_ROUGHLY = 0.02  # of ln Λ, to which pulses are fitted until the best is known
_SETTLED = 0.004  # loss of ln Λ a step to either side
_HOPS = 8  # events on either side of an edge, and as many heavy ones, that are tried as a sharp edge
_HOP_REACH = 2.0  # of the two widths' sum
_HOP_HOPE = 1.0  # of ln Λ, that a sharp edge may gain once μ has settled
_LONGER, _SHORTER = 1.3, 0.5  # the next step of μ, after one that gained and one that did not
_SAME_PLACE, _SAME_HEIGHT = 0.5, 0.1  # of the smaller width, and of ln Λ: hops from there have been tried


class PulseObjective(NamedTuple):
    series: Series
    model: Model
    mu: float
    low: PulsePoint
    high: PulsePoint
    steps: Steps


class Found(NamedTuple):
    log_ratio: float
    mu: float
    point: PulsePoint
    converged: bool


@inner
def _evaluate(objective: PulseObjective, point: PulsePoint, work: Work) -> float:
    for index in (STRENGTH, RISE, DECAY):
        work.room_below[index] = math.log(point[index] / objective.low[index])
        work.room_above[index] = math.log(objective.high[index] / point[index])
    work.room_below[INDEX] = point.gamma - objective.low.gamma
    work.room_above[INDEX] = objective.high.gamma - point.gamma
    return log_ratio(objective.series, objective.model, objective.mu, point, objective.steps, work.derivatives)


@inner
def _confined(objective: PulseObjective, point: PulsePoint) -> PulsePoint:
    low, high = objective.low, objective.high
    return PulsePoint(
        clamp(point.nu, low.nu, high.nu),
        clamp(point.rise, low.rise, high.rise),
        clamp(point.decay, low.decay, high.decay),
        clamp(point.gamma, low.gamma, high.gamma),
    )


@inner
def _move(objective: PulseObjective, anchor: PulsePoint, step: Floats, share: float) -> PulsePoint:
    nu = anchor.nu * math.exp(share * step[STRENGTH])
    rise = anchor.rise * math.exp(share * step[RISE])
    decay = anchor.decay * math.exp(share * step[DECAY])
    return _confined(objective, PulsePoint(nu, rise, decay, anchor.gamma + share * step[INDEX]))


_climb = climber(_evaluate, _move)


@inner
def _fit_at(objective: PulseObjective, mu: float, start: PulsePoint, rival: float, work: Work) -> Found:
    """Return the best pulse that peaks at `mu`. In a gap, both its sides have to reach live time."""
    mu = clamp(mu, 0.0, objective.model.exposure.span)
    depth = abs(offset_from_live(objective.model.exposure, mu))
    low = PulsePoint(
        objective.low.nu, max(objective.low.rise, depth), max(objective.low.decay, depth), objective.low.gamma
    )
    if low.rise > objective.high.rise or low.decay > objective.high.decay:
        return Found(-math.inf, mu, start, FALSE)
    here = PulseObjective(objective.series, objective.model, mu, low, objective.high, objective.steps)
    value, point, converged = _climb(here, _confined(here, start), rival, work)
    return Found(value, mu, point, converged)


@inner
def _walk(objective: PulseObjective, best: Found, step: float, rival: float, work: Work) -> Found:
    """Move μ uphill, in steps that halve wherever neither side is better."""
    direction = 1.0
    for _ in range(_MOST_STEPS):
        worst = 0.0
        moved = False
        for _side in range(2):
            tried = _fit_at(objective, best.mu + direction * step, best.point, best.log_ratio, work)
            if tried.log_ratio > best.log_ratio + 1e-6 + 0.1 * work.enough:
                best = tried
                moved = True
                break
            worst = max(worst, best.log_ratio - tried.log_ratio)
            direction = -direction
        if moved:
            step *= _LONGER
        elif (
            worst < _SETTLED + work.enough
            or best.log_ratio + worst + _SETTLED < rival
            or step < 1e-6 * objective.low.rise
        ):
            break
        else:
            step *= _SHORTER
    return best


@inner
def _try_edge(objective: PulseObjective, best: Found, around: Found, time: float, rival: float, work: Work) -> Found:
    """Try a sudden rise and a sudden end at one event's time, and return the best pulse so far."""
    point = around.point
    whole = point.rise + point.decay
    sudden_rise = PulsePoint(
        point.nu, objective.low.rise, max(point.decay + around.mu - time, 0.5 * whole), point.gamma
    )
    sudden_end = PulsePoint(point.nu, max(point.rise + time - around.mu, 0.5 * whole), objective.low.decay, point.gamma)
    for start in (sudden_rise, sudden_end):
        needed = max(best.log_ratio, rival) - _HOP_HOPE
        tried = _fit_at(objective, time, start, needed, work)
        if tried.log_ratio > needed:
            step = 0.5 * min(tried.point.rise, tried.point.decay)
            tried = _walk(objective, tried, step, max(best.log_ratio, rival), work)
            best = tried if tried.log_ratio > best.log_ratio else best
    return best


@allocating
def _hop(objective: PulseObjective, around: Found, rival: float, work: Work) -> Found:
    """Try a sudden edge at each of the likely events in turn, since such a pulse has a maximum at every event."""
    times = objective.series.times
    point = around.point
    reach = _HOP_REACH * (point.rise + point.decay)
    low = count_below(times, around.mu - reach, ZERO, len(times))
    high = count_below(times, around.mu + reach, low, len(times))
    weights, _basis = weights_between(objective.series, objective.model, point.gamma, low, high)
    nearest = count_below(times, around.mu, low, high)
    best = around
    for event in range(max(nearest - _HOPS, low), min(nearest + _HOPS, high)):
        best = _try_edge(objective, best, around, times[event], rival, work)
        weights[event - low] = 0.0
    for _ in range(_HOPS):
        heaviest = ZERO
        for event in range(high - low):
            heaviest = event if weights[event] > weights[heaviest] else heaviest
        if high == low or weights[heaviest] == 0:
            break
        weights[heaviest] = 0.0
        best = _try_edge(objective, best, around, times[low + heaviest], rival, work)
    return best


@allocating
def _objective(series: Series, model: Model, widths: Range, steps: Steps) -> PulseObjective:
    low = PulsePoint(NU_FLOOR, widths[0], widths[0], model.gamma_min)
    high = PulsePoint(NU_CEILING * series.n_total, widths[1], widths[1], model.gamma_max)
    return PulseObjective(series, model, 0.0, low, high, steps)


@inner
def _hope(value: float) -> float:
    return (1 - _HOPEFUL_SHARE) * value - _HOPEFUL


@inner
def _from_cell(objective: PulseObjective, cell: Point, needed: float, work: Work) -> Found:
    """Return the best pulse reached from starts shaped like the cell's Gaussian. Those below `needed` are given up."""
    best = Found(-math.inf, cell.mu, objective.low, FALSE)
    for shift, rise, decay in _STARTS:
        start = PulsePoint(cell.nu, rise * cell.sigma, decay * cell.sigma, cell.gamma)
        tried = _fit_at(objective, cell.mu + shift * cell.sigma, start, needed, work)
        if tried.log_ratio > needed:
            step = _FIRST_STEP * (tried.point.rise + tried.point.decay)
            tried = _walk(objective, tried, step, max(needed, best.log_ratio), work)
        best = tried if tried.log_ratio > best.log_ratio else best
    return best


@kernel
def best_pulse(series: Series, model: Model, grid: Grid, widths: Range) -> Found:
    """Return the pulse of highest ln Λ whose rise and decay lie within `widths`."""
    steps = steps_for(model.exposure, widths[0], widths[1], FALSE)
    objective = _objective(series, model, widths, with_short_reach(steps))
    work = rough_work(_ROUGHLY)
    cells, tally = list_cells(series, len(series.times) / model.exposure.livetime, model, grid, 0.0, FALSE, _SLACK)
    best = Found(0.0, 0.0, objective.low, TRUE)
    tried_cells, hopped = np.full((_MOST_CELLS, 2), np.nan), np.full((_MOST_CELLS, 2), np.nan)
    for taken in range(min(tally.listed, _MOST_CELLS)):
        cell, score = take_best(cells, tally.listed)
        if score < best.log_ratio - slack_below(best.log_ratio, _SLACK) - 1:
            break
        known = False
        for mu, sigma in tried_cells[:taken]:
            known |= abs(cell.mu - mu) < _SAME_CELL * min(cell.sigma, sigma) and 0.4 < cell.sigma / sigma < 2.5
        if known:
            continue
        tried_cells[taken, 0], tried_cells[taken, 1] = cell.mu, cell.sigma
        local = _from_cell(objective, cell, _hope(best.log_ratio), work)
        for mu, value in hopped[:taken]:
            is_near = abs(local.mu - mu) < _SAME_PLACE * min(local.point.rise, local.point.decay)
            known |= is_near and abs(local.log_ratio - value) < _SAME_HEIGHT
        hopped[taken, 0] = local.mu
        hopped[taken, 1] = local.log_ratio
        while not known and local.log_ratio > max(_hope(best.log_ratio), 0.0):
            before = local.log_ratio
            local = _hop(objective, local, best.log_ratio, work)
            known = local.log_ratio < before + _SAME_HEIGHT
        best = local if local.log_ratio > best.log_ratio else best
    if not best.log_ratio > 0:
        return best
    objective, work = _objective(series, model, widths, steps), new_work()
    best = _fit_at(objective, best.mu, best.point, -math.inf, work)
    best = _walk(objective, best, _FIRST_STEP * min(best.point.rise, best.point.decay), -math.inf, work)
    exact = steps_for(model.exposure, widths[0], widths[1], TRUE)
    return _fit_at(_objective(series, model, widths, exact), best.mu, best.point, -math.inf, work)


@kernel
def climb_pulse(
    series: Series, model: Model, mu: float, start: PulsePoint, low: PulsePoint, high: PulsePoint, moves: bool
) -> Found:
    """Return the nearest maximum between the bounds `low` and `high`. μ stays fixed unless `moves` is set."""
    work = new_work()
    if moves:
        steps = steps_for(model.exposure, min(low.rise, low.decay), max(high.rise, high.decay), FALSE)
        objective = PulseObjective(series, model, mu, low, high, steps)
        step = _FIRST_STEP * (start.rise + start.decay) / math.sqrt(max(start.nu, 1.0))
        _, mu, start, _ = _walk(objective, _fit_at(objective, mu, start, -math.inf, work), step, -math.inf, work)
    exact = steps_for(model.exposure, low.rise, high.rise, TRUE)
    return _fit_at(PulseObjective(series, model, mu, low, high, exact), mu, start, -math.inf, work)
