"""IceCube's effective areas and smearing tables."""

import io
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from nuflare.arrays import Floats, Ints
from nuflare.detector.signal.response import (
    EffectiveArea,
    Response,
    SmearingRows,
    TabulatedSmearing,
    power_law_integrals,
)
from nuflare.errors import InputError, require
from nuflare.files import File
from nuflare.releases.cache import Arrays, cached_arrays
from nuflare.tables.formats import read_table

_SMEARING_COLUMNS = 11
# A row has the low and high edges of true energy and declination, then those of each field of Smeared, then its value.
_CELL, _LOWS, _HIGHS = slice(0, 4), slice(4, 10, 2), slice(5, 10, 2)
_ROUNDING = 0.011  # edges are given to two decimals
_MOST_LOST = 0.02  # of the signal, or of a cell's fractions; rounding explains no more


class _Axis(NamedTuple):
    edges: Floats
    row_bins: Ints

    @property
    def size(self) -> int:
        return len(self.edges) - 1


def _axis(low: Floats, high: Floats, file: File) -> _Axis:
    """Build an axis from the rows' edges. An empty bin follows one that ends early, as DR2's last filled one does."""
    starts = np.append(np.unique(low), high.max())
    gaps = starts[np.searchsorted(starts, low) + 1] - high
    whole_bin = np.median(high - low) - _ROUNDING
    follow_on = (gaps > -_ROUNDING) & (gaps < max(whole_bin, _ROUNDING))
    require(follow_on.all(), f"{file} lacks some bins: it is truncated or damaged")
    edges = np.union1d(starts, high[gaps > _ROUNDING])
    return _Axis(edges, np.searchsorted(edges, low))


def _grid_of(bins: Floats, file: File) -> tuple[_Axis, _Axis]:
    """Return the energy and declination axes of (E low, E high, Dec low, Dec high) rows."""
    energy_low, energy_high, dec_low, dec_high = bins.T
    energy = _axis(energy_low, energy_high, file)
    dec = _axis(dec_low, dec_high, file)
    cells = len(np.unique(energy.row_bins * dec.size + dec.row_bins))
    whole = cells == len(np.unique(energy.row_bins)) * dec.size and dec.edges[0] < -89.9 and dec.edges[-1] > 89.9
    require(whole, f"{file} does not cover every energy and declination: it is truncated or damaged")
    return energy, dec


def read_columns(file: File, width: int, kind: str) -> Floats:
    table = read_table(file)
    require(len(table.columns) == width, f"{file} has {len(table.columns)} columns, where {kind} has {width}")
    require(len(table), f"{file} has no rows")
    return np.column_stack([table.numbers(column) for column in range(width)])


def gridded_area(bins: Floats, areas: Floats, file: File) -> EffectiveArea:
    energy, dec = _grid_of(bins, file)
    require((areas >= 0).all() and areas.any(), f"{file}: effective areas must be 0 or more, and not all 0")
    area = np.zeros((energy.size, dec.size))
    area[energy.row_bins, dec.row_bins] = areas
    return EffectiveArea(energy.edges, dec.edges, area)


def _parse_area(file: File) -> Arrays:
    rows = read_columns(file, 5, "an effective area")
    return gridded_area(rows[:, _CELL], rows[:, -1], file)._asdict()


def _row_blocks(file: File) -> Iterator[Floats]:
    """Yield a smearing table's rows, a few megabytes at a time."""
    rest = b""
    line = 1
    blocks = file.blocks()
    while (block := next(blocks, None)) is not None or rest:
        text, _, rest = (rest + (b"\n" if block is None else block)).rpartition(b"\n")
        require(len(rest) < 1 << 16, f"{file} is not a smearing table: its lines are too long")
        text = text.translate(bytes.maketrans(b",", b" "), b'"\xef\xbb\xbf')
        if line == 1 and text.lstrip()[:1].isalpha():
            text = b"#" + text.lstrip(b" \t")
        if text.strip() and not (text.lstrip().startswith(b"#") and b"\n" not in text.strip()):
            try:
                rows = np.loadtxt(io.BytesIO(text), ndmin=2)
                if rows.shape[1] != _SMEARING_COLUMNS or not np.isfinite(rows).all() or (rows[:, -1] < 0).any():
                    raise ValueError
            except ValueError:
                raise _bad_line(file, text, line) from None
            yield rows
        line += text.count(b"\n") + 1


