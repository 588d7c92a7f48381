"""When each source shines: from the options, or from the list's own starts and stops, durations or decays."""

from typing import NamedTuple

import numpy as np

from nuflare.arrays import Floats
from nuflare.errors import InputError, require
from nuflare.tables import names
from nuflare.tables.lists.burst_names import GBM_STEP, name_columns
from nuflare.tables.lists.makers import has_placeholder_times, is_heasarcs_swift_catalogue, lists_bursts
from nuflare.tables.lists.source_list import SourceList
from nuflare.tables.lists.source_times import SourceTimes, describe_times, read_source_times, times_if_readable
from nuflare.tables.lists.time_columns import RECENT_MJDS, holds_clock_times, holds_dates, read_clock_times, read_dates
from nuflare.units.names import DAYS_PER
from nuflare.units.times import MJD, as_pair, duration_in, readable_duration

_DECAYS = 10  # a decaying source counts as dark after this many decay times


class Windows(NamedTuple):
    """The time in which each source shines: as exp(−(t − start) / decay), from `start` to `stop` in MJD."""

    start: Floats
    stop: Floats
    decay: Floats  # days; infinite for a constant flux
    times: SourceTimes | None  # to which the windows were tied


def window_in_days(window: object) -> tuple[float, float]:
    """Return the two ends of a --window, counted from a source's time."""
    before, after = (duration_in(end, MJD, "the window") for end in as_pair(window, "window"))
    require(-np.inf < before < after < np.inf, "the window must start before it stops, as in --window -500s 500s")
    return before, after


def read_windows(sources: SourceList) -> Windows | None:
    """Return the windows and leave out the sources that have none. Return None if the sources are steady."""
    listing = sources.listing
    if listing.steady:
        return None
    are_placeholders = not listing.time_column and has_placeholder_times(sources)
    if listing.window is None and listing.decay is None:
        if not are_placeholders:
            return _own_windows(sources)
        sources.note(
            "its times are flarestack's placeholders, so the sources are steady. --time-column would use them."
        )
        sources.use(*(c for quantity in ("time", "start", "stop") if (c := sources.find(quantity)) is not None))
        return None
    if are_placeholders:
        sources.note("its times look like flarestack's placeholders for steady sources, yet were used as you asked.")
    if (times := read_source_times(sources)) is None:
        raise InputError(
            f"{sources.table.source} has no time column (such as mjd, date or trigger_time), and no date in its names. "
            f"Choose one with --time-column. {sources.table.contents()}"
        )
    sources.leave_out(np.isnan(times.mjd), "a time")
    if listing.window is not None:
        before, after = window_in_days(listing.window)
        phrase = f"windows from {_signed(before)} to {_signed(after)} of those"
        return _boxes(sources, times, times.mjd + before, times.mjd + after, phrase)
    decay = duration_in(listing.decay, MJD, "the decay")
    require(0 < decay < np.inf, "the decay must be positive")
    return _decays(sources, times, sources.full(decay), f"decays of {readable_duration(decay, MJD)} from those")


def _signed(days: float) -> str:
    """Return a time in the largest unit of which it is a whole number, as a user would have typed it."""
    amounts = ((round(days / DAYS_PER[unit], 9), unit) for unit in ("d", "h", "min"))
    amount, unit = next((one for one in amounts if one[0] and one[0].is_integer()), (days / DAYS_PER["s"], "s"))
    return f"{amount:+g} {unit}"


def _own_windows(sources: SourceList) -> Windows | None:
    start, stop = sources.find("start"), sources.find("stop")
    kinds = ["decay", "burst", "duration"]
    if is_heasarcs_swift_catalogue(sources) and sources.named("triggertime") is not None:
        start, stop, kinds = None, None, ["burst"]
    kind, column = next(((kind, c) for kind in kinds if (c := sources.find(kind)) is not None), ("", None))
    if start is not None and stop is not None and not (sources.listing.time_column and kind):
        return _between_columns(sources, start, stop)
    if column is None or (times := read_source_times(sources)) is None:
        return None
    are_from_names = set(times.columns) <= set(name_columns(sources))
    if are_from_names and (times.step[np.isfinite(times.mjd)] == 1).all():  # every burst's name holds a bare date
        return None
    sources.leave_out(np.isnan(times.mjd), "a time")
    lengths, unit = _durations(sources, column, kind)
    origin = f"{sources.use(column)} ({unit})"
    if kind == "decay":
        return _decays(sources, times, lengths, f"decays of {origin} from those")
    starts, opening = _burst_starts(sources, times, column) if kind == "burst" else (times.mjd, "those")
    return _boxes(sources, times, starts, starts + lengths, f"windows that last {origin} from {opening}", own=True)


def _between_columns(sources: SourceList, start_column: int, stop_column: int) -> Windows:
    sources.leave_out(~sources.filled(start_column) | ~sources.filled(stop_column), "a window")
    times = None if holds_dates(sources, start_column) else times_if_readable(sources)
    if times is None or np.nanmax(times.mjd, initial=0) < RECENT_MJDS[0]:
        start, stop = sources.values(start_column, read_dates), sources.values(stop_column, read_dates)
        sources.refuse(stop <= start, stop_column, "does not lie after the window's start")
        sources.readings.append(f"windows from {sources.use(start_column)} to {sources.use(stop_column)}")
        return Windows(start, stop, sources.full(np.inf), None)
    sources.leave_out(np.isnan(times.mjd), "a time")
    start, opening = _moments_near(sources, times.mjd, start_column, usual_unit="")
    stop, closing = _moments_near(sources, times.mjd, stop_column, usual_unit="")
    if holds_clock_times(sources, stop_column):
        stop = start + (stop - start) % 1  # The stop may lie on the next day.
    sources.refuse(stop <= start, stop_column, "does not lie after the window's start")
    return _boxes(sources, times, start, stop, f"windows from {opening} to {closing}", own=True)


