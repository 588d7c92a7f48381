"""Plots of a catalogue or a scan."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, FigureBase
from matplotlib.patheffects import withStroke
from numpy.typing import ArrayLike

from nuflare.arrays import Floats
from nuflare.detector.data.positions import direction, separation, unit_vectors
from nuflare.report.axes import BLUE, GREY, set_title
from nuflare.report.words import subject
from nuflare.results.records import Sky
from nuflare.settings import Settings

_LABEL = "−log10 local p"
_MARKED = 5
_ALL_SKY = (8, 5.4)  # inches
_MARK = "#0090c8"


def all_sky_axes(figure: FigureBase) -> Axes:
    """Add a Mollweide projection with east to the left and RA 180° in the middle."""
    axes = figure.add_subplot(projection="mollweide")
    ras = np.arange(300, 0, -60)
    axes.set_xticks(np.radians(180 - ras), [f"{ra}°" for ra in ras], fontsize="small")
    axes.set_yticks(np.radians([-60, -30, 0, 30, 60]))
    axes.grid(alpha=0.4)
    return axes


def projected(ra: ArrayLike, dec: ArrayLike) -> tuple[Floats, Floats]:
    return np.radians(180 - np.asarray(ra)), np.radians(dec)


def frame_close_up(axes: Axes, ra: float, dec: float, reach: float) -> float:
    """Show `reach` degrees around a position, with east to the left. Return the degrees of RA in a degree of arc."""
    stretch = 1 / max(np.cos(np.radians(dec)), 0.05)
    axes.set(xlim=(ra + reach * stretch, ra - reach * stretch), ylim=(dec - reach, dec + reach), aspect=stretch)
    axes.set(xlabel="RA (degrees)", ylabel="Dec (degrees)")
    axes.xaxis.set_major_formatter(lambda value, _: f"{value % 360:g}")
    return stretch


def unwrapped(ra: Floats | float, centre: float) -> Floats:
    """Return right ascensions within 180° of the centre, so that a close-up can cross 0°."""
    return centre + (np.asarray(ra) - centre + 180) % 360 - 180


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
    centre = tuple(map(float, direction(unit_vectors(sky["ra"], sky["dec"]).sum(axis=1))))
    reach = separation(sky["ra"], sky["dec"], *centre).max() + 60 / result.settings["nside"]
    highest = float(np.clip(-np.log10(sky["p_value"].min()), 3, 8))
    colours: Settings = {"cmap": "magma_r", "vmin": 0, "vmax": highest, "rasterized": True}
    if reach < 35 and abs(centre[1]) + reach < 88:
        figure.set_size_inches(6.5, 5.4)
        axes = figure.subplots()
        stretch = frame_close_up(axes, centre[0], centre[1], reach)
        offsets = np.linspace(-reach, reach, 500)
        ra, dec = np.meshgrid(centre[0] + stretch * offsets, centre[1] + offsets)
        image = axes.pcolormesh(ra, dec, _sampled(result, ra, dec), **colours)
        places = [(unwrapped(spot.ra, centre[0]), np.asarray(spot.dec)) for spot in spots]
        figure.colorbar(image, label=_LABEL, extend="max")
    else:
        figure.set_size_inches(*_ALL_SKY)
        axes = all_sky_axes(figure)
        ra, dec = np.meshgrid(np.linspace(359.8, 0.2, 900), np.linspace(-89.8, 89.8, 450))
        image = axes.pcolormesh(*projected(ra, dec), _sampled(result, ra, dec), **colours)
        places = [projected(spot.ra, spot.dec) for spot in spots]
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
        label = spot.name[:24] or str(rank)
        place = projected(spot.ra, spot.dec)
        axes.annotate(label, place, (0, 7), textcoords="offset points", fontsize="small", ha="center", parse_math=False)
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
