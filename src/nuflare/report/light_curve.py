"""The rate of events against time, with the background, each flare, and the residuals."""

from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from nuflare.arrays import Floats
from nuflare.flares.model.rates import Curve, Rates
from nuflare.flares.profiles.base import Range
from nuflare.report.axes import BLUE, GREY, ORANGE, set_title, time_axis, windows_of
from nuflare.report.words import subject
from nuflare.results.flare import profile_of
from nuflare.results.records import Fit

_FEWEST_BINS, _MOST_BINS = 20, 150
_EVENTS_PER_BIN = 8
_BINS_PER_SIGMA = 4
_BARELY_LIVE = 0.05  # of the usual bin's live time; such a bin counts as a gap
_MOST_FLARES = 8
_FLARE_COLOURS = ("#2e8b57", "#8a4fbf", "#b8860b", "#c2185b")


class _Binned(NamedTuple):
    """Summed weights in each bin."""

    data: Floats
    background: Floats
    flares: list[Floats]
    variance: Floats  # of the data, under the model


def _rates_of(result: Fit) -> Rates:
    if rates := result.rates:
        return Rates(*(Curve(rates["start"], rates["stop"], rates[name]) for name in Rates._fields))
    level = Curve.level(np.column_stack([result.uptime["start"], result.uptime["stop"]]))
    return Rates(level, level)


def _shown_weights(weights: Floats) -> Floats:
    """Near 1 for an event like the source's, and near 0 for one that is not. Raw weights would let one dominate."""
    if not weights.any() or np.ptp(weights[weights > 0]) == 0:
        return (weights > 0).astype(float) if weights.any() else np.ones(len(weights))
    ordered = np.sort(weights)
    typical = ordered[np.searchsorted(np.cumsum(ordered), 0.1 * ordered.sum())]
    return np.minimum(weights / typical, 1.0)


def _edges(result: Fit, window: Range, weights: Floats) -> Floats:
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


def _binned(result: Fit, rates: Rates, edges: Floats, weights: Floats) -> _Binned:
    signal = result.events["probability"]
    of_background = np.diff(rates.background.before(edges)) / rates.background.total
    total_ns = max(sum(flare.ns for flare in result.flares), 1e-300)
    of_flares = [
        flare.ns / total_ns * np.diff(profile_of(flare).seen_before(edges, rates.exposure)) for flare in result.flares
    ]
    return _Binned(
        data=np.histogram(result.events["time"], edges, weights=weights)[0].astype(float),
        background=of_background * (weights @ (1 - signal)),
        flares=[shares * (weights @ signal) for shares in of_flares],
        variance=of_background * (weights**2 @ (1 - signal)) + sum(of_flares) * (weights**2 @ signal),
    )


def _draw_window(top: Axes, bottom: Axes, result: Fit, window: Range) -> None:
    axis = time_axis(bottom, result, window)
    rates = _rates_of(result)
    weights = _shown_weights(result.events["weight"])
    edges = _edges(result, window, weights)
    binned = _binned(result, rates, edges, weights)
    live = np.diff(Curve.level(rates.background.uptime).before(edges)) * axis.scale
    live = np.where(live > _BARELY_LIVE * live.max(), live, np.nan)
    places = axis.place(edges)
    middles = 0.5 * (places[1:] + places[:-1])
    model = binned.background + sum(binned.flares)
    errors = np.sqrt(binned.variance)

    top.errorbar(middles, binned.data / live, errors / live, fmt="o", ms=2.5, lw=0.7, color=BLUE, label="data")
    top.stairs(binned.background / live, places, baseline=None, color=GREY, lw=1.4, label="background")
    for number, flare in enumerate(binned.flares[:_MOST_FLARES]):
        label = "flare" if len(binned.flares) == 1 else f"flare {number + 1}" if number < len(_FLARE_COLOURS) else None
        colour = _FLARE_COLOURS[number % len(_FLARE_COLOURS)]
        top.stairs(flare / live, places, baseline=None, color=colour, lw=1, ls="--", label=label)
    if binned.flares:
        top.stairs(model / live, places, baseline=None, color=ORANGE, lw=1.5, label="sum", zorder=3)
    events = "Events" if np.isin(weights, (0, 1)).all() else "Weighted events"
    top.set(ylabel=f"{events} per {axis.unit.replace('days', 'day') or 'unit of time'}", ylim=(0, None))
    top.tick_params(labelbottom=False)

    residuals = np.where(np.isfinite(live) & (errors > 0), binned.data - model, np.nan) / np.maximum(errors, 1e-300)
    bottom.axhspan(-1, 1, color=GREY, alpha=0.2, lw=0)
    bottom.plot(middles, residuals, "o", ms=2.5, color=BLUE)
    reach = max(3.5, 1.15 * np.nanmax(np.abs(residuals), initial=0))
    bottom.set(ylabel="Residual (σ)", ylim=(-reach, reach))


def draw_light_curve(figure: Figure, result: Fit) -> None:
    windows = windows_of(result)
    figure.set_size_inches(7.5, 0.8 + 3.6 * len(windows))
    panels = figure.subplots(2 * len(windows), height_ratios=[3, 1] * len(windows))
    for top, bottom, window in zip(panels[::2], panels[1::2], windows, strict=True):
        top.sharex(bottom)
        _draw_window(top, bottom, result, window)
    figure.legend(
        *panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=7, frameon=False, fontsize="small"
    )
    set_title(panels[0], subject(result))