def _durations(sources: SourceList, column: int, kind: str) -> tuple[Floats, str]:
    """Return a column's lengths of time in days, and the unit in which they were read."""
    unit = sources.table.unit(column)
    if unit not in DAYS_PER:
        unit = "s" if kind == "burst" else "d"
        require(
            kind != "duration" or not lists_bursts(sources),
            f"{sources.table.source}: the bursts' {sources.title(column)} could be in seconds or in days. "
            "Head it 'duration [s]' or 'duration [d]', in the file or with --columns, or give --window.",
        )
    lengths = sources.values(column) * DAYS_PER[unit]
    sources.refuse(lengths < 0, column, "is not a positive duration")
    sources.leave_out(~(lengths > 0), "a duration", "Give --window.")
    return lengths, unit


def _burst_starts(sources: SourceList, times: SourceTimes, length_column: int) -> tuple[Floats, str]:
    """Return the MJDs at which the T90s or T100s begin, and a phrase for where they are from."""
    is_t100 = "t100" in names.plain(sources.table.headers[length_column])
    column = sources.find("t100_start" if is_t100 else "t90_start")
    if column is None or column in times.columns:
        return times.mjd, "those"
    sources.leave_out(~sources.filled(column), f"a value in {sources.title(column)}")
    starts, origin = _moments_near(sources, times.mjd, column, usual_unit="s")
    sources.refuse(np.abs(starts - times.mjd) > 1, column, "lies over a day from the burst's time")
    return starts, origin


def _moments_near(sources: SourceList, mjd: Floats, column: int, usual_unit: str) -> tuple[Floats, str]:
    """Return the MJDs that a column gives as times of day, as dates or as offsets, and a phrase that says which."""
    if holds_clock_times(sources, column):
        # A burst may start on the other side of midnight than its trigger.
        offsets = (sources.values(column, read_clock_times) - mjd + 0.5) % 1 - 0.5
        return mjd + offsets, f"the time of day in {sources.use(column)}"
    if holds_dates(sources, column):
        return sources.values(column, read_dates), sources.use(column)
    unit = sources.table.unit(column) if sources.table.unit(column) in DAYS_PER else usual_unit
    require(
        unit,
        f"{sources.table.source}: {sources.title(column)} holds no dates. If it counts from each source's time, "
        "put its unit in the header, as in 'start [s]'; or give --window.",
    )
    return mjd + sources.values(column) * DAYS_PER[unit], f"those plus {sources.use(column)} ({unit})"


def _leave_out_coarse_times(sources: SourceList, times: SourceTimes, lengths: Floats) -> None:
    """Drop the sources whose date alone cannot place a window of under a day."""
    too_short = (times.step == 1) & (lengths < 1 - DAYS_PER["s"])
    advice = "A window of under a day needs one: name its column with --time-column, or give a longer --window."
    sources.leave_out(too_short, "a time of day", advice)
    describe_times(sources, times)


def _boxes(
    sources: SourceList, times: SourceTimes, start: Floats, stop: Floats, phrase: str, own: bool = False
) -> Windows:
    """Return constant windows, widened where a time rounded in a name would let them miss the burst."""
    _leave_out_coarse_times(sources, times, stop - start)
    sources.readings.append(phrase)
    rounding = GBM_STEP / 2
    may_miss = (times.step == GBM_STEP) & (own | (start > times.mjd - rounding) | (stop < times.mjd + rounding))
    if count := sources.count(may_miss):
        sources.note(f"{count:,} window(s) were widened by those 43 s at each end, so that they hold their burst.")
    return Windows(start - rounding * may_miss, stop + rounding * may_miss, sources.full(np.inf), times)


def _decays(sources: SourceList, times: SourceTimes, decays: Floats, phrase: str) -> Windows:
    _leave_out_coarse_times(sources, times, _DECAYS * decays)
    sources.readings.append(phrase)
    return Windows(times.mjd, times.mjd + _DECAYS * decays, decays, times)


def listed_times(sources: SourceList, windows: Windows | None, are_alerts: bool, advice: str) -> Floats:
    """Return each source's own MJD, or NaN. If the list has times that nothing uses, note the `advice`."""
    times = windows.times if windows else None
    if times is None and are_alerts and (times := read_source_times(sources)):
        describe_times(sources, times)
    if are_alerts:
        mjds = times.mjd if times else sources.full(np.nan)
        if count := sources.count(np.isnan(mjds)):
            sources.note(f"{count:,} alert(s) have no time, so their own events could not be left out.")
        if times and (count := sources.count(times.step > 0)):
            sources.note(f"{count:,} alert(s) have no exact time: each is taken for the most energetic event near it.")
        return mjds
    if times is None and not sources.listing.time_column and has_placeholder_times(sources):
        return sources.full(np.nan)
    times = times or times_if_readable(sources)
    if times and not windows and not sources.listing.steady:
        unused = sources.use(*times.columns)
        sources.table.notes.append(f"{sources.table.source} has times, which were not used: {unused}. {advice}")
    return times.mjd if times else sources.full(np.nan)
