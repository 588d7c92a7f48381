"""Plots of one fit. Each function fills the figure that it is given."""

from collections.abc import Callable

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PathCollection
from matplotlib.figure import Figure

from nuflare.arrays import Columns, Floats
from nuflare.report.summary import THRESHOLD_NAMES, subject, time_unit
from nuflare.results.flare import profile_of
from nuflare.results.records import Fit, Sensitivity
from nuflare.results.threshold import passing_rate

BLUE = "#1f6fb2"
ORANGE = "#d9641e"
GREY = "#8c939b"
_MOST_DRAWN = 8000


def set_title(axes: Axes, text: str) -> None:
    axes.set_title(text if len(text) < 70 else "…" + text[-68:], parse_math=False, fontsize="medium")


def _time_axis(axes: Axes, result: Fit, window: tuple[float, float]) -> float:
    """Label the axis, and return the origin from which a narrow window has to count."""
    unit = time_unit(result)
    length = window[1] - window[0]
    origin = 0.0 if length > 1e-4 * abs(window[0]) else round(window[0], max(0, int(-np.log10(length)) + 1))
    axes.set_xlabel(
        ("MJD" if unit == "MJD" else f"Time ({unit})" if unit else "Time") + (f" − {origin}" if origin else "")
    )
    axes.set_xlim(window[0] - origin, window[1] - origin)
    axes.ticklabel_format(axis="x", useOffset=False)
    axes.locator_params(axis="x", nbins=6)
    return origin


def _live_integral(result: Fit, cumulative: Callable[[Floats], Floats], edges: Floats) -> Floats:
    """The integral over each bin's live time of the function whose antiderivative is given."""
    starts, stops = result.uptime["start"], result.uptime["stop"]
    whole = cumulative(stops) - cumulative(starts)
    run = np.maximum(np.searchsorted(starts, edges, side="right") - 1, 0)
    partial = cumulative(np.clip(edges, starts[run], stops[run])) - cumulative(starts[run])
    return np.diff((np.cumsum(whole) - whole)[run] + partial)


def draw_weights(axes: Axes, result: Fit, window: tuple[float, float]) -> PathCollection:
    """S/B against time, under the flares' profile."""
    origin = _time_axis(axes, result, window)
    events = result.events
    inside = np.flatnonzero((events["time"] >= window[0]) & (events["time"] <= window[1]))
    inside = inside[np.argsort(events["weight"][inside], kind="stable")[-_MOST_DRAWN:]]
    times = events["time"][inside] - origin
    weights = events["weight"][inside]
    top = events["weight"][inside].max(initial=1)
    weights, times, shade = (part[weights > 1e-4 * top] for part in (weights, times, events["probability"][inside]))
    axes.vlines(times, 0, weights, color=GREY, linewidth=0.4, alpha=0.35)
    dots = axes.scatter(
        times, weights, c=shade, s=7 + 22 * shade, cmap="viridis_r", vmin=0, vmax=1, lw=0.3, ec="0.3", zorder=3
    )
    axes.set(yscale="log", ylabel="S/B", ylim=(max(1e-4 * top, 0.3 * weights.min(initial=top)), 3 * top))
    if flares := [flare for flare in result.flares if flare.ns > 0]:
        grid = np.concatenate([np.linspace(*window, 600), *(f.mu + f.sigma * np.linspace(-4, 4, 161) for f in flares)])
        grid = np.unique(np.round(grid, 12))
        rate = sum(flare.ns * np.diff(profile_of(flare).share_before(grid)) for flare in flares) / np.diff(grid)
        twin = axes.twinx()
        twin.plot(0.5 * (grid[1:] + grid[:-1]) - origin, rate / rate.max(), color=ORANGE, label="fitted flare")
        twin.set(ylim=(0, 1.1), yticks=[])
        axes.set_zorder(1)
        axes.patch.set_visible(False)
    return dots


def draw_counts(axes: Axes, result: Fit, window: tuple[float, float]) -> None:
    """Summed weights per bin, beside what the fit expects in each bin's live time."""
    origin = _time_axis(axes, result, window)
    events = result.events
    edges = np.linspace(*window, 61)
    weights = events["weight"]
    signal = events["probability"]
    everything = np.array([result.uptime["start"][0], result.uptime["stop"][-1]])
    expected = np.zeros(60)
    shapes = [(lambda t: t - everything[0], (weights * (1 - signal)).sum())]
    per_event = (weights * signal).sum() / max(signal.sum(), 1e-300)
    shapes += [(profile_of(flare).share_before, flare.ns * per_event) for flare in result.flares]
    for cumulative, amount in shapes:
        expected += (
            amount * _live_integral(result, cumulative, edges) / _live_integral(result, cumulative, everything)[0]
        )
    axes.stairs(
        np.histogram(events["time"], edges, weights=weights)[0],
        edges - origin,
        fill=True,
        color=BLUE,
        alpha=0.45,
        label="data",
    )
    axes.stairs(expected, edges - origin, color=ORANGE, linewidth=1.5, baseline=None, label="fit")
    axes.set_ylabel("Events per bin" if (weights == 1).all() else "Weighted events per bin")


