"""Each source's own time: from one column, from a date and a time of day, or from its name."""

import re
from contextlib import suppress
from functools import partial, reduce
from typing import NamedTuple

import numpy as np

from nuflare.arrays import Floats
from nuflare.errors import InputError, require
from nuflare.tables import names
from nuflare.tables.lists.burst_names import GBM_STEP, full_names, name_columns, time_in_name
from nuflare.tables.lists.makers import is_gbms
from nuflare.tables.lists.source_list import SourceList
from nuflare.tables.lists.time_columns import (
    header_words,
    holds_clock_times,
    holds_dates,
    is_calendar_date,
    is_headed_as_time,
    read_clock_times,
    read_dates,
)
from nuflare.units.names import DAYS_PER

# Times that are not the source's own: the catalogue's bookkeeping, and lengths of time.
_NOT_OF_THE_SOURCE = re.compile(r"modif|creat|updat|receiv|process|publi|submit|report|err|unc\b|expos|dur|delay|\blst")
_CLOCK_NAMES = ("ut", "utc", "timeut", "timeutc", "uttime", "timeofday", "tod", "sod", "time", "t0", "triggertime")
_ROUNDINGS = (1.0, 0.1, 0.01, 0.001, 0.0001)  # days, to which MJDs get rounded
_SAME_MOMENT = 1.5 * DAYS_PER["s"]  # one column may be cut to whole seconds


class SourceTimes(NamedTuple):
    """Each source's MJD in UTC, or NaN, with how well it is known and where it is from."""

    mjd: Floats
    step: Floats  # days: 1 for a date without a time of day, GBM_STEP for a GBM name, and else 0
    columns: tuple[int, ...]
    origin: str


def read_source_times(sources: SourceList) -> SourceTimes | None:
    """Return the times that the user chose, or the only ones that the list can mean; or None if it has no times."""
    if sources.listing.time_column:
        return _chosen_times(sources, sources.listing.time_column)
    clocks = _clock_columns(sources)
    if dates := _date_columns(sources):
        return _with_time_of_day(sources, _near_named_dates(sources, _agreed_times(sources, dates)), clocks)
    if named := _times_in_names(sources, name_columns(sources)):
        return _with_time_of_day(sources, named, clocks)
    # Simulated data may count their days from any zero.
    usual = sources.ranked("time", "trigger", "start")
    if numbers := [column for column in usual if not holds_clock_times(sources, column)]:
        return _times_in_column(sources, numbers[0])
    if clocks := [column for column in clocks if holds_clock_times(sources, column)]:
        raise _no_date(sources, clocks[0])
    return None


def times_if_readable(sources: SourceList) -> SourceTimes | None:
    """Return the sources' times, or None if they cannot be read. Only a column that the user chose must be readable."""
    try:
        return read_source_times(sources)
    except InputError:
        if sources.listing.time_column:
            raise
        return None


def describe_times(sources: SourceList, times: SourceTimes) -> None:
    """Add the times' origin to the account of the reading, and a note where they are coarse."""
    sources.use(*times.columns)
    sources.readings.append(f"times from {times.origin}")
    if count := sources.count(times.step == GBM_STEP):
        sources.note(
            f"the names of {count:,} burst(s) give their times to ±43 s only. A column 'trigger_time' would be exact."
        )
    if count := sources.count(times.step == 1):
        sources.note(f"{count:,} source(s) have a date but no time of day, and were put at 00:00 UTC.")


def _near_named_dates(sources: SourceList, times: SourceTimes) -> SourceTimes:
    """Return the times, unless they are bare numbers that the bursts' names show to be no MJDs."""
    column = times.columns[0]
    if sources.first_number(column) is None or "jd" in names.plain(sources.table.headers[column]):
        return times
    if named := _times_in_names(sources, name_columns(sources)):
        apart = np.abs(times.mjd - named.mjd)
        require(
            sources.count(apart > DAYS_PER["yr"]) <= sources.count(np.isfinite(apart)) / 2,
            f"{sources.table.source}: as MJDs, the numbers in {sources.title(column)} lie years from the dates in the "
            "names. If they are seconds of the day, head the column 'UT [s]'; if not, name it with --time-column.",
        )
    return times


