"""Event lists of any instrument: their times, weights, directions and live time."""

import math
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import NamedTuple

import numpy as np

from nuflare.arrays import Floats
from nuflare.detector.data.positions import Source
from nuflare.detector.data.season import long_gaps
from nuflare.errors import InputError, require
from nuflare.files import as_file
from nuflare.flares.model.rates import Curve, is_live, sum_of
from nuflare.tables.angles import AngleHints, event_positions, has_directions
from nuflare.tables.counters import dead_time_notes, with_dead_time
from nuflare.tables.energies import in_energy_range
from nuflare.tables.event_columns import passed_over, read_event_times, refuse_two_times, trigger_time
from nuflare.tables.event_selection import Detector, Directions, EventList, live_events, with_rounding_undone
from nuflare.tables.formats import read_table
from nuflare.tables.gti import describe_chips, has_gtis, own_chips, some_of
from nuflare.tables.missions import instrument_of
from nuflare.tables.point_spread import point_spread
from nuflare.tables.spacecraft import LatView, is_spacecraft_file, lat_view
from nuflare.tables.subspace import cuts_of
from nuflare.tables.table import Table
from nuflare.tables.times import TimeHints, Times, in_unit
from nuflare.tables.uptime import Uptime, read_uptime
from nuflare.units.times import readable_duration

MOST_STRAYS = 0.02  # of the events outside a given uptime; more means that the two do not belong together
_SKY_CUT = re.compile(r"(POS|SKY)\b|\(X, ?Y\)")  # the column of a cut in the data subspace


@dataclass(frozen=True)
class Reading:
    """What the user says about a table."""

    time_column: str | None = None
    weight_column: str | None = None
    probability_column: str | None = None
    position: Source | None = None
    radius: float | None = None
    psf: float | None = None
    energy_range: object = None
    columns: list[str] | None = None
    hints: TimeHints = field(default_factory=TimeHints)
    angles: AngleHints = field(default_factory=AngleHints)
    encoding: str | None = None
    dead_time: object = None

    def __post_init__(self) -> None:
        ways = (self.weight_column, self.probability_column, None if self.radius else self.position)
        chosen = sum(way is not None for way in ways)
        require(chosen <= 1, "choose one of weight column, probability column and position")
        for name, angle in {"--psf": self.psf, "--radius": self.radius}.items():
            if angle is not None:
                require(self.position and angle > 0, f"{name} must be positive, and needs --ra and --dec")
        named = self.angles.ra_column or self.angles.dec_column
        require(self.position or not named, "--ra-column and --dec-column need a position: --ra and --dec")

    @property
    def weighs_by_distance(self) -> bool:
        return self.position is not None and not (self.weight_column or self.probability_column)


class Understood(NamedTuple):
    """How one file was read, in phrases."""

    source: str
    instrument: str
    times: str
    live_time: str
    weights: str
    passed_over: list[str]


class EventFiles(NamedTuple):
    event_list: EventList
    quantity: str  # of its values: "weight", "probability", or "" where all are 1
    label: str  # of their column
    inputs: dict[str, str]
    has_directions: bool


def _value_columns(tables: list[Table], reading: Reading) -> tuple[str, list[int]]:
    if reading.weighs_by_distance:
        return "", []
    if reading.weight_column or (not reading.probability_column and any(t.find_any("weight") for t in tables)):
        return "weight", [table.need("weight", reading.weight_column) for table in tables]
    if reading.probability_column or any(table.find_any("probability") for table in tables):
        return "probability", [table.need("probability", reading.probability_column) for table in tables]
    return "", []


def _values(table: Table, quantity: str, column: int | None) -> tuple[Floats, str]:
    """Return each event's weight or probability, and say where those are from."""
    if column is None:
        return np.ones(len(table)), "equal weights"
    values = table.numbers(column)
    label = table.label(column)
    table.check(values >= 0, column, f"is a negative {quantity}")
    if quantity == "probability":
        table.check(values <= 1, column, "is a probability above 1")
        return values, f"source probabilities from {label}"
    if len(values) and 0 < values.mean() < 1 and values.max() <= 1:
        table.notes.append(f"No S/B in {label} exceeds 1. For source probabilities use --probability-column.")
    return values, f"weights (S/B) from {label}"


def _pointing(table: Table) -> Source | None:
    """Return the direction around which the acceptance falls off, as a Cherenkov telescope's does."""
    ra, dec = table.meta.optional_number("RA_PNT"), table.meta.optional_number("DEC_PNT")
    if ra is None or dec is None or abs(ra) > 360 or abs(dec) > 90 or table.meta.word("OBS_MODE") == "DRIFT":
        return None
    return Source(ra, dec)


