"""A source list while it is being read: the rows that are left, and what each column was taken for."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from nuflare.arrays import Bools, Floats
from nuflare.errors import require
from nuflare.tables import names
from nuflare.tables.table import Table, parse_number
from nuflare.units.times import DurationLike

WEIGHT_MEANINGS = ("flux", "fluence")
_ABOUT = "~∼≈ "  # marks before a rough number, as in Swift's T90 of ~2.5


@dataclass(frozen=True, kw_only=True)
class ListChoices:
    """What the user says about a list."""

    window: tuple[DurationLike, DurationLike] | None = None
    decay: DurationLike | None = None
    steady: bool = False
    weight_column: str | None = None
    distance_column: str | None = None
    columns: list[str] | None = None
    angle_unit: str | None = None
    encoding: str | None = None
    time_column: str | None = None
    weights_are: str = "flux"

    def __post_init__(self) -> None:
        profiles = (self.window is not None) + (self.decay is not None) + self.steady
        require(profiles <= 1, "choose one of a window, a decay and steady sources")
        require(self.weights_are in WEIGHT_MEANINGS, f"weights are flux or fluence, not {self.weights_are!r}")

    @classmethod
    def of(cls, options: Mapping[str, Any]) -> "ListChoices":
        return cls(**{field.name: options[field.name] for field in fields(cls) if field.name in options})


class SourceList:
    """A table of sources, with an account of its reading.

    Every array has one element for each row of the table. `kept` marks the rows that have all that is needed.
    """

    def __init__(self, table: Table, listing: ListChoices) -> None:
        self.table = table
        self.listing = listing
        self.kept: Bools = np.ones(len(table), bool)
        self.readings: list[str] = []  # phrases such as "time from 'mjd'"
        self.used: set[int] = set()
        self._plain_headers = list(map(names.without_brackets, table.headers))
        self._filled: dict[int, Bools] = {}

    def full(self, value: float) -> Floats:
        """Return the same value for every row."""
        return np.full(len(self.table), value, float)

    def filled(self, column: int) -> Bools:
        """Return which rows have a value in the column. A limit such as >300 is no value."""
        if column not in self._filled:
            self._filled[column] = ~self.table.is_missing(column) & ~self.table.is_limit(column)
        return self._filled[column]

    def find(self, quantity: str) -> int | None:
        """Return the column with a usual name for the quantity, unless it is empty."""
        column = self.table.find(quantity)
        return column if column is not None and self.filled(column).any() else None

    def ranked(self, *quantities: str) -> list[int]:
        """Return the columns that have a usual name for these quantities and some value, the most telling first."""
        columns = (column for quantity in quantities for _, column in self.table.ranked(quantity))
        return [column for column in columns if self.filled(column).any()]

    def named(self, *plain_names: str) -> int | None:
        """Return the first column that has one of these names, in lower case and without punctuation or units."""
        return next((self._plain_headers.index(name) for name in plain_names if name in self._plain_headers), None)

    def first_text(self, column: int) -> str:
        """Return the column's first value as text, or nothing if it is empty."""
        row = int(np.argmax(self.filled(column)))
        return self.table.texts(column, row + 1)[row] if self.filled(column)[row] else ""

    def first_number(self, column: int) -> float | None:
        """Return the column's first value if it is a number."""
        return parse_number(self.first_text(column), self.table.decimal or ".")

    def values(self, column: int, read: Callable[[Table, int], Floats] = Table.numbers) -> Floats:
        """Return what `read` makes of a column, with NaN in rows that have no value or were left out."""
        values = self.full(np.nan)
        if (rows := self.kept & self.filled(column)).any():
            part = self.table.take(rows)
            if part.is_text(column) and any(text[0] in _ABOUT for text in part.texts(column)):
                part.columns[column] = np.array([text.lstrip(_ABOUT) for text in part.texts(column)], object)
            values[rows] = read(part, column)
        return values

    def refuse(self, bad: Bools, column: int, cause: str) -> None:
        """Raise an error that names the first bad row, if there is one."""
        self.table.check(~(bad & self.kept), column, cause)

    def count(self, rows: Bools) -> int:
        """Return how many of these rows are still kept."""
        return int((rows & self.kept).sum())

    def leave_out(self, lacking: Bools, what: str, advice: str = "") -> None:
        """Drop the sources that lack something, with a note of how many they are."""
        require(self.count(~lacking), f"{self.table.source} lists no source with {what}{advice and '. '}{advice}")
        if count := self.count(lacking):
            self.note(f"{count:,} source(s) without {what} were left out.")
        self.kept = self.kept & ~lacking

    def title(self, *columns: int) -> str:
        """Return the columns' headers, as a message quotes them."""
        return ", ".join(repr(self.table.headers[c]) if self.table.headers[c] else f"column {c + 1}" for c in columns)

    def use(self, *columns: int) -> str:
        """Mark columns as understood, and return their title."""
        self.used.update(columns)
        return self.title(*columns)

    def note(self, text: str) -> None:
        self.table.note(text)
