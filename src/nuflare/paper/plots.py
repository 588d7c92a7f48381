"""The paper's figures. Each function fills the figure that it is given."""

import numpy as np
from matplotlib.figure import Figure

from nuflare.arrays import Bools, Floats
from nuflare.report.axes import BLUE, GREY, ORANGE, set_title
from nuflare.results.flare import Flare
from nuflare.settings import Settings

GREEN = "#2e8b57"
_SHOWN_RANGE = 1e5  # of S/B
_STYLES = {"em": "-", "global": "--"}
_FITS = {"em": ("-", "black"), "global": ("--", GREEN), "em-published": ("-", ORANGE)}


def draw_counts(figure: Figure, times: Floats, is_signal: Bools) -> None:
    figure.set_size_inches(8, 3.2)
    axes = figure.subplots()
    axes.hist(times, 100, color=BLUE, alpha=0.6, label=f"{len(times):,} events")
    axes.axvspan(times[is_signal].min(), times[is_signal].max(), color=ORANGE, alpha=0.6, label="five-event flare")
    axes.set(xlabel="MJD", ylabel="Events per bin", xlim=(times.min(), times.max()))
    axes.legend(loc="lower right", framealpha=0.95)


def draw_weights(
    figure: Figure,
    times: Floats,
    weights: Floats,
    is_signal: Bools | None = None,
    fits: dict[str, tuple[Flare, ...]] | None = None,
    published: tuple[str, float, float] | None = None,
    title: str = "",
) -> None:
    """Draw S/B against time, under each method's fit. `published` gives a box's label, start and stop."""
    figure.set_size_inches(8, 3.8)
    axes = figure.subplots()
    top = weights.max()
    window = (times.min(), times.max())
    lowest = top / _SHOWN_RANGE
    shown = weights > lowest
    axes.plot(times[shown], weights[shown], ".", color=BLUE, markersize=3, alpha=0.7, label="events")
    if is_signal is not None:
        heights = np.maximum(weights[is_signal], 1.2 * lowest)  # the lightest stay in sight, on the axis
        axes.plot(times[is_signal], heights, "o", color=ORANGE, ms=5, label="simulated signal", zorder=4)
    if published:
        axes.axvspan(*published[1:], color=GREY, alpha=0.3, linewidth=0, label=published[0])
    grid = np.linspace(*window, 5000)
    for method, flares in (fits or {}).items():
        rate = sum((f.ns / f.sigma * np.exp(-0.5 * ((grid - f.mu) / f.sigma) ** 2) for f in flares), 0 * grid)
        style, colour = _FITS[method]
        scaled = lowest * _SHOWN_RANGE ** (rate / max(rate.max(), 1e-300))
        axes.plot(grid, scaled, style, color=colour, linewidth=1.2, label=f"{method} fit, linear scale")
    axes.set(xlabel="MJD", ylabel="S/B", xlim=window, yscale="log", ylim=(lowest, 2 * top))
    set_title(axes, title)
    figure.legend(loc="outside lower center", ncols=3, frameon=False, fontsize="small")


def draw_recovery(figure: Figure, found: Settings) -> None:
    figure.set_size_inches(9, 7)
    for (method, widths), (left, right) in zip(found.items(), figure.subplots(2, 2, sharex=True), strict=True):
        for (width, bins), colour in zip(widths.items(), (BLUE, ORANGE), strict=True):
            for axes, name in ((left, "mu_error"), (right, "sigma")):
                low, median, high = np.transpose(bins[name])
                axes.plot(bins["ns"], median, color=colour, label=f"σ = {width} days")
                axes.fill_between(bins["ns"], low, high, color=colour, alpha=0.25, linewidth=0)
            right.axhline(float(width), color=colour, linestyle=":")
        left.axhline(0, color=GREY, linestyle=":")
        left.set(ylabel="Fitted − true μ (days)", ylim=(-120, 120), xlabel="Fitted ns", title=method)
        right.set(ylabel="Fitted σ (days)", ylim=(0, 90), xlabel="Fitted ns", title=method)
        left.legend(frameon=False, title="median and central 50%")


def draw_comparison(figure: Figure, found: Settings) -> None:
    figure.set_size_inches(9.5, 4.4)
    left, right = figure.subplots(1, 2)
    boxes = list(found["brute-force"].values())
    cuts = ["none" if cut == "0" else cut for cut in found["brute-force"]]
    for name, label, colour in (("sensitivity", "sensitivity", GREEN), ("discovery_3sigma", "3σ discovery", ORANGE)):
        fluence, error = ([box[name][key] for box in boxes] for key in ("fluence", "fluence_error"))
        left.errorbar(cuts, fluence, error, fmt="o:", color=colour, label=label)
        for method, style in _STYLES.items():
            left.axhline(found[method][name]["fluence"], color=colour, linestyle=style)
    right.plot(cuts, [box["seconds"] for box in boxes], "o:", color=BLUE, label="brute force")
    for method, style in _STYLES.items():
        right.axhline(found[method]["seconds"], color=BLUE, linestyle=style, label=method)
    left.set(xlabel="S/B threshold", ylabel="Fluence at 1 TeV (1/GeV cm²)", ylim=(0, None))
    right.set(xlabel="S/B threshold", ylabel="Seconds per fit, one core", yscale="log")
    left.legend(frameon=False, loc="lower right", title="lines as on the right")
    right.legend(frameon=False)
