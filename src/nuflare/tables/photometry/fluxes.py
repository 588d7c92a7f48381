"""Read each row's flux, its error and whether it is an upper limit, from fluxes, counts or magnitudes."""

import math
import re
from typing import NamedTuple

import numpy as np

from nuflare.arrays import Bools, Floats, Ints
from nuflare.errors import require
from nuflare.tables.names import SPELLINGS
from nuflare.tables.photometry.columns import CurveTable, bare_name

# Each list has the most telling name first.
_GENERAL_FLUXES, _FLUX_ERRORS = SPELLINGS["flux"], SPELLINGS["flux_error"]
_GADF_FLUXES = ("eflux", "dnde", "e2dnde", "norm")
_OPTICAL_FLUXES = ("ujy", "forcediffimflux", "psfflux")  # of ATLAS, ZTF and Rubin
FLUX_NAMES = (*_GENERAL_FLUXES, *_GADF_FLUXES, *_OPTICAL_FLUXES, "fluxdensity", "netrate", "countrate")
MAGNITUDE_NAMES = ("mag", "magnitude", "magpsf", "psfmag", "abmag", "magab", "mags", "magnitudes", "m")
_MAGNITUDE_ERRORS = ("magerr", "magerror", "sigmapsf")
_ANY_ERRORS = ("error", "err", "uncertainty", "unc")
_ERROR_SIDES = (("errn", "errp"), ("errlo", "errhi"), ("errlow", "errhigh"), ("errminus", "errplus"))
_LIMIT_FLAGS = ("isul", "isupperlimit", "upperlimit", "ul", "islimit", "uplim", "limit")
_DETECTION_FLAGS = ("detected", "isdetected", "detection", "isdetection")
_LIMITING_MAGNITUDES = ("limitingmag", "limitingmagnitude", "limmag", "maglim", "limitmag", "diffmaglim", "mag5sig")
_ZERO_POINTS = ("zp", "zpdiff", "zeropoint", "magzpsci")

_MICROJANSKY = 23.9  # the AB magnitude of 1 µJy
_NO_MAGNITUDE, _NO_MAGNITUDE_ERROR = 90.0, 9.0  # larger values, such as 99 and 9.99, stand for no detection
_NEAR_ZERO = 3.0  # magnitudes. In a curve that comes this close, as a differential one does, 0 is a measurement.
_ASAS_SN_BLANK = 99.99  # its flux and error in an image that could not be measured
_USUAL_MAGNITUDES = (8.0, 25.0)  # from the surveys' saturation to their depth
_BAND_NAMES = (*"ubvrigzyjhk", "ks", "dm", "w1", "w2")  # these head magnitudes as often as fluxes
_LOGARITHM = re.compile(r"\s*(log|lg|ln\b)", re.IGNORECASE)
_DETECTION_TS = 4.0  # below this TS, Gammapy gives an upper limit


class Brightness(NamedTuple):
    column: int
    is_magnitude: bool
    name: str  # as in the lists above


class Fluxes(NamedTuple):
    """What each row measured. NaN stands for a value or an error that is missing."""

    values: Floats  # the flux, or its upper limit
    errors: Floats
    is_limit: Bools
    from_magnitudes: bool
    words: str  # how they were read

    def take(self, rows: Ints) -> "Fluxes":
        return self._replace(values=self.values[rows], errors=self.errors[rows], is_limit=self.is_limit[rows])


def error_names(name: str) -> tuple[str, ...]:
    """Return the names that the error of a column may have."""
    after = ("err", "error", "unc", "uncertainty", "sigma", "errors")
    return (*(name + word for word in after), *(word + name for word in ("err", "error", "sigma", "d")))


def _unnamed_flux(curve: CurveTable) -> Brightness:
    """Take the second of two columns for the flux, unless it could as well hold magnitudes."""
    if len(curve.table.columns) != 2:
        raise curve.lacks("column of fluxes or magnitudes (such as flux, rate or mag)")
    name = bare_name(curve.table.headers[1])
    if "mag" in name:  # such as delta_mag
        return Brightness(1, True, name)
    values = curve.numbers(1)
    values = values[np.isfinite(values)]
    could_be_magnitudes = len(values) and _USUAL_MAGNITUDES[0] <= values.min() <= values.max() <= _USUAL_MAGNITUDES[1]
    require(
        curve.unit(1) or not (could_be_magnitudes or name in _BAND_NAMES),
        f"{curve.table.where(1)}: its values may be fluxes or magnitudes. Name it flux or mag in the header line",
    )
    return Brightness(1, "mag" in curve.unit(1).lower(), name)


