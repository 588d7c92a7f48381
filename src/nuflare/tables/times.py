"""Times in any of their usual forms, as MJD in UTC wherever the table says enough."""

import datetime
import re
import warnings
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from nuflare.arrays import Floats
from nuflare.errors import InputError, require
from nuflare.tables import names
from nuflare.tables.formats import UPTIME_PARTS, is_table, read_table
from nuflare.tables.table import Table

MJD = "MJD"
JD_OFFSET = 2400000.5
DAYS_PER = {"d": 1.0, "h": 1 / 24, "min": 1 / 1440, "s": 1 / 86400, "yr": 365.25}
DAYS_PER |= {"ms": 1e-3 / 86400, "us": 1e-6 / 86400, "ns": 1e-9 / 86400}
_MJD_ZERO = np.datetime64("1858-11-17")
# MJD and time scale of second zero. Unix time skips leap seconds, as days of UTC do.
EPOCHS = {"fermi": (51910 + 64.184 / 86400, "tt"), "gps": (44244 + 19 / 86400, "tai"), "unix": (40587.0, "utc")}


class Times(NamedTuple):
    values: Floats
    unit: str  # MJD; or a key of DAYS_PER for times from an unknown epoch; or "" for bare numbers


@dataclass(frozen=True)
class TimeHints:
    """What the user says of times that a file leaves open."""

    format: str | None = None  # mjd, jd, or a unit
    epoch: str | None = None  # a key of EPOCHS, an ISO date or an MJD, in UTC

    def __post_init__(self) -> None:
        known = self.format is None or names.standard_unit(self.format) in ("mjd", "jd", *DAYS_PER)
        require(known, f"unknown time format {self.format!r}; choose from mjd, jd, {', '.join(DAYS_PER)}")


def _offline() -> Any:
    from astropy.utils import iers

    return iers.conf.set_temp("auto_download", False)


def astropy_to_mjd(time: Any) -> Floats:
    with _offline(), warnings.catch_warnings(action="ignore"):
        return np.array(np.ma.filled(time.utc.mjd, np.nan), float, ndmin=1)


def _to_utc(whole: float, days: Floats, scale: str, source: str) -> Floats:
    if scale in ("utc", "local", "") or not len(days):
        return whole + days
    from astropy.time import Time

    require(scale in ("tt", "tai", "tdb", "tcg", "tcb"), f"{source}: unknown time scale {scale.upper()}")
    try:
        return astropy_to_mjd(Time(whole, days, format="mjd", scale=scale))
    except ValueError:
        raise InputError(f"{source}: the times lie outside any calendar; check their unit and epoch") from None


def _epoch(text: str) -> tuple[float, str]:
    if text.lower() in EPOCHS:
        return EPOCHS[text.lower()]
    from astropy.time import Time

    try:
        epoch = Time(float(text), format="mjd") if re.fullmatch(r"[\d.]+", text) else Time(text)
    except ValueError:
        raise InputError(f"the time epoch {text!r} is not an ISO date, an MJD or one of {', '.join(EPOCHS)}") from None
    with _offline(), warnings.catch_warnings(action="ignore"):
        return float(epoch.tt.mjd), "tt"


def _header_epoch(meta: dict[str, Any]) -> float | None:
    for key, offset in (("MJDREF", 0.0), ("JDREF", JD_OFFSET)):
        if key + "I" in meta:
            return float(meta[key + "I"]) - offset + float(meta.get(key + "F", 0.0))
        if key in meta:
            return float(meta[key]) - offset
    return None


def datetimes_to_mjd(values: Floats) -> Floats:
    days = values.astype("datetime64[D]")
    return (days - _MJD_ZERO) / np.timedelta64(1, "D") + (values - days) / np.timedelta64(1, "D")


def _parse_dates(table: Table, column: int) -> Floats:
    moments = []
    for row, cell in enumerate(table.texts(column)):
        try:
            moment = datetime.datetime.fromisoformat(re.sub(r"^(\d{4})/(\d\d)/", r"\1-\2-", cell).removesuffix(" UTC"))
        except ValueError:
            table.fail(row, column, f"{cell!r} is not an ISO date such as 2015-01-31T12:00:00, nor a number")
        moments.append(moment.astimezone(datetime.UTC).replace(tzinfo=None) if moment.tzinfo else moment)
    return datetimes_to_mjd(np.array(moments, "datetime64[us]"))


