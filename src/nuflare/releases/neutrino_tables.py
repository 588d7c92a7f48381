"""Neutrino events in plain tables, with an optional good-run list and simulation."""

from functools import partial

import numpy as np

from nuflare.arrays import Floats
from nuflare.detector.data.events import Events
from nuflare.detector.data.positions import separation
from nuflare.detector.signal.builtin import SMALLEST_ERROR
from nuflare.detector.signal.response import (
    EffectiveArea,
    Response,
    SmearingRows,
    TabulatedSmearing,
    bin_of,
    power_law_integrals,
)
from nuflare.errors import InputError, require
from nuflare.files import as_file
from nuflare.releases.seasons import SeasonBuilder
from nuflare.tables.angles import AngleHints, SkyPositions, is_icecube_array, read_angle, read_positions
from nuflare.tables.event_lists import Reading, checksums
from nuflare.tables.formats import read_table
from nuflare.tables.table import Table
from nuflare.tables.times import all_within, read_times
from nuflare.tables.uptime import read_uptime
from nuflare.units.times import MJD

_SMOOTHING = 0.1  # decades of energy: simulated events are points, not bins
_TRUE_STEP = 0.25  # decades; the effective area's bins are half as wide
_MOST_BANDS, _BAND_SCALE = 40, 20  # with √n / 20 bands, more events give both more and fuller bands
_MJDS = (15_000, 100_000)
_FEWEST_FOR_COVERAGE = 20


def _directions(table: Table, hints: AngleHints) -> tuple[SkyPositions, Floats]:
    """Return the events' positions and angular errors, in degrees."""
    require(len(table), f"{table.source} holds no events")
    positions = read_positions(table, hints)
    column = table.need("ang_err")
    ang_err = read_angle(table, column, positions.unit)
    table.check(ang_err > 0, column, "is not a positive angular error")
    if is_icecube_array(table) and (small := int((ang_err < SMALLEST_ERROR * (1 - 1e-6)).sum())):
        table.note(f"{small:,} angular errors were raised to {SMALLEST_ERROR} degrees, as IceCube does.")
        ang_err = np.maximum(ang_err, SMALLEST_ERROR)
    return positions, ang_err


def _log_energies(table: Table) -> Floats:
    column = table.need("log_e")
    values = table.numbers(column)
    table.check((values > -2) & (values < 13), column, "is not the log10 of an energy in GeV")
    return values


def read_simulation(builder: SeasonBuilder, given: object, hints: AngleHints) -> Response:
    """Build a detector's response from simulated events, whose `ow` is the weight per unit flux in GeV cm² sr."""
    table = read_table(given)
    (ra, dec, unit), ang_err = _directions(table, hints)
    true_ra, true_dec, _ = read_positions(table, AngleHints(unit), ("true_ra", "true_dec"))
    energy = table.numbers(table.need("true_e"))
    one_weight = table.numbers(table.need("ow"))
    table.check(energy > 0, table.need("true_e"), "is not a positive energy")
    table.check(one_weight >= 0, table.need("ow"), "is a negative weight")
    require(one_weight.any(), f"{table.source}: all weights are 0")
    log_true = np.log10(energy)
    weights = one_weight * (energy / 1000) ** -2.0
    bands = int(np.clip(np.sqrt(len(table)) / _BAND_SCALE, 2, _MOST_BANDS))
    dec_edges = np.degrees(np.arcsin(np.linspace(-1, 1, bands + 1)))
    low, high = _TRUE_STEP * np.floor(np.array([log_true.min(), log_true.max()]) / _TRUE_STEP + [0, 1])
    true_edges = np.arange(low, high + 0.01, _TRUE_STEP)
    area_edges = np.arange(low, high + 0.01, _TRUE_STEP / 2)

    counts = np.histogram2d(log_true, true_dec, (area_edges, dec_edges), weights=weights)[0]
    area = counts / (power_law_integrals(area_edges, np.array([2.0])).T * 4 * np.pi / bands)
    cells = bin_of(dec_edges, true_dec) * (len(true_edges) - 1) + bin_of(true_edges, log_true)
    order = np.flatnonzero(weights > 0)
    order = order[np.argsort(cells[order], kind="stable")]
    observed = np.column_stack([_log_energies(table), separation(ra, dec, true_ra, true_dec), ang_err])[order]
    first = np.searchsorted(cells[order], np.arange(bands * (len(true_edges) - 1) + 1))
    shares = weights[order] / np.bincount(cells, weights)[cells[order]]
    rows = SmearingRows(first, observed.astype(np.float32), observed.astype(np.float32), shares)
    migrations = rows.migration().reshape(bands, len(true_edges) - 1, -1)
    smearing = TabulatedSmearing(true_edges, dec_edges, migrations, partial(SmearingRows, *rows), _SMOOTHING)
    builder.inputs |= checksums([given])
    builder.notes += table.notes
    return Response(EffectiveArea(area_edges, dec_edges, area), smearing)


def add_table(
    builder: SeasonBuilder,
    name: str,
    given: object,
    uptime: object,
    response: Response | None,
    reading: Reading,
    uptime_is_shared: bool = False,
) -> None:
    """Add a table of events to `builder` as one season. A shared uptime also has the runs of other seasons."""
    table = read_table(given, columns=reading.columns, encoding=reading.encoding)
    positions, ang_err = _directions(table, reading.angles)
    column = table.need("time", reading.time_column)
    times = read_times(table, column, reading.hints)
    if times.unit not in (MJD, "d", "") or not all_within(times.values, _MJDS):
        raise InputError(f"{table.where(column)}: these are not MJDs; give their epoch with --time-epoch")
    log_e = _log_energies(table) if response else np.zeros(len(table))
    events = Events(times.values, positions.ra, positions.dec, log_e, ang_err)
    runs = None if uptime is None else read_uptime(uptime, reading.hints, reading.encoding).in_unit(MJD)
    if runs and uptime_is_shared:
        runs = runs.overlapping(times.values.min(), times.values.max())
        require(len(runs.runs.values), f"{uptime} has no runs during {table.source}")
    builder.inputs |= checksums([given, uptime])
    builder.notes += table.notes
    if response is None:
        builder.notes.append("With no detector response, only direction and time count: there is no γ and no flux.")
    if events.size > _FEWEST_FOR_COVERAGE and np.diff(np.sort(events.ra), append=events.ra.min() + 360).max() > 180:
        raise InputError(f"{table.source} covers only part of the sky in RA. Background is estimated from all RAs.")
    files = (table.source, uptime if as_file(uptime) else "the given uptime")
    builder.add(name, events.in_time_order(), runs, response, files)
