"""Angles in degrees, from any unit or from sexagesimal text."""

import re
from typing import TYPE_CHECKING, TypeAlias, Union

from nuflare.errors import InputError
from nuflare.units.names import DEGREES_PER, as_amount, standard_unit, tidy

if TYPE_CHECKING:
    from astropy.units import Quantity

AngleLike: TypeAlias = Union[float, str, "Quantity"]
SEXAGESIMAL = re.compile(
    r"""(?P<sign>[+-]?)\s*(?P<whole>\d+)\s*(?P<mark>[:hd°º\s])\s*(?P<minutes>\d+(?:[.,]\d*)?)\s*"""
    r"""(?:[:m'′\s]\s*(?:(?P<seconds>\d+(?:[.,]\d*)?)\s*(?:[s"″”]|'')?)?)?"""
)
_MARKS = {"d": "deg", "'": "arcmin", "′": "arcmin", '"': "arcsec", "″": "arcsec"}


def sexagesimal_degrees(match: re.Match[str], in_hours: bool) -> float | None:
    """Return a matched angle in degrees, or None if its minutes or seconds are out of range.

    `in_hours` applies where the text marks neither hours nor degrees.
    """
    minutes = float(match["minutes"].replace(",", "."))
    seconds = float((match["seconds"] or "0").replace(",", "."))
    if minutes >= 60 or seconds > 60:
        return None
    hours = match["mark"] == "h" or (in_hours and match["mark"] not in "d°º")
    size = (int(match["whole"]) + minutes / 60 + seconds / 3600) * (15 if hours else 1)
    return -size if match["sign"] == "-" else size


def as_degrees(given: AngleLike, what: str, is_ra: bool = False) -> float:
    """Return an angle in degrees. A bare number is in degrees already, and an RA such as 05:09:26 is in hours."""
    if hasattr(given, "to_value") and given.unit.is_equivalent("deg"):  # type: ignore[union-attr]
        return float(given.to_value("deg"))
    if amount := as_amount(given):
        unit = _MARKS.get(amount.unit) or standard_unit(amount.unit or "deg")
        if unit in DEGREES_PER:
            return amount.number * DEGREES_PER[unit]
    match = SEXAGESIMAL.fullmatch(tidy(given)) if isinstance(given, str) else None
    if match and (degrees := sexagesimal_degrees(match, is_ra)) is not None:
        return degrees
    raise InputError(f"{what} must be an angle, such as 77.36, 30arcmin or 05:09:26, not {given!r}")
