"""Tell what a column of a source list says about time, and read it: as dates, or as times of day."""

import re

import numpy as np

from nuflare.arrays import Floats
from nuflare.errors import require
from nuflare.tables import names
from nuflare.tables.layout import is_written_date
from nuflare.tables.lists.burst_names import compact_date
from nuflare.tables.lists.source_list import SourceList
from nuflare.tables.table import Table, parse_number
from nuflare.tables.times import JULIAN_DATES, OTHER_ZONE, TimeHints, read_mjds
from nuflare.units.names import DAYS_PER, SECONDS_PER_DAY, tidy

_TIME_HEADER = re.compile(r"time|(?<!candi)(?<!vali)date|mjd|epoch|\b(jd|ut|utc|gmt|t|t0|toa|sod|met|tpeak|tmax|day)\b")
_CLOCK = re.compile(
    r"(?:(?:1899-12-3.|1900-01-01)[ T])?"  # the day on which a spreadsheet puts a bare time
    r"(?P<hours>\d\d?)(?::|h ?| (?=\d\d ))(?P<minutes>\d\d)(?:[:m ] ?(?P<seconds>\d\d?(?:[.,]\d*)?)s?|m)?"
    r"\s*(?P<half>[ap]m)?\s*(?:UTC?|Z|GMT|\+00:?00)?",
    re.IGNORECASE,
)
_CALENDAR_DATE = re.compile(r"\d{4}[-/.: ](\d\d?|[A-Za-z]{3,}\.?)[-/. ]+\d|\d\d?[-/.]\d\d?[-/.]\d\d|\d{4}[:-]\d{3}\b")
RECENT_MJDS = (40_000, 70_000)  # 1968 to 2050
_FIRST_SURE_MJD = 50_000  # 1995. As a spreadsheet's serial number it would be 2036.
_LAST_MJD = 100_000  # beyond it, numbers are seconds of some mission's clock


def header_words(header: str) -> str:
    """Return a header in lower case, with spaces between its words."""
    return re.sub(r"[\W_]+", " ", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", header)).lower().strip()


def is_headed_as_time(header: str) -> bool:
    return names.means(header, "time", "trigger") or bool(_TIME_HEADER.search(header_words(header)))


def is_calendar_date(text: str) -> bool:
    return not _CLOCK.fullmatch(tidy(text)) and bool(_CALENDAR_DATE.match(tidy(text)) or is_written_date(text))


def holds_clock_times(sources: SourceList, column: int) -> bool:
    return bool(_CLOCK.fullmatch(tidy(sources.first_text(column))))


def holds_dates(sources: SourceList, column: int) -> bool:
    """Return whether the column's first value names a day or a moment: as a date, an MJD or a Julian date."""
    if sources.table.has_date_type(column):
        return True
    if (number := sources.first_number(column)) is None:
        return is_calendar_date(sources.first_text(column))
    if DAYS_PER.get(sources.table.unit(column), 1) < 1:
        return "MJDREF" in sources.table.meta or "MJDREFI" in sources.table.meta
    is_compact = _is_headed_as_date(sources.table, column) and _compact_dates(np.array([number])) is not None
    return is_compact or any(low < number < high for low, high in (RECENT_MJDS, JULIAN_DATES))


def _is_headed_as_date(table: Table, column: int) -> bool:
    name = names.plain(table.headers[column])
    return "date" in name and "jd" not in name and "julian" not in name and table.unit(column) not in ("mjd", "jd")


def _compact_dates(numbers: Floats) -> Floats | None:
    """Return the MJDs of numbers such as 150601 or 20150601, or None if they could be anything else."""
    if (numbers % 1).any() or numbers.min() < 0 or numbers.max() < RECENT_MJDS[1]:
        return None
    digits = [f"{number:06.0f}" for number in numbers]
    days = [compact_date(text) if len(text) in (6, 8) else None for text in digits]
    return None if None in days else np.array(days, float)


def read_dates(table: Table, column: int) -> Floats:
    """Return the MJDs of a column of dates or moments, in which no value is missing."""
    first = None if table.has_date_type(column) else parse_number(table.texts(column, 1)[0], table.decimal or ".")
    if first is not None and _is_headed_as_date(table, column):
        numbers = table.numbers(column)
        if (days := _compact_dates(numbers)) is not None:
            return days
        cause = "may be an MJD or a spreadsheet's serial number; save ISO dates, or head the column 'mjd'"
        if numbers.max() < _FIRST_SURE_MJD:
            table.fail(0, column, f"{numbers[0]:g} {cause}")
    mjds = read_mjds(table, column, TimeHints()).values
    table.check(mjds < _LAST_MJD, column, "is neither a date nor an MJD; --time-column chooses another column")
    return mjds


def read_clock_times(table: Table, column: int) -> Floats:
    """Return times of day as fractions of a day, from hh:mm:ss or from numbers in the header's unit."""
    unit = table.unit(column)
    require(not OTHER_ZONE.fullmatch(unit), f"{table.where(column)}: times of day must be in UTC")
    texts = list(map(tidy, table.texts(column)))
    if not _CLOCK.fullmatch(texts[0]):
        cause = "may be hours, seconds or a part of a day; write hh:mm:ss, or a unit in the header, such as 'UT [s]'"
        if unit not in DAYS_PER:
            table.fail(0, column, f"{texts[0]} {cause}")
        fractions = table.numbers(column) * DAYS_PER[unit]
        table.check((fractions >= 0) & (fractions <= 1), column, "is not a time of day")
        return fractions
    seconds = list(map(_seconds_since_midnight, texts))
    table.check(np.array([second is not None for second in seconds]), column, "is not a time of day such as 16:14:34")
    return np.array(seconds, float) / SECONDS_PER_DAY


def _seconds_since_midnight(text: str) -> float | None:
    if not (match := _CLOCK.fullmatch(text)):
        return None
    hours, minutes = int(match["hours"]), int(match["minutes"])
    seconds = float((match["seconds"] or "0").replace(",", "."))
    if hours > 23 or minutes > 59 or seconds >= 61:  # a leap second is the 61st
        return None
    if match["half"]:
        hours = hours % 12 + 12 * (match["half"].lower() == "pm")
    return 3600 * hours + 60 * minutes + seconds
