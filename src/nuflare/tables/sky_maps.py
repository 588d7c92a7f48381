"""HEALPix maps of where a source may be, as the pixels that a follow-up fits."""

from typing import NamedTuple

import numpy as np

from nuflare.arrays import Floats
from nuflare.errors import InputError, require
from nuflare.tables.formats import read_table
from nuflare.tables.map_headers import is_neutrino_alert, map_time
from nuflare.tables.map_pixels import SQUARE_DEGREES, Pixels, pixel_areas, read_pixels, value_column
from nuflare.units.dates import calendar_date

_COARSEST, _FINEST = 7, 9  # orders of the pixels that are fitted: 0.46° to 0.11°
_MOST_FITTED = 200_000
_LEFT_OUT = 1e-4  # the share of the probability in pixels that are not fitted


class SkyMap(NamedTuple):
    """The pixels that are fitted, in degrees."""

    ra: Floats
    dec: Floats
    probability: Floats
    log_prior: Floats  # ln(density / the highest)
    size: Floats
    time: float | None
    source: str
    notes: list[str]  # The first says how the map was read.
    is_alert: bool  # whether a neutrino itself gave this map
    area_90: float  # square degrees of the smallest region that holds 90%, in the file's own pixels


def _likeliest(pixels: Pixels) -> Pixels:
    """Return the pixels that hold all but a trace of the probability, the densest first."""
    order = np.argsort(-pixels.density, kind="stable")
    cumulative = np.cumsum(pixels.probability[order])
    return pixels.take(order[: cumulative.searchsorted((1 - _LEFT_OUT) * cumulative[-1]) + 1])


def _between_orders(pixels: Pixels, coarsest: int, finest: int) -> Pixels:
    """Split the pixels that are coarser than one order, and average those that are finer than the other."""
    parts = []
    for order in range(pixels.order.min(), finest + 1):
        own = pixels.take(pixels.order == order)
        split = 4 ** max(coarsest - order, 0)
        nested = (own.nested[:, None] * split + np.arange(split)).ravel()
        parts.append(Pixels(np.full(len(nested), max(order, coarsest)), nested, np.repeat(own.density, split)))
    fine = pixels.take(pixels.order > finest)
    nested, parent = np.unique(fine.nested >> 2 * (fine.order - finest), return_inverse=True)
    density = np.bincount(parent, fine.probability).astype(float) * 4**finest
    parts.append(Pixels(np.full(len(nested), finest), nested, density))
    return Pixels(*map(np.concatenate, zip(*parts, strict=True)))


def _as_fitted(pixels: Pixels) -> Pixels:
    if len(pixels.order) == 1:  # a single pixel stands for its centre
        return pixels
    finest = _FINEST
    while np.sum(4.0 ** np.minimum(finest - pixels.order, np.maximum(_COARSEST - pixels.order, 0))) > _MOST_FITTED:
        finest -= 1
    return _between_orders(pixels, min(_COARSEST, finest), finest)


def read_sky_map(given: object) -> SkyMap:
    """Read a flat, partial or multi-order map of probability or of 2ΔLLH, from a path or a table."""
    from astropy.coordinates import SkyCoord
    from astropy_healpix import healpix_to_lonlat

    table = read_table(given, ("SKYMAP", "HEALPIX"))
    require(len(table), f"{table.source} holds no pixels")
    system = table.meta.word("COORDSYS")
    if system not in ("", "C", "Q", "G", "CELESTIAL", "EQUATORIAL", "GALACTIC", "ICRS"):
        raise InputError(f"{table.source} has the COORDSYS {system}; nuflare reads equatorial and galactic maps")
    is_galactic = system.startswith("G")
    column = value_column(table)
    stored, understood = read_pixels(table, column)
    likeliest = _likeliest(stored)
    pixels = _as_fitted(likeliest)
    longitude, latitude = healpix_to_lonlat(pixels.nested, 2**pixels.order, order="nested")
    places = SkyCoord(longitude, latitude, frame="galactic" if is_galactic else "icrs").icrs
    time = map_time(table.meta)
    cumulative = np.append(0, np.cumsum(likeliest.probability))
    steradians = np.append(0, np.cumsum(pixel_areas(likeliest.order)))
    area = float(np.interp(0.9 * cumulative[-1], cumulative, steradians)) * SQUARE_DEGREES
    is_alert = is_neutrino_alert(table.meta, table.headers[column].upper())

    kind = "a neutrino alert's map" if is_alert else "a map"
    frame = "galactic" if is_galactic else "equatorial" if system else "equatorial (no COORDSYS)"
    when = f"no time ({time.origin})"
    if time.mjd is not None:
        when = f"its time is {calendar_date(time.mjd, 0.0)} UTC (MJD {time.mjd:.6f}), from {time.origin}"
    rounded_area = f"{area:,.0f}" if area >= 100 else f"{area:.3g}"
    reading = (
        f"{table.source} was read as {kind}: {frame}, {understood}; {when}; "
        f"90% of the probability lies in {rounded_area} deg²."
    )
    return SkyMap(
        ra=places.ra.deg,
        dec=places.dec.deg,
        probability=pixels.probability / pixels.probability.sum(),
        log_prior=np.log(pixels.density / pixels.density.max()),
        size=np.degrees(np.sqrt(np.pi / 3) / 2.0**pixels.order),
        time=time.mjd,
        source=table.source,
        notes=[reading, *table.notes],
        is_alert=is_alert,
        area_90=area,
    )
