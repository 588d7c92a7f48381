"""How well each position is known, as the σ of a circular Gaussian, from errors at any confidence level."""

import math
import re
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from nuflare.arrays import Floats
from nuflare.errors import require
from nuflare.tables import names
from nuflare.tables.angles import SkyPositions, is_sexagesimal, read_angle
from nuflare.tables.lists import makers
from nuflare.tables.lists.source_list import SourceList
from nuflare.tables.table import Table
from nuflare.units.names import DEGREES_PER, UNITS

_ALERT_LEVEL = 0.9  # IceCube's alerts quote the rectangle around their 90% contour
_GBM_SYSTEMATIC = 3.7  # degrees, at 68%: Connaughton et al. 2015, ApJS 216, 32
_TYPICAL_GBM_ERROR = 5.0  # degrees: the median σ of the bursts that GBM located, in GRBweb
_PERCENT = re.compile(
    r"(?<![\d.])(?:(\d\d(?:\.\d+)?) ?(?:%|percent|pct)|(50|68|90|95|99)(?![\d.]))(?:[ _]?c\.?l\b\.?)?"
)
_SIGMAS = re.compile(r"(?<![\d.])([1-5])[ _-]?(?:sigma|sig|σ)")
_RADII_WITH_A_LEVEL = ("r", "radius", "error", "err", "confradius")  # as in r90 and Conf_95_Radius
_DEGREES_PER = DEGREES_PER | {"mas": 1 / 3.6e6}
_UNIT_MARKS = {"'": "arcmin", "′": "arcmin", '"': "arcsec", "''": "arcsec", "″": "arcsec", "mas": "mas"}
# The units that Swift's catalogues leave out of their headers.
_SWIFT_UNITS = {"batposerr": "arcmin", "imagepositionerr": "arcmin", "baterrorradius": "arcmin"}


class ErrorColumn(NamedTuple):
    """A column of errors, with what its header says of them."""

    column: int
    name: str  # plain, and without the level or the unit
    unit: str
    level: float | None  # the probability that the error encloses
    sigmas: int  # how many σ the error is, if it has no level

    def in_sigmas(self, dimensions: int) -> float:
        """Return how many Gaussian σ the error spans: as an interval of one coordinate, or as a contour of both."""
        if self.level is None:
            return self.sigmas
        if dimensions == 1:
            return NormalDist().inv_cdf((1 + self.level) / 2)
        return math.sqrt(-2 * math.log(1 - self.level))

    @property
    def confidence(self) -> str:
        return f"{self.sigmas}σ" if self.level is None else f"{100 * self.level:g}%"


def _read_header(sources: SourceList, column: int) -> ErrorColumn:
    table = sources.table
    stored_unit = table.units[column].strip("[]() -") if table.units else ""
    text = f"{table.headers[column]} [{stored_unit}]".lower()
    percent, sigmas = _PERCENT.search(text), _SIGMAS.search(text)
    text = _SIGMAS.sub("", _PERCENT.sub("", text))
    # Brackets may hold a unit and a level together, as in (deg, 90%).
    remarks = [word for inside in re.findall(r"[\[(](.*?)[\])]", text) for word in re.findall(r"[^\s,;]+", inside)]
    name, suffix = names.split_unit(re.sub(r"[\[(].*?[\])]", "", text).strip(" _-"))
    units = (UNITS.get(word) or _UNIT_MARKS.get(word) for word in remarks)
    unit = next(filter(None, units), suffix or next((word for word in remarks if word not in ("cl", "j2000")), ""))
    level = float(percent[1] or percent[2]) / 100 if percent else None
    return ErrorColumn(column, name, unit, level or None, int(sigmas[1]) if sigmas else 1)


def _find_error(sources: SourceList, quantity: str) -> ErrorColumn | None:
    """Return the column with the most usual name for the quantity; of several levels, the highest."""
    spellings = names.SPELLINGS[quantity]
    found = []
    for column in range(len(sources.table.headers)):
        error = _read_header(sources, column)
        is_radius = quantity == "position_error" and error.level is not None and error.name in _RADII_WITH_A_LEVEL
        if (error.name in spellings or is_radius) and sources.filled(column).any():
            found.append((len(spellings) if is_radius else spellings.index(error.name), -(error.level or 0), error))
    return min(found)[2] if found else None


