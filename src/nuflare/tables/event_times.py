"""The times of an event file, and the trigger time and uptime that are counted on the same clock."""

import numpy as np

from nuflare.arrays import Floats
from nuflare.errors import InputError, require
from nuflare.tables.table import Table
from nuflare.tables.time_frame import header_scale, keyword_unit
from nuflare.tables.times import TimeHints, Times, are_regular, in_unit, is_in_files_clock, read_times
from nuflare.tables.uptime import Uptime
from nuflare.units.names import Amount
from nuflare.units.times import MJD, convert


def _refuse_light_curve(table: Table, times: Floats) -> None:
    """Refuse a binned table, in which each bin would count as one event."""
    marked = table.meta.word("HDUCLAS1").replace(" ", "") == "LIGHTCURVE" or table.meta.word("EXTNAME") == "RATE"
    if marked or (table.find_any("binned") and are_regular(np.diff(np.unique(times)))):
        raise InputError(f"{table.source} is a binned light curve. nuflare needs the event list that it was made from.")


def read_event_times(table: Table, column: int, hints: TimeHints) -> tuple[Times, float]:
    """Return each event's time at the middle of its readout frame, by TIMEPIXR, and the length of a frame."""
    times = read_times(table, column, hints)
    _refuse_light_curve(table, times.values)
    if times.kept:
        table.notes.append(
            f"{table.source}: times are {times.kept}. They stay so, and their MJDs and dates are not UTC."
        )
    elif times.unit == MJD and header_scale(table.meta, column) == "ut1":
        table.notes.append(f"{table.source}: times in UT1 were taken as UTC, from which they differ by under 0.9 s.")
    frame_time = 0.0
    if times.unit and (stated := table.meta.optional_number("TIMEDEL") or 0.0) > 0:
        frame_time = convert(Amount(stated, keyword_unit(table.meta)), times.unit, "TIMEDEL")
    if not len(table) or frame_time > 0.5 * np.ptp(times.values):  # some writers put the whole exposure there
        return times, 0.0
    place = table.meta.optional_number("TIMEPIXR")
    if place is not None and 0 <= place <= 1:
        times = times._replace(values=times.values + (0.5 - place) * frame_time)
    return times, frame_time


def trigger_time(table: Table, times: Times) -> float | None:
    number = table.meta.optional_number("TRIGTIME")
    if not number or times.frame is None or not len(table):
        return None
    trigger = float(times.frame.convert(np.array([number]))[0])
    reach = np.ptp(times.values)
    return trigger if times.values.min() - reach <= trigger <= times.values.max() + reach else None


def in_events_clock(uptime: Uptime, times: Times, table: Table) -> Uptime:
    runs = uptime.runs
    frame = times.frame
    require(not runs.kept or runs.kept == times.kept, f"the uptime is {runs.kept}, but the events' times are not")
    if frame and is_in_files_clock(runs, times.values, times.unit):
        table.notes.append(f"The uptime was read in the file's own clock: in {frame.unit}, from its epoch.")
        return uptime._replace(runs=Times(frame.convert(in_unit(runs, frame.unit, "the uptime")), times.unit))
    if frame and runs.frame and runs.unit == MJD:
        lag = runs.frame.clock_lag(frame, float(times.values[0]))
        uptime = uptime._replace(runs=runs._replace(values=runs.values + lag))
    return uptime.in_unit(times.unit)
