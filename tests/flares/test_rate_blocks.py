"""The kernels that estimate a list's background, against plain NumPy."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from nuflare.analysis.lists.detectors import Detectors
from nuflare.analysis.lists.events import DETECTOR, NO_TIMES, ListEvents
from nuflare.flares.model.blocks import best_partition
from nuflare.flares.model.rates import Curve

SEEDS = st.integers(0, 10**6)


def score(counts_before, exposure_before, edges, cost):
    counts, exposures = np.diff(counts_before[edges]), np.diff(exposure_before[edges])
    return (counts * np.log(np.maximum(counts, 1e-300) / exposures) - cost).sum()


def best_score(counts_before, exposure_before, cost):
    """Try every start of the last block."""
    best = np.zeros(len(counts_before))
    for stop in range(1, len(best)):
        counts, exposures = counts_before[stop] - counts_before[:stop], exposure_before[stop] - exposure_before[:stop]
        best[stop] = (best[:stop] + counts * np.log(np.maximum(counts, 1e-300) / exposures)).max() - cost
    return best[-1]


@given(SEEDS, st.sampled_from([0.05, 1, 4, 500]), st.sampled_from([0.0, 0.3, 3.0]), st.sampled_from([0.5, 4.0]))
def test_pruning_keeps_the_best_partition(seed, events_per_cell, wander, cost):
    rng = np.random.default_rng(seed)
    cells = int(rng.integers(1, 400))
    lengths = rng.exponential(size=cells) if seed % 2 else np.ones(cells)
    rates = events_per_cell * np.exp(wander * np.sin(np.arange(cells) / rng.uniform(2, 60)))
    counts = rng.poisson(rates * lengths) * (rng.random(cells) if seed % 3 == 0 else 1.0)
    sums = np.append(0.0, np.cumsum(counts)), np.append(0.0, np.cumsum(lengths))
    edges = best_partition(*sums, cost)
    assert (edges[0], edges[-1]) == (0, cells)
    assert score(*sums, edges, cost) == pytest.approx(best_score(*sums, cost), abs=1e-5)


@given(SEEDS, st.integers(2, 6))
def test_the_kernel_compares_detectors_as_numpy_does(seed, count):
    rng = np.random.default_rng(seed)
    starts = np.append([0.0, 5.0], rng.uniform(0, 100, count - 2))
    uptimes = [Curve.level(np.array([[start, start + 20]])) for start in starts]
    detector = np.repeat(np.arange(count, dtype=DETECTOR), rng.integers(5, 300, count))
    times = starts[detector] + rng.uniform(0, 20, len(detector))
    order = np.argsort(times)
    detectors = Detectors(uptimes)
    found = detectors.rates(ListEvents(times[order], np.ones(len(times)), detector[order], NO_TIMES), NO_TIMES)
    assert found.background.rows == pytest.approx(detectors.summed(times, detector).rows, rel=1e-9)
