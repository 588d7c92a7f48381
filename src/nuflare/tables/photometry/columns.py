"""Find a light curve's columns by name, read their cells, and keep track of those that went unused."""

import re
from dataclasses import dataclass, field, replace

import numpy as np

from nuflare.arrays import Bools, Floats, Ints
from nuflare.errors import InputError
from nuflare.tables import names
from nuflare.tables.table import Table

_JANSKYS = re.compile(r"(?<=\w)[\s_/]*([muµμn]?Jy)$", re.IGNORECASE)
_TRUE = (*names.TRUE_WORDS, "1.0", "1,0", "<", ">")
_FALSE = (*names.FALSE_WORDS, "0.0", "0,0", "=")
# Names that could have changed the curve: times, errors, weights, filters, limits, flags, and other brightnesses.
_TELLING = re.compile(
    r"time|jd|date|^(t|dt|ut|utc|met|tmin|tmax)$|start|stop|end$|dur|width|expo|fracexp"
    r"|err|unc|sig|^dm$|weight|^wt?$|ivar"
    r"|filt|band|freq|wave|instr|telesc|camera|source|object"
    r"|lim|ul(95)?$|flag|qual|status|detect|flux|mag|rate"
)


def bare_name(header: str) -> str:
    """Return a header in lower case, without punctuation and without the unit or energy range that follows it."""
    name = _JANSKYS.sub("", re.split(r"[\[(]", header)[0].strip())
    # VizieR writes e_Flux for the error of Flux, which is not the energy flux `eflux`.
    is_error = re.match(r"e_\w*(flux|mag)", name, re.IGNORECASE)
    return names.plain(name[2:]) + "err" if is_error else names.plain(name)


@dataclass
class CurveTable:
    """A light curve's table, with the columns that the reading has used so far."""

    table: Table
    used: set[int] = field(default_factory=set)
    aliases: dict[str, int] = field(default_factory=dict)  # further names, as "mag" for the chosen filter's mag_r

    def take(self, rows: Ints) -> "CurveTable":
        """Return these rows in this order. Errors still name the file's own rows."""
        return replace(self, table=self.table.take(rows))

    def find(self, *spellings: str) -> int | None:
        """Return the column that has the earliest of these names."""
        headers = self.table.headers
        known_as = [(names.plain(header), bare_name(header), names.split_unit(header)[0]) for header in headers]
        for spelling in spellings:
            if spelling in self.aliases:
                return self.aliases[spelling]
            # The very name goes before that name with a unit, so that `tmin` is not fermipy's `tmin_mjd`.
            exact = [index for index, own in enumerate(known_as) if spelling == own[0]]
            if found := exact or [index for index, own in enumerate(known_as) if spelling in own]:
                return self.table.one_of(found, "be meant; rename all but one")
        return None

    def use(self, *spellings: str) -> int | None:
        """Find a column, and count it as used."""
        column = self.find(*spellings)
        if column is not None:
            self.used.add(column)
        return column

    def lacks(self, what: str) -> InputError:
        """Return the error for a table without a column that it needs."""
        if not any(self.table.headers):
            contents = f"It has {len(self.table.columns)} columns and no header: add a line such as mjd,flux,flux_err"
        else:
            contents = f"Its columns are: {', '.join(self.table.headers[:40])}"
        return InputError(f"{self.table.source} has no {what}. {contents}")

    def name(self, column: int) -> str:
        return repr(self.table.headers[column]) if self.table.headers[column] else f"column {column + 1}"

    def unit(self, column: int) -> str:
        """Return a column's unit as the file writes it."""
        header = self.table.headers[column]
        in_header = re.search(r"[\[(]([^\[\]()]*)[\])]\s*$", header) or _JANSKYS.search(header)
        return (self.table.units[column] if self.table.units else "") or (in_header[1] if in_header else "")

    def numbers(self, column: int | None) -> Floats:
        """Return a column's numbers without a limit's sign; NaN where they, or the column itself, are missing."""
        values = np.full(len(self.table), np.nan)
        if column is None:
            return values
        table = replace(self.table, columns=list(self.table.columns))
        if table.is_text(column):
            table.columns[column] = np.array([text.lstrip("<>≤≥= ") for text in table.texts(column)], object)
        is_infinite = np.array([text.lower().lstrip("+-") == "inf" for text in table.texts(column)], bool)
        given = ~table.is_missing(column) & ~is_infinite
        values[given] = table.take(given).numbers(column)
        return values

    def is_flag(self, column: int) -> Bools:
        return np.isin(np.char.lower(self.table.texts(column)), _TRUE + _FALSE) | self.table.is_missing(column)

    def says(self, answer: bool, column: int | None) -> Bools:
        """Return which rows of a column of flags give this answer. A missing flag gives neither."""
        if column is None:
            return np.zeros(len(self.table), bool)
        self.table.check(self.is_flag(column), column, "is neither true nor false; write 1 or 0")
        return np.isin(np.char.lower(self.table.texts(column)), _TRUE if answer else _FALSE)

    def passed_over(self) -> list[str]:
        """Return the unused columns whose names suggest that they matter, times and filters before brightnesses."""
        unused = [header for index, header in enumerate(self.table.headers) if index not in self.used]
        telling = [header for header in unused if _TELLING.search(names.plain(header))]
        return sorted(telling, key=lambda header: "flux" in header.lower())
