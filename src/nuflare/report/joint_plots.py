"""Plots of a stack, a follow-up and a light curve's fit."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Ellipse

from nuflare.arrays import Bools, Columns, Floats
from nuflare.detector.data.positions import separation
from nuflare.flares.profiles.base import Range
from nuflare.report.axes import BLUE, GREY, ORANGE, events_stand_out, set_title, time_axis
from nuflare.report.fit_plots import draw_weights
from nuflare.report.light_curve import draw_rate
from nuflare.report.sky_plots import all_sky_axes, frame_close_up, projected, unwrapped
from nuflare.report.words import subject
from nuflare.results.joint import Joint
from nuflare.results.records import FitRecord

_MOST_BARS, _MOST_CIRCLES = 15, 12
_CLOSE_UP = 8.0  # degrees around the best position
_RED = "#c2185b"
_MARGIN = 0.03  # of the time that a light curve shares with the data, on either side
_OUTLIERS = 0.005  # of a curve's points at either end, which would squeeze its blocks flat
_LEGEND_ROOM = 0.2  # of the range of fluxes


def draw_stack(figure: Figure, result: Joint) -> None:
    sources = result.sources
    figure.set_size_inches(8, 7.6)
    top, bottom = figure.subfigures(2, squeeze=False, height_ratios=[1.15, 1]).flat
    sky = all_sky_axes(top)
    ra, dec, share, ns = (np.array([source[name] for source in sources[::-1]]) for name in ("ra", "dec", "share", "ns"))
    sizes = 3 + 60 * share / share.max()
    dots = sky.scatter(*projected(ra, dec), sizes, ns, cmap="viridis_r", vmin=0, vmax=ns.max() or 1, lw=0.2, ec="0.3")
    top.colorbar(dots, label="Fitted events", shrink=0.8)
    set_title(sky, f"{len(sources):,} sources, by size as their share of a signal")
    shown = sources[:_MOST_BARS]
    axes = bottom.subplots()
    places = np.arange(len(shown))
    if result.ns:
        fitted = [source["ns"] / result.ns for source in shown]
        axes.barh(places - 0.2, fitted, 0.4, color=ORANGE, label="of the fitted ns")
    axes.barh(places + 0.2, [source["share"] for source in shown], 0.4, color=BLUE, label="expected")
    labels = [source["name"][:24] or f"source {source['number'] + 1}" for source in shown]
    axes.set_yticks(places, labels, parse_math=False, fontsize="small")
    axes.set(xlabel="Share of the signal", ylim=(len(shown) - 0.4, -0.6))
    axes.legend(loc="lower right")


def draw_follow_up(figure: Figure, result: Joint) -> None:
    """Draw the whole map, and a close-up of the best position with the events' angular errors."""
    assert result.ra is not None and result.dec is not None
    events = result.events
    figure.set_size_inches(10.5, 4.4)
    left, right = figure.subfigures(1, 2, squeeze=False, width_ratios=[1.2, 1]).flat
    density = result.sky["probability"] / result.sky["size"] ** 2
    order = np.argsort(density)  # The likeliest pixels are drawn last, on top.
    density = density[order]
    ra, dec, size = (result.sky[name][order] for name in ("ra", "dec", "size"))
    whole = all_sky_axes(left)
    whole.scatter(*projected(ra, dec), c=density, s=2, cmap="Blues", vmin=-0.4 * density.max(), lw=0, rasterized=True)
    whole.plot(*projected(result.ra, result.dec), "o", mfc="none", color=ORANGE, markersize=12)
    set_title(whole, subject(result))

    axes = right.subplots()
    stretch = frame_close_up(axes, result.ra, result.dec, _CLOSE_UP)
    near = separation(ra, dec, result.ra, result.dec) < 1.5 * _CLOSE_UP
    pixels = unwrapped(ra[near], result.ra), dec[near]
    sizes = (np.minimum(size[near], 2) * 150 / _CLOSE_UP) ** 2
    image = axes.scatter(*pixels, c=density[near], s=sizes, marker="D", cmap="Blues", vmin=0, lw=0, rasterized=True)
    right.colorbar(image, label="Probability per square degree", shrink=0.8)
    for index in np.argsort(-events["weight"])[:_MOST_CIRCLES]:
        place = float(unwrapped(events["ra"][index], result.ra)), events["dec"][index]
        colour = ORANGE if events["probability"][index] > 0.5 else GREY
        diameter = 2 * events["ang_err"][index]
        axes.add_patch(Ellipse(place, diameter * stretch, diameter, fill=False, color=colour))
        axes.plot(*place, "x", color=colour, markersize=4)
    axes.plot(result.ra, result.dec, "*", color="black", markersize=10, label="best position")
    axes.plot([], [], "x", color=ORANGE, label="likely signal, with 1σ")
    axes.legend(loc="upper right", fontsize="small")


