"""Columns and arrays of times in any of their usual forms, as MJD in UTC wherever the table says enough."""

import re
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from nuflare.arrays import Floats
from nuflare.errors import InputError, require
from nuflare.tables import names
from nuflare.tables.table import Table
from nuflare.tables.time_frame import TimeFrame, has_frame, header_frame, header_scale, kept_as, keyword_unit, time_unit
from nuflare.units.dates import DateError, datetimes_to_mjd, looks_like_a_date, parse_dates
from nuflare.units.names import DAYS_PER, standard_unit
from nuflare.units.scales import TAKEN_AS_UTC, astropy_to_mjd, to_utc
from nuflare.units.times import JD_OFFSET, MJD

FORMATS = ("mjd", "jd", "spreadsheet")
_SPREADSHEET_ZERO = 15018.0  # the MJD of 1899-12-30
_SPREADSHEET_DAYS = (25_000, 50_000)  # 1968 to 2036; as MJDs they would end in 1995
_DATE_NAMES = ("date", "datetime", "timestamp", "dateobs", "utc", "timeutc")
_NAMED_SCALES = ("tt", "tai")  # the time scales that a column's name may state
JULIAN_DATES = (2.4e6, 2.5e6)
_DECIMAL_DAY = re.compile(r"(\d{4}[-/ ]\w+\.?[-/ ]+\d\d?)(\.\d+)")  # 2015-06-01.52, as circulars write it
OTHER_ZONE = re.compile(
    r"[tpmcel]t|tai|[a-z]{1,2}[sd]t|[cew]es?t|(cl|br|ar|hk|sg)t|msk|gps|(utc?|gmt) ?[+-] ?0*[1-9].*"
    r"|(local|beijing|china|japan|moscow|india|chile|hawaii|pacific|mountain|central|eastern).*"
)
_OFFSET = re.compile(r":\d\d(\.\d*)? ?(Z|UTC?|[+-]\d\d(:?\d\d)?)$")


class Times(NamedTuple):
    values: Floats
    unit: str  # MJD; or a key of DAYS_PER for times from an unknown epoch; or "" for bare numbers
    frame: TimeFrame | None = None  # where the file counts from an epoch, or has an offset
    kept: str = ""  # such as "barycentric TDB", for times that were not turned into UTC
    form: str = ""  # what a column of MJDs or dates held, such as "JD (TT), turned into UTC"

    def describe(self) -> str:
        """Say what a column's values were taken for."""
        if self.frame:
            return f"in {self.frame.describe()}"
        if self.unit == MJD:
            return f"as {self.form}"
        return f"in {self.unit}, without a date" if self.unit else "as bare numbers, without a unit or a date"


@dataclass(frozen=True)
class TimeHints:
    """What the user says of times that a file leaves open."""

    format: str | None = None  # one of FORMATS, or a unit
    epoch: str | None = None  # a key of EPOCHS, a date or an MJD, in UTC

    def __post_init__(self) -> None:
        known = self.format is None or standard_unit(self.format) in (*FORMATS, *DAYS_PER)
        require(known, f"unknown time format {self.format!r}; choose from {', '.join((*FORMATS, *DAYS_PER))}")


def _parse_dates(texts: list[str]) -> Floats:
    """Return the MJDs of dates, whose day may have decimals."""
    matches = list(map(_DECIMAL_DAY.fullmatch, texts))
    days = parse_dates([match[1] if match else text for match, text in zip(matches, texts, strict=True)])
    return days + [float(match[2]) if match else 0.0 for match in matches]