def draw_light_curve(figure: Figure, result: Fit) -> None:
    first, last = float(result.uptime["start"][0]), float(result.uptime["stop"][-1])
    windows = [(first, last)]
    if result.flares and 20 * (best := result.flares[0]).sigma < last - first:
        windows.append((max(best.mu - 5 * best.sigma, first), min(best.mu + 5 * best.sigma, last)))
    figure.set_size_inches(7.5, 0.6 + 2.7 * len(windows))
    panels = figure.subplots(len(windows), squeeze=False)[:, 0]
    weights = result.events["weight"]
    # Single events stand out only where their weights differ widely.
    if len(weights) and (
        result.kind == "search" or (weights > 0.3 * weights.max()).sum() < 50 < len(weights) * np.ptp(weights)
    ):
        dots = [draw_weights(axes, result, window) for axes, window in zip(panels, windows, strict=True)]
        figure.colorbar(dots[0], ax=list(panels), label="P(signal)", aspect=35, pad=0.02)
    else:
        for axes, window in zip(panels, windows, strict=True):
            draw_counts(axes, result, window)
        panels[0].legend(frameon=False)
    set_title(panels[0], subject(result))


def draw_histogram(figure: Figure, histogram: Columns, observed: float | None = None) -> None:
    figure.set_size_inches(6, 3.6)
    axes = figure.subplots()
    low, high = (histogram["ts"].min() - 0.125, histogram["ts"].max() + 0.125)
    edges = np.arange(low, high + (width := 0.25 * np.ceil((high - low) / 15)), width)
    axes.hist(
        histogram["ts"],
        edges.tolist(),
        weights=histogram["count"],
        color=BLUE,
        log=True,
        label=f"{histogram['count'].sum():,} trials",
    )
    if observed is not None:
        far = observed > high + 3 * (high - low)
        axes.axvline(
            high + 0.3 * (high - low) if far else observed,
            color=ORANGE,
            ls="--" if far else "-",
            label=f"data: {observed:,.1f}" + (" (off the scale)" if far else ""),
        )
    axes.set(xlabel="Test statistic", ylabel="Trials")
    axes.legend(loc="upper right", framealpha=0.9)


def draw_background(figure: Figure, result: Fit) -> None:
    draw_histogram(figure, result.background, result.ts)


def draw_contours(figure: Figure, result: Fit) -> None:
    figure.set_size_inches(6, 4)
    axes = figure.subplots()
    surface = result.surface
    flare = result.flares[0]
    origin = _time_axis(axes, result, (surface["mu"][0], surface["mu"][-1]))
    fall = max(surface["ts"].max(), flare.ts) - surface["ts"]
    grid = (surface["mu"] - origin, surface["sigma"], fall)
    shading = axes.contourf(*grid, levels=np.linspace(0, 12, 25), cmap="Blues_r", extend="max")
    lines = axes.contour(*grid, levels=[2.30, 5.99], colors=["white", "0.15"], linewidths=1.2)
    axes.clabel(lines, fmt={2.30: "68%", 5.99: "95%"})
    axes.plot(flare.mu - origin, flare.sigma, "*", color=ORANGE, markersize=13, clip_on=False, zorder=5)
    unit = time_unit(result)
    axes.set(
        yscale="log",
        ylabel=f"σ ({'days' if unit == 'MJD' else unit})" if unit else "σ",
        xlabel=f"μ: {axes.get_xlabel()}",
    )
    for minor in (False, True):
        label = lambda value, _: f"{value:.3g}" if f"{value:e}"[0] in "12357" else ""  # noqa: E731
        (axes.yaxis.set_minor_formatter if minor else axes.yaxis.set_major_formatter)(label)
    figure.colorbar(shading, label="Fall in TS", ticks=range(0, 13, 2))


def draw_passing_rates(figure: Figure, result: Sensitivity) -> None:
    figure.set_size_inches(6, 4)
    axes = figure.subplots()
    counts = result.curves["events"]
    means = np.linspace(0, 1.5 * max(needed.events for needed in result.thresholds.values()) + 1, 100)
    for name, needed in result.thresholds.items():
        label = THRESHOLD_NAMES[name] + (" (extrapolated)" if needed.extrapolated else "")
        (line,) = axes.plot(means, [passing_rate(counts, result.curves[name], mean) for mean in means], label=label)
        rate = passing_rate(counts, result.curves[name], needed.events)
        axes.errorbar(needed.events, rate, xerr=needed.events_error, fmt="o", color=line.get_color())
    axes.set(xlabel="Mean number of signal events", ylabel="Share of trials that pass", ylim=(0, 1.02))
    axes.legend(loc="lower right", fontsize="small")
    set_title(axes, subject(result))
