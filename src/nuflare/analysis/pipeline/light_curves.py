"""The rows of a light curve: a source's flux or rate between given edges."""

from typing import NamedTuple

import numpy as np

from nuflare.arrays import Floats
from nuflare.errors import check_limit, require
from nuflare.flares.blocks.binned import fit_bins
from nuflare.flares.model.rates import Curve
from nuflare.settings import Settings

MAX_BINS = 100_000
_BARELY_LIVE = 1e-6  # of the best bin's exposure; less is rounding


class SourceOdds(NamedTuple):
    """The events against the background alone. At the rate r, the source gives r ∫ a dt of them."""

    times: Floats  # sorted, from the first live moment
    odds: Floats  # for r = 1
    exposure: Curve  # a(t)
    quantity: str  # "flux" or "rate"
    per_rate: float  # that quantity, for r = 1
    settings: Settings  # that say what it means
    lowest: float = 0.0  # r. It is negative where the background is a baseline, below which the events may dip.
    seen_share: float = 1.0  # of the source's events
    notes: tuple[str, ...] = ()


def equal_edges(span: float, width: float) -> Floats:
    require(0 < width < np.inf, "the length of the bins must be positive")
    check_limit("bins", np.ceil(span / width), MAX_BINS)
    return np.minimum(width * np.arange(max(np.ceil(span / width - 1e-9), 1) + 1), span)


def rows_between(source: SourceOdds, edges: Floats, origin: float) -> list[Settings]:
    """Return a row for each stretch between the edges that holds live time."""
    exposures = np.diff(source.exposure.before(edges))
    first_event = np.append(source.times.searchsorted(edges[:-1]), len(source.times))
    live = np.flatnonzero(exposures > _BARELY_LIVE * exposures.max())
    fits = fit_bins(source.odds, np.append(first_event[live], len(source.times)), exposures[live], source.lowest)
    livetimes = np.diff(Curve.level(source.exposure.uptime).before(edges))
    rows = []
    for number, (rate, low, high, ts, limit) in zip(live.tolist(), fits.tolist(), strict=True):
        row: Settings = {"start": origin + float(edges[number]), "stop": origin + float(edges[number + 1])}
        row |= {"livetime": float(livetimes[number]), "ts": ts}
        for name, factor in (("ns", float(exposures[number]) / source.seen_share), (source.quantity, source.per_rate)):
            row |= {name: factor * rate, f"{name}_interval": [factor * low, factor * high]}
            row[f"{name}_limit"] = None if np.isnan(limit) else factor * limit
        rows.append(row)
    return rows