def _within_uptime(event_list: EventList, table: Table, column: int, given: Uptime | None) -> EventList:
    live = live_events(event_list)
    if given is not None and not given.is_gti:
        bad_runs = given.bad_runs()
        expected = live | is_live(event_list.times, bad_runs) if len(bad_runs) else live
        if (strays := int((~expected).sum())) > math.floor(MOST_STRAYS * len(live)):
            cause = f"lies outside the uptime, as do {strays - 1} more of {len(live)} events"
            table.check(expected, column, f"{cause}. To use only a part of the data, give --time-range")
    where = "the uptime" if given else "its GTIs"
    require(live.any() or not len(live), f"{table.source}: none of its {len(live):,} events lies within {where}")
    if not live.all():
        table.note(f"{(~live).sum():,} of {len(live):,} events lie outside {where}, and were left out.")
    return event_list.take(live)


def _directions(table: Table, position: Source, reading: Reading) -> tuple[Directions, str]:
    """Return the events' directions, and say how those give weights."""
    ra, dec, _ = event_positions(table, reading.angles)
    widths, spread = point_spread(table, reading.psf, reading.weighs_by_distance)
    columns = "the sky pixels"
    if (ra_column := table.find("ra", reading.angles.ra_column)) is not None:
        columns = f"{table.label(ra_column)} and {table.label(table.need('dec', reading.angles.dec_column))}"
    cut = ", which were cut beforehand to a region" * any(_SKY_CUT.match(cut.column) for cut in cuts_of(table.meta))
    return Directions(ra, dec, widths), (
        f"directions from {columns}{cut}; weights from their distance to RA {position.ra:g}, Dec {position.dec:g}, "
        f"with a point-spread function of {spread}"
    )


def _with_dead_time(event_list: EventList, table: Table, reading: Reading) -> EventList:
    """Allow for the given dead time, or else for the file's or the mission's."""
    if reading.dead_time is not None:
        return with_dead_time(event_list, reading.dead_time, "as given")
    seconds = table.meta.optional_number("EVT_DEAD") or instrument_of(table.meta).dead_time
    if seconds and event_list.unit:
        return with_dead_time(event_list, f"{seconds}s", "the mission's")
    return replace(event_list, notes=[*event_list.notes, *dead_time_notes(event_list)])


def _read_file(
    table: Table, quantity: str, value_column: int | None, given: Uptime | None, reading: Reading, unit: str | None
) -> tuple[EventList, Understood]:
    """Read one file's events. `unit` is that of the files before it, if any."""
    require(
        not is_spacecraft_file(table) or table.find_any("time"),
        f"{table.source} is Fermi's spacecraft file, which holds no events. Give it as --exposure, beside the photons.",
    )
    values, weights = _values(table, quantity, value_column)
    column = 0 if len(table.columns) == 1 and not reading.time_column else table.need("time", reading.time_column)
    times, frame_time = read_event_times(table, column, reading.hints)
    if not reading.time_column:
        refuse_two_times(table, column, times)
    time_words = f"{table.label(column)}, {times.describe()}"
    if unit is not None and unit != times.unit:
        times = Times(in_unit(times, unit, table.source), unit, kept=times.kept)
    template = Detector(table.source, None, frame_time, _pointing(table))
    detectors = [template]
    detector = np.zeros(len(table), int)
    selected = in_energy_range(table, reading.energy_range)
    chips = own_chips(table, times, reading.hints) if given is None else []
    if given is not None:
        given = given.on_clock_of(times, table) if len(table) else given
        detectors = [template._replace(uptime=given.curve())]
    elif chips:
        detectors = [template._replace(uptime=Curve.level(chip.uptime)) for chip in chips]
        for number, chip in enumerate(chips):
            detector[chip.events] = number
        if (dead := ~np.any([chip.events for chip in chips], axis=0)).any():
            table.note(f"{dead.sum():,} events are from chips without good times, and were left out.")
            selected &= ~dead
    directions = None
    if reading.position:
        directions, by_distance = _directions(table, reading.position, reading)
        weights = by_distance if reading.weighs_by_distance else weights
        if (lost := ~np.isfinite(directions.ra)).any():
            table.note(f"{lost.sum():,} events have no sky position, and were left out.")
            selected &= ~lost
    elif has_directions(table):  # which then only check whether an excess is a source's
        with suppress(InputError):
            directions = Directions(
                *event_positions(table, reading.angles)[:2], point_spread(table, reading.psf, False)[0]
            )
    event_list = EventList(times.values, times.values, values, detector, detectors, directions, times.unit, times.kept)
    event_list = with_rounding_undone(replace(event_list, frame=times.frame, trigger=trigger_time(table, times)))
    selected = selected[live_events(event_list)]
    event_list = _with_dead_time(_within_uptime(event_list, table, column, given), table, reading).take(selected)
    if given is None and not has_gtis(table):
        _note_gaps(table, event_list)
    understood = Understood(
        source=table.source,
        instrument=instrument_of(table.meta).name,
        times=time_words,
        live_time=describe_chips(table, chips) if given is None else f"by {given.origin}",
        weights=weights,
        passed_over=passed_over(table, (column, value_column), reading.weighs_by_distance),
    )
    return replace(
        event_list, notes=[*table.notes, *event_list.notes], view=lat_view(table, reading.position)
    ), understood


