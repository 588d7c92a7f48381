"""The members of a stack, from a list of sources with weights and times."""

from typing import NamedTuple

import numpy as np

from nuflare.arrays import Bools, Floats
from nuflare.errors import check_limit, require
from nuflare.tables import names
from nuflare.tables.lists.account import notes_on
from nuflare.tables.lists.makers import has_error_box, lists_alerts
from nuflare.tables.lists.opening import open_list, source_names
from nuflare.tables.lists.position_errors import read_error_boxes, read_extensions, read_position_errors
from nuflare.tables.lists.source_list import ListChoices, SourceList
from nuflare.tables.lists.windows import Windows, listed_times, read_windows, window_in_days
from nuflare.tables.source_lists import as_source_table

__all__ = ["MAX_SOURCES", "ListChoices", "Members", "read_members", "window_in_days"]

MAX_SOURCES = 100_000
_SAME_LENGTH = 0.01  # if windows differ by less than this fraction, flux and fluence weigh alike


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


def _weight_columns(sources: SourceList) -> tuple[int | None, int | None]:
    """Return the columns of the weight and of the distance."""
    table, listing = sources.table, sources.listing
    weight = table.need("weight", listing.weight_column) if listing.weight_column else None
    distance = table.need("distance", listing.distance_column) if listing.distance_column else None
    if listing.weight_column or listing.distance_column:
        return weight, distance
    # flarestack always weighs a source by base_weight / distance².
    if (base_weight := sources.named("baseweight")) is not None and sources.filled(base_weight).any():
        return base_weight, sources.find("distance")
    return None, None


def _read_weights(sources: SourceList, lengths: Floats) -> Floats:
    """Return each source's relative flux, given how many days it shines. Leave out the sources without one."""
    weight_column, distance_column = _weight_columns(sources)
    weights = sources.full(1.0)
    formula = "1"
    if weight_column is not None:
        sources.leave_out(~sources.filled(weight_column), "a weight")
        weights = sources.values(weight_column)
        sources.refuse(weights < 0, weight_column, "is a negative weight")
        formula = sources.use(weight_column)
    if distance_column is not None:
        sources.leave_out(~sources.filled(distance_column), "a distance")
        distances = sources.values(distance_column)
        sources.refuse(distances <= 0, distance_column, "is not a positive distance")
        weights = weights / distances**2
        formula += f" / {sources.use(distance_column)}²"
    require(sources.count(weights > 0), f"{sources.table.source}: all weights in {formula} are zero")

    meaning = sources.listing.weights_are
    described = "equal weights" if formula == "1" else f"weights {formula}"
    sources.readings.append(f"{described}, each a relative {meaning}")
    kept_lengths = lengths[sources.kept]
    if np.isinf(kept_lengths).all():  # Steady sources all shine equally long, so flux and fluence go together.
        return weights
    if meaning == "fluence":
        return weights / np.where(sources.kept, lengths, 1.0)
    is_fluence = weight_column is not None and "fluence" in names.plain(sources.table.headers[weight_column])
    if is_fluence and np.ptp(kept_lengths) > _SAME_LENGTH * kept_lengths.min():
        sources.note(
            f"{formula} was taken as a flux, so a longer window weighs more. If it is a fluence, "
            "give --weights-are fluence."
        )
    return weights


def read_members(given: object, listing: ListChoices) -> tuple[Members, list[str]]:
    """Return a stack's sources, and notes of which the first says how the list was read."""
    sources, positions = open_list(as_source_table(given), listing)
    check_limit("sources", sources.kept.sum(), MAX_SOURCES)
    are_alerts = lists_alerts(sources)
    windows = read_windows(sources)
    times = listed_times(sources, windows, are_alerts, "To use them, give --window or --decay.")
    if windows is None:
        sources.readings.append("steady")
        windows = Windows(sources.full(-np.inf), sources.full(np.inf), sources.full(np.inf), None)
    start, stop, decay, _ = windows
    weights = _read_weights(sources, np.minimum(stop - start, decay))
    errors = read_position_errors(sources, positions, are_alerts)
    radii = errors if are_alerts else sources.full(np.nan)
    if are_alerts and has_error_box(sources):
        radii = np.nan_to_num(read_error_boxes(sources, positions.unit)).max(axis=0)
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
        alert_radius=radii,
    )
    what = "neutrino alert" if are_alerts else "source"
    return members.take(sources.kept), notes_on(sources, what, "see --weight-column and --distance-column")