def _bad_line(file: File, text: bytes, first_line: int) -> InputError:
    for number, line in enumerate(text.split(b"\n"), first_line):
        cells = line.partition(b"#")[0].split()
        try:
            good = not cells or (len(cells) == _SMEARING_COLUMNS and np.isfinite(list(map(float, cells))).all())
        except ValueError:
            good = False
        if not good or (cells and float(cells[-1]) < 0):
            return InputError(f"{file}, line {number}: not a smearing table's 11 numbers; it is truncated or damaged")
    return InputError(f"{file} is not a smearing table")


def _parse_smearing(file: File) -> Arrays:
    bins, sizes, lows, highs, fractions = [], [], [], [], []
    for rows in _row_blocks(file):
        cell_starts = np.flatnonzero(np.append(True, (rows[1:, _CELL] != rows[:-1, _CELL]).any(axis=1)))
        is_filled = rows[:, -1] > 0
        bins.append(rows[cell_starts, _CELL])
        sizes.append(np.add.reduceat(is_filled.astype(int), cell_starts))
        filled = rows[is_filled].astype(np.float32)
        lows.append(filled[:, _LOWS].copy())
        highs.append(filled[:, _HIGHS].copy())
        fractions.append(filled[:, -1].copy())
    require(bins, f"{file} has no rows")
    energy, dec = _grid_of(np.concatenate(bins), file)
    cells = np.repeat(dec.row_bins * energy.size + energy.row_bins, np.concatenate(sizes))
    weights = np.concatenate(fractions)
    totals = np.bincount(cells, weights, dec.size * energy.size)
    if (wrong := np.flatnonzero((totals > 0) & (np.abs(totals - 1) > _MOST_LOST))).size:
        dec_bin, energy_bin = divmod(wrong[0], energy.size)
        raise InputError(
            f"{file}: the fractions for log10 E = {energy.edges[energy_bin]:g}, Dec = {dec.edges[dec_bin]:g} "
            f"add up to {totals[wrong[0]]:.3f}, not 1: it is truncated or damaged"
        )
    require(totals.any(), f"{file} holds only zeros")
    order = np.argsort(cells, kind="stable")
    first = np.append(0, np.cumsum(np.bincount(cells, minlength=len(totals))))
    smearing = SmearingRows(first, np.concatenate(lows)[order], np.concatenate(highs)[order], weights[order])
    migrations = smearing.migration().reshape(dec.size, energy.size, -1)
    return {"true_edges": energy.edges, "dec_edges": dec.edges, "migrations": migrations, **smearing._asdict()}


def _load_rows(file: File) -> SmearingRows:
    return SmearingRows(*cached_arrays(file, _parse_smearing, SmearingRows._fields, {}))


def read_response(area_file: File, smearing_file: File, inputs: dict[str, str]) -> Response:
    """Read a detector's response from its two tables, and record their checksums in `inputs`."""
    area = EffectiveArea(*cached_arrays(area_file, _parse_area, EffectiveArea._fields, inputs))
    keys = ("true_edges", "dec_edges", "migrations")
    true_edges, dec_edges, migrations = cached_arrays(smearing_file, _parse_smearing, keys, inputs)
    # A table cut between two energies still looks whole, but misses much of a hard spectrum.
    signal = power_law_integrals(area.energy_edges, np.array([2.0]))[0] * area.area.sum(axis=1)
    beyond = signal[area.energy_edges[:-1] >= true_edges[-1]].sum() / signal.sum()
    require(
        beyond < _MOST_LOST,
        f"{smearing_file} ends at lower energies than {area_file}: it is truncated, or they do not match",
    )
    return Response(area, TabulatedSmearing(true_edges, dec_edges, migrations, partial(_load_rows, smearing_file)))
