"""A stack's trials as a batch. The sources' times are in the weights already, so every event gets the same time."""

from typing import NamedTuple

import numpy as np

from nuflare.arrays import Floats, Ints
from nuflare.compiled import simd
from nuflare.compiled.decorators import allocating, kernel
from nuflare.compiled.helpers import ZERO, aligned_doubles, read_at, store_at, unsigned
from nuflare.detector.background.arrival_times import ArrivalTimeSampler
from nuflare.detector.scramble.in_windows import Pool, scramble_windows
from nuflare.detector.scramble.near_sources import Neighbours, scramble_near_sources
from nuflare.detector.weights.stack import NODES, Stacked
from nuflare.detector.weights.stack_sums import sifted_weights
from nuflare.flares.batch import CONSTANT_WEIGHTS, SPECTRUM_COLUMNS, EventBatch

_FAINTEST = 1e-100  # stands for 0, which has no logarithm
_EVENTS_TOGETHER = 12_000  # from which a batch is full: enough to make little of the calls from Python, in 4 MB


class LightEvents(NamedTuple):
    """What a quick trial needs to take light events by their moments; see `light_events.py`."""

    limits: Floats  # of S at each node, up to which an event is light
    undrawn: Floats  # [Σ S and Σ S², node]
    neighbours: Neighbours


class Sums(NamedTuple):
    """The [event, node] S of the events that reach a source, trial after trial."""

    values: Floats
    starts: Ints  # of each trial, and one past the last

    @classmethod
    def of(cls, trials: list[Floats]) -> "Sums":
        return cls(trials[0] if len(trials) == 1 else np.concatenate(trials), np.cumsum([0, *map(len, trials)]))


@kernel
def _chebyshev_rows(sums: Floats, norms: Floats, transform: Floats) -> tuple[Floats, Floats]:
    """Return the constant factor of each event's S / Z, and its row of Chebyshev terms in γ."""
    count = len(sums)
    logs = np.ones(SPECTRUM_COLUMNS)
    shifted = np.zeros((NODES, SPECTRUM_COLUMNS))  # the transform, with the constant term in the last column
    for node in range(NODES):
        for order in range(NODES):
            shifted[node, order - 1] = transform[node, order]
    rows = aligned_doubles(count * SPECTRUM_COLUMNS).reshape(count, SPECTRUM_COLUMNS)
    scale = np.empty(count)
    for event in range(count):
        for node in range(NODES):
            logs[node] = max(sums[event, node] / norms[node], _FAINTEST)
        for start in range(0, NODES, simd.DOUBLES):
            simd.store(logs, start, simd.log(simd.load(logs, start, NODES) + _FAINTEST))
        early = late = simd.splat(0.0)
        for node in range(NODES):
            log = simd.splat(logs[node])
            early = simd.multiply_add(read_at(shifted, node, ZERO), log, early)
            late = simd.multiply_add(read_at(shifted, node, ZERO + simd.DOUBLES), log, late)
        store_at(rows, event, ZERO, early)
        store_at(rows, event, ZERO + simd.DOUBLES, late)
        scale[event] = np.exp(rows[event, SPECTRUM_COLUMNS - 1])
    return scale, rows


class StackWeighing(NamedTuple):
    """What turns a stack's sums into a batch."""

    norms: Floats  # Z at each node of γ
    transform: Floats  # from `chebyshev_nodes`
    n_events: int  # of the data
    is_spectral: bool  # whether γ is fitted

    def batch(self, sums: Sums, injected: Ints | int = 0, moments: Floats | None = None) -> EventBatch:
        """Return the weighted events. `moments` are each trial's Σ S and Σ S² of those that count as one."""
        n_total = np.full(len(sums.starts) - 1, float(self.n_events)) + injected
        factors = self.n_events / n_total
        scale, rows = _chebyshev_rows(sums.values, self.norms, self.transform)
        if np.any(injected):
            scale *= np.repeat(factors, np.diff(sums.starts))
        own_rows = np.arange(len(scale) + simd.DOUBLES, dtype=np.uint32)
        own_rows[len(scale) :] = 0
        spectra = CONSTANT_WEIGHTS._replace(table=rows, row=own_rows) if self.is_spectral else CONSTANT_WEIGHTS
        batch = EventBatch(np.full(len(scale), 0.5), scale, sums.starts, n_total, spectra)
        if moments is None:
            return batch
        linear, square = np.maximum(moments, _FAINTEST).transpose(1, 0, 2)
        equal_events = [linear**2 / square, square / linear / self.norms * factors[:, None]]  # their number and weight
        return batch._replace(light_events=np.einsum("qtn,nk->tqk", np.log(equal_events), self.transform, order="C"))


@allocating
def _with_rows(table: Floats, used: int, rows: Floats) -> Floats:
    """Return the table or a larger copy, with the rows after those that are used."""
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
def scrambled_sums(
    stacked: Stacked,
    pool: Pool,
    light_events: LightEvents,
    arrivals: ArrivalTimeSampler,
    signals: Sums,
    seed: int,
    first: int,
) -> tuple[Sums, Floats]:
    """Return as many trials as fill a batch, one for each signal, with the moments of their light events.

    Without neighbours, events are drawn in the windows.
    """
    starts = np.zeros(len(signals.starts), np.int64)
    moments = np.empty((len(starts) - 1, 2, NODES))
    parts = len(light_events.neighbours.first_class) - 1
    sums = np.empty((0, NODES))
    trial = used = ZERO
    while trial < len(moments) and used < _EVENTS_TOGETHER:
        signal = signals.values[signals.starts[trial] : signals.starts[trial + 1]]
        sums = _with_rows(sums, used, signal)
        used += len(signal)
        own_moments = _with_copy(moments[trial], ZERO, light_events.undrawn)
        for part in range(max(parts, 1)):
            if parts:
                events = scramble_near_sources(light_events.neighbours, part, arrivals, seed, first + trial)
            else:
                events = scramble_windows(pool, arrivals, seed, first + trial)
            _, heavy, light = sifted_weights(stacked, events, light_events.limits)
            sums = _with_rows(sums, used, heavy)
            used += len(heavy)
            for power in range(2):
                for node in range(NODES):
                    own_moments[power, node] += light[power, node]
        trial += 1
        starts[trial] = used
    return Sums(sums[:used], starts[: trial + 1]), moments[:trial]
