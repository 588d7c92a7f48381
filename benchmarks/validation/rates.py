"""Rates that change with time, and shapes."""

import numpy as np
from scipy.stats import kstest

import nuflare
from benchmarks.common import TXS, in_processes, print_table, real_file
from tests import varying
from tests.dense_shapes import dense_shape_ts

TRIALS = 99


def _steady(pattern, seed):
    table = varying.observation(pattern, seed, steady=150, field=2000)
    fit = varying.fit(table, trials=TRIALS, seed=seed, intervals=False)
    return fit.p_value, not fit.model_check["passed"]


def steady_sources():
    """1,000 steady sources for each way in which the acceptance changes, with 99 trials each."""

    def rows():
        for pattern in varying.PATTERNS:
            p, failed = in_processes(_steady, 1000, pattern).T
            yield pattern, *(f"{np.mean(p <= level):.1%}" for level in (0.01, 0.1, 0.5)), f"{failed.mean():.1%}"

    print_table(["Acceptance", "p ≤ 0.01", "p ≤ 0.1", "p ≤ 0.5", "Model check fails"], rows())


def _fails(kind, events, seed):
    rng = np.random.default_rng([seed, 13])
    if kind == "Neutrinos":
        data = nuflare.simulate(TXS, years=3, seed=seed).inject(TXS, nuflare.Injection(events, sigma=30), seed)
        fit = nuflare.FlareSearch(data, TXS).fit(intervals=False)
    elif kind == "Off-source":
        fit = varying.fit(varying.observation("orbit", seed, flare=events), intervals=False)
    else:
        times = np.append(rng.uniform(0, 1000, 2000), rng.normal(500, 20, events))
        fit = nuflare.fit_table({"time": times}, background=kind.lower(), intervals=False)
    return not fit.model_check["passed"]


def model_check():
    """How often 1,000 clean simulations fail it."""
    rows = (
        (kind, *(f"{in_processes(_fails, 1000, kind, events).mean():.1%}" for events in (0, 30, 1000)))
        for kind in ("Constant", "Smooth", "Off-source", "Neutrinos")
    )
    print_table(["Background", "No flare", "30 events", "1,000 events"], rows)


def _recovered(events, steady, seed):
    sigma = 100.0 if events > 30 else 15.0  # a wider flare of 30 events would vanish in the steady source
    flare = varying.fit(varying.observation("orbit", seed, steady, 20_000, events, sigma=sigma)).flares[0]
    truth = {"ns": events, "sigma": sigma}
    covered = [flare.intervals[name][0] <= value <= flare.intervals[name][1] for name, value in truth.items()]
    return flare.ns / events - 1, flare.sigma / sigma - 1, *covered


def recovery():
    """400 flares of each size under an orbit, among 1,100 background events."""

    def rows():
        for steady in (0, 2000):
            for events in (30, 100, 1000):
                found = in_processes(_recovered, 400, events, steady)
                biases = (f"{value:+.1%}" for value in found.mean(axis=0)[:2])
                yield steady, events, *biases, *(f"{value:.0%}" for value in found.mean(axis=0)[2:])

    print_table(["Steady events", "Flare events", "Bias of ns", "Bias of σ", "ns covered", "σ covered"], rows())


def _shortfall(shape, seed):
    case = varying.stepped_case(seed, shape)
    return dense_shape_ts(*case, shape) - varying.fit_stepped(*case, shape=shape).ts


def shapes():
    """TS of `global` against a dense search, under steps in b(t) and a(t), in 500 cases of each shape."""

    def rows():
        for shape in ("gaussian", "box", "pulse"):
            shortfalls = in_processes(_shortfall, 500, shape)
            yield shape, f"{np.mean(shortfalls < 0.1):.1%}", f"{max(shortfalls.max(), 0):.2f}"

    print_table(["Shape", "Within 0.1", "Worst shortfall"], rows())


def _empty_position(seed):
    """On a spiral from 0.6° to 1.9° around PKS 2155-304."""
    radius, angle = np.sqrt(0.36 + 3.25 * seed / 99), 2.4 * seed
    source = nuflare.Source(329.7167 + radius * np.cos(angle) / 0.864, -30.2256 + radius * np.sin(angle))
    files = sorted(real_file("other").glob("hess*/*_033*.gz"))
    return nuflare.fit_table(files, source=source, trials=TRIALS, seed=seed, intervals=False, jobs=1).p_value


def empty_sky():
    """100 empty positions in a night of H.E.S.S. data, whose terms allow tests but no published results."""
    p = in_processes(_empty_position, 100)
    spread = p - np.random.default_rng(0).random(len(p)) / (TRIALS + 1)
    row = *(f"{np.mean(p <= level):.0%}" for level in (0.01, 0.1, 0.5)), f"{kstest(spread, 'uniform').pvalue:.2f}"
    print_table(["p ≤ 0.01", "p ≤ 0.1", "p ≤ 0.5", "KS p-value"], [row])