def _note_gaps(table: Table, event_list: EventList) -> None:
    """Warn of times that have no intervals but seem to need them."""
    times = np.sort(event_list.times)
    gaps, spacing = long_gaps(times)
    if len(gaps):
        longest = readable_duration(float((times[gaps + 1] - times[gaps]).max()), event_list.unit)
        table.notes.append(
            f"No uptime was given, and the events show {len(gaps):,} long gap(s), up to {longest} against a usual "
            f"spacing of {readable_duration(spacing, event_list.unit)}. If the instrument was off then, give the "
            "uptime: gaps make the rest look like flares."
        )


def _joined(files: list[EventList]) -> EventList:
    first = files[0]
    for other in files[1:]:
        names = f"{first.detectors[0].name} and {other.detectors[0].name}"
        kinds = f"{first.kept or 'UTC'} and {other.kept or 'UTC'}"
        require(other.kept == first.kept, f"{names} have different kinds of time: {kinds}")
        if other.has_uptime != first.has_uptime:
            lacking = (first if other.has_uptime else other).detectors[0].name
            raise InputError(f"{lacking} has no GTIs while other files do; give the uptime of all with --uptime")
    offsets = np.cumsum([0] + [len(file.detectors) for file in files])
    all_directions = [file.directions for file in files if file.directions]
    all_directions *= len(all_directions) == len(files)
    return replace(
        first,
        stamps=np.concatenate([file.stamps for file in files]),
        times=np.concatenate([file.times for file in files]),
        values=np.concatenate([file.values for file in files]),
        detector=np.concatenate([file.detector + offset for file, offset in zip(files, offsets, strict=False)]),
        detectors=[detector for file in files for detector in file.detectors],
        directions=Directions(*map(np.concatenate, zip(*all_directions, strict=True))) if all_directions else None,
        view=reduce(LatView.shared_with, (file.view for file in files)),
        step=max(file.step for file in files),
        dead_time=max(file.dead_time for file in files),
        notes=list(dict.fromkeys(note for file in files for note in file.notes)),
    )


def _reading_line(files: list[Understood], event_list: EventList) -> str:
    """Put the files' phrases into one sentence. Where files differ, it has each reading."""
    instruments = some_of(file.instrument for file in files)
    live = "live"
    if event_list.has_uptime:
        shares = sum_of([detector.uptime for detector in event_list.detectors if detector.uptime])
        length = float(np.minimum(shares.heights, 1) @ (shares.stops - shares.starts))
        live += f" for {readable_duration(length, event_list.unit)}"
    parts = [
        f"times from {some_of((file.times for file in files), ' or ')}",
        f"{live} {some_of((file.live_time for file in files), ' or ')}",
        some_of((file.weights for file in files), " or "),
    ]
    if unused := dict.fromkeys(phrase for file in files for phrase in file.passed_over):
        parts.append(f"not used: {'; '.join(unused)}")
    sources = some_of(file.source for file in files) + f" ({instruments})" * bool(instruments)
    return f"Read {len(event_list.times):,} events of {sources}: {'; '.join(parts)}."


def checksums(given: Sequence[object]) -> dict[str, str]:
    return {str(file): file.checksum() for file in map(as_file, given) if file}


def read_event_files(sources: Sequence[object], uptime: object, reading: Reading) -> EventFiles:
    tables = [read_table(source, columns=reading.columns, encoding=reading.encoding) for source in sources]
    inputs = checksums([*sources, uptime])
    sums = [inputs[table.source] for table in tables if table.source in inputs]
    require(len(set(sums)) == len(sums), "the same event file was given twice, which would double every event")
    given = None if uptime is None else read_uptime(uptime, reading.hints, reading.encoding)
    quantity, columns = _value_columns(tables, reading)
    files: list[EventList] = []
    understood = []
    for number, table in enumerate(tables):
        value_column = columns[number] if quantity else None
        file, phrases = _read_file(table, quantity, value_column, given, reading, files[0].unit if files else None)
        files.append(file)
        understood.append(phrases)
    event_list = _joined(files)
    event_list = replace(event_list, notes=[*event_list.notes, *(given.notes if given else ())])
    event_list = event_list.also_read(_reading_line(understood, event_list))
    label = tables[-1].label(columns[-1]) if quantity else ""
    return EventFiles(event_list, quantity, label, inputs, all(map(has_directions, tables)))
