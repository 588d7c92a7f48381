"""FITS files: which table to read, what it inherits, and the good-time tables that come with it."""

import re
from typing import TYPE_CHECKING

import numpy as np

from nuflare import errors
from nuflare.errors import check_limit, require
from nuflare.tables.header import Header
from nuflare.tables.subspace import cuts_of
from nuflare.tables.table import Table
from nuflare.tables.time_frame import CLOCK_KEYS

if TYPE_CHECKING:
    from astropy.io.fits import BinTableHDU

BLOCK = 2880  # bytes
_GTI_NAME = re.compile(r"(STD|ALL|SRC)?[_ ]?GTI.*|.*[_ -]GTI|UPTIME|GRL|GOOD[_ ]?TIMES?")
# An extension inherits each of these groups whole, or not at all.
_EPOCH = ("MJDREF", "MJDREFI", "MJDREFF", "JDREF", "JDREFI", "JDREFF", "DATEREF")
OFFSET_KEYS = ("TIMEZERO", "TIMEZERI", "TIMEZERF", "TIMEOFFS")
_SPAN = ("TSTART", "TSTARTI", "TSTARTF", "TSTOP", "TSTOPI", "TSTOPF")
_PLACE = ("TREFPOS", "TIMEREF")
_TIME_SYSTEM = (_EPOCH, ("TIMESYS",), ("TIMEUNIT",), _PLACE, *((key,) for key in CLOCK_KEYS))
_NOT_INHERITED = re.compile(r"EXTNAME|EXTVER|HDU.*|\d*DS(TYP|VAL|REF)\d+")


def is_gti(header: Header) -> bool:
    return header.word("HDUCLAS1") == "GTI" or bool(_GTI_NAME.fullmatch(header.word("EXTNAME")))


def _header_of(hdu: "BinTableHDU", source: str) -> Header:
    from astropy.io.fits import VerifyError
    from astropy.io.fits.card import Undefined

    header = Header(source)
    for card in hdu.header.cards:
        try:
            value = card.value
        except (VerifyError, ValueError):  # It matters only if it is needed, and then its text is shown.
            card.verify("silentfix+ignore")
            value = card.value
        if not isinstance(value, Undefined):
            header.cards.setdefault(card.keyword.upper(), value)
    if is_gti(header) and header.optional_number("MJDREF") == 0 and header.word("TIMEUNIT") in ("", "S"):
        del header.cards["MJDREF"]  # Swift-BAT's tools write 0 where they mean the mission's epoch.
    return header


def _inherit(own: Header, other: Header, groups: tuple[tuple[str, ...], ...]) -> None:
    for group in groups:
        if not any(key in own for key in group):
            own.cards |= {key: other.cards[key] for key in group if key in other}


def _with_inherited(own: Header, primary: Header, others: list[Header]) -> Header:
    """Fill an extension's missing keywords from the primary header, and its time system from other extensions too."""
    header = Header(own.source, dict(own.cards))
    groups = (*_TIME_SYSTEM, OFFSET_KEYS, _SPAN)
    _inherit(header, primary, groups)
    for other in others:
        _inherit(header, other, (*_TIME_SYSTEM, ("TRIGTIME",)))
    grouped = {key for group in groups for key in group}
    plain = [key for key in primary.cards if key not in grouped and not _NOT_INHERITED.fullmatch(key)]
    return Header(own.source, {key: primary.cards[key] for key in plain} | header.cards)


def _as_table(hdu: "BinTableHDU", header: Header) -> Table:
    check_limit(f"{header.source}: rows", hdu.header["NAXIS2"], errors.MAX_ROWS)
    columns = []
    for index, column in enumerate(hdu.columns):
        values = hdu.data.field(index)  # by number, since names may differ in letter case alone
        if isinstance(column.null, int) and values.dtype.kind in "iuf":
            null = column.null * (column.bscale or 1) + (column.bzero or 0)
            values = np.ma.masked_equal(values, null) if np.any(values == null) else values
        columns.append(values)
    units = [str(name or "") for name in hdu.columns.units]
    return Table(header.source, list(hdu.columns.names), columns, units, header, kind="fits")


def _choose(hdus: list["BinTableHDU"], headers: list[Header], parts: tuple[str, ...]) -> int:
    """Pick a table by name, by class, or else the first that is not of the wrong kind."""
    wants_gti = "GTI" in parts

    def rank(index: int) -> tuple[bool, ...]:
        header = headers[index]
        by_class = header.word("HDUCLAS1").removesuffix("S") in [part.removesuffix("S") for part in parts]
        has_times = "TIME" in (str(name).upper() for name in hdus[index].columns.names)
        return header.word("EXTNAME") in parts, by_class, is_gti(header) == wants_gti, has_times and "EVENTS" in parts

    return max(range(len(hdus)), key=rank)


def _is_named_as_gti(hdu: "BinTableHDU", name: str, events: Header) -> bool:
    """Tell whether the events' cut in time refers to this table. Other cuts refer to regions and masks."""
    has_starts = "START" in (str(column).upper() for column in hdu.columns.names)
    cuts = (cut for cut in cuts_of(events) if name and cut.table == name)
    return any("TIME" in cut.column if cut.column else has_starts for cut in cuts)


def read_fits(content: bytes, source: str, parts: tuple[str, ...]) -> Table:
    from astropy.io import fits

    all_hdus = fits.HDUList.fromstring(content)
    hdus = [hdu for hdu in all_hdus if isinstance(hdu, fits.BinTableHDU | fits.TableHDU)]
    require(hdus, f"{source} holds no table")
    require(len(content) % BLOCK == 0, f"{source} is truncated: a FITS file has whole blocks of {BLOCK} bytes")
    primary = _header_of(all_hdus[0], source)
    headers = [_header_of(hdu, source) for hdu in hdus]
    chosen = _choose(hdus, headers, parts)
    table = _as_table(hdus[chosen], _with_inherited(headers[chosen], primary, headers))
    for index, (hdu, header) in enumerate(zip(hdus, headers, strict=True)):
        name = header.word("EXTNAME")
        if index != chosen and (is_gti(header) or name == "EBOUNDS" or _is_named_as_gti(hdu, name, table.meta)):
            for key in CLOCK_KEYS:  # one file has one clock, whatever an extension says of its correction
                header.cards.pop(key, None)
            _inherit(header, table.meta, _TIME_SYSTEM)
            table.companions.append(_as_table(hdu, header))
    return table
