"""Plots of a catalogue or a scan."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, FigureBase
from matplotlib.patheffects import withStroke
from numpy.typing import ArrayLike

from nuflare.arrays import Floats
from nuflare.detector.sky import direction, separation, unit_vectors
from nuflare.report.axes import BLUE, GREY, set_title
from nuflare.report.words import subject
from nuflare.results.records import Sky
from nuflare.settings import Settings

_LABEL = "−log10 local p"
_MARKED = 5
_ALL_SKY = (8, 5.4)  # inches
_MARK = "#0090c8"


def all_sky_axes(figure: FigureBase) -> Axes:
    """East is left, with RA 180 in the middle."""
    axes = figure.add_subplot(projection="mollweide")
    axes.set_xticks(
        np.radians([-120, -60, 0, 60, 120]), [f"{ra}°" for ra in (300, 240, 180, 120, 60)], fontsize="small"
    )
    axes.set_yticks(np.radians([-60, -30, 0, 30, 60]))
    axes.grid(alpha=0.4)
    return axes


def projected(ra: ArrayLike, dec: ArrayLike) -> tuple[Floats, Floats]:
    return np.radians(180 - np.asarray(ra)), np.radians(dec)


def _sampled(result: Sky, ra: Floats, dec: Floats) -> Floats:
    import astropy.units as u
    from astropy_healpix import lonlat_to_healpix

    pixels = lonlat_to_healpix(ra * u.deg, dec * u.deg, result.settings["nside"], order="ring")
    known = result.sky["pixel"]
    index = np.minimum(np.searchsorted(known, pixels), len(known) - 1)
    return np.where(known[index] == pixels, -np.log10(result.sky["p_value"][index]), np.nan)


def draw_sky(figure: Figure, result: Sky) -> None:
    sky = result.sky
    spots = result.hotspots[:_MARKED]
    centre = direction(unit_vectors(sky["ra"], sky["dec"]).sum(axis=1))
    reach = separation(sky["ra"], sky["dec"], *centre).max() + 60 / result.settings["nside"]
    colours: Settings = {
        "cmap": "magma_r",
        "vmin": 0,
        "vmax": float(np.clip(-np.log10(sky["p_value"].min()), 3, 8)),
        "rasterized": True,
    }
    if reach < 35 and abs(centre[1]) + reach < 88:
        figure.set_size_inches(6.5, 5.4)
        axes = figure.subplots()
        stretch = 1 / np.cos(np.radians(centre[1]))
        ra, dec = np.meshgrid(
            centre[0] + stretch * np.linspace(-reach, reach, 500), centre[1] + np.linspace(-reach, reach, 500)
        )
        image = axes.pcolormesh(ra, dec, _sampled(result, ra, dec), **colours)
        axes.set(xlabel="RA (degrees)", ylabel="Dec (degrees)", aspect=stretch, xlim=(ra.max(), ra.min()))
        axes.xaxis.set_major_formatter(lambda value, _: f"{value % 360:g}")
        places = [((spot.ra - centre[0] + 180) % 360 - 180 + centre[0], spot.dec) for spot in spots]
        figure.colorbar(image, label=_LABEL, extend="max")
    else:
        figure.set_size_inches(*_ALL_SKY)
        axes = all_sky_axes(figure)
        ra, dec = np.meshgrid(np.linspace(359.8, 0.2, 900), np.linspace(-89.8, 89.8, 450))
        image = axes.pcolormesh(*projected(ra, dec), _sampled(result, ra, dec), **colours)
        places = list(zip(*projected([spot.ra for spot in spots], [spot.dec for spot in spots]), strict=True))
        figure.colorbar(image, label=_LABEL, orientation="horizontal", shrink=0.6, extend="max")
    outline = withStroke(linewidth=3, foreground="white")
    for rank, position in enumerate(places, 1):
        axes.plot(*position, "o", markersize=12, markerfacecolor="none", color=_MARK, markeredgewidth=1.5)
        axes.annotate(
            str(rank), position, (7, 6), textcoords="offset points", color=_MARK, weight="bold", path_effects=[outline]
        )
    set_title(axes, subject(result))


def draw_sources(figure: Figure, result: Sky) -> None:
    figure.set_size_inches(*_ALL_SKY)
    axes = all_sky_axes(figure)
    spots = result.hotspots[::-1]
    values = [spot.ts if spot.p_value is None else -np.log10(spot.p_value) for spot in spots]
    places = projected([spot.ra for spot in spots], [spot.dec for spot in spots])
    dots = axes.scatter(*places, c=values, cmap="magma_r", vmin=min(0, *values), s=40, edgecolor="0.2", linewidth=0.5)
    for rank, spot in enumerate(result.hotspots[:3], 1):
        axes.annotate(
            spot.name[:24] or str(rank),
            projected(spot.ra, spot.dec),
            (0, 7),
            textcoords="offset points",
            fontsize="small",
            ha="center",
            parse_math=False,
        )
    figure.colorbar(dots, label="TS" if spots[0].p_value is None else _LABEL, orientation="horizontal", shrink=0.6)
    set_title(axes, subject(result))


def draw_local_p_values(figure: Figure, result: Sky) -> None:
    figure.set_size_inches(6, 3.6)
    p = np.sort(result.sky["p_value"] if result.sky else [spot.p_value or 1.0 for spot in result.hotspots])
    axes = figure.subplots()
    ranks = np.unique(np.geomspace(1, len(p), 400).round().astype(int))
    axes.step(-np.log10(p[ranks - 1]), ranks, where="pre", color=BLUE, marker="." if len(p) < 200 else "", label="data")
    axes.plot([0, np.log10(2 * len(p))], [len(p), 0.5], color=GREY, linestyle="--", label="background")
    axes.set(yscale="log", xlabel=_LABEL, ylabel=f"{'Pixels' if result.sky else 'Sources'} at least as significant")
    axes.legend(loc="lower left")
