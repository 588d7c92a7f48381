"""A table as read, whatever its format, with errors that name the file, row and column."""

import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any, NoReturn

import numpy as np
from numpy.typing import NDArray

from nuflare.arrays import Bools, Floats, Ints
from nuflare.errors import InputError, require
from nuflare.tables import names
from nuflare.tables.header import Header
from nuflare.units.names import standard_unit, tidy

_PLAIN_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?", re.IGNORECASE | re.ASCII)
_MISSING = re.compile(r"|none|null|nan?|nat|<na>|n/a|tbd|-+|[–—…]+|\.{3}|[-−]9{3,}([.,]0*)?")
_CHOOSABLE = ("time", "weight", "probability", "ra", "dec")
_GROUPED = {
    ".": re.compile(r"[+-]?[1-9]\d{0,2}([, ']\d{3})+(\.\d*)?"),
    ",": re.compile(r"[+-]?[1-9]\d{0,2}(([ ']\d{3})+(,\d*)?|(\.\d{3})+,\d*)"),
}


def parse_number(cell: str, decimal: str) -> float | None:
    cell = tidy(cell).removeprefix("'")
    if _GROUPED[decimal].fullmatch(cell):
        cell = re.sub(r"[^\d+\-" + decimal + "]", "", cell)
    elif decimal == "," and "." in cell:
        return None
    cell = re.sub(r"(?<=[\d.])[dD](?=[+-]?\d+$)", "e", cell.replace(decimal, "."))
    return float(cell) if _PLAIN_NUMBER.fullmatch(cell) else None


