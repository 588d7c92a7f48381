"""An event file's times, and the columns that look like a time, a weight or an error but were not read."""

import re

import numpy as np

from nuflare.errors import InputError
from nuflare.tables import names
from nuflare.tables.missions import LAT, instrument_of
from nuflare.tables.table import Table
from nuflare.tables.time_frame import header_scale, keyword_unit
from nuflare.tables.times import TimeHints, Times, are_regular, read_times
from nuflare.units.names import Amount
from nuflare.units.times import MJD, convert

# Searched for in names in lower case, with a space for each run of punctuation.
_TIME_WORDS = re.compile(r"time|jd\b|\b(mjd|date|gps|utc?\b|met\b|toa\b|tdb\b|t0\b|epoch\b|sec(ond)?s?$)")
_DURATION_WORDS = re.compile(r"(live|dead|\bon|exp|exposure|rise|decay) ?time|time ?(del|err|res)")
_WEIGHT_WORDS = re.compile(r"weight|wgt|\bwt\b|^w |\bsob\b")
_PROBABILITY_WORDS = re.compile(r"prob(?!e|lem)|signalness|gammaness|\bp ?astro")
_LAT_FRACTIONS = re.compile(r"phase|difrsp|livetime|^(energy|ra|dec|l|b|theta|phi)$|angle")


def read_event_times(table: Table, column: int, hints: TimeHints) -> tuple[Times, float]:
    """Return each event's time at the middle of its readout frame, by TIMEPIXR, and the length of a frame."""
    times = read_times(table, column, hints)
    is_marked = table.meta.word("HDUCLAS1").replace(" ", "") == "LIGHTCURVE" or table.meta.word("EXTNAME") == "RATE"
    if is_marked or (table.find_any("binned") and are_regular(np.diff(np.unique(times.values)))):
        raise InputError(f"{table.source} is a binned light curve. nuflare needs the event list that it was made from.")
    if times.kept:
        table.note(f"times are {times.kept}. They stay so, and their MJDs and dates are not UTC.")
    elif times.unit == MJD and header_scale(table.meta, column) == "ut1":
        table.note("times in UT1 were taken as UTC, from which they differ by under 0.9 s.")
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


def _words(header: str) -> str:
    return re.sub(r"[\W_]+", " ", header.lower()).strip()


def looks_like_a_time(header: str) -> bool:
    words = _words(header)
    return names.means(header, "time") or bool(_TIME_WORDS.search(words) and not _DURATION_WORDS.search(words))


def _is_lat_probability(table: Table, column: int) -> bool:
    """Return whether a column looks like one that gtsrcprob adds, which is named only after its source."""
    cells = table.columns[column]
    if instrument_of(table.meta) is not LAT or _LAT_FRACTIONS.search(_words(table.headers[column])):
        return False
    return bool(np.ndim(cells) == 1 and len(cells) and cells.dtype.kind == "f" and 0 <= cells.min() < cells.max() <= 1)


def _looks_like(table: Table, column: int, by_distance: bool) -> str:
    header = table.headers[column]
    if looks_like_a_time(header):
        return "a time (--time-column)"
    if names.means(header, "weight") or _WEIGHT_WORDS.search(_words(header)):
        return "a weight (--weight-column would take it as S/B)"
    is_named = names.means(header, "probability") or _PROBABILITY_WORDS.search(_words(header))
    if is_named or _is_lat_probability(table, column):
        return "a probability (--probability-column)"
    if by_distance and names.means(header, "ang_err"):
        return "an angular error (--psf gives one for all events)"
    return ""


def passed_over(table: Table, used: tuple[int | None, ...], by_distance: bool) -> list[str]:
    """Name each column that was not used though it might have been meant, with the option that chooses it."""
    unused = (column for column in range(len(table.columns)) if column not in used)
    guesses = ((table.label(column), _looks_like(table, column, by_distance)) for column in unused)
    return [f"{label}, which looks like {guess}" for label, guess in guesses if guess]


def _splits_days(table: Table, other: int, times: Times) -> bool:
    """Tell whether the times are whole days, and the other column tells apart the events of one day."""
    if times.unit != MJD or (times.values % 1).any() or np.ndim(table.columns[other]) > 1:
        return False
    return len(set(zip(times.values, table.texts(other), strict=True))) > len(set(times.values))


def _dates_disagree(table: Table, other: int, times: Times) -> bool:
    """Tell whether the times have no date, and the other column's dates put the events in another order."""
    if times.unit == MJD or not names.means(table.headers[other], "time"):
        return False
    try:
        dates = read_times(table.take(np.ones(len(table), bool)), other, TimeHints())
    except InputError:  # then they are no dates
        return False
    return dates.unit == MJD and bool((np.diff(dates.values[np.lexsort((dates.values, times.values))]) < 0).any())


def refuse_two_times(table: Table, column: int, times: Times) -> None:
    """Refuse a table in which the time column that was found by its name may hold only a part of the time."""
    for other, header in enumerate(table.headers):
        if other == column or not looks_like_a_time(header):
            continue
        if _splits_days(table, other, times) or _dates_disagree(table, other, times):
            raise InputError(
                f"{table.source}: {table.label(column)} and {table.label(other)} may be a date and a time of day. "
                "If so, join them in one column; else choose one with --time-column."
            )
