"""The coarse (μ, ln σ) grid of the scan. Each σ is a *level*, whose *cells* have their μ at multiples of a width."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from nuflare.arrays import Floats, Ints, Singles
from nuflare.compiled import simd
from nuflare.compiled.decorators import allocating, inlined, inner, kernel
from nuflare.compiled.helpers import ZERO, count_below, magnitude, single, store_at, unsigned
from nuflare.flares.model.exposure import (
    ROOT_TWO_PI,
    Exposure,
    area_before,
    gaussian_moments,
    nearest_allowed,
    next_in_reach,
)

CELL_WIDTH = 1.1  # σ; what the grid then loses is allowed for in `listing.margin`
_UNUSABLE = 1e12  # the integral of a cell deep in a gap, in which nothing then scores
_MOST_TABULATED = 60_000  # cells of one level; narrower levels are scanned only near events
_FLAT_SPANS = 100  # wider than this many spans, all flares are flat
_PIECES_PER_CELL = 12  # from which the pyramid is faster than the pieces
_CELL_REACH = 5.0  # σ, beyond which lies 6e-7 of a Gaussian
_SHORT_PIECE = 0.8  # σ, up to which a series about its middle gives a piece's integral to 1e-5


class Cells(NamedTuple):
    """The effect of the exposure on a row of cells. Each array has a vector's room after the last cell."""

    shifts: Singles  # by how many widths μ has to move to be allowed
    integrals: Singles  # [group, cell]: ∫ h(t) a(t) dt / σ


class Grid(NamedTuple):
    sigmas: Floats
    widths: Floats  # each the first times a power of two, so that bins nest
    priors: Floats  # each level's share of a prior that is flat in ln σ
    first_cell: Ints  # each level's place in the table, or -1 where its cells are described on demand
    table: Cells


class Grids(NamedTuple):
    search: Grid
    average: Grid | None  # twice as fine, for the marginal statistic


class Level(NamedTuple):
    sigma: float
    width: float
    prior: float
    span: float


@kernel
def new_grid(sigma_min: float, widest: float, fineness: int, span: float) -> Grid:
    """Return a grid with `fineness` levels for each doubling of σ, and without a table of its integrals."""
    sigma_max = max(sigma_min, min(widest, _FLAT_SPANS * span))
    steps = math.ceil(fineness * math.log2(sigma_max / sigma_min) - 1e-9)
    sigmas = np.empty(steps + 1)
    widths = np.empty(steps + 1)
    priors = np.zeros(steps + 1) if steps else np.ones(1)
    for level in range(steps + 1):
        sigmas[level] = sigma_min * 2.0 ** (level / fineness) if level < steps else sigma_max
        octaves = np.floor(math.log2(sigmas[level] / sigma_min) + 0.1)  # a σ just short of a doubling counts as one
        widths[level] = CELL_WIDTH / fineness * sigma_min * 2.0**octaves
    for level in range(steps):  # the trapezoid rule in ln σ
        half_step = 0.5 * math.log(sigmas[level + 1] / sigmas[level]) / math.log(sigma_max / sigma_min)
        priors[level] += half_step
        priors[level + 1] += half_step
    no_table = Cells(np.empty(0, np.float32), np.empty((0, 0), np.float32))
    return Grid(sigmas, widths, priors, np.full(steps + 1, -1), no_table)


def grids_for(sigma_range: tuple[float, float], is_averaged: bool, span: float) -> Grids:
    low, high = map(float, sigma_range)
    return _grids_between(low, max(low, min(high, _FLAT_SPANS * span)), is_averaged)


@lru_cache(maxsize=16)
def _grids_between(low: float, high: float, is_averaged: bool) -> Grids:
    return Grids(new_grid(low, high, 1, math.inf), new_grid(low, high, 2, math.inf) if is_averaged else None)


def tabulated(grid: Grid, exposure: Exposure) -> Grid:
    """Return the grid with its exposure integrals worked out ahead, for the many fits that share an uptime."""
    counts = np.ceil(exposure.span / grid.widths) + 1
    room = np.where(counts <= _MOST_TABULATED, counts + simd.SINGLES, 0).astype(np.int64)
    levels = [
        describe_cells(exposure, grid.sigmas[level], grid.widths[level], np.arange(int(counts[level])))
        for level in np.flatnonzero(room)
    ]
    if not levels:
        return grid
    table = Cells(np.hstack([cells.shifts for cells in levels]), np.hstack([cells.integrals for cells in levels]))
    return grid._replace(first_cell=np.where(room > 0, np.cumsum(room) - room, -1), table=table)


@inner
def last_cell(span: float, width: float) -> int:
    """Return the number of the last cell, whose μ is moved back onto the end of the span."""
    return math.ceil(span / width)


@inner
def cell_length(number: int, level: Level) -> float:
    """Return a cell's weight in an integral over μ, by the trapezoid rule."""
    return 0.5 * (min((number + 1) * level.width, level.span) - max(number - 1, 0) * level.width)


@allocating
def _new_cells(groups: int, count: int) -> Cells:
    rows = np.zeros((1 + groups, count + simd.SINGLES), np.float32)
    cells = Cells(rows[0], rows[1:])
    for group in range(groups):
        store_at(cells.integrals, group, count, single(_UNUSABLE))
    return cells