def find_brightness(curve: CurveTable) -> Brightness:
    """Return the column of fluxes, or else that of magnitudes, or else that of counts."""
    for name in (*FLUX_NAMES, *MAGNITUDE_NAMES, "counts"):
        if (column := curve.find(name)) is not None:
            return Brightness(column, name in MAGNITUDE_NAMES or "mag" in curve.unit(column).lower(), name)
    return _unnamed_flux(curve)


def _errors(curve: CurveTable, brightness: Brightness) -> tuple[Floats, str]:
    """Return the errors as the file states them, and the words for their columns."""
    name = brightness.name
    if (column := curve.use(*error_names(name))) is not None:
        return curve.numbers(column), f"1σ errors from {curve.name(column)}"
    for sides in _ERROR_SIDES:
        low, high = (curve.find(name + side) for side in sides)
        if low is not None and high is not None:
            curve.used |= {low, high}
            mean = (np.abs(curve.numbers(low)) + np.abs(curve.numbers(high))) / 2
            return mean, f"1σ errors from the mean of {curve.name(low)} and {curve.name(high)}"
    usual_names = _MAGNITUDE_ERRORS if brightness.is_magnitude else _FLUX_ERRORS if name in _GENERAL_FLUXES else ()
    column = curve.use(*usual_names, *(() if name == "ujy" else _ANY_ERRORS))  # ATLAS's `err` is a return code
    return curve.numbers(column), "no errors" if column is None else f"1σ errors from {curve.name(column)}"


def _limit_columns(curve: CurveTable, brightness: Brightness) -> tuple[int | None, int | None]:
    """Return the column that flags upper limits, and the one that holds their values."""
    name = brightness.name
    value_names = [name + suffix for suffix in ("ul", "ul95", "upperlimit", "limit")]
    value_names += _LIMITING_MAGNITUDES if brightness.is_magnitude else ()
    flags, values = None, curve.use(*value_names)
    for spelling in (*_LIMIT_FLAGS, f"l{name}"):  # VizieR has "<" in l_Flux
        column = curve.find(spelling)
        if column is not None and flags is None and (spelling.startswith("is") or curve.is_flag(column).all()):
            flags = curve.use(spelling)
        elif column is not None and values is None and (brightness.is_magnitude or spelling != "limit"):
            values = curve.use(spelling)  # ASAS-SN's `Limit` is a magnitude, even beside a flux
    return flags, values


def _with_limits(curve: CurveTable, brightness: Brightness, values: Floats) -> tuple[Floats, Bools, str]:
    """Return the values with the limits in their place, which rows those are, and the words for what said so."""
    flags, limit_column = _limit_columns(curve, brightness)
    limits = curve.numbers(limit_column)
    is_limit = curve.says(True, flags) | (np.isnan(values) & np.isfinite(limits))
    sources = [flags, limit_column]
    for column in (brightness.column, curve.find("mag")):  # ASAS-SN marks a limit only in its magnitude
        if column is not None and curve.table.is_limit(column).any():
            is_limit |= curve.table.is_limit(column)
            sources.append(column)
    if (column := curve.find(*_DETECTION_FLAGS)) is not None and curve.is_flag(column).all():
        is_limit |= curve.says(False, column)
        sources.append(column)
    is_fitted_by_bin = curve.find("timemin", "tmin", "tminmjd") is not None  # by Gammapy or fermipy
    if is_fitted_by_bin and flags is None and limit_column is not None and (column := curve.find("ts")) is not None:
        is_limit |= (curve.numbers(column) < _DETECTION_TS) & np.isfinite(limits)
        sources.append(column)
    found = list(dict.fromkeys(column for column in sources if column is not None))
    curve.used.update(found)
    # A value that has a sign is itself the limit.
    values = np.where(is_limit & np.isfinite(limits) & ~curve.table.is_limit(brightness.column), limits, values)
    named = ["the signs before values" if column == brightness.column else curve.name(column) for column in found]
    return values, is_limit, f"; upper limits from {' and '.join(named)}" if found else ""


