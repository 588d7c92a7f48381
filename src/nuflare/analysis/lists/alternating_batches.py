"""The steps of `Alternating` for a batch of trials, without Python's lock. `alternating.py` explains them."""

import math
from typing import NamedTuple

import numpy as np

from nuflare.analysis.lists.estimators import SMOOTH, Estimator, estimated_rates
from nuflare.analysis.lists.events import ListBatch, ListEvents, events_of
from nuflare.analysis.lists.fitting import series_and_model
from nuflare.analysis.lists.steady import GIVEN, Weighed, weighed_beside, weighed_without_flare
from nuflare.arrays import Floats, Records
from nuflare.compiled import simd
from nuflare.compiled.decorators import allocating, inner, kernel
from nuflare.compiled.helpers import TRUE, ZERO
from nuflare.flares.maximizers.base import TRIAL_FIT
from nuflare.flares.maximizers.blocks import statistic_of
from nuflare.flares.model.curve_rows import log_likelihood, ratio_rows, with_mean_one
from nuflare.flares.model.series import Model, Range, Series
from nuflare.flares.multi_flare import fill_probabilities
from nuflare.flares.search.grid import new_grid
from nuflare.flares.search.in_turns import (
    ANYWHERE,
    Flares,
    backfit,
    best_flares,
    flare_count,
    log_ratio,
    note_best,
    sorted_by,
    with_flares,
)
from nuflare.flares.search.shapes import Search
from nuflare.flares.sigma_limits import Limits, sigma_range_of

MOST_TURNS, SETTLED = 40, 0.005  # of refitting the flares and the rest in turn; the change in TS at which that ends
BRIGHT, MOST_BENDING = 200.0, 4  # the TS from which a flare bends a smooth curve; and how many such are sought first
WIDE = 0.03  # σ over the span, from which a few flares can pass for a smooth curve
MOST_SEARCHES, WORTH_A_SEARCH = 3, 4.0  # once TS has changed by that much, another flare may have become the best


class Surroundings(NamedTuple):
    """How all is estimated that is not a flare."""

    estimator: Estimator
    rates_follow_flares: bool
    weighting: int
    unlisted: float


class Task(NamedTuple):
    surroundings: Surroundings
    search: Search
    limits: Limits
    is_first_of_auto: bool  # whether only the search for the first flare of flares="auto" is wanted


class _Rest(NamedTuple):
    """All that is fitted beside the flares."""

    weighed: Weighed
    background: Floats
    exposure: Floats
    series: Series
    model: Model
    log_background: float  # Σ ln B(x) b(t), as far as these are fitted to the likelihood's own events


class _State(NamedTuple):
    statistic: float  # for these weights and rates, as if they were known
    likelihood: Flares
    widths: Range
    rest: _Rest


@inner
def _log_sum(values: Floats) -> float:
    logs = simd.splat(0.0)
    for start in range(0, len(values), simd.DOUBLES):
        value = simd.load(values, start, len(values))
        logs = logs + simd.log(simd.if_above(value, simd.splat(0.0), value, simd.splat(1.0)))
    return simd.total(logs)


@kernel
def _rest_of(surroundings: Surroundings, events: ListEvents, weighed: Weighed, rates: tuple[Floats, Floats]) -> _Rest:
    background, exposure = with_mean_one(rates[0]), with_mean_one(rates[1])
    n_total = max(len(events.times) + surroundings.unlisted, 1.0)
    series, model = series_and_model(events.times, weighed.weights, exposure, ratio_rows(exposure, background), n_total)
    log_background = _log_sum(weighed.density) if surroundings.weighting != GIVEN else 0.0
    if surroundings.estimator.method == SMOOTH:
        log_background += log_likelihood(background, events.times)
    return _Rest(weighed, background, exposure, series, model, log_background)


@kernel
def _without_flares(surroundings: Surroundings, events: ListEvents) -> _Rest:
    weighed = weighed_without_flare(surroundings.weighting, events.marks)
    return _rest_of(surroundings, events, weighed, estimated_rates(events, ZERO, np.empty(0), surroundings.estimator))


@allocating
def _statistic(state: _State) -> float:
    """Return 2 ln of the likelihood, up to a constant."""
    return state.statistic + 2 * state.rest.log_background


@kernel
def _searched(task: Task, rest: _Rest, count: int) -> _State:
    span = rest.model.exposure.span
    low, high = sigma_range_of(rest.series.times, rest.weighed.weights, task.limits, span)
    grid, fine = new_grid(low, high, ZERO + 1, span), new_grid(low, high, ZERO + 2, span)
    shape, _, penalty, lightest, held = task.search
    search = Search(shape, count, penalty, lightest, held)
    statistic, likelihood = best_flares(rest.series, rest.model, search, grid, fine)
    return _State(statistic, likelihood, (grid.sigmas[0], grid.sigmas[-1]), rest)


@allocating
def _with_likelihood(state: _State, likelihood: Flares, rest: _Rest) -> _State:
    gain = log_ratio(likelihood) - log_ratio(state.likelihood)
    return _State(state.statistic + 2 * gain, likelihood, state.widths, rest)