@dataclass
class Table:
    source: str
    headers: list[str]  # empty strings where the file has no header
    columns: list[NDArray[Any]]  # numbers, text, dates; or an Astropy Time
    units: list[str] = field(default_factory=list)  # where the format stores them apart from the names
    meta: Header = field(default_factory=Header)
    notes: list[str] = field(default_factory=list)
    decimal: str = "."  # or ","; or "" where a comma could be either mark
    locate: Callable[[int], str] = lambda row: f"row {row + 1}"

    kind: str = ""  # "fits" or "npy", formats that have conventions of their own
    companions: list["Table"] = field(default_factory=list)  # a FITS file's GTIs and channel energies
    guessed_encoding: bool = False
    short_rows: dict[int, int] = field(default_factory=dict)  # the number of cells in each row of text that ends early

    def __len__(self) -> int:
        return len(self.columns[0]) if self.columns else 0

    def label(self, column: int) -> str:
        return f"column {self.headers[column]!r}" if self.headers[column] else f"column {column + 1}"

    def where(self, column: int) -> str:
        return f"{self.source}, {self.label(column)}"

    def unit(self, column: int) -> str:
        stored = standard_unit(self.units[column].strip("-")) if self.units else ""
        return stored or names.split_unit(self.headers[column])[1]

    def fail(self, row: int, column: int, cause: str) -> NoReturn:
        raise InputError(f"{self.source}, {self.locate(int(row))}, {self.label(column)}: {cause}")

    def check(self, good: Bools, column: int, cause: str) -> None:
        if not good.all():
            row = int(np.argmin(good))
            self.fail(row, column, f"{self.columns[column][row]} {cause}")

    def refuse_short_row(self, row: int) -> NoReturn:
        cause = f"{self.short_rows[row]} values where the table has {len(self.columns)} columns"
        raise InputError(f"{self.source}, {self.locate(row)}: {cause}")

    def take(self, kept: Bools | Ints) -> "Table":
        """Return a table of the chosen rows, whose errors still name the file's own rows."""
        rows = np.flatnonzero(kept) if kept.dtype == bool else kept
        columns = [column[rows] for column in self.columns]
        return replace(self, columns=columns, locate=lambda row: self.locate(int(rows[row])))

    def is_missing(self, column: int) -> Bools:
        """Return which cells are empty, or hold a catalogue's mark for no value, such as N/A or -999."""
        texts = (text.lower() for text in self.texts(column))
        return np.array([bool(_MISSING.fullmatch(text)) for text in texts], bool)

    def note(self, text: str) -> None:
        self.notes.append(f"{self.source}: {text}")

    def ranked(self, quantity: str) -> list[tuple[int, int]]:
        """Return the rank and the number of each column with a usual name for the quantity, the most telling first."""
        ranks = ((names.rank(header, quantity), column) for column, header in enumerate(self.headers))
        return sorted((rank, column) for rank, column in ranks if rank is not None)

    def find(self, quantity: str, chosen: str | None = None) -> int | None:
        """Return the column that the user chose, by name or by number from 1, or else the one with a usual name."""
        if chosen is None:
            ranks = self.ranked(quantity)
            found = [index for rank, index in ranks if rank == ranks[0][0]]
        else:
            spellings = (str, names.plain, lambda name: names.split_unit(name)[0], names.without_brackets)
            named = [(index, header) for index, header in enumerate(self.headers) if header]
            matches = ([index for index, header in named if spell(header) == spell(chosen)] for spell in spellings)
            found = next(filter(None, matches), [])
            if not found and chosen.isdecimal() and 1 <= int(chosen) <= len(self.columns):
                return int(chosen) - 1
            require(found, f"{self.source} has no column {chosen!r}. {self.contents()}")
        option = f"choose one with --{quantity}-column, or " if quantity in _CHOOSABLE else ""
        doubt = f"hold the {quantity}; {option}rename them"
        return self.one_of(found, doubt, prefer_standard=chosen is None) if found else None

    def one_of(self, found: list[int], doubt: str, prefer_standard: bool = True) -> int:
        """Return the only one of the columns that were found, and refuse several."""
        # A FITS file may keep an instrument's own `ra` beside the standard's `RA`, which has a unit.
        standard = [index for index in found if self.headers[index].isupper()]
        if prefer_standard and self.kind == "fits" and len(standard) == 1:
            return standard[0]
        both = " and ".join(f"{index + 1} ({self.headers[index]})" for index in found)
        require(len(found) == 1, f"{self.source}: columns {both} could each {doubt}")
        return found[0]

    def find_any(self, quantity: str) -> bool:
        return bool(self.ranked(quantity))

    def need(self, quantity: str, chosen: str | None = None) -> int:
        found = self.find(quantity, chosen)
        if found is None:
            usual = ", ".join(names.SPELLINGS[quantity][:4])
            raise InputError(f"{self.source} has no {quantity} column (such as {usual}). {self.contents()}")
        return found

    def contents(self) -> str:
        """Return a sentence that lists the table's columns, for a message about a missing one."""
        if any(self.headers):
            return f"Its columns are: {', '.join(self.headers[:40])}. --columns gives them other names."
        return f"It has {len(self.columns)} columns and no header: name them in order with --columns."

    def is_text(self, column: int) -> bool:
        return np.asarray(self.columns[column][:1]).dtype.kind in "OUS"

    def has_date_type(self, column: int) -> bool:
        return hasattr(self.columns[column], "jd1") or np.asarray(self.columns[column][:1]).dtype.kind == "M"

    def texts(self, column: int, rows: int | None = None) -> list[str]:
        cells = np.ma.asarray(self.columns[column][:rows]).tolist()
        return [
            "" if c is None else (c.decode(errors="replace") if isinstance(c, bytes) else str(c)).strip() for c in cells
        ]

    def is_limit(self, column: int) -> Bools:
        """Return which cells are written as limits, such as "< 8e-8" or ">19.5"."""
        return np.array([text.startswith(("<", ">", "≤", "≥")) for text in self.texts(column)], bool)

    def numbers(self, column: int) -> Floats:
        """Return a column as floats, and refuse any cell that is no finite number."""
        cells = self.columns[column]
        if np.ma.is_masked(cells):
            self.fail(int(np.argmax(np.ma.getmaskarray(cells))), column, "the value is missing")
        if self.is_text(column):
            values = self._parse(column)
        else:
            scalar = np.ndim(cells) == 1 and np.asarray(cells).dtype.kind in "fiub"
            require(scalar, f"{self.where(column)}: it does not hold one number per row")
            values = np.array(cells, float)
        self.check(np.isfinite(values), column, "is not a finite number")
        return values

    def _parse(self, column: int) -> Floats:
        cells = self.texts(column)
        decimal = self.decimal or "."
        joined = "\n".join(cells)
        if re.fullmatch(rf"[\d\n+\-eE{decimal}]*", joined, re.ASCII):
            with suppress(ValueError):  # the loop below finds the row
                return np.array(joined.replace(decimal, ".").split("\n") if cells else [], float)
        values = np.empty(len(cells))
        for row, cell in enumerate(cells):
            value = parse_number(cell, decimal)
            if "," in cell and value is not None and not self.decimal:
                self.fail(row, column, f"the comma in {cell!r} may mark decimals or thousands; save without either")
            if value is None:
                mixed = parse_number(cell, "." if decimal == "," else ",") is not None
                cause = "has another decimal mark than the rest of the file" if mixed else "is not a number"
                self.fail(row, column, f"{cell!r} {cause}" if cell else "the value is missing")
            values[row] = value
        return values
