"""Plots of one fit. Each function fills the figure that it is given."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PathCollection
from matplotlib.figure import Figure

from nuflare.arrays import Columns
from nuflare.flares.profiles.base import Range
from nuflare.report.axes import BLUE, GREY, ORANGE, set_title, time_axis, windows_of
from nuflare.report.words import THRESHOLD_NAMES, subject
from nuflare.results.flare import profile_of
from nuflare.results.records import FitRecord, Sensitivity, Tested
from nuflare.results.threshold import passing_rate

_MOST_DRAWN = 8000
_FAINTEST = 1e-4  # of the highest S/B


def draw_weights(axes: Axes, result: FitRecord, window: Range) -> PathCollection:
    """Draw each event's S/B against time, under the flares' profile."""
    axis = time_axis(axes, result, window)
    events = result.events
    inside = np.flatnonzero((events["time"] >= window[0]) & (events["time"] <= window[1]))
    inside = inside[np.argsort(events["weight"][inside], kind="stable")[-_MOST_DRAWN:]]
    top = events["weight"][inside].max(initial=1)
    shown = inside[events["weight"][inside] > _FAINTEST * top]
    places = axis.place(events["time"][shown])
    weights = events["weight"][shown]
    shade = events["probability"][shown]
    axes.vlines(places, 0, weights, color=GREY, linewidth=0.4, alpha=0.35)
    dots = axes.scatter(
        places, weights, c=shade, s=7 + 22 * shade, cmap="viridis_r", vmin=0, vmax=1, lw=0.3, ec="0.3", zorder=3
    )
    axes.set(yscale="log", ylabel="S/B", ylim=(max(_FAINTEST * top, 0.3 * weights.min(initial=top)), 3 * top))
    if flares := [flare for flare in result.flares if flare.ns > 0]:
        grid = np.concatenate([np.linspace(*window, 600), *(f.mu + f.sigma * np.linspace(-4, 4, 161) for f in flares)])
        grid = np.unique(np.round(grid, 12))
        rate = sum(flare.ns * np.diff(profile_of(flare).share_before(grid)) for flare in flares) / np.diff(grid)
        twin = axes.twinx()
        twin.plot(axis.place(0.5 * (grid[1:] + grid[:-1])), rate / rate.max(), color=ORANGE, label="fitted flare")
        twin.set(ylim=(0, 1.1), yticks=[])
        axes.set_zorder(1)
        axes.patch.set_visible(False)
    return dots


def draw_events(figure: Figure, result: FitRecord) -> None:
    windows = windows_of(result)
    figure.set_size_inches(7.5, 0.6 + 2.7 * len(windows))
    panels = figure.subplots(len(windows), squeeze=False)[:, 0]
    dots = [draw_weights(axes, result, window) for axes, window in zip(panels, windows, strict=True)]
    figure.colorbar(dots[0], ax=list(panels), label="P(signal)", aspect=35, pad=0.02)
    set_title(panels[0], subject(result))


def draw_histogram(figure: Figure, histogram: Columns, observed: float | None = None) -> None:
    figure.set_size_inches(6, 3.6)
    axes = figure.subplots()
    statistics, counts = histogram["ts"], histogram["count"]
    low, high = statistics.min() - 0.125, statistics.max() + 0.125
    width = 0.25 * np.ceil((high - low) / 15)
    edges = np.arange(low, high + width, width)
    axes.hist(statistics, edges.tolist(), weights=counts, color=BLUE, log=True, label=f"{counts.sum():,} trials")
    if observed is not None and observed > high + 3 * (high - low):
        axes.axvline(high + 0.3 * (high - low), color=ORANGE, ls="--", label=f"data: {observed:,.1f} (off the scale)")
    elif observed is not None:
        axes.axvline(observed, color=ORANGE, label=f"data: {observed:,.1f}")
    axes.set(xlabel="Test statistic", ylabel="Trials")
    axes.legend(loc="upper right", framealpha=0.9)


def draw_background(figure: Figure, result: Tested) -> None:
    draw_histogram(figure, result.background, result.ts)


def draw_contours(figure: Figure, result: FitRecord) -> None:
    figure.set_size_inches(6, 4)
    axes = figure.subplots()
    surface = result.surface
    flare = result.flares[0]
    axis = time_axis(axes, result, (surface["mu"][0], surface["mu"][-1]))
    fall = max(surface["ts"].max(), flare.ts) - surface["ts"]
    grid = (axis.place(surface["mu"]), surface["sigma"] * axis.scale, fall)
    shading = axes.contourf(*grid, levels=np.linspace(0, 12, 25), cmap="Blues_r", extend="max")
    lines = axes.contour(*grid, levels=[2.30, 5.99], colors=["white", "0.15"], linewidths=1.2)
    axes.clabel(lines, fmt={2.30: "68%", 5.99: "95%"})
    best = axis.place(np.array(flare.mu)), flare.sigma * axis.scale
    axes.plot(*best, "*", color=ORANGE, markersize=13, clip_on=False, zorder=5)
    axes.set(yscale="log", ylabel=f"σ ({axis.unit})" if axis.unit else "σ", xlabel=f"μ: {axes.get_xlabel()}")
    for set_formatter in (axes.yaxis.set_major_formatter, axes.yaxis.set_minor_formatter):
        set_formatter(lambda value, _: f"{value:.3g}" if f"{value:e}"[0] in "12357" else "")
    figure.colorbar(shading, label="Fall in TS", ticks=range(0, 13, 2))


def draw_passing_rates(figure: Figure, result: Sensitivity | Tested) -> None:
    figure.set_size_inches(6, 4)
    axes = figure.subplots()
    counts = result.curves["events"]
    means = np.linspace(0, 1.5 * max(needed.events for needed in result.thresholds.values()) + 1, 100)
    for name, needed in result.thresholds.items():
        label = THRESHOLD_NAMES[name] + (" (importance sampling)" if needed.extrapolated else "")
        rates = [passing_rate(counts, result.curves[name], mean) for mean in means]
        style = "--" if name == "upper_limit" else "-"  # It may lie on the sensitivity's curve.
        (line,) = axes.plot(means, rates, style, label=label)
        rate = passing_rate(counts, result.curves[name], needed.events)
        axes.errorbar(needed.events, rate, xerr=needed.events_error, fmt="o", color=line.get_color())
    events = "detected signal events" if result.kind == "fit" else "signal events"
    axes.set(xlabel=f"Mean number of {events}", ylabel="Share of trials that pass", ylim=(0, 1.02))
    axes.legend(loc="lower right", fontsize="small")
    set_title(axes, subject(result))
