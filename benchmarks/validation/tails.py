"""Importance sampling, calibrated intervals, the tabulated point-spread function, and the paper's fit."""

import multiprocessing
import time
from contextlib import suppress

import numpy as np

import nuflare
from benchmarks.common import TXS, Unavailable, in_processes, print_table, real_file, stand_in, stand_in_folder
from nuflare.analysis.lists.arrays import constant_list, copied
from nuflare.analysis.lists.fitting import ListFitter
from nuflare.flares.hypothesis import Hypothesis
from nuflare.flares.importance.proposals import TargetLevel
from nuflare.flares.sigma_limits import SigmaLimits
from nuflare.trials.significance import Calibration
from nuflare.trials.tail import Tail
from tests.internals import statistics_of, weighted_trials
from tests.samples import flare_series

SEEDS, WEIGHTED_TRIAL = 10, 1000
FIVE_SIGMA = 2.87e-7


def _search(data, source=TXS, **hypothesis):
    return nuflare.FlareSearch(data, source, **hypothesis)._point


def _list():
    times, weights, uptime = flare_series(0, years=1)
    limits = SigmaLimits(1.0, 100.0)
    return constant_list(copied(times, weights), uptime, ListFitter(Hypothesis(limits.widest), limits, 0.0), "")


# With the smallest p that is counted.
CASES = {
    "TXS, 2018 release": (lambda: _search(nuflare.open_dataset(real_file("icecube/txs2018"))), 1e-5),
    "Stand-in, north": (lambda: _search(stand_in()), 1e-5),
    "Stand-in, Dec −40°": (lambda: _search(stand_in(), nuflare.Source(77, -40)), 1e-5),
    "IC40, 1,000 s": (
        lambda: _search(stand_in("IC40"), nuflare.Source(315.6, 22.4), box=(54802.4872, 54802.4988)),
        1e-5,
    ),
    "IC40, one day": (lambda: _search(stand_in("IC40"), box=(54802, 54803)), 1e-5),
    "IC40, steady": (lambda: _search(stand_in("IC40"), steady=True), 1e-5),
    "IC40, σ from 1 s": (lambda: _search(stand_in("IC40"), sigma_range=("1s", 300), statistic="penalised"), 1e-4),
    "IC40, `marginal`": (lambda: _search(stand_in("IC40"), statistic="marginal"), 1e-4),
    "IC40, three flares": (lambda: _search(stand_in("IC40"), flares=3), 1e-4),
    "A list": (_list, 1e-5),
}


def _raw(run, level):
    """The estimate and its variance, also where one would be withheld."""
    weights = run["weight"] * (run["ts"] >= level - 1e-9)
    return weights.mean(), weights.var() / len(run)


def _against_counting(name):
    make, smallest = CASES[name]
    count = round(6 / smallest)
    try:
        sampler = make()
    except Unavailable:
        return name, *["–"] * 4
    sampler.prepare()
    counted = Calibration(statistics_of(sampler, count, 0))
    levels = [counted.sorted[-round(p * count)] for p in (1e-3, 1e-4, 1e-5) if p >= smallest]
    runs = [
        weighted_trials(sampler, TargetLevel(levels[-1], counted.median), WEIGHTED_TRIAL, seed) for seed in range(SEEDS)
    ]
    found = np.array([[_raw(run, level) for run in runs] for level in levels])
    cells = []
    for level, (values, variances) in zip(levels, found.transpose(0, 2, 1), strict=True):
        reached = counted.exceedances(level)
        error = np.hypot(reached**-0.5, np.sqrt(variances.mean() / SEEDS) / values.mean())
        cells.append(f"{values.mean() * count / reached:.2f} ± {error:.2f}")
    scatter = np.sqrt(np.mean(found[:, :, 0].var(axis=1, ddof=1) / found[:, :, 1].mean(axis=1)))
    return name, *cells, *["–"] * (3 - len(cells)), f"{scatter:.2f}"


def _cases():
    for name, (make, smallest) in CASES.items():
        with suppress(Unavailable):
            yield name, make(), smallest


def tails():
    """Ten runs of 1,000 importance-sampled trials, over the count of 600,000 plain ones, or 60,000."""
    with multiprocessing.get_context("fork").Pool() as pool:
        headers = ["Case", "p = 1e-3", "p = 1e-4", "p = 1e-5", "Scatter over seeds / stated error"]
        print_table(headers, pool.imap(_against_counting, CASES))