def _followed_window(result: FitRecord, lag: float) -> Range:
    """Return the time that the data share with the lagged curve, with a margin: a burst's curve lasts only minutes."""
    curve = result.light_curve
    first, last = float(result.uptime["start"][0]), float(result.uptime["stop"][-1])
    times = np.concatenate([curve["start"], curve["stop"], curve.get("point_time", [])]) + lag
    start, stop = max(times.min(), first), min(times.max(), last)
    margin = _MARGIN * (stop - start)
    return max(start - margin, first), min(stop + margin, last)


def _draw_points(axes: Axes, curve: Columns, places: Floats, seen: Bools, height: float) -> None:
    """Draw the measurements under the blocks. Limits and failed fits beyond the plot's height sit on its edge."""
    failed = seen & (curve["point_failed"] > 0)
    limits = seen & (curve["point_is_limit"] > 0) & ~failed
    measured = seen & ~limits & ~failed
    errors = np.fmax(curve["point_error"][measured], 0)
    axes.errorbar(places[measured], curve["point_flux"][measured], errors, fmt="none", color=BLUE, lw=0.5, alpha=0.4)
    axes.plot(places[measured], curve["point_flux"][measured], "o", ms=2, mew=0, color=BLUE, label="measured")
    on_plot = np.clip(np.nan_to_num(curve["point_flux"]), 0, height)
    if limits.any():
        axes.plot(places[limits], on_plot[limits], "v", ms=3.5, mew=0, color=GREY, label="upper limit")
    if failed.any():
        axes.plot(places[failed], on_plot[failed], "x", ms=4, color=_RED, label="failed fit")


def _flux_range(curve: Columns, window: Range) -> Range:
    """Return the fluxes that hold the blocks in a window, and nearly all of its good points."""
    seen = (curve["stop"] > window[0]) & (curve["start"] < window[1])
    low, high = 0.0, curve["flux"][seen].max()
    if "point_time" in curve:
        good = (curve["point_failed"] == 0) & (curve["point_is_limit"] == 0)
        good &= (curve["point_time"] >= window[0]) & (curve["point_time"] <= window[1])
        if good.any():
            lowest, highest = np.quantile(curve["point_flux"][good], [_OUTLIERS, 1 - _OUTLIERS])
            low, high = min(low, 1.1 * lowest), max(high, highest)
    return low, 1.1 * high


def draw_followed_curve(figure: Figure, result: FitRecord) -> None:
    """Draw the light curve's points, its blocks and the part above the threshold, over the events or their rate."""
    curve = result.light_curve
    flare = result.flares[0]
    figure.set_size_inches(7.5, 5.2)
    top, bottom = figure.subplots(2, sharex=True)
    lag = flare.lag or 0.0
    threshold = flare.threshold or 0.0
    window = _followed_window(result, lag)
    axis = time_axis(top, result, window)
    low, high = _flux_range(curve, (window[0] - lag, window[1] - lag))
    if "point_time" in curve:  # Results of earlier releases have only the blocks.
        times = curve["point_time"] + lag
        _draw_points(top, curve, axis.place(times), (times >= window[0]) & (times <= window[1]), high)
    edges = axis.place(np.column_stack([curve["start"], curve["stop"]]).ravel() + lag)
    levels = np.column_stack([curve["flux"], np.zeros(len(curve["flux"]))]).ravel()[:-1]  # 0 between blocks
    tops = np.repeat(curve["flux"], 2)
    opens_gap = np.flatnonzero(curve["start"][1:] > curve["stop"][:-1]) * 2 + 2
    outline = np.insert(edges, opens_gap, np.nan), np.insert(tops, opens_gap, np.nan)
    top.plot(*outline, color="0.15", lw=1, zorder=3, label="blocks, lagged" if lag else "blocks")
    above = np.maximum(levels, threshold)
    top.stairs(above, edges, baseline=threshold, fill=True, color=ORANGE, alpha=0.55, lw=0, label="fitted profile")
    if threshold:
        top.axhline(threshold, color=ORANGE, lw=0.8, ls="--")
    top.set(xlabel="", ylabel="Flux", ylim=(low, high + _LEGEND_ROOM * (high - low)))
    top.legend(loc="upper left", ncols=5, fontsize="small", columnspacing=1, handlelength=1.2, handletextpad=0.4)
    set_title(top, subject(result))
    if events_stand_out(result):
        figure.colorbar(draw_weights(bottom, result, window), ax=[top, bottom], label="P(signal)", aspect=35, pad=0.02)
    else:
        draw_rate(bottom, result, window)
        figure.legend(*bottom.get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False)
