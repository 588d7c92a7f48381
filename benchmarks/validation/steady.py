"""Flares against a steady source, in neutrinos."""

import numpy as np
from scipy.stats import kstest

import nuflare
from benchmarks.common import TXS, in_processes, print_table, real_file, stand_in

REAL_SEASONS = "IC40,IC79,IC86_I"


def _steady_source(seasons, events, seed):
    rng = np.random.default_rng([seed, events])
    source = nuflare.Source(rng.uniform(0, 360), rng.choice([0, 0, 20, 45, -20]))
    injection = nuflare.Injection(events, float(rng.choice([2.0, 3.2])), poisson=True)
    return stand_in(seasons).inject(source, injection, seed) if events else stand_in(seasons), source


def _p_value(seasons, events, seed):
    search = nuflare.FlareSearch(*_steady_source(seasons, events, seed), null="steady")
    return search.fit(trials=99, seed=seed, intervals=False, jobs=1).p_value


def _default_search(seed):
    source = nuflare.Source(6 * seed, 0)
    data = stand_in().inject(source, nuflare.Injection(80, 3.2), seed)
    result = nuflare.FlareSearch(data, source).fit(trials=1000, tail_trials=0, intervals=False, jobs=1)
    return result.p_value < 0.00135, result.steady["explains_data"]


def steady_null():
    """p under `--null steady` for steady sources; what a default search says of one; and TXS 0506+056."""

    def rows():
        for name, seasons in (("The three real seasons", REAL_SEASONS), ("All ten", None)):
            for events in (0, 80, 300):
                p = in_processes(_p_value, 150, seasons, events)
                shares = (f"{np.mean(p <= level):.3f}" for level in (0.02, 0.1, 0.5))
                yield name, events, len(p), *shares, f"{kstest(p - 0.005, 'uniform').pvalue:.2f}"

    print_table(["Data", "Steady events", "Cases", "p ≤ 0.02", "p ≤ 0.1", "p ≤ 0.5", "KS p"], rows())
    found = in_processes(_default_search, 60)
    row = len(found), found[:, 0].sum(), found[found[:, 0], 1].sum()
    print_table(
        ["Sources of 80 events, γ = 3.2", "A flare above 3σ by default", "Of those, said to look steady"], [row]
    )
    data = nuflare.open_dataset(real_file("icecube/txs2018"))
    for null in ("background", "steady"):
        result = nuflare.FlareSearch(data, TXS, null=null).fit(trials=20_000, intervals=False)
        print(f"TXS 0506+056 against {null}: TS = {result.ts:.1f}, {result.significance}")
