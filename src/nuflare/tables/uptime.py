"""Tables of live time: plain intervals, and run lists with their live time and flags."""

from typing import NamedTuple

import numpy as np

from nuflare.arrays import Bools, Floats
from nuflare.errors import InputError, require
from nuflare.flares.model.rates import Curve, between_edges, is_rising, merge_intervals
from nuflare.tables.formats import is_table, read_table
from nuflare.tables.names import FALSE_WORDS, TRUE_WORDS
from nuflare.tables.spacecraft import is_spacecraft_file
from nuflare.tables.table import Table
from nuflare.tables.time_frame import time_unit
from nuflare.tables.times import TimeHints, Times, all_within, as_times, in_unit, on_events_clock, read_times
from nuflare.units.names import DAYS_PER, Amount
from nuflare.units.times import MJD, convert

_ROUNDING = 1e-3  # the fraction by which a run's live time may exceed its length
_MJDS = (40_000, 80_000)  # from 1968 to 2077


class Uptime(NamedTuple):
    """The runs in which a detector took data, as (start, stop) rows that may overlap."""

    runs: Times
    live_shares: Floats | None = None  # of each run; None where all are live throughout
    good: Bools | None = None  # None where all runs are good
    is_gti: bool = False  # from a FITS file, whose intervals are meant to filter events
    notes: tuple[str, ...] = ()
    origin: str = "the given intervals"  # the columns that were read, in words

    def overlapping(self, first: float, last: float) -> "Uptime":
        starts, stops = self.runs.values.T
        own = (stops >= first) & (starts <= last)
        shares, good = (None if column is None else column[own] for column in (self.live_shares, self.good))
        return self._replace(runs=self.runs._replace(values=self.runs.values[own]), live_shares=shares, good=good)

    def curve(self) -> Curve:
        """Return the share of time that is live, in the good runs. Where runs overlap, the later one counts."""
        good = slice(None) if self.good is None else self.good
        runs = self.runs.values[good]
        level = Curve.level(merge_intervals(runs))
        if self.live_shares is None:
            return level
        edges = np.unique(runs)
        shares = np.zeros(len(edges) - 1)
        order = np.argsort(runs[:, 0], kind="stable")
        for (first, last), share in zip(edges.searchsorted(runs[order]), self.live_shares[good][order], strict=True):
            shares[first:last] = share
        return between_edges(edges, shares)

    def bad_runs(self) -> Floats:
        return merge_intervals(self.runs.values[slice(0) if self.good is None else ~self.good])

    def on_clock_of(self, events: Times, table: Table) -> "Uptime":
        """Return the runs in the unit and on the clock of the table's events."""
        kept = self.runs.kept
        require(not kept or kept == events.kept, f"the uptime is {kept}, but the events' times are not")
        runs, in_files_clock = on_events_clock(self.runs, events, "the uptime")
        if events.frame and in_files_clock:
            table.notes.append(f"The uptime was read in the file's own clock: in {events.frame.unit}, from its epoch.")
        return self._replace(runs=Times(runs, events.unit))

    def in_unit(self, unit: str) -> "Uptime":
        if unit == self.runs.unit and not (self.runs.frame or self.runs.kept):
            return self
        return self._replace(runs=Times(in_unit(self.runs, unit, "the uptime"), unit))


def _durations(table: Table, column: int, start: Times) -> Floats:
    """Return durations in the unit of `start`. Without a unit of its own, a column has that of the file's times."""
    values = table.numbers(column)
    table.check(values >= 0, column, "is a negative duration")
    where = table.where(column)
    unit = time_unit(table.unit(column), where) if table.unit(column) else start.frame.unit if start.frame else ""
    return values * convert(Amount(1.0, unit), start.unit or (MJD if all_within(start.values, _MJDS) else unit), where)


