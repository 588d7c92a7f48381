"""Neutrino events in plain tables, with an optional good-run list and simulation."""

import os
import re
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from nuflare.arrays import Floats
from nuflare.detector.events import Events
from nuflare.detector.response import (
    EffectiveArea,
    Response,
    SmearingRows,
    TabulatedSmearing,
    bin_of,
    power_law_integrals,
)
from nuflare.detector.sky import separation
from nuflare.errors import InputError, require
from nuflare.files import File
from nuflare.releases.seasons import SeasonBuilder, Wanted, choose_seasons
from nuflare.tables.angles import read_angle, read_positions
from nuflare.tables.event_lists import Reading
from nuflare.tables.formats import UPTIME_PARTS, read_table
from nuflare.tables.table import Table
from nuflare.tables.times import MJD, TimeHints, in_unit, read_times, read_uptime, uptime_of

_NPY = re.compile(r"(.+?)[_.-](exp|data|mc|grl)\.npy", re.IGNORECASE)
_SMOOTHING = 0.1  # decades of energy: simulated events are points, not bins


def _directions(table: Table, angle_unit: str | None) -> tuple[Floats, Floats, Floats, str]:
    require(len(table), f"{table.source} holds no events")
    ra, dec, unit = read_positions(table, angle_unit)
    column = table.need("ang_err")
    ang_err = read_angle(table, column, unit)
    table.check(ang_err > 0, column, "is not a positive angular error")
    return ra, dec, ang_err, unit


def _log_energies(table: Table) -> Floats:
    column = table.need("log_e")
    values = table.numbers(column)
    table.check((values > -2) & (values < 13), column, "is not the log10 of an energy in GeV")
    return values


def simulated_response(table: Table, angle_unit: str | None) -> Response:
    """From simulated events, whose `ow` is the weight per unit flux in GeV cm² sr."""
    ra, dec, ang_err, unit = _directions(table, angle_unit)
    true_ra, true_dec, _ = read_positions(table, unit, ("true_ra", "true_dec"))
    energy = table.numbers(table.need("true_e"))
    one_weight = table.numbers(table.need("ow"))
    table.check(energy > 0, table.need("true_e"), "is not a positive energy")
    table.check(one_weight >= 0, table.need("ow"), "is a negative weight")
    require(one_weight.any(), f"{table.source}: all weights are 0")
    log_true = np.log10(energy)
    weights = one_weight * (energy / 1000) ** -2.0
    bands = int(np.clip(np.sqrt(len(table)) / 20, 2, 40))
    dec_edges = np.degrees(np.arcsin(np.linspace(-1, 1, bands + 1)))
    low, high = np.floor(4 * log_true.min()) / 4, np.floor(4 * log_true.max() + 1) / 4
    true_edges = np.arange(low, high + 0.01, 0.25)
    area_edges = np.arange(low, high + 0.01, 0.125)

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
    return Response(EffectiveArea(area_edges, dec_edges, area), smearing)


def _record(builder: SeasonBuilder, *sources: Any) -> None:
    for source in sources:
        if isinstance(source, File | str | os.PathLike):
            file = source if isinstance(source, File) else File(Path(source))
            builder.inputs[str(file)] = file.checksum()


def add_table(
    builder: SeasonBuilder, name: str, given: Any, uptime: Any, response: Response | None, reading: Reading
) -> None:
    table = read_table(given, columns=reading.columns, encoding=reading.encoding)
    ra, dec, ang_err, _ = _directions(table, reading.angle_unit)
    column = table.need("time", reading.time_column)
    times = read_times(table, column, reading.hints)
    if times.unit not in (MJD, "d", "") or not 15_000 < times.values.min() <= times.values.max() < 100_000:
        raise InputError(
            f"{table.source}, {table.label(column)}: these are not MJDs; give their epoch with --time-epoch"
        )
    events = Events(times.values, ra, dec, _log_energies(table) if response else np.zeros(len(table)), ang_err)
    intervals: Floats | None = None
    if isinstance(uptime, File):
        intervals = uptime_of(read_table(uptime, UPTIME_PARTS), TimeHints()).values
    elif uptime is not None:
        intervals = in_unit(read_uptime(uptime, reading.hints, reading.encoding), MJD, "the uptime")
    _record(builder, given, uptime)
    builder.notes += table.notes
    if response is None:
        builder.notes.append("With no detector response, only direction and time count: there is no gamma and no flux.")
    if len(ra) > 20 and np.diff(np.sort(ra), append=ra.min() + 360).max() > 180:
        raise InputError(f"{table.source} covers only part of the sky in RA. Background is estimated from all RAs.")
    files = (table.source, uptime if isinstance(uptime, File | str | os.PathLike) else "the given uptime")
    builder.add(name, events.in_time_order(), intervals, response, files)


def read_simulation(builder: SeasonBuilder, given: Any, angle_unit: str | None) -> Response:
    table = read_table(given)
    response = simulated_response(table, angle_unit)
    _record(builder, given)
    builder.notes += table.notes
    return response


def recognises(files: Sequence[File]) -> bool:
    return any(_NPY.fullmatch(file.name) for file in files)


def read_release(root: object, files: Sequence[File], wanted: Wanted, builder: SeasonBuilder) -> None:
    """A folder of NAME_exp.npy, NAME_MC.npy and GRL/NAME_exp.npy. A lone simulation serves every season."""
    found: dict[str, dict[str, File]] = {"exp": {}, "mc": {}, "grl": {}}
    for file in files:
        if match := _NPY.fullmatch(file.name):
            kind = "grl" if file.parts[-2:-1] in (("GRL",), ("grl",)) else match[2].lower().replace("data", "exp")
            found[kind][match[1]] = file
    require(found["exp"], f"{root} has no event file named NAME_exp.npy")
    responses: dict[File, Response] = {}
    for season in choose_seasons(sorted(found["exp"]), wanted):
        simulation = found["mc"].get(season) or (next(iter(found["mc"].values())) if len(found["mc"]) == 1 else None)
        require(simulation or not found["mc"], f"{root} lacks {season}_MC.npy")
        require(season in found["grl"] or not found["grl"], f"{root} lacks GRL/{season}_exp.npy")
        if simulation and simulation not in responses:
            responses[simulation] = read_simulation(builder, simulation, "rad")
        response = responses[simulation] if simulation else None
        add_table(builder, season, found["exp"][season], found["grl"].get(season), response, Reading(angle_unit="rad"))
