"""Event lists of any instrument, as times, weights and uptime."""

import math
import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from nuflare.arrays import Floats
from nuflare.detector.season import long_gaps
from nuflare.detector.sky import Source, separation
from nuflare.errors import InputError, require
from nuflare.files import File
from nuflare.flares.model.rates import is_live, merge_intervals
from nuflare.tables.angles import read_positions
from nuflare.tables.formats import UPTIME_PARTS, read_table
from nuflare.tables.table import Table
from nuflare.tables.times import TimeHints, Times, in_unit, read_times, read_uptime

DEFAULT_PSF = 0.1  # degrees, as of a Cherenkov telescope
_MEV_PER = {"": 1.0, "mev": 1.0, "gev": 1e3, "tev": 1e6}


@dataclass(frozen=True)
class Reading:
    """What the user says about a table."""

    time_column: str | None = None
    weight_column: str | None = None
    probability_column: str | None = None
    odds: bool = False
    position: Source | None = None
    psf: float | None = None
    columns: list[str] | None = None
    hints: TimeHints = field(default_factory=TimeHints)
    angle_unit: str | None = None
    encoding: str | None = None

    def __post_init__(self) -> None:
        ways = (self.weight_column, self.probability_column, self.position)
        require(
            sum(way is not None for way in ways) <= 1, "choose one of weight column, probability column and position"
        )
        require(
            self.psf is None or (self.position and self.psf > 0), "--psf must be positive, and needs --ra and --dec"
        )


@dataclass
class EventList:
    times: Floats
    weights: Floats
    uptime: Floats | None
    unit: str
    weighting: str
    notes: list[str]
    inputs: dict[str, str]


def _psf_widths(table: Table, psf: float | None) -> Floats:
    if psf is None and str(table.meta.get("TELESCOP", "")).upper() in ("GLAST", "FERMI"):
        column = table.need("energy")
        mev = table.numbers(column) * _MEV_PER.get(table.unit(column), 1.0)
        table.check(mev > 0, column, "is not a positive energy")
        # The LAT's 68% containment radius, which is 1.51 σ of a Gaussian.
        return np.hypot(5.0 * (mev / 100) ** -0.8, 0.1) / 1.51
    return np.full(len(table), psf or DEFAULT_PSF)


def distance_weights(distances: Floats, widths: Floats) -> Floats:
    """The point-spread function over the events' own density, which is a flat field plus the steady source."""
    radius = min(max(6 * float(np.median(widths)), 0.0), float(distances.max()) + 1e-9)
    near = distances <= radius
    require(near.any(), f"no event lies within {radius:.2g} degrees of the given position")
    spread = 2 * widths[near] ** 2
    ratio = radius**2 / spread * np.exp(-(distances[near] ** 2) / spread) / -np.expm1(-(radius**2) / spread)
    steady = 0.1
    for _ in range(100):
        steady = min(float(np.mean(steady * ratio / (steady * ratio + 1 - steady))), 0.999)
    weights = np.zeros(len(distances))
    weights[near] = ratio / (steady * ratio + 1 - steady)
    return weights / weights.mean()


def _weights(tables: list[Table], reading: Reading) -> tuple[Floats, str]:
    if reading.position:
        ra, dec = np.hstack([read_positions(table, reading.angle_unit)[:2] for table in tables])
        distances = separation(ra, dec, reading.position.ra, reading.position.dec)
        widths = np.concatenate([_psf_widths(table, reading.psf) for table in tables])
        return distance_weights(
            distances, widths
        ), f"distance to RA {reading.position.ra:g}, Dec {reading.position.dec:g}"
    quantity = "weight"
    chosen = reading.weight_column
    if reading.probability_column or (not chosen and all(table.find("weight") is None for table in tables)):
        quantity = "probability"
        chosen = reading.probability_column
        if not chosen and all(table.find("probability") is None for table in tables):
            return np.ones(sum(map(len, tables))), "all equal"
    parts = []
    for table in tables:
        column = table.need(quantity, chosen)
        parts.append(table.numbers(column))
        table.check(parts[-1] >= 0, column, f"is a negative {quantity}")
        if quantity == "probability":
            table.check(parts[-1] <= 1, column, "is a probability above 1")
        label = table.label(column)
    values = np.concatenate(parts)
    if quantity == "weight":
        if "PARTS" in tables[0].meta and len(values) and 0 < values.mean() < 1 and values.max() <= 1:
            tables[0].notes.append(f"No S/B in {label} exceeds 1. For source probabilities use --probability-column.")
        return values, f"S/B from {label}"
    if not values.any():
        return values, f"probabilities from {label}"
    if reading.odds:
        # The odds, freed of the prior ratio of source to background counts that the probabilities contain.
        values = np.minimum(values, 1 - 1e-7)
        return values / (1 - values) * (1 - values).sum() / values.sum(), f"odds from the probabilities in {label}"
    return values / values.mean(), f"probabilities from {label}, over their mean"


