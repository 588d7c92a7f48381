"""The line in a result that says how its event files were read."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from nuflare.errors import first_few
from nuflare.flares.model.rates import sum_of
from nuflare.tables.listed import Listed
from nuflare.tables.table import Table
from nuflare.tables.times import TimeHints, Times, column_scale
from nuflare.units.scales import TAKEN_AS_UTC
from nuflare.units.times import MJD, readable_duration

_MOST_NAMED = 3  # files, tables or ways to read them; more would bury the line
BEYOND_MJDS = 1e6  # larger times are no MJDs, but Julian dates or a mission's seconds


class Understood(NamedTuple):
    """How one file was read, in phrases."""

    source: str
    instrument: str
    times: str
    live_time: str
    weights: str
    passed_over: list[str]


def some_of(phrases: Iterable[str], between: str = ", ") -> str:
    """Join the first few distinct phrases, and count the rest."""
    return first_few(list(dict.fromkeys(filter(None, phrases))), _MOST_NAMED, between)


def time_system(table: Table, column: int, times: Times, hints: TimeHints) -> str:
    """Say what a column's values were taken for, as in "as JD (TT), turned into UTC"."""
    if times.frame:
        return f"in {times.frame.describe()}"
    if times.unit != MJD:
        return f"in {times.unit}, without a date" if times.unit else "as bare numbers, without a unit or a date"
    cells = table.columns[column]
    if hasattr(cells, "jd1"):
        own_scale = cells.scale  # type: ignore[attr-defined]
        return f"as Astropy times ({own_scale.upper()})" + ", turned into UTC" * (own_scale != "utc")
    if table.has_date_type(column):  # NumPy's dates are always taken as UTC
        return "as dates (UTC)"
    first = table.first_number(column) if len(table) else 0.0
    if first is None:
        form = "dates"
    else:
        form = "JD" if first > BEYOND_MJDS else "a spreadsheet's days" if hints.format == "spreadsheet" else "MJD"
    scale = column_scale(table, column)
    turned = not times.kept and scale not in TAKEN_AS_UTC
    return f"as {form} ({times.kept or scale.upper()})" + ", turned into UTC" * turned


def _live_time(listed: Listed) -> str:
    if not listed.has_uptime:
        return "live"
    live = sum_of([detector.uptime for detector in listed.detectors if detector.uptime])
    length = float(np.minimum(live.heights, 1) @ (live.stops - live.starts))
    return f"live for {readable_duration(length, listed.unit)}"


def reading_line(files: list[Understood], listed: Listed) -> str:
    """Put the files' phrases into one sentence. Where files differ, it has each reading."""
    instruments = some_of(file.instrument for file in files)
    parts = [
        f"times from {some_of((file.times for file in files), ' or ')}",
        f"{_live_time(listed)} {some_of((file.live_time for file in files), ' or ')}",
        some_of((file.weights for file in files), " or "),
    ]
    if unused := dict.fromkeys(phrase for file in files for phrase in file.passed_over):
        parts.append(f"not used: {'; '.join(unused)}")
    sources = some_of(file.source for file in files) + f" ({instruments})" * bool(instruments)
    return f"Read {len(listed.times):,} events of {sources}: {'; '.join(parts)}."
