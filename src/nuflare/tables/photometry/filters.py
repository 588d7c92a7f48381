"""Choose one filter or energy band, whether a table has them in rows, in columns, or within each cell."""

import re
from dataclasses import replace

import numpy as np

from nuflare.errors import InputError, first_few, require
from nuflare.tables.photometry.columns import CurveTable, bare_name
from nuflare.tables.photometry.fluxes import FLUX_NAMES, MAGNITUDE_NAMES, error_names, find_brightness

_FILTER_NAMES = ("filter", "filtercode", "filtername", "filt", "flt", "band", "passband", "bandpass", "fid")
_FREQUENCY_NAMES = ("frequency", "freq", "freqghz", "wavelength")
_MOST_FREQUENCIES = 12  # more values than that are one receiver's tunings, not separate bands
_BAND = r"[ugrizybvjhkco]|w[1-4]|uv[wm][12]|[nf]uv|[br]p|ks"
_BRIGHTNESS_IN_BAND = re.compile(rf"(?P<kind>mag|flux)(?P<band>{_BAND})|(?P<band_first>{_BAND})(?P<kind_last>mag|flux)")


def _choose(points: dict[str, int], wanted: str | None, source: str) -> str:
    """Return the filter that the user names, or else the first of those with the most points."""
    if wanted is None:
        return max(points, key=lambda name: points[name])
    # "r" finds ZTF's "zr" or "ZTF_r", but only where no filter has just that name.
    for matches in (
        [name for name in points if name == wanted],
        [name for name in points if name.lower() == wanted.lower()],
        [name for name in points if wanted and name.lower().endswith(wanted.lower())],
    ):
        if len(matches) == 1:
            return matches[0]
    raise InputError(f"{source} has no single filter {wanted!r}; choose with --filter from {first_few(list(points))}")


def _words(chosen: str, points: dict[str, int], where: str) -> str:
    others = first_few([f"{name} ({count:,})" for name, count in points.items() if name != chosen])
    if not others:
        return f"filter {chosen} in {where}"
    return f"only filter {chosen} in {where}, with {points[chosen]:,} measurement(s); --filter chooses {others}"


def _filter_column(curve: CurveTable) -> int | None:
    table = curve.table
    if (column := curve.use(*_FILTER_NAMES)) is not None:
        return column
    if curve.find("ujy", "mag5sig") is not None:  # ATLAS calls its filter F, which elsewhere is a flux
        return curve.use("f")
    column = curve.find(*_FREQUENCY_NAMES)
    if column is not None and len(set(table.texts(column))) <= _MOST_FREQUENCIES:
        return curve.use(*_FREQUENCY_NAMES)
    # GADF's e_min may follow the threshold from night to night. It names a band only where times repeat.
    start = curve.find("timemin", "time")
    return curve.use("emin") if start is not None and len(set(table.texts(start))) < len(table) else None


def _from_rows(curve: CurveTable, column: int, wanted: str | None) -> tuple[CurveTable, str]:
    filters = np.array([text.removesuffix(".0") or "(blank)" for text in curve.table.texts(column)])
    brightness = find_brightness(curve).column
    measured = ~curve.table.is_missing(brightness) & ~curve.table.is_limit(brightness)
    points = {name: int(measured[filters == name].sum()) for name in dict.fromkeys(filters.tolist())}
    chosen = _choose(points, wanted, curve.table.source)
    return curve.take(np.flatnonzero(filters == chosen)), _words(chosen, points, curve.name(column))


def _band_columns(curve: CurveTable) -> dict[str, tuple[int, str]]:
    """Return the column and the kind of each band in a table such as `mjd, mag_g, mag_r`."""
    if curve.find(*FLUX_NAMES, *MAGNITUDE_NAMES) is not None:
        return {}
    bands: dict[str, tuple[int, str]] = {}
    for column, header in enumerate(curve.table.headers):
        if match := _BRIGHTNESS_IN_BAND.fullmatch(bare_name(header)):
            kind = match["kind"] or match["kind_last"]
            as_written = re.sub(rf"(?i){kind}|[\[(].*|[muµn]?Jy$|[\W_]", "", header)  # R and r are different filters
            bands.setdefault(as_written, (column, kind))
    return bands


def _from_columns(curve: CurveTable, bands: dict[str, tuple[int, str]], wanted: str | None) -> tuple[CurveTable, str]:
    """Keep the rows that the band has measured, and name its columns as those of a table of one band."""
    points = {band: int((~curve.table.is_missing(column)).sum()) for band, (column, _) in bands.items()}
    band = _choose(points, wanted, curve.table.source)
    column, kind = bands[band]
    letters = band.lower()
    own_names = (*error_names(bare_name(curve.table.headers[column])), *error_names(letters))
    error = curve.find(*own_names, f"{kind}err{letters}", f"{kind}error{letters}")
    limit_flag = curve.find(f"l{bare_name(curve.table.headers[column])}")  # VizieR's l_Vmag
    named = {kind: column, f"{kind}err": error, f"l{kind}": limit_flag}
    aliases = {name: own for name, own in named.items() if own is not None}
    chosen = replace(curve, aliases=aliases).take(np.flatnonzero(~curve.table.is_missing(column)))
    require(len(chosen.table), f"{curve.table.source} has no value in {curve.name(column)}")
    return chosen, _words(band, points, "the columns")


def _energy_range(curve: CurveTable, band: int, bands: int) -> str:
    """Return a band's energies in brackets, where GADF's columns or OGIP's EBOUNDS give them."""
    for table in (curve.table, *curve.table.companions):
        lows, highs = map(CurveTable(table).find, ("emin", "emax"))
        if lows is None or highs is None or table.is_text(lows):
            continue
        low, high = np.ravel(table.columns[lows]), np.ravel(table.columns[highs])
        if len(low) >= bands:
            return f" ({low[band]:.3g}–{high[band]:.3g} {CurveTable(table).unit(lows)}".rstrip() + ")"
    return ""


def _from_cells(curve: CurveTable, bands: int, wanted: str | None) -> tuple[CurveTable, str]:
    """Take one entry of each cell. The first is the default: it is the whole band, or has the most photons."""
    numbers = [str(number + 1) for number in range(bands)]
    band = numbers.index(_choose(dict.fromkeys(numbers, 0), wanted, curve.table.source))
    columns = [
        cells.reshape(len(cells), bands)[:, band] if np.ndim(cells) > 1 and np.size(cells[0]) == bands else cells
        for cells in curve.table.columns
    ]
    energies = _energy_range(curve, band, bands)
    chosen = replace(curve, table=replace(curve.table, columns=columns))
    if bands == 1:
        return chosen, energies and f"one energy band{energies}"
    return chosen, f"only energy band {band + 1} of {bands}{energies}; --filter chooses another by its number"


def choose_filter(curve: CurveTable, wanted: str | None) -> tuple[CurveTable, str]:
    """Return the table of one filter, with one value in each cell, and the words for the choice."""
    if band_columns := _band_columns(curve):
        return _from_columns(curve, band_columns, wanted)
    cells = curve.table.columns[find_brightness(curve).column]
    bands = int(np.size(cells[0])) if np.ndim(cells) > 1 else 0
    if bands > 1:
        return _from_cells(curve, bands, wanted)
    words = ""
    if bands == 1:  # Gammapy keeps the energy axis even if it has one bin
        curve, words = _from_cells(curve, bands, None)
    if (column := _filter_column(curve)) is not None:
        return _from_rows(curve, column, wanted)
    require(wanted is None, f"{curve.table.source} has no column of filters, so --filter {wanted} cannot choose one")
    return curve, words
