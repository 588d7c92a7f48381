"""Time scales, and their conversion to UTC."""

import warnings
from typing import TYPE_CHECKING

import numpy as np

from nuflare.arrays import Floats
from nuflare.errors import InputError
from nuflare.units.names import SECONDS_PER_DAY

if TYPE_CHECKING:
    from astropy.time import Time

# The time scales of the FITS standard, with their older names.
SCALES = {"utc": "utc", "gmt": "utc", "ut1": "ut1", "ut": "ut1", "local": "local", "tt": "tt", "tdt": "tt", "et": "tt"}
SCALES |= {"tai": "tai", "iat": "tai", "gps": "gps", "tcg": "tcg", "tdb": "tdb", "tcb": "tcb"}
TAKEN_AS_UTC = ("utc", "ut1", "local")  # UT1 stays within 0.9 s of UTC, and LOCAL is a free-running clock
_TAI_MINUS_GPS = 19 / SECONDS_PER_DAY


def standard_scale(name: str) -> str | None:
    """Return a time scale's standard name, or None if it is unknown. A realisation, as in TT(TAI), is ignored."""
    return SCALES.get(name.partition("(")[0].strip().lower())


def astropy_to_mjd(time: "Time", scale: str = "utc") -> Floats:
    from astropy.utils import iers

    with iers.conf.set_temp("auto_download", False), warnings.catch_warnings(action="ignore"):
        return np.array(np.ma.filled(getattr(time, scale).mjd, np.nan), float, ndmin=1)


def _as_astropy(whole: float, days: Floats, scale: str) -> "Time":
    from astropy.time import Time

    if scale == "gps":
        return Time(whole, days + _TAI_MINUS_GPS, format="mjd", scale="tai")
    return Time(whole, days, format="mjd", scale=scale)


def to_utc(whole: float, days: Floats, scale: str, source: str) -> Floats:
    """Return the MJD in UTC of `whole` + `days` in another scale. Two parts keep digits that their sum would lose."""
    if scale in TAKEN_AS_UTC or not days.size:
        return whole + days
    try:
        return astropy_to_mjd(_as_astropy(whole, days, scale))
    except ValueError:
        raise InputError(f"{source}: the times lie outside any calendar; check their unit and epoch") from None


def tai_minus_utc(mjd: float) -> float:
    """Return TAI − UTC in seconds, on the day of this MJD."""
    day = np.floor(mjd)
    try:
        return round(float(astropy_to_mjd(_as_astropy(day, np.zeros(1), "utc"), "tai")[0] - day) * SECONDS_PER_DAY, 4)
    except ValueError:
        return 0.0


def utc_to_tt(mjd: float) -> float:
    try:
        return float(astropy_to_mjd(_as_astropy(0.0, np.array([mjd]), "utc"), "tt")[0])
    except ValueError:
        raise InputError(f"MJD {mjd:g} lies outside any calendar") from None
