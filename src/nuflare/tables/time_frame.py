"""What a file's own time values mean: section 9 of the FITS standard, and OGIP memo 93-003."""

import math
from dataclasses import dataclass, replace

import numpy as np

from nuflare.arrays import Floats
from nuflare.errors import InputError, require
from nuflare.tables.header import Header
from nuflare.units.dates import DateError, parse_dates
from nuflare.units.names import DAYS_PER, SECONDS_PER_DAY, standard_unit
from nuflare.units.scales import TAKEN_AS_UTC, standard_scale, tai_minus_utc, to_utc, utc_to_tt
from nuflare.units.times import JD_OFFSET, as_mjd

_UNIX_EPOCH = 40587.0
# MJD and time scale of second zero.
EPOCHS = {"fermi": (51910 + 64.184 / 86400, "tt"), "gps": (44244 + 19 / 86400, "tai"), "unix": (_UNIX_EPOCH, "utc")}
_FITS_UNITS = {"a": "yr", "ta": "yr", "ba": "yr"}  # the tropical and Besselian year differ by 2e-5
_AWAY_FROM_EARTH = {"SOL": "barycentric", "BAR": "barycentric", "HEL": "heliocentric"}
CLOCK_KEYS = ("UTCFINIT", "CLOCKAPP")


@dataclass(frozen=True)
class TimeFrame:
    """The meaning of a file's times: a value v is the moment `epoch` + `offset` + v `unit`, in the time `scale`."""

    source: str
    unit: str
    epoch: float | None  # MJD
    scale: str = "utc"
    offset: float = 0.0  # days
    kept: str = ""  # such as "barycentric TDB": times that have no UTC, since they are not those at the detector
    counts_leap_seconds: bool = False  # whether seconds since an epoch in UTC include the leap seconds
    utcf: float | None = None  # seconds, which take a free-running clock such as Swift's straight to UTC
    drifts: bool = False  # a free-running clock for which the file gives no UTCF

    def with_epoch(self, given: object) -> "TimeFrame":
        """Return the frame with the user's epoch: a key of EPOCHS, or a moment in UTC."""
        if str(given).lower() in EPOCHS:
            mjd, scale = EPOCHS[str(given).lower()]
            return replace(self, epoch=mjd, scale=scale)
        mjd = as_mjd(given, f"the time epoch, if not one of {', '.join(EPOCHS)}")
        return replace(self, epoch=utc_to_tt(mjd), scale="tt")

    def convert(self, values: Floats) -> Floats:
        """Turn values into MJD in UTC, where the epoch is known and the times are not `kept`."""
        if self.epoch is None:
            return values + self.offset / DAYS_PER[self.unit] if self.offset else values
        whole, fraction = divmod(self.epoch, 1)
        elapsed = (values + self.offset / DAYS_PER[self.unit]) * DAYS_PER[self.unit]
        if self.utcf is not None:
            # The UTCF holds the leap seconds too, and counts from midnight UTC: MJDREFF only turns that into TT.
            return whole + (elapsed + self.utcf / SECONDS_PER_DAY)
        days = elapsed + fraction
        if self.kept or not days.size:
            return whole + days
        if self.counts_leap_seconds:
            ahead = tai_minus_utc(self.epoch)
            if any(tai_minus_utc(whole + end) != ahead for end in (days.min(), days.max())):
                return to_utc(whole, days + ahead / SECONDS_PER_DAY, "tai", self.source)
        return to_utc(whole, days, self.scale, self.source)

    def clock_lag(self, other: "TimeFrame", mjd: float) -> float:
        """Return the days to add to this frame's MJDs near `mjd`, so that they get the other's clock correction.

        Two files of one spacecraft count on one clock, though only one of them may state its UTCF.
        """
        if self.epoch is None or other.epoch is None or self.kept or self.scale != other.scale:
            return 0.0
        if math.floor(self.epoch) != math.floor(other.epoch) or self.utcf == other.utcf:
            return 0.0
        value = np.array([(mjd - self.epoch - self.offset) / DAYS_PER[self.unit]])
        return float((replace(self, utcf=other.utcf).convert(value) - self.convert(value))[0])

    def describe(self) -> str:
        """Say what the values were taken for, as in "s since MJD 51910.00074 (TT), turned into UTC"."""
        offset = f" plus {self.offset / DAYS_PER[self.unit]:.12g} {self.unit}" if self.offset else ""
        if self.epoch is None:
            return f"{self.unit}{offset}, without a date"
        if self.utcf is not None:
            since = f"{self.unit}{offset} since MJD {math.floor(self.epoch)} on the spacecraft's clock"
            return f"{since}, turned into UTC by UTCFINIT = {self.utcf:g} s"
        since = f"{self.unit}{offset} since MJD {self.epoch:.10g} ({self.kept or self.scale.upper()})"
        if self.drifts:
            return (
                f"{since}, turned into UTC but for the drift of Swift's clock (tens of seconds), for want of UTCFINIT"
            )
        return since if self.kept or self.scale in TAKEN_AS_UTC else f"{since}, turned into UTC"


