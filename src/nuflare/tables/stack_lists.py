"""The members of a stack, from a list of sources with weights and times."""

from typing import NamedTuple

import numpy as np

from nuflare.arrays import Bools, Floats
from nuflare.errors import InputError, check_limit
from nuflare.tables.formats import is_table
from nuflare.tables.lists.account import notes_on
from nuflare.tables.lists.makers import has_error_box, lists_alerts
from nuflare.tables.lists.opening import open_list, source_names
from nuflare.tables.lists.position_errors import read_error_boxes, read_extensions, read_position_errors
from nuflare.tables.lists.positions import read_source_positions
from nuflare.tables.lists.source_list import Listing, SourceList
from nuflare.tables.lists.weights import read_weights
from nuflare.tables.lists.windows import Windows, listed_times, read_windows, window_in_days

__all__ = ["MAX_SOURCES", "Listing", "Members", "read_members", "window_in_days"]

MAX_SOURCES = 100_000


class Members(NamedTuple):
    """A stack's sources, one per array element. Each shines as exp(−(t − start) / decay), from `start` to `stop`."""

    names: np.ndarray
    ra: Floats
    dec: Floats
    weight: Floats
    extension: Floats  # σ of the source itself, degrees
    start: Floats  # MJD; infinite for a steady source, as `stop` and `decay` are
    stop: Floats
    decay: Floats
    position_error: Floats  # σ of the listed position along each axis, degrees
    time: Floats  # the listed MJD, or NaN
    alert_radius: Floats  # degrees: the largest error of a neutrino alert; NaN for any other source

    def take(self, kept: Bools | np.ndarray) -> "Members":
        return Members(*(column[kept] for column in self))


def _steady(sources: SourceList) -> Windows:
    sources.readings.append("steady")
    return Windows(sources.full(-np.inf), sources.full(np.inf), sources.full(np.inf), None)


def _alert_radii(sources: SourceList, unit: str, position_errors: Floats) -> Floats:
    if not has_error_box(sources):
        return position_errors
    return np.nan_to_num(read_error_boxes(sources, unit)).max(axis=0)


def read_members(given: object, listing: Listing) -> tuple[Members, list[str]]:
    """Return a stack's sources, and notes of which the first says how the list was read."""
    if not is_table(given):
        raise InputError(f"the sources must be a table or a list, not a {type(given).__name__}")
    sources = open_list(given, listing)
    positions = read_source_positions(sources)
    check_limit("sources", sources.kept.sum(), MAX_SOURCES)
    are_alerts = lists_alerts(sources)
    windows = read_windows(sources)
    times = listed_times(sources, windows, are_alerts, "To use them, give --window or --decay.")
    start, stop, decay, _ = windows or _steady(sources)
    weights = read_weights(sources, np.minimum(stop - start, decay))
    errors = read_position_errors(sources, positions, are_alerts)
    members = Members(
        names=np.array(source_names(sources), object),
        ra=positions.ra,
        dec=positions.dec,
        weight=weights,
        extension=read_extensions(sources, positions.unit),
        start=start,
        stop=stop,
        decay=decay,
        position_error=errors,
        time=times,
        alert_radius=_alert_radii(sources, positions.unit, errors) if are_alerts else sources.full(np.nan),
    )
    what = "neutrino alert" if are_alerts else "source"
    return members.take(sources.kept), notes_on(sources, what, "see --weight-column and --distance-column")
