"""Does `global` find the best flare?"""

from functools import partial

import numpy as np

import nuflare
from benchmarks.common import SECOND, print_table, stand_in
from tests.dense import dense_search_ts, dense_ts
from tests.samples import hard_case, narrow_case


def series_case(make, sigmas, seed):
    """Two functions that give the highest TS: ours, and the dense search's."""
    times, weights, uptime = make(seed)
    return (
        lambda: nuflare.fit_flares(times, weights, uptime=uptime, sigma_range=sigmas).ts,
        lambda: dense_ts(times, weights, uptime, sigmas),
    )


def release_case(seasons, sigmas, seed):
    rng = np.random.default_rng([seed, 3])
    source = nuflare.Source(rng.uniform(0, 360), np.degrees(np.arcsin(rng.uniform(-1, 1))))
    width = 10 ** rng.uniform(np.log10(sigmas[0]) - 0.3, 2.5)
    flare = nuflare.Injection(rng.choice([0, 0, 0, 3, 5, 10, 30, 200]), rng.uniform(1.5, 3.5), sigma=width)
    search = nuflare.FlareSearch(stand_in(seasons).inject(source, flare, seed), source, sigma_range=sigmas)
    return lambda: search.fit(intervals=False).ts, lambda: dense_search_ts(search)


SUITES = {
    "1 to 11 years, σ 5–300 days": (partial(series_case, hard_case, (5, 300)), 1000),
    "Up to a year, σ from 1 second": (partial(series_case, narrow_case, (SECOND, 300)), 500),
    "Stand-in, ten seasons, γ free, σ 1–300 days": (partial(release_case, None, (1, 300)), 200),
    "Stand-in, IC40 and IC59, γ free, σ from 1 second": (partial(release_case, "IC40,IC59", (SECOND, 300)), 100),
}


def maximum():
    """TS of `global` against a dense search."""

    def rows():
        for name, (case, count) in reversed(SUITES.items()):
            shortfalls = np.array([dense() - ours() for ours, dense in map(case, range(count))])
            misses, better = (shortfalls > 0.1).sum(), (shortfalls < -0.1).sum()
            yield name, count, f"{1 - misses / count:.1%}", f"{max(shortfalls.max(), 0):.2f}", better

    print_table(["Series", "Cases", "Within 0.1", "Worst shortfall", "Above the dense search"], rows())