def _no_date(sources: SourceList, clock: int) -> InputError:
    return InputError(
        f"{sources.table.source}: {sources.title(clock)} holds times of day, but no column or name gives the date. "
        "--time-column DATE,TIME names both columns."
    )


def _chosen_times(sources: SourceList, chosen: str) -> SourceTimes:
    """Read --time-column: one column, or those of the date and the time of day with a comma between."""
    table = sources.table
    parts = [chosen] if chosen in table.headers else chosen.split(",")
    require(len(parts) <= 2, f"the time is in one column, or in those of a date and a time of day, not in {chosen!r}")
    first, *clocks = (table.need("time", part.strip()) for part in parts)
    if not clocks and (holds_clock_times(sources, first) or _holds_numeric_clock(sources, first)):
        dates = _date_columns(sources)
        days = _agreed_times(sources, dates) if dates else _times_in_names(sources, name_columns(sources))
        if days is None:
            raise _no_date(sources, first)
        return _at_time_of_day(sources, days, first)
    times = _times_in_names(sources, [first]) or _times_in_column(sources, first)
    if clocks:
        return _at_time_of_day(sources, times, clocks[0])
    # The user's choice settles that bare numbers in another column are no time of day.
    sure = [c for c in _clock_columns(sources) if holds_clock_times(sources, c) or table.unit(c) in DAYS_PER]
    return _with_time_of_day(sources, times, sure)


def _possible_columns(sources: SourceList) -> list[int]:
    """Return the columns whose header could mean the source's own time."""
    return [
        column
        for column, header in enumerate(sources.table.headers)
        if is_headed_as_time(header)
        and not _NOT_OF_THE_SOURCE.search(header_words(header))
        and not names.means(header, "start", "stop", "t90_start", "t100_start")
    ]


def _date_columns(sources: SourceList) -> list[int]:
    """Return the columns of dates that have the best claim to be the source's time."""
    triggers = sources.ranked("trigger")
    # Neutrinos are not dispersed, so of CHIME/FRB's two arrival times they share that at infinite frequency.
    undispersed = sources.named("mjdinf")
    claims = (
        triggers if triggers and is_gbms(sources) else [],  # GBM's `time` is the start of the data, two minutes earlier
        sources.ranked("time") + triggers,
        [] if undispersed is None else [undispersed],
        sources.ranked("start")[:1],
        _possible_columns(sources),
        sources.ranked("t90_start"),
    )
    dated = ([column for column in claim if holds_dates(sources, column)] for claim in claims)
    return next(filter(None, dated), [])


def _holds_numeric_clock(sources: SourceList, column: int) -> bool:
    """Return whether the column is headed as a time of day, and holds numbers that are no dates."""
    is_headed = names.split_unit(sources.table.headers[column])[0] in _CLOCK_NAMES
    number = sources.first_number(column) if is_headed else None
    if number is None or number < 0:
        return False
    unit = sources.table.unit(column)
    if DAYS_PER.get(unit, 1) < 1:
        return number * DAYS_PER[unit] <= 1
    may_be_mjd = column in sources.ranked("time", "trigger")
    return not (may_be_mjd and holds_dates(sources, column))


def _clock_columns(sources: SourceList) -> list[int]:
    possible = _possible_columns(sources)
    written = [column for column in possible if holds_clock_times(sources, column)]
    starts = [column for column in sources.ranked("start") if holds_clock_times(sources, column)]
    return written or starts or [column for column in possible if _holds_numeric_clock(sources, column)]


