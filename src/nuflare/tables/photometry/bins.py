"""The start and stop of each row, in MJD: from the table's own, from OGIP's TIMEDEL, or from the points' spacing."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from nuflare.arrays import Bools, Floats, Ints
from nuflare.errors import require
from nuflare.tables import names
from nuflare.tables.photometry.columns import CurveTable
from nuflare.tables.time_frame import keyword_unit, time_unit
from nuflare.tables.times import TimeHints, Times, all_within, are_regular, read_mjds
from nuflare.units.names import DAYS_PER
from nuflare.units.times import MJD

TOUCHING = 1e-3  # of a bin's length; edges that close differ only by rounding
_FERMI = TimeHints("s", "fermi")
_TIME_NAMES = (*names.SPELLINGS["time"], "hjd", "bjd", "mjdobs", "obsmjd", "obsjd", "midpointmjdtai", "timebinstart")
_EDGE_NAMES = (("tminmjd", "tmaxmjd"), ("timemin", "timemax"), ("mjdmin", "mjdmax"), ("tmin", "tmax"))
_START_NAMES = [start for start, _ in _EDGE_NAMES]
_FERMIPY_LAG = (7 / 1440, 8 / 1440)  # days by which fermipy's MJDs are early: it rounds its epoch to 54682.65
_SAME_BINS = 0.01  # of a bin's length; stated bins that close to those between the points are the same bins
_ENDS_OF_BINS = {0.0: " as the starts of bins", 1.0: " as the ends of bins"}
_LONGER_STEP = 1.5  # times the step of a regular curve: at least one bin is missing
_GAP_IN_CADENCES = 15.0  # among random visits, only one step in 30,000 is this many times the median
# The Sun hides a source for two months or more, which in a sparse curve is only a few steps.
_SEASONAL_DAYS, _SEASONAL_STEPS = 60.0, 5.0
_DAYTIME = 0.3  # days; a shorter step lies within one night
_FEWEST_NIGHTS = 5  # with this many nights, a survey's cadence is that of its nights, not of its exposures


class CurveBins(NamedTuple):
    starts: Floats
    stops: Floats
    centres: Floats
    words: str  # how they were read
    gaps: int = 0  # the number of gaps between points

    def take(self, rows: Ints) -> "CurveBins":
        return self._replace(starts=self.starts[rows], stops=self.stops[rows], centres=self.centres[rows])


def _times(curve: CurveTable, column: int, hints: TimeHints | None = None) -> Times:
    table = curve.table
    if names.plain(table.headers[column]) in _START_NAMES and not (table.units and table.units[column]):
        # The "min" of time_min is no unit. "utc" is the unit that leaves the matter to the header.
        units = table.units or [""] * len(table.columns)
        table = replace(table, units=["utc" if index == column else unit for index, unit in enumerate(units)])
    is_met = names.split_unit(table.headers[column])[0] == "met"
    curve.used.add(column)
    return read_mjds(table, column, hints or (_FERMI if is_met else TimeHints()))


def _clock_words(curve: CurveTable, column: int, times: Times) -> str:
    name = names.plain(curve.table.headers[column])
    if times.frame is not None:
        return times.frame.describe()
    if times.kept or name[:3] in ("hjd", "bjd"):
        return f"{times.kept or 'heliocentric or barycentric'}, not corrected to the Earth"
    if "jd" in name or "jd" in curve.table.unit(column) or times.unit != MJD:
        return "JD" if "jd" in name and "mjd" not in name else "MJD"
    return "dates"


def _fermipy_seconds(curve: CurveTable, mjd_starts: Floats) -> tuple[int, int] | None:
    """Return fermipy's columns of mission time, if its MJDs show their known offset from those."""
    start, stop = curve.find("tmin"), curve.find("tmax")
    if start is None or stop is None or curve.find("tminmjd") is None or curve.table.is_text(start):
        return None
    lags = _times(replace(curve, used=set()), start, _FERMI).values - mjd_starts
    return (start, stop) if all_within(lags, _FERMIPY_LAG) else None


def _stated_bins(curve: CurveTable, columns: tuple[int, int]) -> CurveBins:
    starts, stops = (_times(curve, column) for column in columns)
    if seconds := _fermipy_seconds(curve, starts.values):
        curve.used -= set(columns)
        columns = seconds
        starts, stops = (_times(curve, column, _FERMI) for column in columns)
    curve.table.check(stops.values > starts.values, columns[1], "does not lie after the bin's start")
    words = f"bins from {' to '.join(map(curve.name, columns))} ({_clock_words(curve, columns[0], starts)})"
    return CurveBins(starts.values, stops.values, (starts.values + stops.values) / 2, words)


