"""The targets of a catalogue search, from a list of sources or of alerts."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from nuflare.detector.data.positions import Source, as_source
from nuflare.errors import InputError, require
from nuflare.tables.formats import is_table
from nuflare.tables.lists.account import notes_on
from nuflare.tables.lists.makers import lists_alerts
from nuflare.tables.lists.opening import open_list, source_names
from nuflare.tables.lists.position_errors import read_search_boxes
from nuflare.tables.lists.source_list import ListChoices
from nuflare.tables.lists.windows import listed_times, read_windows


class ErrorBox(NamedTuple):
    """An alert's errors, in degrees of each coordinate."""

    ra_minus: float = 0.0
    ra_plus: float = 0.0
    dec_minus: float = 0.0
    dec_plus: float = 0.0


class Target(NamedTuple):
    source: Source
    region: ErrorBox | None = None
    alert_time: float | None = None  # MJD of the event to leave out
    window: tuple[float, float] | None = None
    time: float = math.nan  # the listed MJD


def as_source_table(given: object) -> object:
    """Return the sources as a table. Astropy coordinates and lists of sources are converted to one."""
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


def read_targets(given: object, listing: ListChoices | None = None) -> tuple[list[Target], list[str]]:
    """Return a catalogue's sources, and notes of which the first says how the list was read.

    An alert's time names its own event; other sources' times give windows.
    """
    sources, (ra, dec, unit) = open_list(as_source_table(given), listing or ListChoices())
    are_alerts = lists_alerts(sources)
    windows = None if are_alerts and sources.listing.window is None else read_windows(sources)
    require(
        windows is None or np.isinf(windows.decay).all(),
        f"{sources.table.source}: a catalogue takes no decays; stack them, or give --window",
    )
    times = listed_times(sources, windows, are_alerts, "To search around each, give --window.").tolist()
    if windows is None:
        sources.readings.append("no windows")
    boxes = read_search_boxes(sources, unit)
    labels = source_names(sources)
    targets = [
        Target(
            source=Source(ra[row], dec[row], labels[row]),
            region=ErrorBox(*boxes[row]) if boxes else ErrorBox() if are_alerts else None,
            alert_time=times[row] if are_alerts and math.isfinite(times[row]) else None,
            window=(float(windows.start[row]), float(windows.stop[row])) if windows else None,
            time=times[row],
        )
        for row in np.flatnonzero(sources.kept)
    ]
    return targets, notes_on(sources, "neutrino alert" if are_alerts else "source", "only a stack has weights")
