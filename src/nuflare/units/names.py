"""The spellings of units, and their sizes."""

import math
import re
from typing import NamedTuple

SECONDS_PER_DAY = 86400.0
DAYS_PER = {"d": 1.0, "h": 1 / 24, "min": 1 / 1440, "s": 1 / 86400, "wk": 7.0, "yr": 365.25, "cy": 36525.0}
DAYS_PER |= {"ks": 1e3 / 86400, "ms": 1e-3 / 86400, "us": 1e-6 / 86400, "ns": 1e-9 / 86400}
DEGREES_PER = {"deg": 1.0, "rad": 180 / math.pi, "arcmin": 1 / 60, "arcsec": 1 / 3600, "h": 15.0}
KEV_PER = {"ev": 1e-3, "kev": 1.0, "mev": 1e3, "gev": 1e6, "tev": 1e9, "pev": 1e12}
_SPELLINGS = {
    "deg": "deg degree degrees °",
    "rad": "rad radian radians",
    "arcmin": "arcmin",
    "arcsec": "arcsec",
    "h": "h hr hrs hour hours hourangle hms",
    "dms": "dms",
    "d": "d day days",
    "min": "min mins minute minutes",
    "s": "s sec secs second seconds",
    "ks": "ks ksec",
    "ms": "ms msec",
    "us": "us µs μs",
    "ns": "ns",
    "wk": "wk week weeks",
    "yr": "yr year years",
    "cy": "cy",
    "mjd": "mjd",
    "jd": "jd",
    "utc": "utc iso",
    **{unit: unit for unit in KEV_PER},
}
UNITS = {spelling: unit for unit, spellings in _SPELLINGS.items() for spelling in spellings.split()}
_TYPOGRAPHY = str.maketrans({"−": "-", "–": "-", "\xa0": " ", "\u202f": " ", "\u2009": " ", "’": "'", "\u200b": ""})
_AMOUNT = re.compile(
    r"([+-]?(?:(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?|inf(?:inity)?|nan))\s*([^\d\s.,:/+-]*)", re.IGNORECASE
)


class Amount(NamedTuple):
    number: float
    unit: str  # empty for a bare number


def tidy(text: str) -> str:
    return text.translate(_TYPOGRAPHY).strip()


def standard_unit(text: str) -> str:
    text = text.strip().strip("[]()").strip().lower()
    return UNITS.get(text.replace(":", ""), text)


def as_amount(given: object) -> Amount | None:
    """Return the number and unit of a number, an Astropy quantity or text such as "500s"; or else None."""
    if isinstance(given, str):
        match = _AMOUNT.fullmatch(tidy(given))
        return Amount(float(match[1]), standard_unit(match[2])) if match else None
    try:
        return Amount(float(getattr(given, "value", given)), standard_unit(str(getattr(given, "unit", ""))))  # type: ignore[arg-type]
    except (TypeError, ValueError):
        return None
