"""What the plots share: colours, titles and the time axis."""

from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes

from nuflare.arrays import Floats
from nuflare.flares.profiles.base import Range
from nuflare.report.words import has_fixed_time, time_unit, time_zero
from nuflare.results.records import FitRecord
from nuflare.units.dates import calendar_date
from nuflare.units.names import SECONDS_PER_DAY
from nuflare.units.times import MJD

BLUE, ORANGE, GREY = "#1f6fb2", "#d9641e", "#8c939b"
_LONGEST_TITLE = 70
_SHORT_WINDOW = 0.25  # days, up to which seconds read better than MJDs
_ZOOM = 5  # σ on either side


class TimeAxis(NamedTuple):
    origin: float
    scale: float
    unit: str  # of lengths along it

    def place(self, times: Floats) -> Floats:
        return (times - self.origin) * self.scale


def set_title(axes: Axes, text: str) -> None:
    shown = text if len(text) < _LONGEST_TITLE else "…" + text[2 - _LONGEST_TITLE :]
    axes.set_title(shown, parse_math=False, fontsize="medium")


def _axis_and_label(result: FitRecord, window: Range) -> tuple[TimeAxis, str]:
    unit = time_unit(result)
    start, stop = window
    length = stop - start
    if unit == MJD:
        scale = result.settings.get("time_scale", "UTC")
        zero = time_zero(result)
        if zero and length <= 8 * _SHORT_WINDOW:
            date = calendar_date(zero.mjd, 0.0)
            return TimeAxis(zero.mjd, SECONDS_PER_DAY, "s"), f"Seconds from {zero.name} ({date} {scale})"
        if length <= _SHORT_WINDOW and calendar_date(start, 1.0):
            minute = np.floor(start * 1440) / 1440
            return TimeAxis(minute, SECONDS_PER_DAY, "s"), f"Seconds from {calendar_date(minute + 1e-8, 1e-3)} {scale}"
        dates = [calendar_date(end, 1.0) for end in window]
        return TimeAxis(0.0, 1.0, "days"), f"MJD ({' to '.join(dict.fromkeys(dates))})" if all(dates) else MJD
    # A narrow window has to count from a round number, or its ticks would all read the same.
    origin = 0.0 if length > 1e-4 * abs(start) else round(start, max(0, int(-np.log10(length)) + 1))
    return TimeAxis(origin, 1.0, unit), (f"Time ({unit})" if unit else "Time") + (f" − {origin}" if origin else "")


def events_stand_out(result: FitRecord) -> bool:
    """Return whether the weights differ so widely that single events say more than their rate does."""
    weights = result.events["weight"]
    if not len(weights) or result.kind == "search":
        return len(weights) > 0
    return bool((weights > 0.3 * weights.max()).sum() < 50 < len(weights) * np.ptp(weights))


def time_axis(axes: Axes, result: FitRecord, window: Range) -> TimeAxis:
    axis, label = _axis_and_label(result, window)
    axes.set_xlabel(label)
    axes.set_xlim(*axis.place(np.array(window)))
    axes.ticklabel_format(axis="x", useOffset=False)
    axes.locator_params(axis="x", nbins=6)
    if result.flares and has_fixed_time(result):
        flare = result.flares[0]
        span = result.settings.get("box") or (flare.mu - flare.sigma, flare.mu + flare.sigma)
        label = "fixed window" if "box" in result.settings else "fixed μ ± σ"
        axes.axvspan(*axis.place(np.array(span)), color=ORANGE, alpha=0.12, lw=0, label=label)
    return axis


def windows_of(result: FitRecord) -> list[Range]:
    """Return the times to plot: all the data, and a close-up of the best flare if it is too narrow to see there."""
    first, last = float(result.uptime["start"][0]), float(result.uptime["stop"][-1])
    if not result.flares:
        return [(first, last)]
    best = result.flares[0]
    near = [flare for flare in result.flares if abs(flare.mu - best.mu) < _ZOOM * (flare.sigma + best.sigma)]
    before = [(_ZOOM * min(one.rise, one.sigma) + one.sigma) if one.rise else _ZOOM * one.sigma for one in near]
    start = max(min(flare.mu - length for flare, length in zip(near, before, strict=True)), first)
    stop = min(max(flare.mu + _ZOOM * flare.sigma for flare in near), last)
    return [(first, last), (start, stop)] if 0 < 2 * (stop - start) < last - first else [(first, last)]
