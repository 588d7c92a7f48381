"""Single moments and durations, as arguments give them."""

import datetime
from typing import TYPE_CHECKING, TypeAlias, Union

import numpy as np

from nuflare.errors import InputError
from nuflare.units.dates import DateError, datetimes_to_mjd, parse_dates
from nuflare.units.names import DAYS_PER, Amount, as_amount
from nuflare.units.scales import astropy_to_mjd

if TYPE_CHECKING:
    from astropy.time import Time, TimeDelta
    from astropy.units import Quantity

MJD = "MJD"  # as a unit of times: days that have a calendar date
JD_OFFSET = 2400000.5
ERA = 36_525.0  # days; a given time that lies further from the data is no MJD
CLOCK_STEPS = (DAYS_PER["h"], DAYS_PER["min"], DAYS_PER["s"])  # to which dates are rounded
DurationLike: TypeAlias = Union[float, str, datetime.timedelta, np.timedelta64, "Quantity", "TimeDelta"]
MomentLike: TypeAlias = Union[float, str, datetime.date, np.datetime64, "Time", "Quantity"]
DurationRange: TypeAlias = tuple[DurationLike | None, DurationLike | None]
TimeRange: TypeAlias = tuple[MomentLike, MomentLike]


def as_pair(given: object, what: str) -> tuple[object, object]:
    try:
        values: list[object] = [] if isinstance(given, str) else list(given)  # type: ignore[call-overload]
    except TypeError:
        values = []
    if len(values) != 2:
        raise InputError(f"the {what} must be two values, not {given!r}")
    return values[0], values[1]


def _as_duration(given: object) -> Amount | None:
    if isinstance(given, datetime.timedelta | np.timedelta64):
        return Amount(float(np.timedelta64(given) / np.timedelta64(1, "s")), "s")
    if hasattr(given, "to_value") and (hasattr(given, "jd1") or given.unit.is_equivalent("s")):  # type: ignore[attr-defined]
        try:
            return Amount(float(given.to_value("s")), "s")
        except (TypeError, ValueError):  # a Time, or an array
            return None
    amount = as_amount(given)
    return amount if amount and (not amount.unit or amount.unit in DAYS_PER) else None


def convert(amount: Amount, unit: str, what: str) -> float:
    """Return a duration in the events' `unit`. A bare number is taken to be in it already."""
    unit = "d" if unit == MJD else unit
    if amount.unit in ("", unit):
        return amount.number
    if not unit:
        raise InputError(f"{what} is in {amount.unit}, but the events' times have no unit; name it with --time-format")
    return amount.number * DAYS_PER[amount.unit] / DAYS_PER[unit]


def duration_in(given: object, unit: str, what: str) -> float:
    if isinstance(given, float | int):
        return float(given)
    amount = _as_duration(given)
    if amount is None:
        raise InputError(f"{what} must be a number or a duration such as 64ms, 500s or 14d, not {given!r}")
    return convert(amount, unit, what)


def as_moment(given: object, what: str) -> Amount:
    """Read a moment: a date gets the unit MJD, and anything else is a bare number or a duration from some zero."""
    if hasattr(given, "utc") and np.size(given) == 1:  # type: ignore[arg-type]
        return Amount(float(astropy_to_mjd(given).item()), MJD)
    if isinstance(given, np.datetime64):
        return Amount(float(datetimes_to_mjd(np.array([given]))[0]), MJD)
    if isinstance(given, datetime.date):
        given = given.isoformat()
    if isinstance(given, str) and given.strip().upper().startswith(MJD) and (bare := as_amount(given.strip()[3:])):
        return Amount(bare.number, MJD)
    if amount := _as_duration(given):
        return amount
    try:
        return Amount(float(parse_dates([str(given)])[0]), MJD)
    except DateError as error:
        raise InputError(f"{what}: {error}") from None


def as_mjd(given: object, what: str) -> float:
    moment = as_moment(given, what)
    if moment.unit not in ("", "d", MJD):
        raise InputError(f"{what} must be an MJD or a date, not the duration {given!r}")
    return moment.number


def readable_duration(length: float, unit: str) -> str:
    """Return a duration as text, with a fitting unit if the times have one."""
    if unit not in (MJD, "d"):
        return f"{length:.3g} {unit}".strip()
    choices = (("days", 1), ("hours", 24), ("minutes", 1440), ("s", 86400))
    name, per_day = next((choice for choice in choices if length * choice[1] >= 1), choices[-1])
    name = name.removesuffix("s") if len(name) > 1 and f"{length * per_day:.3g}" == "1" else name
    return f"{length * per_day:,.0f} {name}" if length * per_day >= 100 else f"{length * per_day:.3g} {name}"


def mjd_range(given: object, what: str) -> tuple[float, float]:
    start, stop = (as_mjd(end, f"the {what}") for end in as_pair(given, what))
    return start, stop