def time_unit(text: str, source: str) -> str:
    unit = standard_unit(text)
    unit = _FITS_UNITS.get(unit, unit)
    require(unit in DAYS_PER, f"{source}: unknown time unit {text!r}")
    return unit


def keyword_unit(header: Header) -> str:
    """Return the unit of TSTART, TIMEZERO, TIMEDEL and the like."""
    return time_unit(header.text("TIMEUNIT") or "s", f"{header.source}, TIMEUNIT")


def header_epoch(header: Header) -> float | None:
    if epoch := header.split_number("MJDREF"):
        return sum(epoch)
    if epoch := header.split_number("JDREF"):
        return epoch[0] - JD_OFFSET + epoch[1]
    if "DATEREF" not in header:
        return None
    try:
        return float(parse_dates([header.text("DATEREF")])[0])
    except DateError as error:
        raise InputError(f"{header.source}, DATEREF: {error}") from None


def header_offset(header: Header) -> float:
    """Return the offset in days. TIMEOFFS is the standard's name for OGIP's TIMEZERO, so the two never add."""
    offset = header.number("TIMEOFFS") or sum(header.split_number("TIMEZERO", "TIMEZER") or ())
    return offset * DAYS_PER[keyword_unit(header)] if offset else 0.0


def header_scale(header: Header, column: int) -> str:
    """Return a column's time scale: its own if it has one, or else TIMESYS, or else UTC."""
    if own := standard_scale(header.text(f"TCTYP{column + 1}")):
        return own
    name = header.text("TIMESYS") or "UTC"
    scale = "utc" if name.upper() in ("MJD", "JD", "TJD") else standard_scale(name)  # OGIP allows a format here
    if scale is None:
        raise InputError(f"{header.source}: unknown time scale {name!r} in TIMESYS")
    return scale


def kept_as(header: Header, column: int) -> str:
    scale = header_scale(header, column)
    places = [header.word(key)[:3] for key in (f"TRPOS{column + 1}", "TREFPOS", "TIMEREF") if key in header]
    away = [_AWAY_FROM_EARTH[place] for place in places if place in _AWAY_FROM_EARTH]
    if not places and scale in ("tdb", "tcb"):  # scales that serve no other purpose
        away = ["barycentric"]
    return f"{away[0]} {scale.upper()}" if away else ""


def has_frame(header: Header) -> bool:
    """Return whether the header gives its times an epoch or an offset."""
    return header_epoch(header) is not None or bool(header_offset(header))


def header_frame(header: Header, column: int, unit: str) -> TimeFrame:
    epoch = header_epoch(header)
    scale = header_scale(header, column)
    kept = kept_as(header, column)
    # After the "Guide to Times in Swift FITS Files". The tools that correct a file set CLOCKAPP or change its scale.
    uncorrected = epoch is not None and scale == "tt" and not kept and not header.word("CLOCKAPP").startswith("T")
    utcf = (header.number("UTCFINIT") or None) if uncorrected else None  # other missions write 0 for none
    # Seconds since an epoch are elapsed ones, leap seconds too. Unix time alone skips them.
    elapsed = scale == "utc" and header.word("TIMESYS").startswith("UTC") and DAYS_PER[unit] < 1
    return TimeFrame(
        source=header.source,
        unit=unit,
        epoch=epoch,
        scale=scale,
        offset=header_offset(header),
        kept=kept,
        counts_leap_seconds=elapsed and epoch != _UNIX_EPOCH,
        utcf=utcf,
        drifts=uncorrected and utcf is None and header.word("TELESCOP") == "SWIFT",
    )