def _degrees(sources: SourceList, error: ErrorColumn, unit: str, signed: bool = False) -> Floats:
    """Return a column's errors in degrees, with NaN where there is none."""
    require(unit in _DEGREES_PER, f"{sources.table.where(error.column)}: unknown angle unit {unit!r}")

    def read(table: Table, column: int) -> Floats:
        if is_sexagesimal(table, column) or any(text.endswith("°") for text in table.texts(column)):
            return read_angle(table, column, "deg")
        return table.numbers(column) * _DEGREES_PER[unit]

    degrees = sources.values(error.column, read)
    too_large = np.abs(degrees) > 360
    sources.refuse(too_large, error.column, f"is too large for an error in {unit}; put its unit in the header")
    if not signed:
        sources.refuse(degrees < 0, error.column, "is a negative angle")
    return degrees


def _box_columns(sources: SourceList) -> list[ErrorColumn]:
    return [_read_header(sources, sources.table.need(side)) for side in makers.BOX_SIDES]


def read_error_boxes(sources: SourceList, unit: str) -> Floats:
    """Return the errors in degrees of each coordinate, as [side, source] in the order of BOX_SIDES."""
    return np.abs([_degrees(sources, side, side.unit or unit, signed=True) for side in _box_columns(sources)])


def _circular(along_ra: Floats, along_dec: Floats) -> Floats:
    """Return the σ of the circular Gaussian with the same mean square offset. One axis stands in for a missing one."""
    both = np.hypot(along_ra, along_dec) / math.sqrt(2)
    return np.where(np.isnan(both), np.fmax(along_ra, along_dec), both)


def _from_boxes(sources: SourceList, positions: SkyPositions, are_alerts: bool) -> tuple[Floats, str]:
    sides = _box_columns(sources)
    error = sides[0]._replace(level=_ALERT_LEVEL) if are_alerts else sides[0]
    ra_minus, ra_plus, dec_minus, dec_plus = read_error_boxes(sources, positions.unit)
    half_width = (ra_minus + ra_plus) / 2 * np.cos(np.radians(positions.dec))
    widths = _circular(half_width, (dec_minus + dec_plus) / 2) / error.in_sigmas(2)
    title = sources.use(*(side.column for side in sides))
    return widths, f"{title} ({error.unit or positions.unit}, as the box around a {error.confidence} contour)"


def _from_axes(sources: SourceList, positions: SkyPositions, ra: ErrorColumn, dec: ErrorColumn) -> tuple[Floats, str]:
    title = sources.use(*dict.fromkeys((ra.column, dec.column)))  # One column may stand for both.
    ra_column = sources.table.find("ra")
    is_sexagesimal_list = ra_column is not None and is_sexagesimal(sources.table, ra_column)
    require(
        (ra.unit and dec.unit) or sources.listing.angle_unit or not is_sexagesimal_list,
        f"{sources.table.source}: beside sexagesimal positions, {title} could be in degrees or in seconds. "
        "Give --angle-unit deg, or a unit in their headers.",
    )
    ra_unit, dec_unit = ra.unit or positions.unit, dec.unit or positions.unit
    if ra_unit == "s":  # seconds of time, each 15″ along the equator
        along_ra = 15 * _degrees(sources, ra, "arcsec") * np.cos(np.radians(positions.dec))
    else:
        along_ra = _degrees(sources, ra, ra_unit)
    along_dec = _degrees(sources, dec, dec_unit)
    units = ra_unit if ra_unit == dec_unit else f"{ra_unit} and {dec_unit}"
    widths = _circular(along_ra / ra.in_sigmas(1), along_dec / dec.in_sigmas(1))
    return widths, f"{title} ({units} on the sky, {ra.confidence} in each coordinate)"


def _from_radius(sources: SourceList, positions: SkyPositions, radius: ErrorColumn) -> tuple[Floats, str]:
    unit = radius.unit or _SWIFT_UNITS.get(radius.name, positions.unit)
    if not radius.unit and radius.name == "poserr" and makers.is_heasarcs_swift_catalogue(sources):
        unit = "arcsec"
    widths = _degrees(sources, radius, unit) / radius.in_sigmas(2)
    meaning = f"the {radius.confidence} of a Gaussian" if radius.level is None else f"a {radius.confidence} radius"
    return widths, f"{sources.use(radius.column)} ({unit}, as {meaning})"


