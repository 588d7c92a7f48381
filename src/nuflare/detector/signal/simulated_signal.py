"""A fixed sample of signal events from a release's smearing table, spread evenly so that its means are precise."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from nuflare.arrays import Floats
from nuflare.detector.signal.response import LEAST_ERROR, Smeared, TabulatedSmearing

PER_CELL = 2000  # events of each true energy and declination, with which a flux is known to about 1%
_PRIMES = (2, 3, 5, 7, 11)


class Lattice(NamedTuple):
    """Numbers between 0 and 1 for each event of a cell. The multiples of a prime's root fill that range evenly."""

    log_e: Floats
    distance: Floats
    ang_err: Floats
    origin_distance: Floats  # within an extended source
    origin_angle: Floats


LATTICE = Lattice(*((np.arange(PER_CELL) + 0.5) * np.sqrt(_PRIMES)[:, None] % 1))


@lru_cache(maxsize=128)  # a stack's representative sources, in a release's five tables
def simulated_signal(smearing: TabulatedSmearing, band: int) -> Smeared:
    """Return the events of a band of declination as [true energy, event]. Those of an empty cell mean nothing."""
    rows, first, before = smearing.rows_in(band)
    cell_edges = before[first - first[0]]
    targets = cell_edges[:-1, None] + np.diff(cell_edges)[:, None] * (np.arange(PER_CELL) + 0.5) / PER_CELL
    chosen = np.minimum(first[0] + before.searchsorted(targets, "right") - 1, len(rows.weights) - 1)
    log_e, distance, ang_err = (
        low[chosen] + (high[chosen] - low[chosen]) * within.astype(np.float32)
        for low, high, within in zip(rows.lows.T, rows.highs.T, LATTICE, strict=False)
    )
    return Smeared(log_e, distance, np.maximum(ang_err, LEAST_ERROR))
