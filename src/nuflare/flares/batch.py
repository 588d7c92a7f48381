"""The weighted events of many trials, or of the data alone, in the form that every maximizer takes."""

import math
from typing import NamedTuple

import numpy as np

from nuflare.arrays import Bools, Floats, Ints
from nuflare.compiled import simd
from nuflare.compiled.decorators import allocating, kernel
from nuflare.compiled.helpers import aligned_doubles, whole_vectors
from nuflare.flares.model.series import NO_SPECTRA, TERMS, Series
from nuflare.flares.search.grid import Grid, new_grid
from nuflare.flares.search.lanes import GAMMAS

SPECTRUM_COLUMNS = 2 * simd.DOUBLES  # room for TERMS and GAMMAS


class Spectra(NamedTuple):
    """How the events' weights depend on γ. Events share the rows of a small table, which keeps a batch compact."""

    table: Floats  # [row, column]: the Chebyshev terms of ln W, then W at the γ of the grid search; none at a fixed γ
    row: Ints  # of each event, with a vector's room after the last
    psf_table: Floats  # [row, 1 + term]: what a tabulated point-spread function adds to ln W; else without rows
    psf_row: Ints


CONSTANT_WEIGHTS = Spectra(np.zeros((0, 0)), np.zeros(0, np.uint32), np.zeros((0, 0)), np.zeros(0, np.uint32))


class EventBatch(NamedTuple):
    """The events of several trials, one trial after the other and each in time order."""

    times: Floats  # from the first live moment
    scale: Floats  # the factor of each weight that does not depend on γ
    starts: Ints  # of each trial, and one past the last
    n_total: Floats  # N of each trial
    spectra: Spectra = CONSTANT_WEIGHTS
    sigma_ranges: Floats = np.zeros((0, 2))  # [trial, end], where the limits of σ follow the events
    may_be_edge: Bools = np.zeros(0, bool)  # for brute force: whether each event may start or end a box
    light_events: Floats = np.zeros(
        (0, 2, 1 + TERMS)
    )  # [trial, …]: those of a stack that count as one; see `FixedProfileTerms`

    def events_of(self, trial: int) -> slice:
        return slice(self.starts[trial], self.starts[trial + 1])

    def series(self, trial: int) -> Series:
        """Return `series_of` that trial. Constant weights need no kernel, whose call costs more than two slices."""
        if self.spectra is not CONSTANT_WEIGHTS:
            return series_of(self, trial)
        own = self.events_of(trial)
        return Series(self.times[own], self.scale[own], NO_SPECTRA, self.n_total.item(trial))


@allocating
def grid_of(batch: EventBatch, trial: int, shared: Grid, fineness: int, span: float) -> Grid:
    """Return the grid for a trial's own range of σ, or the `shared` one if the batch holds no ranges."""
    if len(batch.sigma_ranges) == 0:
        return shared
    return new_grid(batch.sigma_ranges[trial, 0], batch.sigma_ranges[trial, 1], fineness, span)


@kernel
def series_of(batch: EventBatch, trial: int) -> Series:
    """Return one trial's events, each with its own copy of the terms in γ."""
    first, end = batch.starts[trial], batch.starts[trial + 1]
    table, row, psf_table, psf_row = batch.spectra
    count = end - first
    room = whole_vectors(count)
    columns = aligned_doubles(table.shape[1] * room).reshape(table.shape[1], room)
    rows = row[first:]
    for start in range(0, count, simd.DOUBLES):
        for column in range(0, table.shape[1], simd.DOUBLES):
            simd.transpose(table, rows, start, column, columns)
    scale = batch.scale[first:end]
    terms = columns[:TERMS]
    if len(psf_table) == 0:
        return Series(batch.times[first:end], scale, terms, batch.n_total[trial], columns[TERMS : TERMS + GAMMAS])
    scale = scale.copy()
    for event in range(count):
        scale[event] *= math.exp(psf_table[psf_row[first + event], 0])
        for term in range(len(terms)):
            terms[term, event] += psf_table[psf_row[first + event], term + 1]
    return Series(batch.times[first:end], scale, terms, batch.n_total[trial], columns[:0])