def _own_uptime(path: Any, table: Table, times: Floats, reading: Reading) -> Times | None:
    if not set(table.meta.get("PARTS", ())) & set(UPTIME_PARTS):
        return None
    values, unit = read_uptime(path, reading.hints)
    if len(times) > 1:
        covered = values[(values[:, 1] >= times.min()) & (values[:, 0] <= times.max())]
        # No burst lasts many orbits while the background stays silent ten times as long.
        if len(covered) >= 10 and np.diff(covered).sum() < 0.1 * np.diff(values).sum():
            table.notes.append(
                f"{table.source}: the events cover under a tenth of its GTIs, as in a file cut in time afterwards. "
                "Only the GTIs that they cover were used; give the file as --uptime to use all."
            )
            return Times(covered, unit)
    return Times(values, unit)


def gap_note(times: Floats) -> list[str]:
    """A warning for sorted times that have no uptime but seem to need one."""
    gaps, spacing = long_gaps(times)
    if not len(gaps):
        return []
    lengths = times[gaps + 1] - times[gaps]
    return [
        f"No uptime was given, and the events show {len(gaps)} long gap(s), up to {lengths.max():.3g} against a usual "
        f"spacing of {spacing:.3g}. If the instrument was off then, give the uptime: "
        "gaps make the rest look like flares."
    ]


def scale_note(weights: Floats, n_total: float) -> list[str]:
    """A warning for weights that cannot be S/B, which averages 1 over background. The heaviest may be signal."""
    if len(weights) < 100 or (mean := np.minimum(weights, np.quantile(weights, 0.9)).sum() / n_total) < 3:
        return []
    return [
        f"The weights average {mean:.3g} or more, where S/B averages 1 over background, so TS and ns are too high. "
        "If the table holds only the events near the source, give the number of all with --n-total."
    ]


def read_event_list(sources: Sequence[Any], uptime: Any, reading: Reading) -> EventList:
    tables = [read_table(source, columns=reading.columns, encoding=reading.encoding) for source in sources]
    paths = [File(Path(path)) for path in (*sources, uptime) if isinstance(path, str | os.PathLike)]
    inputs = {str(path): path.checksum() for path in paths}
    sums = [inputs[table.source] for table in tables if table.source in inputs]
    require(len(set(sums)) == len(sums), "the same event file was given twice, which would double every event")
    columns = [
        0 if len(table.columns) == 1 and not reading.time_column else table.need("time", reading.time_column)
        for table in tables
    ]
    read = [read_times(table, column, reading.hints) for table, column in zip(tables, columns, strict=True)]
    unit = read[0].unit
    times = [in_unit(part, unit, table.source) for part, table in zip(read, tables, strict=True)]
    weights, weighting = _weights(tables, reading)

    if uptime is not None:
        given = in_unit(read_uptime(uptime, reading.hints, reading.encoding), unit, "the uptime")
        intervals: list[Floats | None] = [given] * len(tables)
    else:
        own = (_own_uptime(*parts, reading) for parts in zip(sources, tables, times, strict=True))
        intervals = [found and in_unit(found, unit, "the GTIs") for found in own]
    known = [part for part in intervals if part is not None]
    if 0 < len(known) < len(tables):
        lacking = next(table for table, part in zip(tables, intervals, strict=True) if part is None)
        raise InputError(f"{lacking.source} has no GTIs while other files do; give the uptime of all with --uptime")
    all_times = np.concatenate(times)
    merged = merge_intervals(np.concatenate(known)) if known else None
    if merged is not None:
        live = [is_live(part, merged) for part in times]
        for table, column, inside in zip(tables, columns, live, strict=True):
            # Instruments record a few events just outside their GTIs; more means that the two do not belong together.
            strays = int((~inside).sum())
            if strays > math.floor(0.02 * len(inside)):
                table.check(inside, column, f"lies outside the uptime, as do {strays - 1} more of {len(inside)} events")
            if strays:
                table.notes.append(f"{table.source}: {strays} event(s) outside the uptime were left out.")
        all_times = all_times[np.concatenate(live)]
        weights = weights[np.concatenate(live)]
    notes = [note for table in tables for note in table.notes]
    notes += gap_note(np.sort(all_times)) if merged is None else []
    return EventList(all_times, weights, merged, unit, weighting, notes, inputs)