def _five_sigma(sampler):
    sampler.prepare()
    warm = Calibration(statistics_of(sampler, 100, 0))
    weighted_trials(sampler, TargetLevel(warm.median + 1, warm.median), 20, 0)
    start = time.perf_counter()
    counted = Calibration(statistics_of(sampler, 10_000, 0))
    middle = time.perf_counter()
    tail = Tail(weighted_trials(sampler, TargetLevel(counted.rough_level(FIVE_SIGMA), counted.median), 10_000, 0))
    ratio = (time.perf_counter() - middle) / (middle - start)
    if (level := tail.level(FIVE_SIGMA)) is None:
        return "withheld", "", f"{ratio:.1f}×"
    estimate = tail.estimate(level)
    return f"{level:.1f}", f"{estimate.error / estimate.value:.0%}", f"{ratio:.1f}×"


def importance_cost():
    """The level of 5σ from 10,000 importance-sampled trials, and their time over that of as many plain ones."""
    rows = ((name, *_five_sigma(sampler)) for name, sampler, _ in _cases())
    print_table(["Case", "Level", "Error of p there", "Time"], rows)


TRUTH = {"mu": 57000.0, "sigma": 30.0, "ns": 10.0, "gamma": 2.0}


def _covered(seed):
    flare = nuflare.Injection(TRUTH["ns"], TRUTH["gamma"], TRUTH["mu"], TRUTH["sigma"], poisson=True)
    search = nuflare.FlareSearch(nuflare.simulate(TXS, seed=seed).inject(TXS, flare, seed), TXS)
    truth = TRUTH | {
        "fluence": TRUTH["ns"] * 86400 / search._point.flares.injector(search._point.signal(flare)).events_per_fluence()
    }
    fits = (search.fit(calibrate_intervals=count, seed=seed, jobs=1).flares[0].intervals for count in (0, 64))
    return [[ends[name][0] <= value <= ends[name][1] for name, value in truth.items()] for ends in fits]


def calibrated_coverage():
    """500 flares of 10 events on the built-in detector, each calibrated with 64 simulations."""
    shares = in_processes(_covered, 500).mean(axis=0)
    rows = [
        (name, *(f"{share:.0%}" for share in own)) for name, own in zip(("Plain", "Calibrated"), shares, strict=True)
    ]
    print_table(["Intervals", "μ", "σ", "ns", "γ", "Fluence"], rows)


def point_spread():
    """ns over the 30 events injected, and the sensitivity over the Rayleigh's, in the stand-in's IC86_II–VII."""

    def rows():
        for dec in (5, 40):
            searches = [
                nuflare.FlareSearch(stand_in("IC86_II-VII"), nuflare.Source(77, dec), psf_model=m)
                for m in ("rayleigh", "table")
            ]
            for gamma in (2, 3):
                flare = nuflare.Injection(30, gamma, 57000, 30)
                means = (f"{search.trials(1500, injection=flare).ns.mean() / 30:.3f}" for search in searches)
                counts = {"trials": 2000, "signal_trials": 500, "by_decade": False}
                old, new = (search.sensitivity(flare, **counts).thresholds["sensitivity"] for search in searches)
                error = np.hypot(old.events_error, new.events_error) / old.events
                yield dec, gamma, *means, f"{new.events / old.events:.2f} ± {error:.2f}"

    print_table(["Dec", "γ", "ns, Rayleigh", "ns, table", "Sensitivity"], rows())


def published():
    """TXS 0506+056 in the stand-in's IC86_II–VII, with the 10-year release's own flare events."""
    data = nuflare.open_dataset(stand_in_folder("dr1-flare"), "IC86_II-VII")
    flares = {
        method: nuflare.FlareSearch(data, TXS, method=method).fit().flares[0]
        for method in ("em-published", "em", "global")
    }
    rows = [
        (f"`{m}`", f"{f.mu:.1f}", f"{f.sigma:.1f}", f"{f.ns:.1f}", f"{f.gamma:.2f}", f"{f.ts:.2f}")
        for m, f in flares.items()
    ]
    print_table(["Method", "μ", "σ", "ns", "γ", "TS"], rows)
