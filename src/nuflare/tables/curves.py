"""A user's background or exposure curve: steps from start to stop, or points joined by straight lines."""

import re
from dataclasses import replace

import numpy as np

from nuflare.arrays import Floats
from nuflare.errors import InputError, require
from nuflare.flares.model.rates import Curve, between_edges, is_live, merge_intervals
from nuflare.tables import names
from nuflare.tables.event_lists import MOST_STRAYS
from nuflare.tables.event_selection import EventList
from nuflare.tables.formats import from_object, is_table, read_table
from nuflare.tables.spacecraft import SPACECRAFT_PART, is_spacecraft_file, lat_exposure
from nuflare.tables.table import Table
from nuflare.tables.time_frame import keyword_unit
from nuflare.tables.times import TimeHints, Times, on_events_clock, read_times
from nuflare.tables.uptime import intervals_of
from nuflare.units.names import SECONDS_PER_DAY, Amount
from nuflare.units.times import MJD, convert

_FINEST_CHANGE = 0.01  # the relative change in height between the steps that approximate a straight line
_MOST_STEPS = 64  # for one line
_BEYOND_MJDS = 1e6  # larger times are no MJDs, but Julian dates or a mission's seconds
_AREA_TIME = re.compile(r"(c?m\W*2[ .*]*)?k?s|k?s[ .*]*c?m\W*2")  # units of an exposure that is summed over a bin


def _as_table(given: object, what: str, encoding: str | None) -> Table:
    if is_table(given):
        table = read_table(given, ("RATE", "EXPOSURE", "BACKGROUND", SPACECRAFT_PART), encoding=encoding)
    elif isinstance(given, tuple) and len(given) in (2, 3) and all(np.ndim(column) == 1 for column in given):
        headers = ("time", "value") if len(given) == 2 else ("start", "stop", "value")
        table = from_object(dict(zip(headers, given, strict=True)), "the table")
    else:
        try:
            table = from_object(np.asarray(given, float), "the table")
        except (TypeError, ValueError):
            raise InputError(f"the {what} must be a table, or rows of (time, value) or (start, stop, value)") from None
    if table.source == "the table":
        table.source = f"the {what} curve"
    return table


def _columns(table: Table, what: str) -> tuple[list[int], int]:
    """Return the columns of the times, and that of the value."""
    count = len(table.columns)
    if not any(table.headers):
        require(count in (2, 3), f"{table.source} needs the columns time and value, or start, stop and value")
        return list(range(count - 1)), count - 1
    times = [table.need("start"), table.need("stop")] if table.find_any("start") else [table.need("time")]
    others = [column for column in range(count) if column not in times]
    if len(others) == 1 and not names.means(table.headers[others[0]], "time", "start", "stop"):
        return times, others[0]
    named = table.find(what)
    return times, table.need("value") if named is None else named


def _from_points(times: Floats, values: Floats) -> Curve:
    means = 0.5 * (values[1:] + values[:-1])
    changes = np.abs(np.diff(values)) / np.maximum(means, 1e-300)
    steps = np.clip(np.ceil(changes / _FINEST_CHANGE), 1, _MOST_STEPS).astype(int)
    line = np.repeat(np.arange(len(steps)), steps)
    step = np.arange(len(line)) - (np.cumsum(steps) - steps)[line]
    edges = np.append(times[line] + np.diff(times)[line] * step / steps[line], times[-1])
    heights = values[line] + np.diff(values)[line] * (step + 0.5) / steps[line]
    return between_edges(edges, np.where(np.diff(edges) > 0, heights, 0.0))


def _from_steps(table: Table, start_column: int, ends: Floats, values: Floats) -> Curve:
    order = np.argsort(ends[0], kind="stable")
    starts, stops = ends[:, order]
    apart = np.ones(len(order), bool)
    apart[order[1:]] = starts[1:] >= stops[:-1] - 1e-3 * (stops - starts)[:-1]  # allows for rounding
    table.check(apart, start_column, "overlaps the step before it")
    stops = np.minimum(stops, np.append(starts[1:], np.inf))
    kept = (values[order] > 0) & (stops > starts)
    return Curve(starts[kept], stops[kept], values[order][kept])


def _bin_widths(table: Table, unit: str) -> Floats | None:
    """Return the widths of an OGIP light curve's bins in the events' unit, or None for a table of points."""
    widths = np.full(len(table), table.meta.optional_number("TIMEDEL") or 0.0)
    if "TIMEDEL" in table.headers:
        widths = table.numbers(table.headers.index("TIMEDEL"))
    if table.kind != "fits" or not unit or not (widths > 0).all():
        return None
    return widths * convert(Amount(1.0, keyword_unit(table.meta)), unit, f"{table.source}, TIMEDEL")


def _is_summed(table: Table, column: int) -> bool:
    """Tell whether a value grows with the length of its bin, as counts, a live time and cm² s do."""
    header = table.headers[column]
    is_named = names.plain(header) == "counts" or names.means(header, "livetime")
    return is_named or bool(_AREA_TIME.fullmatch(table.unit(column)))