def _times_in_column(sources: SourceList, column: int) -> SourceTimes:
    mjd = sources.values(column, read_dates)
    step = sources.full(0.0)
    if is_calendar_date(sources.first_text(column)):
        is_bare_date = np.array([":" not in text for text in sources.table.texts(column)])
        step[is_bare_date & (mjd % 1 == 0)] = 1.0
        form = "UTC"
    else:
        number = sources.first_number(column)
        form = "MJD" if number is not None and number in mjd else "converted to MJD"
    are_whole = not np.nan_to_num(mjd % 1).any()
    if getattr(sources.table.columns[column], "dtype", np.dtype(object)).str.endswith("f4") and not are_whole:
        sources.note(f"{sources.title(column)} is in single precision, which rounds an MJD by up to 3 minutes.")
    return SourceTimes(mjd, step, (column,), f"{sources.title(column)} ({form}{', whole days' * are_whole})")


def _times_in_names(sources: SourceList, columns: list[int]) -> SourceTimes | None:
    """Return each source's time by the most precise of its names, or None if no name holds a date."""
    mjd, step = sources.full(np.nan), sources.full(np.inf)
    used = []
    for column in columns:
        found = np.array([time_in_name(name) or (np.nan, np.inf) for name in full_names(sources, column)])
        if (is_finer := found[:, 1] < step).any():
            mjd[is_finer], step[is_finer] = found[is_finer].T
            used.append(column)
    step[np.isnan(mjd)] = 0.0
    return SourceTimes(mjd, step, tuple(used), f"the names in {sources.title(*used)}") if used else None


def _rounding(mjd: Floats) -> float:
    """Return the coarsest step in days of which all these times are multiples, or 0."""
    known = mjd[np.isfinite(mjd)]
    return next((step for step in _ROUNDINGS if np.allclose(known, np.round(known / step) * step, 0, 1e-9)), 0.0)


def _finer_times(sources: SourceList, first: SourceTimes, second: SourceTimes) -> SourceTimes:
    """Return the more precise of two columns that state the same times, and refuse two that do not."""
    differences = np.nan_to_num(np.abs(first.mjd - second.mjd))
    if differences.max() <= _SAME_MOMENT:
        return first
    finer, coarser = sorted((first, second), key=lambda times: _rounding(times.mjd))
    is_rounded = _rounding(coarser.mjd) > _rounding(finer.mjd) and differences.max() < _rounding(coarser.mjd)
    require(
        is_rounded,
        f"{sources.table.source}: {sources.title(*first.columns)} and {sources.title(*second.columns)} could each be "
        f"the time, and differ in {sources.table.locate(int(np.argmax(differences)))}. Choose one with --time-column.",
    )
    return finer


def _agreed_times(sources: SourceList, columns: list[int]) -> SourceTimes:
    readings = [_times_in_column(sources, columns[0])]
    for column in columns[1:]:
        # A second column that cannot be read, such as 01/06/2015 beside an MJD, is no second reading.
        with suppress(InputError):
            readings.append(_times_in_column(sources, column))
    return reduce(partial(_finer_times, sources), readings)


def _with_time_of_day(sources: SourceList, times: SourceTimes, clocks: list[int]) -> SourceTimes:
    """Add the list's time of day to times that lack one."""
    is_coarse = (times.step > 0) | (np.nan_to_num(times.mjd % 1) == 0)
    clocks = [column for column in clocks if column not in times.columns]
    if not clocks or not is_coarse.all():
        return times
    doubt = f"{sources.title(*clocks)} could each be the time of day"
    require(len(clocks) == 1, f"{sources.table.source}: {doubt}. Choose one with --time-column.")
    return _at_time_of_day(sources, times, clocks[0])


def _at_time_of_day(sources: SourceList, days: SourceTimes, clock: int) -> SourceTimes:
    fractions = sources.values(clock, read_clock_times)
    is_known = np.isfinite(fractions)
    return SourceTimes(
        mjd=np.where(is_known, np.floor(days.mjd) + fractions, days.mjd),
        step=np.where(is_known, 0.0, np.where(days.mjd % 1 == 0, 1.0, days.step)),
        columns=(*days.columns, clock),
        origin=f"the date in {sources.title(*days.columns)} and the UTC time of day in {sources.title(clock)}",
    )