def _common_scale(curve: CurveTable, brightness: Brightness, widths: Floats) -> tuple[Floats | float, str]:
    """Return the factor that makes the rows' values comparable, and the words for it."""
    if brightness.name == "norm" and (column := curve.use("refflux", "refeflux", "refdnde")) is not None:
        return curve.numbers(column), f" times {curve.name(column)}"
    if brightness.name == "counts":
        if (column := curve.use("exposure")) is not None:
            return _inverse(curve.numbers(column)), f" over {curve.name(column)}"
        if (column := curve.use("fracexp")) is not None:
            return _inverse(curve.numbers(column) * widths), f" over the bin's days and {curve.name(column)}"
        if curve.find("timedel", "timemin", "start", "tstart") is not None:
            return _inverse(widths), " over the bin's days"
    is_calibrated = brightness.name == "ujy" or "jy" in curve.unit(brightness.column).lower()
    if not is_calibrated and (column := curve.use(*_ZERO_POINTS)) is not None:
        zero_points = curve.numbers(column)
        if len(np.unique(zero_points[np.isfinite(zero_points)])) > 1:
            return _microjanskys(zero_points), f", turned into µJy by each row's {curve.name(column)}"
    return 1.0, ""


def _inverse(exposures: Floats) -> Floats:
    return 1 / np.where(exposures > 0, exposures, np.nan)


def _microjanskys(magnitudes: Floats) -> Floats:
    return 10 ** (-0.4 * (np.where(np.abs(magnitudes) < _NO_MAGNITUDE, magnitudes, np.nan) - _MICROJANSKY))


def _read_magnitudes(curve: CurveTable, brightness: Brightness) -> Fluxes:
    errors, error_words = _errors(curve, brightness)
    magnitudes = curve.numbers(brightness.column)
    is_placeholder = np.abs(magnitudes) >= _NO_MAGNITUDE
    if not np.nanmin(np.abs(magnitudes[magnitudes != 0]), initial=np.inf) < _NEAR_ZERO:
        is_placeholder |= magnitudes == 0
    if brightness.name == "m":  # ATLAS gives a negative flux a negative magnitude
        is_placeholder |= magnitudes < 0
    magnitudes, is_limit, limit_words = _with_limits(curve, brightness, np.where(is_placeholder, np.nan, magnitudes))
    is_limit |= np.isfinite(magnitudes) & (errors >= _NO_MAGNITUDE_ERROR)
    fluxes = _microjanskys(magnitudes)
    flux_errors = 0.4 * math.log(10) * fluxes * errors
    words = f"magnitudes from {curve.name(brightness.column)}, turned into fluxes (µJy, if they are AB)"
    if (column := curve.use("isdiffpos")) is not None:  # ZTF's alerts give a fading by the magnitude of its size
        is_fading = np.isin(np.char.lower(curve.table.texts(column)), ("f", "false", "0", "0.0", "-1", "-1.0"))
        fluxes[is_fading & ~is_limit] *= -1
        words += f" with the sign in {curve.name(column)}"
    return Fluxes(fluxes, flux_errors, is_limit, True, f"{words}; {error_words}{limit_words}")


def read_fluxes(curve: CurveTable, widths: Floats) -> Fluxes:
    """Read the rows of one filter, whose bins are `widths` days long."""
    brightness = find_brightness(curve)
    curve.used.add(brightness.column)
    require(
        not any(map(_LOGARITHM.match, (curve.table.headers[brightness.column], curve.unit(brightness.column)))),
        f"{curve.table.where(brightness.column)} holds logarithms. Give the fluxes themselves",
    )
    if brightness.is_magnitude:
        return _read_magnitudes(curve, brightness)
    errors, error_words = _errors(curve, brightness)
    values = curve.numbers(brightness.column)
    values[(values == _ASAS_SN_BLANK) & (errors == _ASAS_SN_BLANK)] = np.nan
    values, is_limit, limit_words = _with_limits(curve, brightness, values)
    scale, scale_words = _common_scale(curve, brightness, widths)
    unit = curve.unit(brightness.column)
    unit_words = f" in {unit}" if unit and unit not in curve.name(brightness.column) else ""
    words = f"fluxes from {curve.name(brightness.column)}{unit_words}{scale_words}; {error_words}{limit_words}"
    return Fluxes(values * scale, errors * scale, is_limit, False, words)


def is_optical(curve: CurveTable) -> bool:
    """Tell whether the rows are a telescope's short exposures, rather than bins that fill the time."""
    brightness = find_brightness(curve)
    return brightness.is_magnitude or brightness.name in _OPTICAL_FLUXES
