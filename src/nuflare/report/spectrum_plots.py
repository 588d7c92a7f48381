"""Plot a fitted spectrum: its contours in flux and γ, and its band in E² dN/dE."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from nuflare.report.axes import BLUE, ORANGE, set_title
from nuflare.report.words import subject
from nuflare.results.records import Tested
from nuflare.settings import Settings

_DEEPEST = 1e-3  # of the best fit, below which a contour that reaches no flux is cut off


def _draw_contours(axes: Axes, spectrum: Settings, name: str, label: str) -> None:
    for (percent, polygons), alpha in zip(spectrum["contours"].items(), (0.55, 0.25), strict=True):
        for number, polygon in enumerate(polygons):
            own = None if number else f"{percent}%"
            axes.fill(polygon["gamma"], polygon[name], color=BLUE, alpha=alpha, lw=1, label=own)
    best = spectrum["best"]
    axes.plot(best["gamma"], best[name], "*", color=ORANGE, markersize=12, label="best fit")
    axes.set(yscale="log", xlabel="Spectral index γ", ylabel=label)
    axes.set_ylim(bottom=max(axes.get_ylim()[0], _DEEPEST * best[name]))
    axes.legend(loc="lower right")


def draw_spectrum(figure: Figure, result: Tested) -> None:
    spectrum = result.spectrum
    figure.set_size_inches(4.8 * (1 + bool(spectrum["contours"])), 4)
    *left, axes = figure.subplots(1, 1 + bool(spectrum["contours"]), squeeze=False)[0]
    is_steady = spectrum["is_steady"]
    if left:
        label = "Flux at 1 TeV (1/GeV cm² s)" if is_steady else "Fluence at 1 TeV (1/GeV cm²)"
        _draw_contours(left[0], spectrum, "flux" if is_steady else "fluence", label)
    seconds = 1.0 if is_steady else spectrum["best"]["fluence"] / spectrum["best"]["flux"]
    energies = spectrum["band"]["energy"]
    best, low, high = (seconds * np.array(spectrum["band"][name]) for name in ("e2dnde", "low", "high"))
    bottom = max(low.min(), 0.03 * best.min()) / 2
    axes.fill_between(energies, np.maximum(low, 0.1 * bottom), high, color=BLUE, alpha=0.4, lw=0, label="68%")
    axes.plot(energies, best, color=ORANGE, label="best fit")
    label = "E² dN/dE (GeV/cm² s)" if is_steady else "E² dN/dE over time (GeV/cm²)"
    axes.set(xscale="log", yscale="log", xlabel="Neutrino energy (GeV)", ylabel=label, ylim=(bottom, 2 * high.max()))
    axes.legend(loc="lower left")
    set_title(axes, subject(result))
