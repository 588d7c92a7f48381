"""Plot the rate of events against time, with the background, each flare and the residuals."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from nuflare.arrays import Floats
from nuflare.flares.model.rates import Curve, Rates
from nuflare.flares.profiles.base import Range
from nuflare.report.axes import BLUE, GREY, ORANGE, TimeAxis, set_title, time_axis, windows_of
from nuflare.report.words import subject
from nuflare.results.flare import profile_of
from nuflare.results.records import FitRecord

_FEWEST_BINS, _MOST_BINS = 20, 150
_EVENTS_PER_BIN = 8
_BINS_PER_SIGMA = 4
_BARELY_LIVE = 0.05  # of the usual bin's live time; such a bin counts as a gap
_MOST_FLARES = 8
_FLARE_COLOURS = ("#2e8b57", "#8a4fbf", "#b8860b", "#c2185b")


def rates_of(result: FitRecord) -> Rates:
    if rates := result.rates:
        return Rates(*(Curve(rates["start"], rates["stop"], rates[name]) for name in Rates._fields))
    level = Curve.level(np.column_stack([result.uptime["start"], result.uptime["stop"]]))
    return Rates(level, level)


def shown_weights(weights: Floats) -> Floats:
    """Scale the weights to between 0 and 1, which is that of a typical source event, so that none dominates."""
    if not weights.any() or np.ptp(weights[weights > 0]) == 0:
        return (weights > 0).astype(float) if weights.any() else np.ones(len(weights))
    ordered = np.sort(weights)
    typical = ordered[np.searchsorted(np.cumsum(ordered), 0.1 * ordered.sum())]
    return np.minimum(weights / typical, 1.0)


def _edges(result: FitRecord, window: Range, weights: Floats) -> Floats:
    start, stop = window
    times = result.events["time"]
    events = weights[(times >= start) & (times <= stop)].sum()
    resolving = (stop - start) / result.flares[0].sigma * _BINS_PER_SIGMA if result.flares else _MOST_BINS
    bins = int(np.clip(min(events / _EVENTS_PER_BIN, max(resolving, 3 * _FEWEST_BINS)), _FEWEST_BINS, _MOST_BINS))
    if (step := result.settings.get("time_step", 0.0)) > 0.02 * (stop - start) / bins:
        # Whole steps, with their stamps in the middle: else some bins would get more stamps than others.
        width = step * np.ceil((stop - start) / bins / step)
        first = times.min() - step / 2 + step * np.round((start - times.min() + step / 2) / step)
        return first + width * np.arange(max(np.ceil((stop - first) / width - 0.01), 1) + 1)
    return np.linspace(start, stop, bins + 1)


def draw_rate(axes: Axes, result: FitRecord, window: Range) -> tuple[Floats, Floats]:
    """Draw the binned rate of the data and of the fit. Return the bins' places and their residuals in σ."""
    axis = time_axis(axes, result, window)
    rates = rates_of(result)
    weights = shown_weights(result.events["weight"])
    signal = result.events["probability"]
    edges = _edges(result, window, weights)
    background_shares = np.diff(rates.background.before(edges)) / rates.background.total
    total_ns = max(sum(flare.ns for flare in result.flares), 1e-300)
    flare_shares = [
        flare.ns / total_ns * np.diff(profile_of(flare).seen_before(edges, rates.exposure)) for flare in result.flares
    ]
    data = np.histogram(result.events["time"], edges, weights=weights)[0]
    background = background_shares * (weights @ (1 - signal))
    flares = [shares * (weights @ signal) for shares in flare_shares]
    model = background + sum(flares)
    errors = np.sqrt(background_shares * (weights**2 @ (1 - signal)) + sum(flare_shares) * (weights**2 @ signal))

    live = np.diff(Curve.level(rates.background.uptime).before(edges)) * axis.scale
    live = np.where(live > _BARELY_LIVE * live.max(), live, np.nan)
    places = axis.place(edges)
    middles = 0.5 * (places[1:] + places[:-1])
    axes.errorbar(middles, data / live, errors / live, fmt="o", ms=2.5, lw=0.7, color=BLUE, label="data")
    axes.stairs(background / live, places, baseline=None, color=GREY, lw=1.4, label="background")
    for number, flare in enumerate(flares[:_MOST_FLARES]):
        label = "flare" if len(flares) == 1 else f"flare {number + 1}" if number < len(_FLARE_COLOURS) else None
        colour = _FLARE_COLOURS[number % len(_FLARE_COLOURS)]
        axes.stairs(flare / live, places, baseline=None, color=colour, lw=1, ls="--", label=label)
    if flares:
        axes.stairs(model / live, places, baseline=None, color=ORANGE, lw=1.5, label="sum", zorder=3)
    events = "Events" if np.isin(weights, (0, 1)).all() else "Weighted events"
    axes.set(ylabel=f"{events} per {axis.unit.replace('days', 'day') or 'unit of time'}", ylim=(0, None))
    return middles, np.where(np.isfinite(live) & (errors > 0), data - model, np.nan) / np.maximum(errors, 1e-300)


def draw_counted_rate(axes: Axes, result: FitRecord, window: Range, axis: TimeAxis) -> float:
    """Draw the count rate above the fitted baseline, corrected for the exposure. Return its highest value."""
    background, exposure = rates_of(result)
    edges = _edges(result, window, np.ones(len(result.events["time"])))
    counts = np.histogram(result.events["time"], edges)[0]
    blocks = sum(row["ns"] for row in result.blocks) * ("dead_time" not in result.settings)
    usual = len(result.events["time"]) - (blocks or result.events["probability"].sum())
    expected = usual * np.diff(background.before(edges)) / background.total
    live = np.diff(exposure.before(edges)) * axis.scale * (result.livetime or 1.0) / exposure.total
    rates = (counts - expected) / np.where(live > _BARELY_LIVE * live.max(), live, np.nan)
    axes.stairs(rates, axis.place(edges), baseline=None, color=BLUE, lw=0.7, label="counts")
    return float(np.nanmax(rates))


def draw_rates(figure: Figure, result: FitRecord) -> None:
    windows = windows_of(result)
    figure.set_size_inches(7.5, 0.8 + 3.6 * len(windows))
    panels = figure.subplots(2 * len(windows), height_ratios=[3, 1] * len(windows))
    for upper, lower, window in zip(panels[::2], panels[1::2], windows, strict=True):
        upper.sharex(lower)
        middles, residuals = draw_rate(upper, result, window)
        upper.set_xlabel("")
        upper.tick_params(labelbottom=False)
        time_axis(lower, result, window)
        lower.axhspan(-1, 1, color=GREY, alpha=0.2, lw=0)
        lower.plot(middles, residuals, "o", ms=2.5, color=BLUE)
        reach = max(3.5, 1.15 * np.nanmax(np.abs(residuals), initial=0))
        lower.set(ylabel="Residual (σ)", ylim=(-reach, reach))
    handles, labels = panels[0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=7, frameon=False, fontsize="small")
    set_title(panels[0], subject(result))
