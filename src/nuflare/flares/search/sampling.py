"""Prepare a series for the scan: its weights at a few values of γ, and only the events that can matter."""

import math

import numpy as np

from nuflare.arrays import Bools, Floats
from nuflare.compiled import simd
from nuflare.compiled.decorators import allocating, kernel
from nuflare.compiled.helpers import ZERO, aligned_doubles, read_at, store_at, whole_vectors
from nuflare.flares.model.exposure import acceptances_around
from nuflare.flares.model.series import Model, Series, exponential_at, fill_basis, fill_weights, new_basis
from nuflare.flares.search.grid import Grid
from nuflare.flares.search.lanes import GAMMAS
from nuflare.flares.search.sparse import subset

_GAMMA_PLACES = (0.1, 0.28, 0.52, 0.85)  # within the range; closer where spectra are hard and differ most
_LIGHT_EVENTS_BELOW = 0.1  # events per narrowest σ; only then are many source events too light to matter
_NEGLIGIBLE = 0.01  # weight over a flare's σ. At the usual gap, all such events hold 0.1% of the summed weight.
_NEVER_BEST = 1e-3  # of the heaviest event's weight


@kernel
def scanned_gammas(gamma_min: float, gamma_max: float) -> Floats:
    gammas = np.empty(GAMMAS if gamma_max > gamma_min else 1)
    for column in range(len(gammas)):
        gammas[column] = gamma_min + _GAMMA_PLACES[column] * (gamma_max - gamma_min)
    return gammas


@allocating
def sample_gammas(series: Series, model: Model) -> tuple[Floats, Floats, Floats]:
    """Return the values of γ that a scan tries, the [group, γ] acceptance, and the [γ, event] weights."""
    gammas = scanned_gammas(model.gamma_min, model.gamma_max)
    events = len(series.times)
    constant = len(series.spectra) == 0
    basis = new_basis()
    acceptance = np.empty((len(model.acceptance), len(gammas)))
    weights = series.scale.reshape(1, events)
    if not constant:
        weights = aligned_doubles(len(gammas) * whole_vectors(events)).reshape(len(gammas), whole_vectors(events))
    for column in range(len(gammas)):
        fill_basis(model, gammas[column], basis)
        if len(series.sampled):
            for start in range(0, events, simd.DOUBLES):
                factor = read_at(series.sampled, column, start)
                store_at(weights, column, start, simd.load(series.scale, start, events) * factor)
        elif not constant:
            fill_weights(series, basis, ZERO, events, weights[column])
        for group in range(len(acceptance)):
            acceptance[group, column] = exponential_at(model.acceptance, group, basis).value
    return gammas, acceptance, weights


@allocating
def _worth_scanning(times: Floats, weights: Floats, acceptances: Floats, sigma_min: float, usual_gap: float) -> Bools:
    """Return which events have odds that matter in some flare of several events, or may be the best flare alone.

    Where σ starts from seconds, most source events are far too light for that: they are kept for the rare one that
    follows another closely.
    """
    heaviest = np.zeros(len(times))
    for gamma in range(len(weights)):
        for event in range(len(times)):
            heaviest[event] = max(heaviest[event], weights[gamma, event] / acceptances[gamma, event])
    top = 0.0
    for event in range(len(times)):
        top = max(top, heaviest[event])
    widest = min(usual_gap, _NEVER_BEST * top / _NEGLIGIBLE)
    chosen = np.empty(len(times), np.bool_)
    before = math.inf
    for event in range(len(times)):
        after = times[event + 1] - times[event] if event + 1 < len(times) else math.inf
        chosen[event] = heaviest[event] >= _NEGLIGIBLE * min(max(min(before, after), sigma_min), widest)
        before = after
    return chosen


@allocating
def lightened(series: Series, model: Model, grid: Grid) -> Series:
    """Return the series without the events that are not worth scanning."""
    times = series.times
    rate = len(times) / model.exposure.livetime
    if not 0 < grid.sigmas[0] * rate < _LIGHT_EVENTS_BELOW:
        return series
    _, acceptance, weights = sample_gammas(series, model)
    acceptances = acceptances_around(model.exposure, times, acceptance)
    chosen = _worth_scanning(times, weights, acceptances, grid.sigmas[0], 1 / rate)
    scale, spectra = subset(series.scale, series.spectra, chosen)
    return Series(subset(times, series.spectra[:0], chosen)[0], scale, spectra, series.n_total, series.sampled[:0])
