"""Angles in degrees, from any unit or from sexagesimal text. Radians and degrees are never guessed between."""

import math
import re

import numpy as np

from nuflare.arrays import Floats
from nuflare.errors import InputError, require
from nuflare.tables import names
from nuflare.tables.table import Table, parse_number, tidy

DEGREES_PER = {"deg": 1.0, "rad": 180 / math.pi, "arcmin": 1 / 60, "arcsec": 1 / 3600, "h": 15.0}
_SEXAGESIMAL = re.compile(
    r"""([+-]?)\s*(\d+)\s*([:hd°º\s])\s*(\d+(?:[.,]\d*)?)\s*(?:[:m'′\s]\s*(?:(\d+(?:[.,]\d*)?)\s*(?:[s"″”]|'')?)?)?"""
)


def _is_sexagesimal(table: Table, column: int) -> bool:
    return table.is_text(column) and any(_SEXAGESIMAL.fullmatch(tidy(cell)) for cell in table.texts(column)[:1000])


def _sexagesimal(table: Table, column: int, in_hours: bool) -> Floats:
    values = np.empty(len(table))
    for row, cell in enumerate(table.texts(column)):
        match = _SEXAGESIMAL.fullmatch(tidy(cell))
        if match is None:
            mixed = parse_number(cell, ".") is not None
            table.fail(row, column, f"{cell!r} is " + ("decimal among sexagesimal angles" if mixed else "not an angle"))
        minutes, seconds = (float((part or "0").replace(",", ".")) for part in match.group(4, 5))
        if minutes >= 60 or seconds > 60:
            table.fail(row, column, f"{cell!r} has more than 60 minutes or seconds")
        hours = match[3] == "h" or (in_hours and match[3] not in "d°º")
        values[row] = (
            (int(match[2]) + minutes / 60 + seconds / 3600) * (15 if hours else 1) * (-1 if match[1] == "-" else 1)
        )
    return values


def read_angle(table: Table, column: int, unit: str, is_ra: bool = False) -> Floats:
    """`unit` holds where the column has none of its own."""
    if _is_sexagesimal(table, column):
        return _sexagesimal(table, column, is_ra and table.unit(column) not in ("deg", "dms"))
    if table.is_text(column) and any(cell.endswith("°") for cell in table.texts(column)[:5]):
        table.columns[column] = np.array([cell.rstrip("°") for cell in table.texts(column)], object)
        unit = "deg"
    unit = table.unit(column) or unit
    require(unit in DEGREES_PER, f"{table.source}, {table.label(column)}: unknown angle unit {unit!r}")
    return table.numbers(column) * DEGREES_PER[unit]


def read_positions(
    table: Table, hint: str | None = None, quantities: tuple[str, str] = ("ra", "dec")
) -> tuple[Floats, Floats, str]:
    """RA and Dec in degrees, and the unit to assume for the table's other angles."""
    require(hint is None or names.standard_unit(hint) in ("deg", "rad"), f"the angle unit is deg or rad, not {hint!r}")
    columns = ra_column, dec_column = table.need(quantities[0]), table.need(quantities[1])
    stated = [unit for unit in map(table.unit, columns) if unit in ("deg", "rad")]
    unit = names.standard_unit(hint) if hint else stated[0] if stated else ""
    is_marked = any(
        _is_sexagesimal(table, c) or (table.is_text(c) and "°" in "".join(table.texts(c)[:5])) for c in columns
    )
    ra, dec = read_angle(table, ra_column, unit or "deg", is_ra=True), read_angle(table, dec_column, unit or "deg")
    if not unit and not is_marked and not table.unit(ra_column) and len(table):
        if np.abs(ra).max() <= 2 * math.pi + 1e-3 and np.abs(dec).max() <= math.pi / 2 + 1e-3:
            if not (table.meta.get("npy") and "angErr" in table.headers):
                raise InputError(
                    f"{table.source}: RA and Dec have no unit, and their values fit both degrees and radians. "
                    "Give --angle-unit deg or rad, or a unit in the header."
                )
            table.notes.append(f"{table.source}: angles were read as radians, after IceCube's .npy convention.")
            ra = np.degrees(ra)
            dec = np.degrees(dec)
            unit = "rad"
        elif ra.max() <= 24 and len(ra) >= 3:
            table.notes.append(f"{table.source}: RA was read as degrees. If it is in hours, head its column 'RA [h]'.")
    table.check(np.abs(ra) <= 360.001, ra_column, "is not a right ascension between -360 and 360 degrees")
    table.check(np.abs(dec) <= 90.001, dec_column, "is not a declination between -90 and 90 degrees")
    return ra % 360, np.clip(dec, -90, 90), unit or "deg"