def _live_shares(table: Table, column: int, start: Times, lengths: Floats) -> Floats | None:
    live = _durations(table, column, start)
    too_long = live > lengths * (1 + _ROUNDING)
    if start.unit in (MJD, "d", "") and not table.unit(column) and too_long.mean() > 0.5:
        in_days = live * DAYS_PER["s"]
        if in_days.sum() > 0.1 * lengths.sum():  # else seconds do not explain it either
            table.note(f"{table.label(column)} is too large for days, and was read as seconds.")
            live = in_days
    slack = np.maximum(_ROUNDING * lengths, 1e-3 * np.median(lengths))  # short runs have few digits
    table.check(live <= lengths + slack, column, "is more live time than the run is long")
    shares = np.minimum(live / np.maximum(lengths, 1e-300), 1.0)
    return None if (lengths - live <= 1e-6 * lengths.max()).all() else shares


def _interval_columns(table: Table) -> tuple[int, int, bool]:
    """Return the columns of the start and of the end, and whether the latter holds a duration."""
    length_column = table.find("duration")
    if table.find("start") is not None and table.find("stop") is None:
        length_column = table.find("livetime") if length_column is None else length_column
        if length_column is not None:
            return table.need("start"), length_column, True
    unnamed = len(table.columns) == 2 and table.find("start") is None and table.find("stop") is None
    return (0, 1, False) if unnamed and length_column is None else (table.need("start"), table.need("stop"), False)


def intervals_of(table: Table, hints: TimeHints) -> Times:
    """Return (start, stop) rows, from a start and either a stop or a duration."""
    first, last, is_duration = _interval_columns(table)
    start = read_times(table, first, hints)
    if is_duration:
        stops = start.values + _durations(table, last, start)
    else:
        stops = in_unit(read_times(table, last, hints), start.unit, f"{table.source}: the stop time")
        table.check(stops >= start.values, last, "lies before the interval's start")
    return start._replace(values=np.column_stack([start.values, stops]))


def uptime_of(table: Table, hints: TimeHints) -> Uptime:
    if is_spacecraft_file(table):
        table.notes.append(
            f"{table.source} is Fermi's spacecraft file. As the uptime, it ignores the events' GTIs and where the LAT "
            "pointed, which makes a steady source look variable. Give it as --exposure."
        )
    runs = intervals_of(table, hints)
    lengths = np.diff(runs.values)[:, 0]
    good = shares = None
    if (column := table.find("good")) is not None:
        marks = [text.lower().removesuffix(".0") for text in table.texts(column)]
        good = np.isin(marks, (*TRUE_WORDS, "good"))
        table.check(good | np.isin(marks, (*FALSE_WORDS, "bad")), column, "is neither true nor false")
    if len(table) and (column := table.find("livetime")) is not None:
        shares = _live_shares(table, column, runs, lengths)
    if shares is not None and not shares.all():
        good = (shares > 0) & (True if good is None else good)
    require((lengths > 0)[slice(None) if good is None else good].any(), f"{table.source} holds no live time")
    if good is not None and not good.all():
        table.note(f"{(~good).sum():,} of {len(good):,} runs are marked as bad, and were left out.")
    first, last, _ = _interval_columns(table)
    origin = f"{table.label(first)} and {table.label(last)} of {table.source}"
    origin += f"[{table.meta.word('EXTNAME')}]" if "EXTNAME" in table.meta else ""
    origin += "" if shares is None else f", with the live time of {table.label(table.need('livetime'))}"
    return Uptime(runs, shares, good, table.kind == "fits", tuple(table.notes), origin)


def read_uptime(given: object, hints: TimeHints, encoding: str | None = None) -> Uptime:
    """Read the uptime from a table or file, or from anything of shape (n, 2)."""
    if is_table(given):
        return uptime_of(read_table(given, ("GTI", "STDGTI", "UPTIME", "GRL"), encoding=encoding), hints)
    try:
        times = as_times(given)
    except (TypeError, ValueError) as error:
        raise InputError(f"uptime must be (start, stop) pairs: {error}") from None
    values = np.array(times.values, float, ndmin=2)
    if values.ndim != 2 or values.shape[1] != 2:
        raise InputError(f"uptime must be (start, stop) pairs, not shape {values.shape}")
    require(len(values), "the uptime holds no live time")
    if not is_rising(values.ravel()):
        starts, stops = values.T
        good = np.isfinite(values).all(axis=1) & (stops >= starts)
        require(good.all(), f"uptime[{np.argmin(good)}] is not finite, or stops before it starts")
        require((stops > starts).any(), "the uptime holds no live time")
    return Uptime(Times(values, times.unit))
