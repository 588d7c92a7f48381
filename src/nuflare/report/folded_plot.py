"""Plot the events folded on the period, with the fitted flares."""

import numpy as np
from matplotlib.figure import Figure

from nuflare.flares.model.folding import folded_steps
from nuflare.report.axes import BLUE, GREY, ORANGE, set_title
from nuflare.report.light_curve import rates_of, shown_weights
from nuflare.report.words import subject, time_unit
from nuflare.results.flare import profile_of
from nuflare.results.records import FitRecord
from nuflare.units.times import readable_duration

_FEWEST_BINS, _MOST_BINS, _EVENTS_PER_BIN = 12, 60, 8
_STEPS_PER_BIN = 10  # on which the profile meets the exposure


def draw_folded(figure: Figure, result: FitRecord) -> None:
    """Draw two cycles, so that a flare across phase 0 shows whole."""
    period, epoch = result.settings["period"], result.settings["epoch"]
    weights, signal = shown_weights(result.events["weight"]), result.events["probability"]
    bins = int(np.clip(weights.sum() / _EVENTS_PER_BIN, _FEWEST_BINS, _MOST_BINS))
    steps = bins * _STEPS_PER_BIN
    step_edges = np.linspace(0, period, steps + 1)
    background, exposure = (folded_steps(curve.counted_from(epoch), period, step_edges) for curve in rates_of(result))
    times = epoch + period * (np.arange(steps) + 0.5) / steps
    flares = sum((flare.ns / flare.sigma * profile_of(flare).height(times) for flare in result.flares), np.zeros(steps))

    def binned(shape: np.ndarray, events: float) -> np.ndarray:
        return np.tile(shape.reshape(bins, -1).sum(axis=1) * events / max(shape.sum(), 1e-300), 2)

    phases = (result.events["time"] - epoch) / period % 1
    counts, squares = (np.tile(np.histogram(phases, bins, (0, 1), weights=own)[0], 2) for own in (weights, weights**2))
    quiet = binned(background, float(weights @ (1 - signal)))
    edges = np.linspace(0, 2, 2 * bins + 1)
    figure.set_size_inches(7.5, 4)
    axes = figure.subplots()
    axes.errorbar(edges[1:] - 0.5 / bins, counts, np.sqrt(squares), fmt="o", ms=2.5, lw=0.7, color=BLUE, label="data")
    axes.stairs(quiet, edges, baseline=None, color=GREY, lw=1.4, label="background")
    axes.stairs(
        quiet + binned(flares * exposure, float(weights @ signal)),
        edges,
        baseline=None,
        color=ORANGE,
        lw=1.5,
        label="fit",
    )
    events = "Events" if np.isin(weights, (0, 1)).all() else "Weighted events"
    label = f"Phase, for a period of {readable_duration(period, time_unit(result))} from {epoch:.10g}"
    axes.set(xlabel=label, ylabel=f"{events} in each bin", xlim=(0, 2))
    figure.legend(loc="outside lower center", ncols=3, frameon=False)
    set_title(axes, subject(result))