def read_times(table: Table, column: int, hints: TimeHints) -> Times:
    cells = table.columns[column]
    scale = str(table.meta.get("TIMESYS", "utc")).strip().lower()
    if not hasattr(cells, "jd1") and table.is_text(column) and len(cells):
        first = Table("", [""], [cells[:1]]).texts(0)[0]
        if re.match(r"\d+[-/.]\d+[-/.]\d|.*[A-Za-z]{3}.*\d|\d+:\d", first):
            return Times(_to_utc(0.0, _parse_dates(table, column), scale, table.source), MJD)
    if hasattr(cells, "jd1") or np.asarray(cells[:1]).dtype.kind == "M":
        values = astropy_to_mjd(cells) if hasattr(cells, "jd1") else datetimes_to_mjd(np.asarray(cells))
        table.check(np.isfinite(values), column, "is not a time")
        return Times(values, MJD)

    values = table.numbers(column)
    name = names.plain(table.headers[column])
    unit = table.unit(column)
    named = "mjd" if "mjd" in name else "jd" if "jd" in name else "s" if name == "met" else ""
    unit = named if named in ("mjd", "jd") else unit or named
    unit = unit if unit not in ("", "utc") else names.standard_unit(hints.format or "")
    reference = _header_epoch(table.meta)
    if unit not in ("mjd", "jd") and (hints.epoch or reference is not None):
        if reference is None:
            reference, scale = _epoch(str(hints.epoch))
        unit = unit or names.standard_unit(str(table.meta.get("TIMEUNIT", "s")))
        require(unit in DAYS_PER, f"{table.source}, {table.label(column)}: unknown time unit {unit!r}")
        days = (values + float(table.meta.get("TIMEZERO", 0.0))) * DAYS_PER[unit] + reference % 1
        return Times(_to_utc(reference // 1, days, scale, table.source), MJD)

    like_jd = len(values) > 0 and values.min() > 2.4e6 and values.max() < 2.5e6
    if like_jd and unit in ("", "d"):
        table.notes.append(f"{table.source}: {table.label(column)} looks like Julian dates and was turned into MJD.")
    if unit == "jd" or (like_jd and unit in ("", "d")):
        table.check(values > 1e6, column, "is too small for a Julian date")
        values = values - JD_OFFSET
        unit = "mjd"
    if unit == "mjd":
        table.check(np.abs(values) < 1e6, column, "is too large for an MJD")
        return Times(_to_utc(0.0, values, scale, table.source), MJD)
    require(unit in ("", *DAYS_PER), f"{table.source}, {table.label(column)}: unknown time unit {unit!r}")
    return Times(values, unit)


def as_times(given: Any) -> Times:
    """Times from an array, an Astropy Time or Quantity, or dates."""
    if type(given) is np.ndarray and given.dtype.kind == "f":
        return Times(given, "")
    if hasattr(given, "jd1"):
        return Times(astropy_to_mjd(given), MJD)
    values = np.asarray(given)
    if values.dtype.kind == "M":
        return Times(datetimes_to_mjd(values), MJD)
    if values.dtype.kind in "OUS" and values.size:
        times = read_times(Table("times", ["time"], [values.ravel()]), 0, TimeHints())
        return Times(times.values.reshape(values.shape), times.unit)
    unit = names.standard_unit(str(getattr(given, "unit", None) or ""))
    return Times(np.ma.filled(np.ma.asarray(given, float).view(np.ma.MaskedArray), np.nan).view(np.ndarray), unit)


def in_unit(times: Times, unit: str, what: str) -> Floats:
    """The values in the events' unit. Bare numbers are taken to be in it already."""
    if times.unit == unit or not times.unit or not unit or {times.unit, unit} == {MJD, "d"}:
        return times.values
    if MJD in (times.unit, unit):
        raise InputError(f"{what} is in {times.unit} but the events are in {unit}; give their epoch with --time-epoch")
    return times.values * (DAYS_PER[times.unit] / DAYS_PER[unit])


def uptime_of(table: Table, hints: TimeHints) -> Times:
    """(start, stop) rows."""
    unnamed = len(table.columns) == 2 and table.find("start") is None and table.find("stop") is None
    columns = (0, 1) if unnamed else (table.need("start"), table.need("stop"))
    start, stop = (read_times(table, column, hints) for column in columns)
    stops = in_unit(stop, start.unit, f"{table.source}: the stop time")
    table.check(stops >= start.values, columns[1], "lies before the interval's start")
    require((stops > start.values).any(), f"{table.source} holds no live time")
    return Times(np.column_stack([start.values, stops]), start.unit)


def read_uptime(given: Any, hints: TimeHints, encoding: str | None = None) -> Times:
    """From a table or file, or from anything of shape (n, 2)."""
    if is_table(given):
        return uptime_of(read_table(given, UPTIME_PARTS, encoding=encoding), hints)
    try:
        values, unit = as_times(given)
    except (TypeError, ValueError) as error:
        raise InputError(f"uptime must be (start, stop) pairs: {error}") from None
    values = np.atleast_2d(values).astype(float)
    require(values.ndim == 2 and values.shape[1] == 2, f"uptime must be (start, stop) pairs, not shape {values.shape}")
    good = np.isfinite(values).all(axis=1) & (values[:, 1] >= values[:, 0])
    require(len(values), "the uptime holds no live time")
    require(good.all(), f"uptime[{np.argmin(good)}] is not finite, or stops before it starts")
    require((values[:, 1] > values[:, 0]).any(), "the uptime holds no live time")
    return Times(values, unit)
