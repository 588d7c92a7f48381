"""Each source's weight in a stack: from the columns that the user chose, or as flarestack's lists state it."""

from typing import NamedTuple

import numpy as np

from nuflare.arrays import Floats
from nuflare.errors import require
from nuflare.tables import names
from nuflare.tables.lists.source_list import SourceList

_SAME_LENGTH = 0.01  # if windows differ by less than this fraction, flux and fluence weigh alike


class WeightColumns(NamedTuple):
    weight: int | None
    distance: int | None


def _weight_columns(sources: SourceList) -> WeightColumns:
    table, listing = sources.table, sources.listing
    if listing.weight_column or listing.distance_column:
        return WeightColumns(
            table.need("weight", listing.weight_column) if listing.weight_column else None,
            table.need("distance", listing.distance_column) if listing.distance_column else None,
        )
    # flarestack always weighs a source by base_weight / distance².
    if (base_weight := sources.named("baseweight")) is not None and sources.filled(base_weight).any():
        return WeightColumns(base_weight, sources.find("distance"))
    return WeightColumns(None, None)


def read_weights(sources: SourceList, lengths: Floats) -> Floats:
    """Return each source's relative flux, given how many days it shines. Leave out the sources without one."""
    columns = _weight_columns(sources)
    weights = sources.full(1.0)
    formula = "1"
    if columns.weight is not None:
        sources.leave_out(~sources.filled(columns.weight), "a weight")
        weights = sources.values(columns.weight)
        sources.refuse(weights < 0, columns.weight, "is a negative weight")
        formula = sources.use(columns.weight)
    if columns.distance is not None:
        sources.leave_out(~sources.filled(columns.distance), "a distance")
        distances = sources.values(columns.distance)
        sources.refuse(distances <= 0, columns.distance, "is not a positive distance")
        weights = weights / distances**2
        formula += f" / {sources.use(columns.distance)}²"
    require(sources.count(weights > 0), f"{sources.table.source}: all weights in {formula} are zero")

    meaning = sources.listing.weights_are
    described = "equal weights" if columns == (None, None) else f"weights {formula}"
    sources.readings.append(f"{described}, each a relative {meaning}")
    kept_lengths = lengths[sources.kept]
    if np.isinf(kept_lengths).all():  # Steady sources all shine equally long, so flux and fluence go together.
        return weights
    if meaning == "fluence":
        return weights / np.where(sources.kept, lengths, 1.0)
    is_fluence = columns.weight is not None and "fluence" in names.plain(sources.table.headers[columns.weight])
    if is_fluence and np.ptp(kept_lengths) > _SAME_LENGTH * kept_lengths.min():
        sources.note(
            f"{formula} was taken as a flux, so a longer window weighs more. If it is a fluence, "
            "give --weights-are fluence."
        )
    return weights