@inlined
def _distances(mus: Floats, first: int, time: float, sigma: float) -> simd.Vector:
    """Return (time − μ) / σ of 16 cells."""
    early, late = time - simd.read(mus, first), time - simd.read(mus, first + simd.DOUBLES)
    return simd.narrowed(early * (1 / sigma), late * (1 / sigma))


@inlined
def _areas(mus: Floats, first: int, start: float, stop: float, sigma: float) -> simd.Vector:
    """Return ∫ h dt / σ over one piece for 16 cells. A short one's is no difference, which singles could not hold."""
    length = (stop - start) / sigma
    if length < _SHORT_PIECE:
        z = _distances(mus, first, 0.5 * (start + stop), sigma)
        square, second = simd.minimum(z * z, 4 * _CELL_REACH**2), length * length
        bend = (square - 1.0) * (second / 24) + (square * (square - 6.0) + 3.0) * (second * second / 1920)
        return simd.exp(square * -0.5) * (bend + 1.0) * length
    if start < mus[first] - _CELL_REACH * sigma and stop > mus[first + simd.SINGLES - 1] + _CELL_REACH * sigma:
        return single(ROOT_TWO_PI)
    return area_before(_distances(mus, first, stop, sigma)) - area_before(_distances(mus, first, start, sigma))


@inner
def _add_pieces(exposure: Exposure, group: int, mus: Floats, sigma: float, integrals: Singles) -> None:
    """Add a group's ∫ h a dt / σ to each cell. The sorted `mus` end with a vector's worth of repeats of the last."""
    count, reach = len(mus) - simd.SINGLES, _CELL_REACH * sigma
    index, low = next_in_reach(exposure, group, exposure.first_piece[group], mus[:count], ZERO, reach)
    while low < count:
        piece = exposure.pieces[index]
        for first in range(low, count, simd.SINGLES):
            if mus[first] > piece.stop + reach:
                break
            area = _areas(mus, first, piece.start, piece.stop, sigma)
            simd.store(integrals, first, simd.read(integrals, first) + area * piece.height)
        index, low = next_in_reach(exposure, group, index + 1, mus[:count], low, reach)


@inner
def _move_out_of_gaps(exposure: Exposure, sigma: float, width: float, mus: Floats, shifts: Singles) -> None:
    """Move each μ to where it is allowed, and note its shift."""
    live = exposure.live
    if 2 * sigma >= exposure.longest_gap:  # then only the end of the span is in the way
        cell = count_below(mus, exposure.span, ZERO, len(mus))
    else:
        cell = count_below(mus, live[0].stop, ZERO, len(mus))
    interval = ZERO
    while cell < len(mus):
        centre = mus[cell]
        if centre > live[interval].stop and interval < len(live) - 1:
            is_next = centre <= live[interval + 1].stop
            interval = interval + 1 if is_next else count_below(live["stop"], centre, interval, len(live) - 1)
        if not live[interval].start <= centre <= live[interval].stop:
            mus[cell] = nearest_allowed(exposure, centre, sigma)
            shifts[cell] = (mus[cell] - centre) / width
        cell += 1


@inlined
def _room(cells: Cells, first: int) -> simd.Vector:
    """Return what is positive for the usable ones among 16 cells: those that have moved by less than their width."""
    return 1.0 - magnitude(simd.read(cells.shifts, first))


@kernel
def describe_cells(exposure: Exposure, sigma: float, width: float, numbers: Ints) -> Cells:
    """Return the shifts and integrals of the cells whose μ is `numbers` times `width`."""
    groups, count = len(exposure.first_piece) - 1, len(numbers)
    cells = _new_cells(groups, count)
    mus = np.zeros(count + simd.SINGLES)
    for cell in range(unsigned(count)):
        mus[cell] = numbers[cell] * width
    _move_out_of_gaps(exposure, sigma, width, mus[:count], cells.shifts)
    for spare in range(count, len(mus) if count else 0):
        mus[spare] = mus[count - 1]
    for group in range(groups):
        integrals = cells.integrals[group]
        pieces = exposure.first_piece[group + 1] - exposure.first_piece[group]
        if sigma >= 2 * exposure.node_spacing and pieces > _PIECES_PER_CELL * count:
            for cell in range(count):
                integrals[cell] = gaussian_moments(exposure, group, mus[cell], sigma).h0 / sigma
        else:
            _add_pieces(exposure, group, mus, sigma, integrals)
        for first in range(0, count, simd.SINGLES):
            usable = simd.maximum(simd.read(integrals, first), 0.0)
            simd.store(integrals, first, simd.if_above(_room(cells, first), single(0.0), usable, single(_UNUSABLE)))
        simd.store(integrals, count, single(_UNUSABLE))
    for first in range(0, count, simd.SINGLES):
        shifts = simd.read(cells.shifts, first)
        simd.store(cells.shifts, first, simd.if_above(_room(cells, first), single(0.0), shifts, single(0.0)))
    return cells


@allocating
def look_up_cells(table: Cells, first_cell: int, numbers: Ints) -> Cells:
    """Return what `describe_cells` would, from the table of a tabulated level."""
    cells = _new_cells(len(table.integrals), len(numbers))
    for cell in range(unsigned(len(numbers))):
        cells.shifts[cell] = table.shifts[unsigned(first_cell + numbers[cell])]
    for group in range(unsigned(len(table.integrals))):
        for cell in range(unsigned(len(numbers))):
            cells.integrals[group, cell] = table.integrals[group, unsigned(first_cell + numbers[cell])]
    return cells
