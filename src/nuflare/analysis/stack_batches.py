"""Many trials of a stack in one call, so that threads do not wait for each other."""

from typing import NamedTuple

import numpy as np

from nuflare.arrays import Floats, Ints, Records, record
from nuflare.compiled import simd
from nuflare.compiled.decorators import allocating, kernel
from nuflare.compiled.helpers import ZERO, aligned_doubles, read_at, store_at, unsigned, whole_vectors
from nuflare.detector.clock import Clock
from nuflare.detector.field import Pool, scramble_windows
from nuflare.detector.near_sources import Neighbours, scramble_near_sources
from nuflare.detector.stack_sums import sifted_weights
from nuflare.detector.stacking import NODES, Stacked
from nuflare.flares.model.held import Held
from nuflare.flares.model.series import Model, Series
from nuflare.flares.search.strength import screened_strength

TRIAL = record(ts=float, nu=float, gamma=float)
_FAINTEST = 1e-300


class Fitting(NamedTuple):
    """What turns the [event, node] S into a fit."""

    norms: Floats  # Z at each node
    transform: Floats  # from `chebyshev_nodes`
    n_events: int  # of the data
    model: Model
    gammas: Floats  # from which a climb may start


class Lumping(NamedTuple):
    """See `lumped_trials.py`."""

    limits: Floats  # of S at each node, up to which an event is light
    undrawn: Floats  # [Σ S and Σ S², node]
    neighbours: Neighbours


class Signals(NamedTuple):
    """The injected events that reach a source, trial after trial."""

    sums: Floats  # [event, node]
    starts: Ints  # of each trial, and one past the last
    injected: int  # in each, with those that reach none


@kernel
def series_of(sums: Floats, fitting: Fitting, injected: int) -> Series:
    """The sources' times are in the sums already, so all events get the same."""
    count = len(sums)
    room = whole_vectors(count)
    logs = np.ones((NODES, room))
    for event in range(unsigned(count)):
        for node in range(NODES):
            logs[node, event] = max(sums[event, node] / fitting.norms[node], _FAINTEST)
    terms = aligned_doubles(NODES * room).reshape(NODES, room)
    for start in range(0, count, simd.DOUBLES):
        for node in range(NODES):
            store_at(logs, node, start, simd.log(read_at(logs, node, start)))
        for order in range(NODES):
            term = simd.splat(0.0)
            for node in range(NODES):
                term = term + read_at(logs, node, start) * fitting.transform[node, order]
            store_at(terms, order, start, term)
    n_total = float(fitting.n_events + injected)
    scale = np.empty(count)
    for event in range(unsigned(count)):
        scale[event] = np.exp(terms[0, event]) * (fitting.n_events / n_total)
    spectral = fitting.model.gamma_min < fitting.model.gamma_max
    return Series(np.full(count, 0.5), scale, terms[1 : NODES if spectral else 1], n_total, terms[:0])


@allocating
def _lump_of(moments: Floats, fitting: Fitting, injected: int) -> Floats:
    """As in Held, from Σ S and Σ S² of the light events."""
    lump = np.zeros((2, NODES))
    for node in range(NODES):
        linear, square = moments[0, node], moments[1, node]
        if not square > 0:
            return lump[:0]
        odds = square / linear / fitting.norms[node] * (fitting.n_events / (fitting.n_events + injected))
        log_events, log_odds = np.log(linear**2 / square), np.log(odds)
        for order in range(NODES):
            lump[0, order] += log_events * fitting.transform[node, order]
            lump[1, order] += log_odds * fitting.transform[node, order]
    return lump


@allocating
def fit_sums(sums: Floats, moments: Floats, fitting: Fitting, injected: int) -> tuple[float, float, float]:
    """TS, ν and gamma."""
    series = series_of(sums, fitting, injected)
    held = Held(ZERO, np.ones(len(sums)), np.ones(1), _lump_of(moments, fitting, injected))
    log_ratio, nu, gamma, _ = screened_strength(series, fitting.model, held, fitting.gammas)
    return 2 * log_ratio, nu * (log_ratio > 0), gamma


@allocating
def _with_rows(table: Floats, used: int, rows: Floats) -> Floats:
    """The table or a larger copy, with the rows after those that are used."""
    if used + len(rows) > len(table):
        table = _with_copy(np.empty((2 * (used + len(rows)), NODES)), ZERO, table[:used])
    return _with_copy(table, used, rows)


@allocating
def _with_copy(table: Floats, first: int, rows: Floats) -> Floats:
    for row in range(unsigned(len(rows))):
        for node in range(NODES):
            table[unsigned(first) + row, node] = rows[row, node]
    return table


@kernel
def stack_trials(
    stacked: Stacked,
    pool: Pool,
    lumping: Lumping,
    clock: Clock,
    fitting: Fitting,
    signals: Signals,
    seed: int,
    first: int,
) -> Records:
    """TRIAL, one for each signal. Without neighbours, events are drawn in the windows."""
    trials = np.empty(len(signals.starts) - 1, TRIAL)
    parts = len(lumping.neighbours.first_class) - 1
    sums = np.empty((0, NODES))
    for row in range(len(trials)):
        signal = signals.sums[signals.starts[row] : signals.starts[row + 1]]
        sums = _with_rows(sums, ZERO, signal)
        used = len(signal)
        moments = lumping.undrawn.copy()
        for part in range(max(parts, 1)):
            if parts:
                events = scramble_near_sources(lumping.neighbours, part, clock, seed, first + row)
            else:
                events = scramble_windows(pool, clock, seed, first + row)
            _, heavy, light = sifted_weights(stacked, events, lumping.limits)
            sums = _with_rows(sums, used, heavy)
            used += len(heavy)
            for power in range(2):
                for node in range(NODES):
                    moments[power, node] += light[power, node]
        trial = trials[row]
        trial.ts, trial.nu, trial.gamma = fit_sums(sums[:used], moments, fitting, signals.injected)
    return trials