def _listed_errors(sources: SourceList, positions: SkyPositions, are_alerts: bool) -> tuple[Floats, str] | None:
    """Return each σ in degrees or NaN, and a phrase for their origin; or None if the list has no errors."""
    if radius := _find_error(sources, "position_error"):
        return _from_radius(sources, positions, radius)
    if makers.has_error_box(sources):
        return _from_boxes(sources, positions, are_alerts)
    ra, dec = _find_error(sources, "ra_error"), _find_error(sources, "dec_error")
    either = ra or dec
    return _from_axes(sources, positions, ra or either, dec or either) if either else None


def read_position_errors(sources: SourceList, positions: SkyPositions, are_alerts: bool) -> Floats:
    """Return the σ of each listed position along each axis in degrees, which is 0 for an exact one."""
    listed = _listed_errors(sources, positions, are_alerts)
    widths, origin = listed or (sources.full(np.nan), "")
    sources.readings.append(f"position errors from {origin}" if listed else "no position errors")
    is_gbms = makers.is_gbms(sources)
    needs_gbm_error = np.zeros(len(widths), bool)
    if (column := sources.named("gbmlocated")) is not None:  # a column of GRBweb's list
        sources.use(column)
        marks = [text.lower().removesuffix(".0") for text in sources.table.texts(column)]
        is_flag = np.isin(marks, names.TRUE_WORDS + names.FALSE_WORDS)
        sources.refuse(sources.filled(column) & ~is_flag, column, "is neither True nor False")
        needs_gbm_error = np.isin(marks, names.TRUE_WORDS) & ~(widths > 0)
    if is_gbms and listed:
        needs_gbm_error |= np.isnan(widths)  # In GBM's catalogue, 0 marks another instrument's position.
    if count := sources.count(needs_gbm_error):
        widths[needs_gbm_error] = _TYPICAL_GBM_ERROR
        sources.note(f"{count:,} burst(s) that GBM located have no error, and got its typical {_TYPICAL_GBM_ERROR:g}°.")
    if listed and (count := sources.count(np.isnan(widths))):
        sources.note(f"{count:,} source(s) without a position error count as exact.")
    if is_gbms:
        found = "GBM's errors are statistical only" if listed else "these GBM bursts have no errors, and count as exact"
        sources.note(
            f"{found}. GBM's systematic error of about {_GBM_SYSTEMATIC:g}° is missing, so the bursts that it located "
            "are less certain than was assumed. Add it to their errors in quadrature, or use GRBweb's list."
        )
    return np.nan_to_num(widths)


def read_search_boxes(sources: SourceList, unit: str) -> list[list[float]]:
    """Return the sides of each source's error box, over which a catalogue searches. Other errors are only noted."""
    if makers.has_error_box(sources):
        sides = _box_columns(sources)
        title = sources.use(*(side.column for side in sides))
        sources.readings.append(f"regions to search from {title} ({sides[0].unit or unit})")
        return np.nan_to_num(read_error_boxes(sources, unit)).T.tolist()
    sources.readings.append("each searched at its listed position")
    errors = (_find_error(sources, quantity) for quantity in ("position_error", "ra_error", "dec_error"))
    if columns := [error.column for error in errors if error]:
        sources.note(f"it has position errors, which a catalogue does not use; a stack does: {sources.use(*columns)}.")
    if makers.is_gbms(sources) or makers.is_grbwebs(sources):
        sources.note(
            f"GBM's positions are off by degrees, with a systematic error of about {_GBM_SYSTEMATIC:g}° alone, "
            "so a search at the listed position may miss such a burst."
        )
    return []


def read_extensions(sources: SourceList, unit: str) -> Floats:
    """Return the Gaussian σ of each source's own size in degrees, which is 0 for a point."""
    if (column := sources.find("extension")) is None:
        return sources.full(0.0)
    sizes = sources.values(column, lambda table, column: read_angle(table, column, unit))
    sources.refuse(sizes < 0, column, "is a negative angle")
    sources.readings.append(f"sizes from {sources.use(column)} ({sources.table.unit(column) or unit}, as a Gaussian σ)")
    if count := sources.count(np.isnan(sizes)):
        sources.note(f"{count:,} source(s) without a size count as points.")
    return np.nan_to_num(sizes)
