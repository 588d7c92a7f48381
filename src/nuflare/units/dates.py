"""Calendar dates, to and from MJD."""

import datetime
import re
import warnings
from collections.abc import Sequence
from contextlib import suppress

import numpy as np
from numpy.typing import NDArray

from nuflare.arrays import Floats
from nuflare.units.names import SECONDS_PER_DAY, tidy

MJD_ZERO = datetime.datetime(1858, 11, 17)
_LOOKS_LIKE_A_DATE = re.compile(r"\d+[-/.]\d+[-/.]\d|.*[A-Za-z]{3}.*\d|\d+:\d")
_YEAR_LAST = re.compile(r"(\d\d?)[-/.](\d\d?)[-/.]\d{4}(?!\d)")
_YEAR_FIRST = re.compile(r"\d{4}[-/.]\d\d?[-/.]\d\d?(?!\d)")
_DAY_OF_YEAR = re.compile(r"(\d{4})[:-](\d{3})(?:[:T ](.*))?")
_MONTH_AND_YEAR = re.compile(r"(?=.*[A-Za-z]{3}).*(?<![\d.:])\d{4}(?!\d)")


class DateError(ValueError):
    def __init__(self, row: int, cause: str) -> None:
        super().__init__(cause)
        self.row = row


def looks_like_a_date(text: str) -> bool:
    return bool(_LOOKS_LIKE_A_DATE.match(tidy(text)))


def datetimes_to_mjd(values: NDArray[np.datetime64]) -> Floats:
    days = values.astype("datetime64[D]")
    one_day = np.timedelta64(1, "D")
    return (days - np.datetime64(MJD_ZERO.date())) / one_day + (values - days) / one_day


def _is_day_first(texts: Sequence[str]) -> bool | None:
    """Return whether the day precedes the month, as a number above 12 shows; or None if the dates do not settle it."""
    orders = {
        int(match[1]) > 12 for match in map(_YEAR_LAST.match, texts) if match and max(map(int, match.groups())) > 12
    }
    return orders.pop() if len(orders) == 1 else None


def _parse_freely(text: str, day_first: bool) -> datetime.datetime:
    from dateutil import parser

    with warnings.catch_warnings(action="error"):  # of a time zone that it does not know, and would ignore
        # The parser fills in what is missing from a default, so two defaults show whether anything is.
        first, second = (parser.parse(text, default=datetime.datetime(n, n, n), dayfirst=day_first) for n in (1, 3))
    if first != second:
        raise ValueError
    return first


def _parse(text: str, day_first: bool | None) -> datetime.datetime:
    if match := _DAY_OF_YEAR.fullmatch(text):
        day = datetime.datetime.strptime(f"{match[1]} {match[2]}", "%Y %j")
        return datetime.datetime.combine(day, datetime.time.fromisoformat(match[3] or "00"))
    with suppress(ValueError):
        return datetime.datetime.fromisoformat(text)
    if match := _YEAR_LAST.match(text):
        if day_first is None and int(match[1]) != int(match[2]):
            raise DateError(0, "could have its day or its month first; write an ISO date such as 2015-01-31")
        return _parse_freely(text, bool(day_first))
    if _YEAR_FIRST.match(text) or _MONTH_AND_YEAR.match(text):
        return _parse_freely(text, day_first=False)
    raise ValueError


def parse_dates(texts: Sequence[str]) -> Floats:
    """Return the MJDs of unambiguous dates: ISO, with a month's name, or in an order that one of them settles."""
    cleaned = [re.sub(r"(?<=:\d\d),(?=\d)", ".", tidy(text).removesuffix(" UTC")) for text in texts]
    day_first = _is_day_first(cleaned)
    moments = []
    for row, text in enumerate(cleaned):
        try:
            moment = _parse(text, day_first)
        except DateError as error:
            raise DateError(row, f"{texts[row]!r} {error}") from None
        except (ValueError, OverflowError, Warning):
            cause = "is not a number, nor a whole date such as the ISO date 2015-01-31T12:00:00"
            raise DateError(row, f"{texts[row]!r} {cause}") from None
        moments.append(moment.astimezone(datetime.UTC).replace(tzinfo=None) if moment.tzinfo else moment)
    return datetimes_to_mjd(np.array(moments, "datetime64[us]"))


def calendar_date(mjd: float, precision: float) -> str:
    """Return an MJD as ISO text, down to the `precision` in days; or "" if it lies beyond the calendar."""
    seconds = precision * SECONDS_PER_DAY
    try:
        moment = MJD_ZERO + datetime.timedelta(days=mjd)
    except (OverflowError, ValueError):
        return ""
    if precision >= 0.5:
        return moment.date().isoformat()
    return moment.isoformat(" ", "minutes" if seconds >= 60 else "seconds" if seconds >= 1 else "milliseconds")