@allocating
def _turn(task: Task, events: ListEvents, state: _State) -> _State:
    """Refit the steady source and the rates beside the flares, and then the flares."""
    estimator, rates_follow_flares, weighting, _ = task.surroundings
    flares, odds, reach = state.likelihood.flares, state.likelihood.odds, state.likelihood.reach
    weighed = weighed_beside(weighting, events.marks, state.rest.weighed, odds)
    rates = state.rest.background, state.rest.exposure
    if rates_follow_flares:
        signal = np.empty(reach[1] - reach[0])
        fill_probabilities(odds[reach[0] : reach[1]], signal)
        rates = estimated_rates(events, reach[0], signal, estimator)
    rest = _rest_of(task.surroundings, events, weighed, rates)
    likelihood = with_flares(rest.series, rest.model, task.search, flares.copy())
    backfit(likelihood, task.search, state.widths, ZERO + 1, ANYWHERE)
    return _with_likelihood(state, likelihood, rest)


@kernel
def _settled(task: Task, events: ListEvents, state: _State) -> _State:
    for _ in range(MOST_TURNS if flare_count(state.likelihood.flares) else 0):
        turned = _turn(task, events, state)
        if not flare_count(turned.likelihood.flares):
            break
        change = _statistic(turned) - _statistic(state)
        state = turned
        if abs(change) < SETTLED:
            break
    return state


@allocating
def _beside_bright_flares(task: Task, events: ListEvents, rest: _Rest) -> _Rest:
    reached = 2 * rest.log_background
    for count in range(1, (MOST_BENDING if task.is_first_of_auto else min(task.search.flares - 1, MOST_BENDING)) + 1):
        state = _settled(task, events, _searched(task, rest, count))
        rest = state.rest
        before, reached = reached, _statistic(state)
        if reached - before < BRIGHT:
            break
    return rest


@allocating
def _unbent(task: Task, events: ListEvents, state: _State) -> _State:
    """Search once more, on the background that fits without a group of wide flares, and keep the better fit."""
    flares, rest = state.likelihood.flares, state.rest
    keys = np.empty(len(flares))  # that put the narrow flares first, and then the wide ones by their ν
    wide = ZERO
    for index in range(len(flares)):
        is_wide = flares[index].nu > 0 and flares[index].sigma >= WIDE * rest.model.exposure.span
        keys[index] = flares[index].nu if is_wide or not flares[index].nu else math.inf
        wide += is_wide
    kept = max(flare_count(flares) - wide, 1)
    if flare_count(flares) - kept < 2:
        return state
    fewer = with_flares(rest.series, rest.model, task.search, sorted_by(flares, keys)[:kept])
    without_group = _settled(task, events, _with_likelihood(state, fewer, rest))
    anew = _settled(task, events, _searched(task, without_group.rest, task.search.flares))
    return anew if _statistic(anew) > _statistic(state) else state


@allocating
def _fit(task: Task, events: ListEvents) -> tuple[_State, float]:
    """Return the best state, and its TS against the best steady source and rates without any flare."""
    estimator, rates_follow_flares, weighting, _ = task.surroundings
    rest = _without_flares(task.surroundings, events)
    null = 2 * rest.log_background
    is_smooth = estimator.method == SMOOTH
    if is_smooth:
        rest = _beside_bright_flares(task, events, rest)
    state = _searched(task, rest, task.search.flares)
    if task.is_first_of_auto or (weighting == GIVEN and not rates_follow_flares):
        return state, state.statistic
    for search in range(MOST_SEARCHES):
        searched = _statistic(state)
        state = _settled(task, events, state)
        if abs(_statistic(state) - searched) < WORTH_A_SEARCH or search == MOST_SEARCHES - 1:
            break
        anew = _searched(task, state.rest, task.search.flares)
        if anew.statistic < state.statistic + SETTLED:
            break
        state = anew
    if is_smooth:
        state = _unbent(task, events, state)
    return state, _statistic(state) - null if flare_count(state.likelihood.flares) else state.statistic


@kernel
def fit_lists(batch: ListBatch, task: Task) -> Records:
    """Return the TRIAL_FIT of each list."""
    fits = np.zeros(len(batch.starts) - 1, TRIAL_FIT)
    for trial in range(len(fits)):
        state, statistic = _fit(task, events_of(batch, trial))
        note_best(fits, trial, statistic, state.likelihood.flares, state.rest.series.n_total)
    return fits


@kernel
def block_statistics(batch: ListBatch, surroundings: Surroundings, cost: float, is_calibrated: bool) -> Floats:
    """Return the statistic of each list's blocks, which holds beside the rates of a steady source."""
    statistics = np.empty(len(batch.starts) - 1)
    for trial in range(len(statistics)):
        rest = _without_flares(surroundings, events_of(batch, trial))
        statistics[trial] = statistic_of(rest.series, rest.model, TRUE, cost, is_calibrated)
    return statistics