def _dates(table: Table, column: int) -> Times | None:
    """Read a column of dates, or return None for any other."""
    cells = table.columns[column]
    if hasattr(cells, "jd1"):  # an Astropy time knows its own scale
        scale = cells.scale  # type: ignore[attr-defined]
        form = f"Astropy times ({scale.upper()})" + ", turned into UTC" * (scale != "utc")
        times = Times(astropy_to_mjd(cells), MJD, form=form)
        table.check(np.isfinite(times.values), column, "is not a time")
        return times
    if table.has_date_type(column):  # NumPy's dates are in UTC, unless the column's name states another scale
        mjds = datetimes_to_mjd(np.asarray(cells))
        table.check(np.isfinite(mjds), column, "is not a time")
        is_named = table.unit(column) in _NAMED_SCALES
        return _absolute(table, column, mjds, "dates") if is_named else Times(mjds, MJD, form="dates (UTC)")
    if not (table.is_text(column) and len(cells) and looks_like_a_date(table.texts(column, 1)[0])):
        return None
    try:
        return _absolute(table, column, _parse_dates(table.texts(column)), "dates")
    except DateError as error:
        table.fail(error.row, column, str(error))


def _stated_unit(table: Table, column: int, hints: TimeHints) -> str:
    name = names.plain(table.headers[column])
    if "jd" in name:
        return "mjd" if "mjd" in name else "jd"
    unit = table.unit(column) or standard_unit(table.meta.text(f"TCUNI{column + 1}")) or ("s" if name == "met" else "")
    return unit if unit not in ("", "utc") else standard_unit(hints.format or "")


def _numbers(table: Table, column: int) -> Floats:
    cells = table.columns[column]
    if np.ndim(cells) == 2 and cells.shape[1] == 2:  # FITS may split a time into a whole and a fractional part
        table.columns[column] = np.sum(cells, axis=1, dtype=float)
    stored = table.numbers(column)
    # A FITS column may have a linear coordinate of its own: value = TCRVL + TCDLT (stored − TCRPX).
    reference, step, pixel = (table.meta.number(f"{key}{column + 1}") for key in ("TCRVL", "TCDLT", "TCRPX"))
    if reference is None and step is None:
        return stored
    return (reference or 0.0) + (step or 1.0) * (stored - np.float64(pixel or 0.0))


def _absolute(table: Table, column: int, mjds: Floats, form: str) -> Times:
    """Turn MJDs from the column's time scale into UTC. A time zone in the column's name is refused."""
    if kept := kept_as(table.meta, column):
        return Times(mjds, MJD, kept=kept, form=f"{form} ({kept})")
    word = table.unit(column)
    if word in _NAMED_SCALES:
        table.notes.append(f"{table.where(column)} was turned from {word.upper()} into UTC.")
    elif OTHER_ZONE.fullmatch(word):
        require(
            table.is_text(column) and _OFFSET.search(table.texts(column, 1)[0]),
            f"{table.where(column)}: {word!r} is not UTC. Give the times in UTC, or each with its offset, "
            "as in 2015-06-01 21:00+09:00",
        )
    scale = word if word in _NAMED_SCALES else header_scale(table.meta, column)
    form += f" ({scale.upper()})" + ", turned into UTC" * (scale not in TAKEN_AS_UTC)
    return Times(to_utc(0.0, mjds, scale, table.source), MJD, form=form)


def all_within(values: Floats, limits: tuple[float, float]) -> bool:
    return bool(len(values) and limits[0] < values.min() and values.max() < limits[1])


def read_times(table: Table, column: int, hints: TimeHints) -> Times:
    if dates := _dates(table, column):
        return dates
    values = _numbers(table, column)
    unit = _stated_unit(table, column, hints)
    header = table.meta
    where = table.where(column)
    if unit not in FORMATS and (hints.epoch or has_frame(header)):
        frame = header_frame(header, column, time_unit(unit, where) if unit else keyword_unit(header))
        if frame.epoch is None and hints.epoch:
            frame = frame.with_epoch(hints.epoch)
        return Times(frame.convert(values), frame.unit if frame.epoch is None else MJD, frame, frame.kept)

    if unit in ("", "d") and all_within(values, JULIAN_DATES):
        table.notes.append(f"{where} looks like Julian dates and was turned into MJD.")
        unit = "jd"
    if not unit and names.plain(table.headers[column]) in _DATE_NAMES and all_within(values, _SPREADSHEET_DAYS):
        raise InputError(
            f"{where}: dates such as {values[0]:g} look like a spreadsheet's serial numbers. "
            "Give --time-format spreadsheet if they are, or --time-format mjd."
        )
    if unit == "spreadsheet":
        return Times(values + _SPREADSHEET_ZERO, MJD, form="a spreadsheet's days (UTC)")
    if unit == "jd":
        table.check(values > 1e6, column, "is too small for a Julian date")
        return _absolute(table, column, values - JD_OFFSET, "JD")
    if unit == "mjd":
        table.check(np.abs(values) < 1e6, column, "is too large for an MJD")
        return _absolute(table, column, values, "MJD")
    if not unit and "TIMEUNIT" in header:
        return Times(values, keyword_unit(header))
    return Times(values, unit and time_unit(unit, where))


