"""The dates in the names of bursts: GRB 241128A, bn080714086, FRB 20180725A, GW190412_053044."""

import datetime
import re

from nuflare.tables import names
from nuflare.tables.lists.source_list import SourceList
from nuflare.units.dates import MJD_ZERO
from nuflare.units.names import SECONDS_PER_DAY

GBM_STEP = 0.001  # days, to which the last three digits of a Fermi-GBM name are rounded
_FIRST_YEAR = 67  # two-digit years from this one on are in the 1900s: the first gamma-ray burst is GRB 670702
_DATED_NAME = re.compile(
    r"(?P<prefix>GRB|XRF|bn|FRB|GW|S|EP|IC|IceCube)?[\s_-]*(?P<date>(?:19|20)?\d{6})"
    r"(?:\.?(?P<thousandths>\d{3})|_(?P<clock>\d{6})|(?P<letters>[a-z]{1,3}))?\*?",
    re.IGNORECASE,
)
_HEADERS_OF_BURSTS = ("grb", "grbname", "grbnamefermi", "triggername", "frb", "frbname")


def compact_date(digits: str) -> float | None:
    """Return the MJD of a date written as yymmdd or yyyymmdd, or None if the calendar has no such day."""
    year, month, day = int(digits[:-4]), int(digits[-4:-2]), int(digits[-2:])
    if len(digits) == 6:
        year += 1900 if year >= _FIRST_YEAR else 2000
    try:
        return float((datetime.datetime(year, month, day) - MJD_ZERO).days)
    except ValueError:
        return None


def time_in_name(name: str) -> tuple[float, float] | None:
    """Return the MJD that a name states and the step in days to which it does, or None."""
    match = _DATED_NAME.fullmatch(name)
    if not match or not (match["prefix"] or match["letters"]) or (day := compact_date(match["date"])) is None:
        return None
    if match["thousandths"]:
        return day + int(match["thousandths"]) * GBM_STEP, GBM_STEP
    if clock := match["clock"]:
        return day + (3600 * int(clock[:2]) + 60 * int(clock[2:4]) + int(clock[4:])) / SECONDS_PER_DAY, 0.0
    return day, 1.0


def name_columns(sources: SourceList) -> list[int]:
    """Return every column that holds names."""
    return [column for column, header in enumerate(sources.table.headers) if names.means(header, "name")]


def full_names(sources: SourceList, column: int) -> list[str]:
    """Return a column's names, with the prefix that its header implies for bare ones."""
    labels = sources.table.texts(column)
    if names.plain(sources.table.headers[column]) not in _HEADERS_OF_BURSTS:
        return labels
    return [f"GRB{_with_leading_zero(label)}" if label[:1].isdigit() else label for label in labels]


def _with_leading_zero(label: str) -> str:
    """Undo what a spreadsheet does to 080714 and 080714086."""
    digits = label.removesuffix(".0")
    is_cut = digits.isdigit() and len(digits) in (5, 8) and not (len(digits) == 8 and digits.startswith(("19", "20")))
    return "0" + digits if is_cut else digits


def mostly_named(sources: SourceList, pattern: str) -> bool:
    """Return whether most names in some column start with the pattern."""
    start = re.compile(pattern, re.IGNORECASE)
    columns = (full_names(sources, column) for column in name_columns(sources))
    return any(sum(bool(start.match(label)) for label in labels) > len(labels) / 2 for labels in columns)
