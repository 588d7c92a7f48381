"""Results as CSV tables and as a HEALPix map."""

import csv
import io
from collections.abc import Mapping, Sequence

import numpy as np

from nuflare.files import PathLike, atomic_write, write_text
from nuflare.results.records import Sky

UNSEEN = -1.6375e30  # HEALPix's mark for a pixel without a value
_HEADER = "name,ra,dec,ts,p_value,extrapolated,mu,sigma,ns,gamma,fluence,on_pile_up,p_value_error,p_value_is_limit"
_MAP_VERSION = 1
_MAP_UNITS = {"ts": "", "p_value": "", "ns": "", "mu": "d", "sigma": "d", "gamma": ""}


def _inert(cell: object) -> object:
    """Put an apostrophe before text that starts like a formula, which a spreadsheet would run."""
    return f"'{cell}" if isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@")) else cell


def write_csv(path: PathLike, rows: Sequence[Mapping[str, object]], columns: list[str]) -> None:
    text = io.StringIO()
    # Quoted text stays one cell, also where a spreadsheet splits on semicolons.
    writer = csv.DictWriter(text, columns, extrasaction="ignore", quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
    writer.writeheader()
    writer.writerows({name: _inert(cell) for name, cell in row.items()} for row in rows)
    content = text.getvalue()
    write_text(path, content if content.isascii() else "\ufeff" + content)


def write_hotspots(path: PathLike, result: Sky) -> None:
    rows = [{**(vars(spot.flares[0]) if spot.flares else {}), **vars(spot)} for spot in result.hotspots]
    columns = _HEADER.split(",")
    write_csv(path, rows, columns[result.kind == "scan" :])


def write_map(path: PathLike, result: Sky) -> None:
    """Write a HEALPix map: the whole sky in implicit order, or a small region with explicit pixel numbers."""
    from astropy.io import fits

    nside = result.settings["nside"]
    pixels = result.sky["pixel"].astype(int)
    count = 12 * nside**2
    explicit = nside > 256 and len(pixels) < count // 2
    columns = [fits.Column("PIXEL", "K", array=pixels)] if explicit else []
    for name, unit in _MAP_UNITS.items():
        values = np.nan_to_num(result.sky[name], nan=UNSEEN)
        if not explicit:
            whole_sky = np.full(count, UNSEEN)
            whole_sky[pixels] = values
            values = whole_sky
        columns.append(fits.Column(name.upper(), "D", unit=unit, array=values))
    table = fits.BinTableHDU.from_columns(columns, name="SKYMAP")
    table.header.update(PIXTYPE="HEALPIX", ORDERING="RING", NSIDE=nside, COORDSYS="C", BAD_DATA=UNSEEN)
    table.header.update(INDXSCHM="EXPLICIT" if explicit else "IMPLICIT", OBJECT="PARTIAL" if explicit else "FULLSKY")
    table.header.update(FIRSTPIX=0, LASTPIX=count - 1, CREATOR=f"nuflare {result.version}")
    table.header.update(FORMAT="nuflare-map", FORMATV=_MAP_VERSION)
    with atomic_write(path) as stream:
        fits.HDUList([fits.PrimaryHDU(), table]).writeto(stream)
