"""Source lists and alert catalogues."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from nuflare.detector.sky import Source, as_source
from nuflare.errors import InputError, require
from nuflare.tables.angles import read_angle, read_positions
from nuflare.tables.formats import is_table
from nuflare.tables.stack_lists import Listing, has_times, names_in, read_windows, source_table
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
    window: tuple[float, float] | None = None


def as_source_table(given: object) -> object:
    """A table, also from Astropy coordinates or from a list of sources."""
    if hasattr(given, "icrs"):
        given = given.icrs.reshape(-1)
    elif is_table(given):
        return given
    if not isinstance(given, Iterable):
        raise InputError(f"the sources must be a table or a list, not a {type(given).__name__}")
    sources = list(map(as_source, given))
    require(sources, "the source list is empty")
    return {
        "name": np.array([source.name for source in sources], object),
        "ra [deg]": [source.ra for source in sources],
        "dec [deg]": [source.dec for source in sources],
    }


def read_targets(given: object, listing: Listing | None = None) -> tuple[list[Target], list[str]]:
    """With notes on the reading. An alert's time names its own event; other sources' times give windows."""
    listing = listing or Listing()
    table, hints = source_table(as_source_table(given), listing)
    is_alerts = any(table.find(side) is not None for side in Region._fields)
    windows = None if is_alerts and listing.window is None else read_windows(table, listing)
    if windows:
        require(
            np.isinf(windows.decay).all(), f"{table.source}: a catalogue takes no decays; stack them, or give --window"
        )
        table = windows.table
    elif has_times(table) and not is_alerts:
        table.notes.append(f"{table.source} has times, which were not used. To search around each, give --window.")
    ras, decs, unit = read_positions(table, hints)
    regions: list[Region | None] = [None] * len(table)
    times: list[float | None] = [None] * len(table)
    if is_alerts:
        sides = np.abs([read_angle(table, table.need(side), unit) for side in Region._fields])
        regions = [Region(*row) for row in sides.T.tolist()]
        if (time_column := table.find("time")) is not None:
            times = read_times(table, time_column, TimeHints()).values.tolist()
        else:
            table.notes.append(f"{table.source} has error regions but no times, so no alert event was left out.")
    elif table.find_any("position_error"):
        table.notes.append(f"{table.source} has position errors, which a catalogue does not use; a stack does.")
    spans = list(zip(windows.start.tolist(), windows.stop.tolist(), strict=True)) if windows else [None] * len(table)
    sources = map(Source, ras, decs, names_in(table))
    return [Target(*parts) for parts in zip(sources, regions, times, spans, strict=True)], table.notes
