"""Source lists and alert catalogues."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from nuflare.detector.sky import Source, as_source
from nuflare.errors import InputError, require
from nuflare.tables.angles import AngleHints, read_angle, read_positions
from nuflare.tables.formats import is_table, read_table
from nuflare.tables.times import TimeHints, read_times


class Region(NamedTuple):
    """An alert's errors, in degrees of each coordinate."""

    ra_minus: float = 0.0
    ra_plus: float = 0.0
    dec_minus: float = 0.0
    dec_plus: float = 0.0


class Target(NamedTuple):
    source: Source
    region: Region | None = None
    alert_time: float | None = None  # MJD of the event to leave out


def read_targets(
    given: object, columns: list[str] | None = None, angle_unit: str | None = None, encoding: str | None = None
) -> tuple[list[Target], list[str]]:
    """The targets of a table, of Astropy coordinates or of a list of sources, and notes on the reading."""
    if hasattr(given, "icrs"):
        given = given.icrs.reshape(-1)
    elif is_table(given):
        return _from_table(given, columns, angle_unit, encoding)
    if not isinstance(given, Iterable):
        raise InputError(f"the sources must be a table or a list, not a {type(given).__name__}")
    targets = [Target(as_source(source)) for source in given]
    require(targets, "the source list is empty")
    return targets, []


def _from_table(
    given: object, columns: list[str] | None, angle_unit: str | None, encoding: str | None
) -> tuple[list[Target], list[str]]:
    table = read_table(given, ("SOURCES",), columns, encoding)
    require(len(table), f"{table.source} lists no sources")
    ras, decs, unit = read_positions(table, AngleHints(angle_unit))
    name_column = table.find("name")
    labels = [""] * len(table) if name_column is None else [" ".join(n.split()) for n in table.texts(name_column)]
    if name_column is not None and not table.is_text(name_column):
        labels = [label.removesuffix(".0") for label in labels]
    if table.guessed_encoding and not "".join(labels).isascii():
        table.notes.append(f"{table.source} is not UTF-8. Names were read as Windows-1252; --encoding chooses another.")
    regions: list[Region | None] = [None] * len(table)
    times: list[float | None] = [None] * len(table)
    if any(table.find(side) is not None for side in Region._fields):
        sides = np.abs([read_angle(table, table.need(side), unit) for side in Region._fields])
        regions = [Region(*row) for row in sides.T.tolist()]
        if (time_column := table.find("time")) is not None:
            times = read_times(table, time_column, TimeHints()).values.tolist()
        else:
            table.notes.append(f"{table.source} has error regions but no times, so no alert event was left out.")
    sources = map(Source, ras, decs, labels)
    return [Target(*parts) for parts in zip(sources, regions, times, strict=True)], table.notes
