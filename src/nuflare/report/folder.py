"""Choose the plots of a result, and write the folder of `--out`: the result, tables, plots and report."""

import io
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

from matplotlib.figure import Figure

from nuflare.files import PathLike, atomic_write, write_text
from nuflare.report import (
    curve_files,
    curve_plots,
    fit_plots,
    folded_plot,
    joint_plots,
    light_curve,
    sky_plots,
    spectrum_plots,
    tables,
)
from nuflare.report.axes import events_stand_out
from nuflare.report.page import report_html
from nuflare.results.joint import Joint
from nuflare.results.records import FitRecord, Result, Sky

_MOST_LISTED = 100_000


class Plot(NamedTuple):
    name: str
    caption: str
    draw: Callable[..., None]  # (figure, result)


_RATES = Plot("flare", "The rate of events during live time, with the fit and its residuals.", light_curve.draw_rates)
_WEIGHTS = Plot("flare", "Each event's S/B, with the fitted flares in orange.", fit_plots.draw_events)
_CONTOURS = Plot("contours", "Likelihood contours of the best flare's time and width.", fit_plots.draw_contours)
_BACKGROUND = Plot("trials", "The test statistic in background trials and in the data.", fit_plots.draw_background)
_SKY = Plot("sky", "Local p-values, with the best hot spots circled.", sky_plots.draw_sky)
_SOURCES = Plot("sky", "The sources in equatorial coordinates.", sky_plots.draw_sources)
_P_VALUES = Plot("p_values", "Local p-values against the mean of background.", sky_plots.draw_local_p_values)
_PASSING = Plot("sensitivity", "How often signal trials pass each level.", fit_plots.draw_passing_rates)
_STACK = Plot("sources", "The sources, and those that contribute most.", joint_plots.draw_stack)
_FOLLOW_UP = Plot("sky", "The map, and the events around the best position.", joint_plots.draw_follow_up)
_CURVE = Plot("curve", "The light curve, with 68% intervals.", curve_plots.draw_light_curve)
_FOLDED = Plot("flare", "The events folded on the period, with the fit.", folded_plot.draw_folded)
_SPECTRUM = Plot("spectrum", "The best flare's spectrum, with its errors.", spectrum_plots.draw_spectrum)
_FOLLOWED = Plot("light_curve", "The light curve above its threshold, and the events.", joint_plots.draw_followed_curve)


def _flare_plots(result: FitRecord) -> list[Plot]:
    curve = [_CURVE] * bool(result.blocks or result.bins)
    if result.light_curve:
        return [*curve, _FOLLOWED]
    if "period" in result.settings:
        return [_FOLDED, *curve]
    first = [_WEIGHTS, _RATES._replace(name="rates")] if events_stand_out(result) else [_RATES]
    return [*curve, *first, *[_CONTOURS] * bool(result.surface)]


def plots_of(result: Result) -> list[Plot]:
    """Return the plots that a result has, the main one first."""
    if isinstance(result, FitRecord | Joint):
        first = _flare_plots(result) if isinstance(result, FitRecord) else [_FOLLOW_UP if result.sky else _STACK]
        first += [_SPECTRUM] * bool(result.spectrum)
        return [*first, *[_BACKGROUND] * bool(result.background), *[_PASSING] * bool(result.thresholds)]
    if isinstance(result, Sky):
        return [_SKY, _P_VALUES] if result.sky else [_SOURCES, *[_P_VALUES] * bool(result.significance)]
    return [_PASSING]


def write_png(path: PathLike, draw: Callable[[Figure], None]) -> bytes:
    figure = Figure(layout="constrained")
    png = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        draw(figure)
        figure.savefig(png, format="png", dpi=140)
    with atomic_write(path) as stream:
        stream.write(png.getvalue())
    return png.getvalue()


def write_folder(result: Result, folder: PathLike) -> None:
    folder = Path(folder)
    result.save(folder / "result.json")
    if isinstance(result, Joint) and result.sources:
        tables.write_csv(folder / "sources.csv", result.sources, list(result.sources[0]))
    if isinstance(result, FitRecord | Joint):
        tables.write_csv(folder / "events.csv", result.top_events(_MOST_LISTED), list(result.events))
    if isinstance(result, FitRecord | Joint) and result.spectrum:
        for name, columns in (("spectrum_scan", result.spectrum_scan), ("spectrum_band", result.spectrum["band"])):
            rows = [dict(zip(columns, map(float, row), strict=True)) for row in zip(*columns.values(), strict=True)]
            tables.write_csv(folder / f"{name}.csv", rows, list(columns))
    for name in ("blocks", "bins"):
        if isinstance(result, FitRecord) and (rows := getattr(result, name)):
            curve_files.write_light_curve(folder / f"{name}.fits", rows, result)
    if isinstance(result, Sky):
        tables.write_hotspots(folder / "hotspots.csv", result)
        if result.sky:
            tables.write_map(folder / "skymap.fits", result)
    pictures = [
        (plot.caption, write_png(folder / f"{plot.name}.png", partial(plot.draw, result=result)))
        for plot in plots_of(result)
    ]
    write_text(folder / "report.html", report_html(result, pictures))