def read_mjds(table: Table, column: int, hints: TimeHints) -> Times:
    """Read a column whose times have to be dated. Days and bare numbers pass for MJDs."""
    times = read_times(table, column, hints)
    require(times.unit in (MJD, "d", ""), f"{table.where(column)}: these times have no date")
    return times


def are_regular(steps: Floats) -> bool:
    """Return whether most steps between sorted times are equal to within 1%, as those of bins are."""
    usual = np.median(steps) if len(steps) > 2 else 0.0
    return bool(usual > 0 and np.mean(np.abs(steps / usual - 1) < 0.01) > 0.5)


def on_events_clock(times: Times, events: Times, what: str) -> tuple[Floats, bool]:
    """Return times in the events' unit and with their clock correction, and whether they were in the file's own clock.

    Times without a date are in that clock if they fit only it.
    """
    frame = events.frame
    if frame and times.unit != MJD:
        overlaps = times.values.min() <= events.values.max() and times.values.max() >= events.values.min()
        if not overlaps or (events.unit == MJD and times.unit not in ("", "d")):
            return frame.convert(in_unit(times, frame.unit, what)), True
    lag = times.frame.clock_lag(frame, float(events.values.flat[0])) if frame and times.frame else 0.0
    return in_unit(times, events.unit, what) + lag, False


def filled_floats(values: object) -> Floats:
    """Return the values as floats, with NaN for masked ones."""
    return np.ma.filled(np.ma.asarray(values, float).view(np.ma.MaskedArray), np.nan).view(np.ndarray)


def as_times(given: object) -> Times:
    """Read times from an array, an Astropy Time or Quantity, or dates."""
    if type(given) is np.ndarray and given.dtype.kind == "f":
        return Times(given, "")
    if hasattr(given, "jd1"):
        return Times(astropy_to_mjd(given), MJD)
    values = np.asarray(given)
    if values.dtype.kind == "M":
        return Times(datetimes_to_mjd(values), MJD)
    if values.dtype.kind in "OUS" and values.size:
        cells = values.ravel()
        if hasattr(cells[0], "jd1"):
            return Times(np.reshape([astropy_to_mjd(cell) for cell in cells], values.shape), MJD)
        times = read_times(Table("times", ["time"], [cells]), 0, TimeHints())
        return Times(times.values.reshape(values.shape), times.unit)
    if type(given) in (list, tuple) and values.dtype.kind in "fiu" and not any(map(np.ma.isMaskedArray, given)):  # type: ignore[call-overload]
        return Times(values.astype(float), "")
    return Times(filled_floats(given), standard_unit(str(getattr(given, "unit", None) or "")))


def in_unit(times: Times, unit: str, what: str) -> Floats:
    """Return the times in the events' unit. Bare numbers are taken to be in it already."""
    if times.unit == unit or not times.unit or not unit or {times.unit, unit} == {MJD, "d"}:
        return times.values
    if MJD in (times.unit, unit):
        raise InputError(f"{what} is in {times.unit} but the events are in {unit}; give their epoch with --time-epoch")
    return times.values * (DAYS_PER[times.unit] / DAYS_PER[unit])
