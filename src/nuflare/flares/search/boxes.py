"""The best box of any place and length, without trying them all.

With r = ν / Z, the signal's rate, and β = 1 − ns / N, the background's, the likelihood is the maximum over r and β of

    Σ_box ln(1 + r W_i) − β r Z + N (ln β − β + 1)

At fixed r and β that is a sum over time, whose best interval one pass finds; see `box_passes.py`. So the search makes
passes at a ladder of rates and a few values of γ, and then goes back and forth between the box and its parameters.
"""

import math
from typing import NamedTuple

import numpy as np

from nuflare.arrays import Floats, Records
from nuflare.compiled import simd
from nuflare.compiled.decorators import allocating, kernel
from nuflare.compiled.helpers import ZERO, count_below
from nuflare.flares.model.exposure import exposure_before
from nuflare.flares.model.fixed_profile import FixedProfileTerms
from nuflare.flares.model.likelihood import NU_CEILING, NU_FLOOR
from nuflare.flares.model.series import Model, Range, Series
from nuflare.flares.search.box_passes import (
    BOX,
    BoxEvents,
    BoxLayout,
    best_boxes,
    edges_of,
    events_at,
    layout_of,
    range_of_rates,
)
from nuflare.flares.search.strength import climb_strength

_RATE_STEP = 1.25  # half a step off its own rate, a box of n events loses 0.006 n in ln Λ
_FINE_STEP, _OWN_LANE = 1.1, 3  # of the rates around a box's own, in the pass that looks for a better one
_GAMMA_STEP = 0.5
_NEAR_BEST, _NEAR_SHARE = 0.5, 0.1  # of ln Λ: a box this close to the best may lead to a better one
_BETWEEN_GAMMAS = 0.5  # of ln Λ, that a box may gain besides once γ is free
_MOST_TURNS = 20


class BestBox(NamedTuple):
    log_ratio: float
    nu: float
    gamma: float
    start: float
    stop: float
    converged: bool


@kernel
def box_terms(times: Floats, model: Model, start: float, stop: float) -> FixedProfileTerms:
    """Return a box's terms of the likelihood. Both edges belong to the box, since they are often events themselves."""
    low = count_below(times, start, ZERO, len(times))
    high = count_below(times, np.nextafter(stop, math.inf), low, len(times))
    integrals = np.empty(len(model.acceptance))
    for group in range(len(integrals)):
        integrals[group] = exposure_before(model.exposure, group, stop) - exposure_before(model.exposure, group, start)
    return FixedProfileTerms(low, np.ones(high - low), integrals, np.empty((0, 0)))


@allocating
def _ladder(layout: BoxLayout, events: BoxEvents) -> Records:
    """Return the best box at each rate of the ladder."""
    lowest, highest = range_of_rates(layout, events)
    passes = (
        math.ceil((math.log(highest / lowest) / math.log(_RATE_STEP) + 1) / simd.DOUBLES) if highest > lowest else 1
    )
    found = np.empty(passes * simd.DOUBLES, BOX)
    for first in range(0, len(found), simd.DOUBLES):
        best_boxes(layout, events, lowest * _RATE_STEP**first, _RATE_STEP, 1.0, found[first:])
    return found


@allocating
def _highest(boxes: Records) -> int:
    best = ZERO
    for place in range(len(boxes)):
        best = place if boxes[place].log_ratio > boxes[best].log_ratio else best
    return best


@allocating
def _ascend(layout: BoxLayout, events: BoxEvents, box: Records) -> None:
    """Replace the one record of `box` by the best box near its own rate, until that stays the same."""
    found = np.empty(simd.DOUBLES, BOX)
    for _ in range(_MOST_TURNS):
        rate, background = box[0].rate, 1 / (1 + box[0].nu / events.n_total)
        best_boxes(layout, events, rate / _FINE_STEP**_OWN_LANE, _FINE_STEP, background, found)
        best = found[_highest(found)]
        is_same = best.first == box[0].first and best.last == box[0].last
        if is_same or not best.log_ratio > box[0].log_ratio + 1e-6:
            break
        box[0] = best


@allocating
def _with_free_gamma(series: Series, model: Model, layout: BoxLayout, box: Records, gamma: float) -> BestBox:
    start, stop = edges_of(layout.times, box[0].first, box[0].last, layout.shortest)
    nus, gammas = (NU_FLOOR, NU_CEILING * series.n_total), (model.gamma_min, model.gamma_max)
    fixed = box_terms(series.times, model, start, stop)
    log_ratio, nu, gamma, converged = climb_strength(series, model, fixed, box[0].nu, gamma, nus, gammas, -math.inf)
    return BestBox(log_ratio, nu, gamma, start, stop, converged)


@kernel
def best_box(series: Series, model: Model, lengths: Range, gammas: Range) -> BestBox:
    """Return the box of highest ln Λ whose length lies within `lengths`. Its edges are sought within those `gammas`."""
    best = BestBox(0.0, 0.0, gammas[0], 0.0, 0.0, True)
    if len(series.times) == 0:
        return best
    layout = layout_of(series.times, model.exposure, lengths[0], lengths[1])
    steps = math.ceil((gammas[1] - gammas[0]) / _GAMMA_STEP)
    step = (gammas[1] - gammas[0]) / max(steps, 1)
    ladders, tops = [], np.empty(steps + 1)
    for place in range(steps + 1):
        ladder = _ladder(layout, events_at(layout, series, model, gammas[0] + place * step))
        ladders.append(ladder)
        tops[place] = ladder[_highest(ladder)].log_ratio
    box, winner = np.zeros(1, BOX), np.zeros(1, BOX)
    for _ in range(len(tops)):
        place = int(np.argmax(tops))
        needed = max((1 - _NEAR_SHARE) * max(tops[place], best.log_ratio) - _NEAR_BEST, 0.0)
        if not tops[place] + _BETWEEN_GAMMAS * (best.log_ratio > 0) > needed:
            break
        tops[place] = -math.inf
        ladder, gamma = ladders[place], gammas[0] + place * step
        events = events_at(layout, series, model, gamma)
        while ladder[_highest(ladder)].log_ratio > max(needed - _BETWEEN_GAMMAS * (steps > 0), 0.0):
            box[0] = ladder[_highest(ladder)]
            rate = box[0].rate
            _ascend(layout, events, box)
            for other in ladder:  # the passes have seen all boxes of about these rates
                if min(rate, box[0].rate) / _RATE_STEP < other.rate < max(rate, box[0].rate) * _RATE_STEP:
                    other.log_ratio = 0.0
            tried = _with_free_gamma(series, model, layout, box, gamma)
            if tried.log_ratio > best.log_ratio:
                best, winner[0] = tried, box[0]
    for _ in range(_MOST_TURNS if best.log_ratio > 0 and model.gamma_min < model.gamma_max else 0):
        fixed = box_terms(series.times, model, best.start, best.stop)
        events = events_at(layout, series, model, best.gamma)
        box[0] = winner[0]
        box[0].log_ratio, box[0].nu = best.log_ratio, best.nu
        box[0].rate = best.nu / np.sum(fixed.integrals * events.acceptances)
        _ascend(layout, events, box)
        if not box[0].log_ratio > best.log_ratio:
            break
        best, winner[0] = _with_free_gamma(series, model, layout, box, best.gamma), box[0]
    return best