def _cadence(steps: Floats, is_optical: bool) -> tuple[float, Bools, bool]:
    """Return the usual step between sorted points, which steps are gaps, and whether the points are regular."""
    is_seasonal = steps > max(_SEASONAL_DAYS, _SEASONAL_STEPS * float(np.median(steps[steps > 0])))
    in_season = steps[(steps > 0) & ~is_seasonal]
    nightly = in_season[in_season > _DAYTIME]
    is_survey = len(nightly) >= _FEWEST_NIGHTS
    usual = float(np.median(steps))
    if are_regular(steps) and not (is_optical and is_survey and usual < _DAYTIME):
        return usual, steps > _LONGER_STEP * usual, True
    usual = float(np.median(nightly if is_survey else in_season))
    return usual, is_seasonal | (steps > _GAP_IN_CADENCES * usual), False


def _between_points(times: Floats, is_optical: bool) -> CurveBins:
    """Return bins that reach halfway to the next point, or half the usual step into a gap."""
    order = np.argsort(times, kind="stable")
    steps = np.diff(times[order])
    usual, is_gap, is_regular = _cadence(steps, is_optical)
    halves = np.pad(np.where(is_gap, usual, steps), 1, constant_values=usual * is_regular) / 2
    edges = np.empty((2, len(times)))
    edges[:, order] = times[order] - halves[:-1], times[order] + halves[1:]
    words = "each holding until halfway to the next"
    if repeated := int((steps == 0).sum()):
        words += f" ({repeated:,} repeat a time: if the table mixes filters, name their column `filter`)"
    return CurveBins(edges[0], edges[1], times, words, int(is_gap.sum()))


def _stated_widths(curve: CurveTable, times: Times) -> tuple[Floats | None, str]:
    """Return each bin's length in days where the file gives it, and the name under which it does."""
    table = curve.table
    has_header_unit = times.frame is not None or "TIMEUNIT" in table.meta
    if (column := curve.use("timedel", "timebinsize")) is not None:
        unit = table.unit(column) or (keyword_unit(table.meta) if has_header_unit else "d")
        widths = table.numbers(column)
        table.check(widths > 0, column, "is not a bin's length")
        return widths * DAYS_PER[time_unit(unit, table.where(column))], curve.name(column)
    if (width := table.meta.optional_number("TIMEDEL") or 0.0) > 0:
        return np.full(len(table), width * DAYS_PER[keyword_unit(table.meta)]), "TIMEDEL"
    return None, ""


def _bins_touch(centres: Floats, widths: Floats) -> bool:
    """Return whether bins of these widths touch. If not, the widths are exposures, or date from before a rebinning."""
    order = np.argsort(centres, kind="stable")
    spaces = np.diff(centres[order]) / ((widths[order][1:] + widths[order][:-1]) / 2) - 1
    return not len(spaces) or abs(spaces.min()) < TOUCHING


def _bins_around_times(curve: CurveTable, column: int, is_optical: bool) -> CurveBins:
    times = _times(curve, column)
    words = f"times from {curve.name(column)} ({_clock_words(curve, column, times)})"
    widths, width_name = _stated_widths(curve, times)
    # OGIP's TIMEPIXR is 0 where a time is its bin's start, 0.5 its middle and 1 its end.
    place = 0.0 if names.plain(curve.table.headers[column]) == "timebinstart" else curve.table.meta.number("TIMEPIXR")
    place = 0.5 if place is None else place
    require(0 <= place <= 1, f"{curve.table.source}: the header's TIMEPIXR must lie between 0 and 1")
    has_two_times = np.ptp(times.values) > 0
    require(has_two_times or (widths is not None and len(widths) == 1), f"{curve.table.source} needs two times or more")
    if place != 0.5:
        words += _ENDS_OF_BINS.get(place, f" at {place:g} of each bin")
        if widths is None:
            steps = np.diff(np.unique(times.values))
            widths, width_name = np.full(len(times.values), np.median(steps)), "the usual step"
    centres = times.values if widths is None else times.values + (0.5 - place) * widths
    spaced = _between_points(centres, is_optical) if has_two_times else None
    if widths is not None and _bins_touch(centres, widths):
        edges = centres - widths / 2, centres + widths / 2
        # Where both ways agree, the spacing is kept: stored trials are matched by its very digits.
        if spaced and np.allclose(edges, spaced[:2], rtol=0, atol=_SAME_BINS * widths.min()):
            edges = spaced.starts, spaced.stops
        return CurveBins(*edges, centres, f"{words}, with lengths from {width_name}")
    assert spaced is not None
    return spaced._replace(words=f"{words}, {spaced.words}")


def read_bins(curve: CurveTable, is_optical: bool) -> CurveBins:
    """Read the times of one filter's rows, in the table's order."""
    pairs = [(curve.find(start), curve.find(stop)) for start, stop in _EDGE_NAMES]
    pairs.append((curve.find(*names.SPELLINGS["start"]), curve.find(*names.SPELLINGS["stop"])))
    for start, stop in pairs:
        if start is not None and stop is not None:
            return _stated_bins(curve, (start, stop))
    is_bare_pair = len(curve.table.columns) == 2 and not any(curve.table.headers)
    column = 0 if is_bare_pair else curve.find(*_TIME_NAMES)
    if column is None or names.plain(curve.table.headers[column]) in _START_NAMES:
        raise curve.lacks("time column (such as mjd, jd or time), nor both a start and a stop")
    return _bins_around_times(curve, column, is_optical)
