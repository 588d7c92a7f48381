"""Columns of angles and positions, in degrees. Radians and degrees are never guessed between."""

import math
import warnings
from typing import NamedTuple

import numpy as np

from nuflare.arrays import Floats
from nuflare.errors import InputError, require
from nuflare.tables.table import Table, parse_number
from nuflare.tables.times import filled_floats
from nuflare.units.angles import SEXAGESIMAL, sexagesimal_degrees
from nuflare.units.names import DEGREES_PER, standard_unit, tidy

_SAMPLE = 1000  # rows that tell how a column is written
_ROUNDING = 1e-3  # rounding may put an angle this far beyond its limit


class SkyPositions(NamedTuple):
    ra: Floats
    dec: Floats
    unit: str  # to assume for the table's other angles


class AngleHints(NamedTuple):
    """What the user says of a table's positions."""

    unit: str | None = None
    ra_column: str | None = None
    dec_column: str | None = None


def is_sexagesimal(table: Table, column: int) -> bool:
    return table.is_text(column) and any(SEXAGESIMAL.fullmatch(tidy(cell)) for cell in table.texts(column, _SAMPLE))


def _has_degree_signs(table: Table, column: int) -> bool:
    return table.is_text(column) and any(cell.endswith("°") for cell in table.texts(column, _SAMPLE))


def _sexagesimal(table: Table, column: int, in_hours: bool) -> Floats:
    values = np.empty(len(table))
    for row, cell in enumerate(table.texts(column)):
        match = SEXAGESIMAL.fullmatch(tidy(cell))
        if match is None:
            mixed = parse_number(cell, ".") is not None
            table.fail(row, column, f"{cell!r} is " + ("decimal among sexagesimal angles" if mixed else "not an angle"))
        if (degrees := sexagesimal_degrees(match, in_hours)) is None:
            table.fail(row, column, f"{cell!r} has more than 60 minutes or seconds")
        values[row] = degrees
    return values


def read_angle(table: Table, column: int, unit: str, is_ra: bool = False) -> Floats:
    """Return a column of angles in degrees. `unit` is assumed if the column has none of its own."""
    if is_sexagesimal(table, column):
        return _sexagesimal(table, column, is_ra and table.unit(column) not in ("deg", "dms"))
    if _has_degree_signs(table, column):
        table.columns[column] = np.array([cell.rstrip("°") for cell in table.texts(column)], object)
        unit = "deg"
    unit = table.unit(column) or unit
    require(unit in DEGREES_PER, f"{table.where(column)}: unknown angle unit {unit!r}")
    return table.numbers(column) * DEGREES_PER[unit]


def is_icecube_array(table: Table) -> bool:
    """Return whether the table has the format and column names of IceCube's own samples, which are in radians."""
    return table.kind == "npy" and bool({"angErr", "logE", "log_energy", "sinDec", "sin_dec"} & set(table.headers))


def read_positions(table: Table, hints: AngleHints, quantities: tuple[str, str] = ("ra", "dec")) -> SkyPositions:
    known = hints.unit is None or standard_unit(hints.unit) in ("deg", "rad")
    require(known, f"the angle unit is deg or rad, not {hints.unit!r}")
    ra_column, dec_column = table.need(quantities[0], hints.ra_column), table.need(quantities[1], hints.dec_column)
    columns = (ra_column, dec_column)
    stated = [unit for unit in map(table.unit, columns) if unit in ("deg", "rad")]
    unit = standard_unit(hints.unit) if hints.unit else stated[0] if stated else ""
    is_marked = any(is_sexagesimal(table, column) or _has_degree_signs(table, column) for column in columns)
    ra = read_angle(table, ra_column, unit or "deg", is_ra=True)
    dec = read_angle(table, dec_column, unit or "deg")
    if not unit and not is_marked and not table.unit(ra_column) and len(table):
        if np.abs(ra).max() <= 2 * math.pi + _ROUNDING and np.abs(dec).max() <= math.pi / 2 + _ROUNDING:
            if not is_icecube_array(table):
                raise InputError(
                    f"{table.source}: RA and Dec have no unit, and their values fit both degrees and radians. "
                    "Give --angle-unit deg or rad, or a unit in the header."
                )
            table.note("angles were read as radians, after IceCube's .npy convention.")
            ra, dec = np.degrees(ra), np.degrees(dec)
            unit = "rad"
        elif ra.max() <= 24 and len(ra) >= 3:
            table.note("RA was read as degrees. If it is in hours, head its column 'RA [h]'.")
    table.check(np.abs(ra) <= 360 + _ROUNDING, ra_column, "is not a right ascension between -360 and 360 degrees")
    table.check(np.abs(dec) <= 90 + _ROUNDING, dec_column, "is not a declination between -90 and 90 degrees")
    return SkyPositions(ra % 360, np.clip(dec, -90, 90), unit or "deg")


def _sky_columns(table: Table) -> tuple[int, int] | None:
    types = [table.meta.word(f"TCTYP{column + 1}")[:4] for column in range(len(table.columns))]
    for longitude, latitude in (("RA--", "DEC-"), ("GLON", "GLAT")):
        if longitude in types and latitude in types:
            return types.index(longitude), types.index(latitude)
    return None


def _projected_positions(table: Table, columns: tuple[int, int]) -> SkyPositions:
    from astropy.wcs import WCS

    def numbers(key: str, default: float | None = None) -> list[float]:
        values = [table.meta.number(f"{key}{column + 1}") for column in columns]
        require(default is not None or None not in values, f"{table.source}: the header lacks {key} of the sky columns")
        return [(default or 0.0) if value is None else value for value in values]

    projection = WCS(naxis=2)
    projection.wcs.crval = numbers("TCRVL")
    projection.wcs.crpix = numbers("TCRPX")
    projection.wcs.cdelt = numbers("TCDLT")
    projection.wcs.crota = numbers("TCROT", 0.0)
    x, y = (filled_floats(table.columns[column]) for column in columns)
    try:
        with warnings.catch_warnings(action="ignore"):
            projection.wcs.ctype = [table.meta.word(f"TCTYP{column + 1}") for column in columns]
            projection.wcs.cunit = [standard_unit(table.meta.text(f"TCUNI{column + 1}") or "deg") for column in columns]
            places = projection.pixel_to_world(x - 1, y - 1).icrs  # FITS counts pixels from 1
    except (ValueError, AttributeError, RuntimeError) as error:
        raise InputError(f"{table.source}: the sky columns' coordinate system is unusable: {error}") from None
    return SkyPositions(places.ra.deg, places.dec.deg, "deg")


def has_directions(table: Table) -> bool:
    return (table.find_any("ra") and table.find_any("dec")) or _sky_columns(table) is not None


def event_positions(table: Table, hints: AngleHints) -> SkyPositions:
    """Return the events' positions from RA and Dec, or else by projecting X and Y; NaN where X or Y is missing."""
    columns = _sky_columns(table)
    if columns and not hints.ra_column and table.find("ra") is None:
        return _projected_positions(table, columns)
    return read_positions(table, hints)
