"""What a sky map's header says: when the transient was, who made the map, and where its contours lie."""

import re
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from nuflare.errors import InputError, require
from nuflare.tables.header import Header
from nuflare.tables.table import Table
from nuflare.tables.times import TimeHints, read_times
from nuflare.units.times import MJD, as_mjd

_MJD_KEYS = ("EVENTMJD", "MJD-OBS", "TIME_MJD")
_DATE_KEYS = ("DATE-OBS", "START")
_TIME_OF_DAY = re.compile(r"\d:\d\d")
_PLAUSIBLE_MJDS = (40_000, 100_000)  # 1968 to 2132; as a mission's seconds they would be its first day
_NEAR_TRIGGER = 1 / 24  # days; GBM's DATE-OBS lies some minutes before the trigger
_MAKER_KEYS = ("SENDER", "ORIGIN", "TELESCOP", "INSTRUME")
_FERMI = re.compile(r"GLAST|FERMI|GBM")
_OTHER_MESSENGERS = re.compile(r"GLAST|FERMI|GBM|SWIFT|LIGO|VIRGO|KAGRA|\bLV[CK]\b|\b[HLVK]1\b")
_NEUTRINO_TELESCOPES = re.compile(r"ICECUBE|KM3NET|ANTARES|BAIKAL")
_ALERT_KEYS = ("EVENTID", "EVENTMJD", "I3TYPE")  # IceCube's, from its first public maps to today's
_PERCENTAGE = re.compile(r"(\d+(?:\.\d+)?)\s*%")
_LIKELIHOOD = re.compile(r"(?:2\W?)?(?:DELTA|D|Δ)?[\W_]?LLH")


class MapTime(NamedTuple):
    mjd: float | None
    origin: str  # where it came from, or why there is none


class Contour(NamedTuple):
    """The pixels up to a `level` of 2ΔLLH hold the source with this `probability`."""

    probability: float
    level: float


def _makers(header: Header) -> str:
    return " ".join(header.word(key) for key in _MAKER_KEYS)


def _observation_time(header: Header) -> MapTime:
    """Return the time in the keywords of gravitational-wave and neutrino maps."""
    for key in _MJD_KEYS:
        if mjd := header.optional_number(key):  # IceCube's software writes 0 where it has no time
            return MapTime(mjd, key)
    for key in _DATE_KEYS:
        date = header.text(key)
        if date and not _TIME_OF_DAY.search(date) and "TIME-OBS" in header:
            date = f"{date} {header.text('TIME-OBS')}"
        if _TIME_OF_DAY.search(date) or header.optional_number(key):
            with suppress(InputError):  # The user may give the time, so a broken date must not stop the reading.
                return MapTime(as_mjd(date, key), key)
    stated = [f"{key} = {header.text(key)}" for key in _DATE_KEYS if key in header]
    return MapTime(None, f"{stated[0]} is no date with a time of day" if stated else "the header has none")


def _trigger_mjd(header: Header, observed: float | None) -> float | None:
    """Return TRIGTIME as an MJD, or None if its clock is unknown."""
    number = header.optional_number("TRIGTIME")
    if number and _PLAUSIBLE_MJDS[0] < number < _PLAUSIBLE_MJDS[1]:
        return number
    cell = Table(header.source, ["TRIGTIME"], [np.array([number or header.text("TRIGTIME")])], meta=header)
    stated = read_times(cell, 0, TimeHints())
    if stated.unit == MJD:
        return float(stated.values[0])
    on_fermis_clock = float(read_times(cell, 0, TimeHints("s", "fermi")).values[0])
    is_confirmed = observed is not None and abs(on_fermis_clock - observed) < _NEAR_TRIGGER
    return on_fermis_clock if is_confirmed or _FERMI.search(_makers(header)) else None


def map_time(header: Header) -> MapTime:
    """Return the transient's time. TRIGTIME goes first, since beside it DATE-OBS is only the start of the data."""
    observed = _observation_time(header)
    if "TRIGTIME" in header and header.optional_number("TRIGTIME") != 0:
        with suppress(InputError):
            if (trigger := _trigger_mjd(header, observed.mjd)) is not None:
                return MapTime(trigger, "TRIGTIME")
        if observed.origin in _MJD_KEYS:
            return MapTime(observed.mjd, f"{observed.origin}, since TRIGTIME is on an unknown clock")
        return MapTime(None, "TRIGTIME is on an unknown clock")
    if "GBM" in _makers(header) and observed.origin in _DATE_KEYS:
        return MapTime(None, f"there is no TRIGTIME, and GBM's {observed.origin} is the start of its data")
    return observed


def is_neutrino_alert(header: Header, column_name: str) -> bool:
    """Tell whether a neutrino itself gave the map."""
    makers = _makers(header)
    if _OTHER_MESSENGERS.search(makers) or "DISTMEAN" in header:  # only a gravitational wave has a distance
        return False
    has_alert_keys = any(key in header for key in _ALERT_KEYS)
    return has_alert_keys or bool(_NEUTRINO_TELESCOPES.search(makers)) or column_name in ("2LLH", "2DLLH")


def stated_contours(header: Header) -> list[Contour]:
    """Return the contours that the header states, from the innermost; none for Wilks' theorem.

    IceCat-1 writes "50%(90%) uncertainty location => Change in 2LLH of 22.2(64.2)" in COMMENTS.
    """
    for key in header.cards:
        text = header.word(key)
        if "%" not in text or "LLH" not in text or "WILKS" in text:
            continue
        probabilities = sorted(float(number) / 100 for number in _PERCENTAGE.findall(text))
        rest = _LIKELIHOOD.sub(" ", _PERCENTAGE.sub(" ", text))
        levels = sorted(float(number) for number in re.findall(r"(?<![\w.])\d+(?:\.\d+)?", rest))
        if not levels:
            continue
        is_clear = len(set(levels)) == len(levels) == len(set(probabilities)) == len(probabilities)
        require(
            is_clear and levels[0] > 0 and 0 < probabilities[0] <= probabilities[-1] < 1,
            f"{header.source}: the header's {key}, {header.text(key)!r}, does not give one level for each contour. "
            "Write it as '50%(90%) uncertainty location => Change in 2LLH of 22.2(64.2)'",
        )
        return [Contour(*pair) for pair in zip(probabilities, levels, strict=True)]
    return []