def _tabulated(table: Table, what: str, event_list: EventList, hints: TimeHints) -> tuple[Curve, Floats, str]:
    """Return the curve, the times of the table's rows, and how it was read."""
    time_columns, value_column = _columns(table, what)
    values = table.numbers(value_column)
    table.check(values >= 0, value_column, f"is a negative {what}")
    start, *stop = (read_times(table, column, hints) for column in time_columns)
    times = start._replace(values=np.array([one.values for one in (start, *stop)]))
    ends, _ = on_events_clock(times, Times(event_list.uptime, event_list.unit, event_list.frame), table.source)
    system = start.describe() if start.unit else "on the events' clock"
    when = f"{' to '.join(map(table.label, time_columns))}, {system}"
    value = table.label(value_column)
    if len(ends) == 2:
        table.check(ends[1] >= ends[0], time_columns[1], "lies before the step's start")
        if _is_summed(table, value_column):
            values, value = values / np.maximum(ends[1] - ends[0], 1e-300), f"{value} over each step's length"
        curve, words = _from_steps(table, time_columns[0], ends, values), f"{value}, in steps from {when}"
    elif (widths := _bin_widths(table, event_list.unit)) is not None:
        if _is_summed(table, value_column):
            values, value = values / widths, f"{value} over each bin's width"
        place = table.meta.optional_number("TIMEPIXR")
        middles = ends[0] + (0.0 if place is None else 0.5 - place) * widths
        order = np.argsort(middles, kind="stable")
        first, last = order[[0, -1]]
        # The outer halves of the first and the last bin are level.
        ends = np.array([[middles[first] - widths[first] / 2, *middles[order], middles[last] + widths[last] / 2]])
        curve = _from_points(ends[0], values[[first, *order, last]])
        words = f"{value}, in straight lines between the middles of the bins at {when}"
    else:
        require(np.ptp(ends) > 0, f"{table.source} needs at least two times")
        order = np.argsort(ends[0], kind="stable")
        curve, words = _from_points(ends[0, order], values[order]), f"{value}, in straight lines between {when}"
    unused = [table.label(one) for one in range(len(table.columns)) if one not in (*time_columns, value_column)]
    return curve, ends, words + f"; not used: {', '.join(unused)}" * bool(unused)


def _require_cover(curve: Curve, ends: Floats, source: str, event_list: EventList) -> None:
    require(len(curve.starts), f"{source} is zero everywhere")
    if (missed := curve.at(event_list.times) == 0).any():
        first = event_list.stamps[np.argmax(missed)]
        cause = "is zero" if ends.min() <= first <= ends.max() else "has no value"
        raise InputError(
            f"{source} {cause} at the times of {missed.sum():,} event(s), "
            + f"first at {first:.12g} {event_list.unit}".strip()
            + ". Mend the curve, or leave those events out with --time-range."
        )


def _from_spacecraft(table: Table, event_list: EventList) -> tuple[EventList, Curve, str]:
    """Return the events from while the source was in view, the exposure, and how it was found."""
    require(
        not event_list.kept,
        f"the events' times are {event_list.kept}, but those of {table.source} are the spacecraft's own, "
        "up to 8 minutes apart. Give the events as they were before that correction.",
    )
    times = intervals_of(table, TimeHints("s", "fermi"))  # for a table that has lost its header
    ends = times.values.T
    if (
        event_list.unit != MJD and event_list.uptime[0, 0] > _BEYOND_MJDS
    ):  # The events have no header, and are in seconds.
        ends = np.array([table.numbers(table.need(side)) for side in ("start", "stop")])
    needed = (ends[1] >= event_list.uptime[0, 0]) & (ends[0] <= event_list.uptime[-1, 1])
    covered = merge_intervals(ends.T[needed])
    missed = ~is_live(event_list.times, covered) if len(covered) else np.ones(len(event_list.times), bool)
    require(
        len(covered) and missed.sum() <= MOST_STRAYS * len(missed),
        f"{table.source} covers MJD {times.values.min():.5f} to {times.values.max():.5f}, and misses the times of "
        f"{missed.sum():,} of {len(missed):,} events. Give the spacecraft file of those times, or a --time-range.",
    )
    rows = table.take(needed)
    exposure, words = lat_exposure(rows, np.diff(times.values[needed])[:, 0] * SECONDS_PER_DAY, event_list.view)
    curve = _from_steps(rows, rows.need("start"), ends[:, needed], exposure)
    seen = curve.at(event_list.times) > 0 if len(curve.starts) else np.zeros(len(event_list.times), bool)
    require(seen.any(), f"by {table.source}, the source was not in the LAT's view at the time of any event")
    if not seen.all():
        event_list = event_list.take(seen).noting(
            f"{(~seen).sum():,} of {len(seen):,} events are from times when the source was out of the LAT's view or "
            "the data were not good, and were left out."
        )
    return event_list, curve, words


def with_curve(
    event_list: EventList, given: object, what: str, hints: TimeHints, encoding: str | None
) -> tuple[EventList, Curve]:
    """Read the "background" or the "exposure", and return it with the events, whose notes say how it was read.

    A tabulated curve has to be positive wherever there is an event. Fermi's spacecraft file selects the events instead.
    """
    table = _as_table(given, what, encoding)
    require(len(table), f"{table.source} has no rows")
    if is_spacecraft_file(table):
        event_list, curve, words = _from_spacecraft(table, event_list)
    else:
        curve, ends, words = _tabulated(table, what, event_list, hints)
        _require_cover(curve, ends, table.source, event_list)
    if is_table(given):
        event_list = event_list.also_read(f"Read the {what} from {table.source}: {words}.")
    return replace(event_list, notes=[*event_list.notes, *table.notes]), curve
