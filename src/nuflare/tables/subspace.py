"""The data subspace: the header's record of the cuts that a FITS event list has passed.

Cut n has a column in DSTYPn and its range in DSVALn, or a table's name in DSREFn. Alternatives, such as one for each
chip, repeat the keywords that differ with a number in front: 2DSVALn, 2DSREFn.
"""

import re
from typing import NamedTuple

from nuflare.detector.data.positions import Source
from nuflare.tables.header import Header

_NUMBER = r"\s*([+-]?(?:\d+\.?\d*|\.\d+)(?:E[+-]?\d+)?)\s*"


class SubspaceCut(NamedTuple):
    """One cut of one alternative. All text is in upper case."""

    alternative: str  # "" for the first
    column: str  # as in "TIME" or "POS(X,Y)"
    value: str
    table: str  # the name of the extension that it refers to, if any


def cuts_of(header: Header) -> list[SubspaceCut]:
    """Return the cuts that the header spells out, in its order."""
    keys = (re.fullmatch(r"(\d*)DS(?:TYP|VAL|REF)(\d+)", key) for key in header.cards)
    cuts = []
    for alternative, number in dict.fromkeys(key.groups() for key in keys if key):
        value = header.word(f"{alternative}DSVAL{number}", f"DSVAL{number}")
        table = header.word(f"{alternative}DSREF{number}").rpartition(":")[2].strip()
        cuts.append(SubspaceCut(alternative, header.word(f"DSTYP{number}"), value, table))
    return cuts


def upper_limit(header: Header, column: str) -> float | None:
    """Return the end of a column's range, such as 90 for "0:90", or None where the header states none."""
    ends = (re.search(f":{_NUMBER}$", cut.value) for cut in cuts_of(header) if cut.column == column)
    return min((float(end[1]) for end in ends if end), default=None)


def region_centre(header: Header) -> Source | None:
    """Return the centre of the circle in RA and Dec to which the events were cut, as Fermi's tools record it."""
    for cut in cuts_of(header):
        circle = re.fullmatch(rf"CIRCLE\({_NUMBER},{_NUMBER},{_NUMBER}\)", cut.value)
        if circle and cut.column.replace(" ", "") == "POS(RA,DEC)":
            ra, dec, radius = map(float, circle.groups())
            if radius < 90 and abs(ra) <= 360 and abs(dec) <= 90:  # all-sky files have a circle of 180° around (0, 0)
                return Source(ra, dec)
    return None
