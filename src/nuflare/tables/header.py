"""Keywords of a FITS header, or of a table's metadata. A value of the wrong kind is an error that names it."""

import math
import re
from dataclasses import dataclass, field

from nuflare.errors import InputError


@dataclass
class Header:
    source: str = ""
    cards: dict[str, object] = field(default_factory=dict)

    def __contains__(self, key: str) -> bool:
        return self.text(key) != ""

    def text(self, *keys: str) -> str:
        """Return the value of the first key that has one."""
        values = (self.cards.get(key) for key in keys)
        return next((text for value in values if value is not None and (text := str(value).strip())), "")

    def word(self, *keys: str) -> str:
        return self.text(*keys).upper()

    def optional_number(self, key: str) -> float | None:
        """Return a keyword's value as a number, or None if it is missing or is no finite number."""
        try:
            number = float(re.sub("[dD]", "e", self.text(key)))  # Fortran writes 1D-4
        except ValueError:
            return None
        return number if math.isfinite(number) else None

    def number(self, key: str) -> float | None:
        number = self.optional_number(key)
        if number is None and key in self:
            raise InputError(f"{self.source}: the header's {key} is {self.text(key)!r}, which is not a finite number")
        return number

    def split_number(self, key: str, stem: str | None = None) -> tuple[float, float] | None:
        """Return an integer and a fraction, as in MJDREFI and MJDREFF. The pair goes before the plain key."""
        stem = stem or key
        whole = self.number(stem + "I")
        fraction = self.number(stem + "F")
        if whole is not None and fraction is not None:
            return whole, fraction
        if (plain := self.number(key)) is not None:
            return plain, 0.0
        return None if whole is None and fraction is None else (whole or 0.0, fraction or 0.0)
