"""Plot a light curve in bins, and its blocks."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from nuflare.arrays import Floats
from nuflare.flares.profiles.base import Range
from nuflare.report.axes import BLUE, GREY, ORANGE, TimeAxis, set_title, time_axis, windows_of
from nuflare.report.light_curve import draw_counted_rate
from nuflare.report.words import quantity_of, subject
from nuflare.results.records import FitRecord
from nuflare.settings import Settings

_HEADROOM = 2.5  # over the highest measurement, beyond which the limit of a barely live bin is cut off


def _columns(rows: list[Settings], window: Range, axis: TimeAxis) -> tuple[Floats, ...]:
    """Return the starts, stops, values, low and high ends, and limits of the rows in a window, as they are drawn."""
    name = quantity_of(rows)
    own = [row for row in rows if row["stop"] > window[0] and row["start"] < window[1]]
    times = axis.place(np.array([(row["start"], row["stop"]) for row in own], float).reshape(-1, 2))
    values = np.array([(row[name], *row[f"{name}_interval"], row[f"{name}_limit"]) for row in own], float)
    return *times.T, *(values.reshape(-1, 4).T / (axis.scale if name == "rate" else 1.0))


def _draw_bins(axes: Axes, rows: list[Settings], window: Range, axis: TimeAxis) -> float:
    """Draw points and upper limits, and return the height that holds them."""
    starts, stops, values, low, high, limits = _columns(rows, window, axis)
    middles, halves = 0.5 * (starts + stops), 0.5 * (stops - starts)
    # A count rate scatters to both sides of its baseline, so its points say more than their limits.
    seen = np.isnan(limits) | bool(low.min(initial=0) < 0)
    errors = np.maximum([values - low, high - values], 0)[:, seen]
    axes.errorbar(middles[seen], values[seen], errors, halves[seen], "o", ms=2.5, lw=0.7, color=BLUE, label="bins")
    if not seen.all():
        axes.errorbar(
            middles[~seen], limits[~seen], None, halves[~seen], "v", ms=3.5, lw=0.6, color=GREY, label="90% limit"
        )
    return max(high[seen].max(initial=0), _HEADROOM * float(np.median(limits[~seen])) if not seen.all() else 0.0)


def _draw_blocks(axes: Axes, rows: list[Settings], window: Range, axis: TimeAxis) -> float:
    starts, stops, values, low, high, _ = _columns(rows, window, axis)
    edges = np.column_stack([starts, stops]).ravel()
    axes.fill_between(edges, np.repeat(low, 2), np.repeat(high, 2), color=ORANGE, alpha=0.25, lw=0)
    axes.plot(edges, np.repeat(values, 2), color=ORANGE, lw=1.4, zorder=3, label="blocks, with 68%")
    return float(high.max(initial=0))


def draw_light_curve(figure: Figure, result: FitRecord) -> None:
    windows = windows_of(result) if result.blocks else windows_of(result)[:1]
    figure.set_size_inches(7.5, 0.8 + 2.9 * len(windows))
    panels = figure.subplots(len(windows), squeeze=False)[:, 0]
    is_flux = quantity_of(result.blocks or result.bins) == "flux"
    for axes, window in zip(panels, windows, strict=True):
        axis = time_axis(axes, result, window)
        heights = [_draw_blocks(axes, result.blocks, window, axis)] if result.blocks else []
        if result.bins:
            heights.append(_draw_bins(axes, result.bins, window, axis))
        elif "baseline" in result.settings.get("light_curve_of", ""):
            heights.append(draw_counted_rate(axes, result, window, axis))
        axes.axhline(0, color=GREY, lw=0.6)
        per_time = axis.unit.replace("days", "day") or "unit of time"
        axes.set(ylabel="Flux at 1 TeV (1/GeV cm² s)" if is_flux else f"Excess events per {per_time}")
        top = 1.1 * max(heights) or 1.0
        axes.set_ylim(max(min(axes.get_ylim()[0], -0.03 * top), -0.03 * top if is_flux else -np.inf), top)
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False)
    set_title(panels[0], subject(result))
