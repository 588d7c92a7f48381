"""Do p-values, false-alarm rates and intervals mean what they say?"""

from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
from scipy.stats import kstest

import nuflare
from benchmarks.common import TXS, print_table, stand_in
from nuflare.flares.hypothesis import STATISTICS
from tests.samples import reshuffled

TRIALS = 199


def _map(function, count):
    with ThreadPoolExecutor(2) as pool:
        return np.array(list(pool.map(function, range(count))))


def _uniformity(p):
    """Counted p-values lie on a lattice, so each is spread over its step."""
    spread = p - np.random.default_rng(0).random(len(p)) / (TRIALS + 1)
    return (
        len(p),
        *(f"{np.mean(p <= level):.3f}" for level in (0.01, 0.1, 0.5)),
        f"{kstest(spread, 'uniform').pvalue:.2f}",
    )


def uniformity():
    """Each data set is simulated, or scrambled in plain NumPy, and has its own 199 trials."""

    def p_values(data, source, seed, **options):
        searches = (nuflare.FlareSearch(data, source, statistic=statistic, **options) for statistic in STATISTICS)
        return [search.fit(trials=TRIALS, seed=seed, intervals=False, jobs=1).p_value for search in searches]

    def on_stand_in(seed, seasons=None, **options):
        data, rng = reshuffled(stand_in(seasons), seed), np.random.default_rng([seed, 7])
        decs = np.degrees(np.arcsin((np.arange(10) + rng.random(10)) / 5 - 1))
        return [p_values(data, nuflare.Source(36 * n, dec), 10 * seed + n, **options) for n, dec in enumerate(decs)]

    def tables():
        yield "Stand-in, all declinations", np.concatenate(_map(on_stand_in, 50))
        short = partial(on_stand_in, seasons="IC40", sigma_range=("1s", 300))
        yield "IC40, σ from 1 s", np.concatenate(_map(short, 50))
        yield "Built-in", _map(lambda seed: p_values(nuflare.simulate(TXS, seed=seed), TXS, seed), 1000)

    rows = (
        (name, f"`{statistic}`", *_uniformity(p))
        for name, table in tables()
        for statistic, p in zip(STATISTICS, table.T, strict=True)
    )
    print_table(["Data", "Statistic", "Data sets", "p ≤ 0.01", "p ≤ 0.1", "p ≤ 0.5", "KS p-value"], rows)


def false_alarms():
    """How often flares="auto" reports a flare in independent background simulations."""
    rows = []
    for rate, count in ((0.2, 500), (0.05, 500)):

        def alarm(seed, rate=rate):
            search = nuflare.FlareSearch(
                nuflare.simulate(TXS, seed=seed), TXS, gamma=2, flares="auto", false_alarm=rate
            )
            return bool(search.fit(intervals=False, jobs=1).flares)

        rows.append((rate, count, f"{_map(alarm, count).mean():.3f} ± {np.sqrt(rate * (1 - rate) / count):.3f}"))
    print_table(["Stated rate", "Data sets", "Measured"], rows)


def coverage():
    """The 68% intervals, for a Poisson number of events, σ = 30 days and γ = 2 on the built-in detector."""
    rows, count = [], 1000
    for events in (10, 30):
        truth = {"mu": 57000.0, "sigma": 30.0, "ns": events, "gamma": 2.0}

        def covered(seed, truth=truth):
            flare = nuflare.Injection(truth["ns"], truth["gamma"], truth["mu"], truth["sigma"], poisson=True)
            data = nuflare.simulate(TXS, seed=seed).inject(TXS, flare, seed)
            intervals = nuflare.FlareSearch(data, TXS).fit().flares[0].intervals
            return [intervals[name][0] <= value <= intervals[name][1] for name, value in truth.items()]

        rows.append((events, *(f"{share:.1%}" for share in _map(covered, count).mean(axis=0))))
    print_table(["Events", "μ", "σ", "ns", "γ"], rows)


def bias():
    """Means of 2,000 trials with 30 events of σ = 30 days, at TXS 0506+056."""
    rows = []
    for name, data in {"Built-in": nuflare.simulate(TXS), "Stand-in IC86_II–VII": stand_in("IC86_II-VII")}.items():
        for gamma in (2.0, 3.0):
            trials = nuflare.FlareSearch(data, TXS).trials(2000, injection=nuflare.Injection(30, gamma, 57000, 30))
            shifts = trials.ns - 30, trials.gamma - gamma
            rows.append((name, gamma, *(f"{s.mean():+.2f} ± {s.std() / len(s) ** 0.5:.2f}" for s in shifts)))
    print_table(["Data", "True γ", "Bias of ns", "Bias of γ"], rows)
