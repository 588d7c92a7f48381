"""Fits and trials of every method and statistic, through the public interface alone.

Run as a program, it answers each case named on standard input with one line of JSON. So two versions of nuflare, each
in a process of its own, can take turns.
"""

import inspect
import json
import re
import sys
import time
from functools import cache, partial
from pathlib import Path

import numpy as np

import nuflare
from benchmarks.common import SECOND, TXS, real_file, stand_in
from tests import counters, varying
from tests.messengers import random_sources
from tests.samples import flare_series

CHOICES = {
    "global": {},
    "penalised": {"statistic": "penalised"},
    "marginal": {"statistic": "marginal"},
    "em": {"method": "em"},
    "brute-force": {"method": "brute-force", "threshold": 100.0},
    "3 flares": {"flares": 3},
    "3 flares, em": {"flares": 3, "method": "em"},
    "auto": {"flares": "auto", "false_alarm": 0.3},
    "from 1 second": {"sigma_range": (SECOND, 300)},
}
FIXED = {"fixed flare": {"mu": 57000, "sigma": 50}, "fixed box": {"box": (56940, 57090)}, "steady": {"steady": True}}
# The first release knew only a constant rate.
CONSTANT = {"background": "constant"} if "background" in inspect.signature(nuflare.FlareSearch).parameters else {}


def numbers_of(result):
    numbers = [result.ts, result.p_value or 0.0]
    for flare in result.flares:
        numbers += [flare.mu, flare.sigma, flare.ns, flare.ts, flare.gamma or 0.0]
        numbers += [end for name in ("mu", "sigma", "ns", "gamma") for end in flare.intervals.get(name, ())]
    return numbers


@cache
def lists():
    return [flare_series(seed, signal=5 * (seed % 3), downtime=0.3 * (seed % 2)) for seed in range(6)]


def list_fits(name, count=6, **more):
    options = {"sigma_range": (5, 300), "jobs": 1, **CHOICES[name], **more}
    fits = [
        nuflare.fit_flares(times, weights, uptime=uptime if len(uptime) > 1 else None, **options)
        for times, weights, uptime in lists()[:count]
    ]
    return [number for fit in fits for number in numbers_of(fit)]


@cache
def search(name):
    return nuflare.FlareSearch(stand_in("IC86_II-VII"), TXS, **(CHOICES | FIXED)[name], **CONSTANT)


def search_fit(name):
    return numbers_of(search(name).fit(jobs=1))


def search_trials(name, injection=None):
    trials = search(name).trials(64, seed=1, injection=injection, jobs=1)
    return np.nan_to_num([trials.ts, trials.ns, trials.mu, trials.sigma, trials.gamma]).ravel().tolist()


def scan():
    found = nuflare.scan_sky(
        stand_in("IC86_II-VII"), 64, center=TXS, radius=6, calibration_trials=100, hotspots=1, jobs=1, **CONSTANT
    )
    return found.sky["ts"].tolist()


CASES = {"scan": scan}
for _name in CHOICES:
    CASES[f"list fit: {_name}"] = partial(list_fits, _name, 1 if _name == "auto" else 6)
    CASES[f"list trials: {_name}"] = partial(list_fits, _name, 1 if _name == "auto" else 2, trials=10, intervals=True)
for _name in CHOICES | FIXED:
    CASES[f"search fit: {_name}"] = partial(search_fit, _name)
    CASES[f"search trials: {_name}"] = partial(search_trials, _name)
for _name, _width in {"Gaussian": {"sigma": 20}, "box": {"duration": 50}, "steady": {}}.items():
    CASES[f"injected trials: {_name}"] = partial(search_trials, "global", nuflare.Injection(6, poisson=True, **_width))


@cache
def usual_search(name, dec):
    return nuflare.FlareSearch(stand_in(), nuflare.Source(TXS.ra, dec), **USUAL[name][0])


def usual_trials(name, dec):
    return [usual_search(name, dec).trials(USUAL[name][1], seed=1, jobs=1).ts.mean()]


def skies(count):
    """Of a strip, at nside 64."""
    options = {"dec_range": (4, 8), "calibration_trials": 100, "hotspots": 1, "jobs": 1}
    return [nuflare.scan_sky(stand_in(), 64, trials=count, **options).p_value or 0]


def alerts(count):
    from astropy.table import Table

    return [
        nuflare.search_catalog(
            stand_in(), Table.read(real_file("icecube/icecat1.csv"))[::70], trials=count, jobs=1
        ).p_value
    ]


def example_fits():
    return [nuflare.fit_flares(*series, sigma_range=(5, 300)).ts for series in example_series() * 20]


@cache
def example_series():
    from nuflare.paper.examples import example_data, weighted_events

    return [weighted_events(example_data(seed)) for seed in range(10)]


# With default settings, and so with each version's own background. The number of trials follows each.
USUAL = {
    "default": ({}, 128),
    "`marginal`": ({"statistic": "marginal"}, 64),
    "σ from 1 s, `penalised`": ({"sigma_range": (SECOND, 300), "statistic": "penalised"}, 64),
    "σ from 1 s, `marginal`": ({"sigma_range": (SECOND, 300), "statistic": "marginal"}, 2),
    "steady": ({"steady": True}, 256),
    "a window of 1,000 s": ({"box": (55800.3, 55800.3 + 1000 * SECOND)}, 2048),
}
WORK = {(name, dec): partial(usual_trials, name, dec) for name in USUAL for dec in (TXS.dec, 40, -40)}
USUAL_CASES = {f"{name} at {dec:.0f}": work for (name, dec), work in WORK.items()}
USUAL_CASES |= {f"skies {count}": partial(skies, count) for count in (1, 25)}
USUAL_CASES |= {f"alerts {count}": partial(alerts, count) for count in (1, 41)}
USUAL_CASES["example fits"] = example_fits


def weekly_curve():
    edges = np.arange(54500, 58400, 7.0)
    fluxes = np.exp(np.convolve(np.random.default_rng(0).normal(size=len(edges) + 2), np.full(4, 0.4), "valid"))
    return {"mjd_start": edges[:-1], "mjd_stop": edges[1:], "flux": fluxes}


# Searches of every kind, each with the number of its trials that are timed.
KINDS = {
    "A default trial": (dict, 256),
    "`marginal` from 1 s, constant background": (lambda: USUAL["σ from 1 s, `marginal`"][0] | CONSTANT, 4),
    "Three flares": (lambda: {"flares": 3}, 64),
    "A free box": (lambda: {"shape": "box"}, 32),
    "A free pulse": (lambda: {"shape": "pulse"}, 32),
    "A weekly light curve with lags of 14 days": (lambda: {"light_curve": weekly_curve(), "max_lag": 14}, 32),
}


@cache
def kind_search(name):
    return nuflare.FlareSearch(stand_in(), TXS, **KINDS[name][0]())


def kind_trials(name):
    return kind_search(name).trials(KINDS[name][1], seed=1, jobs=1).ts.tolist()


@cache
def with_gaps():
    """About 16,000 events each, in 191 intervals."""
    lists = []
    for times, weights in example_series():
        edges = np.linspace(times.min(), times.max() + 0.1, 192)
        live = (times - edges[0]) / (edges[1] - edges[0]) % 1 < 0.76
        lists.append((times[live], weights[live], np.column_stack([edges[:-1], edges[:-1] + 0.761 * np.diff(edges)])))
    return lists


@cache
def _with_one_interval():
    return [(times, weights, [(times.min() - 0.1, times.max() + 0.1)]) for times, weights in example_series()]


def uptime_fits(lists):
    return [nuflare.fit_flares(*events, uptime=uptime, sigma_range=(5, 300)).ts for *events, uptime in lists() * 20]


@cache
def _observation():
    return varying.observation("drift", 0, steady=2000, field=18_000)


@cache
def _burst():
    rng = np.random.default_rng(0)
    return {"time": counters.times_from(lambda times: np.exp(0.3 * times / counters.SPAN), 50_000, rng)}


def off_source_trials(count):
    return [varying.fit(_observation(), trials=count, tail_trials=0).ts]


def smooth_trials(count):
    return [nuflare.fit_table(_burst(), shape="pulse", background="smooth", trials=count, tail_trials=0, jobs=1).ts]


def sgr_a():
    options = {"flares": "auto", "energy_range": ("2keV", "8keV"), "jobs": 1}
    return [nuflare.fit_table(real_file("sgr-a/13854.fits.gz"), **options).ts]


def whole_scan():
    return [nuflare.scan_sky(stand_in(), 128, jobs=1).hotspots[0].ts]


def all_of_4lac():
    return [nuflare.stack_sources(stand_in(), real_file("catalogues/table-4LAC-DR3-h.fits"), trials=8).ts]


def stacked_windows():
    sources = random_sources(1000, 0, 54570, 58300)
    return [nuflare.stack_sources(stand_in(), sources, window=(0, "100s"), trials=1000, signal_trials=0).ts]


def followed_up():
    sky_map = real_file("skymaps/GW190412_PublicationSamples.fits")
    return [nuflare.follow_up(stand_in(), sky_map, time=55800.3, trials=1000, signal_trials=0).ts]


def long_list():
    rng = np.random.default_rng(0)
    times, weights = rng.uniform(0, 4000, 5_000_000), rng.exponential(size=5_000_000)
    return [nuflare.fit_flares(times, weights, trials=4, tail_trials=0).ts]


def peak_gigabytes():
    """Unlike `ru_maxrss`, this does not count from the peak of the parent."""
    return int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]) * 1024 / 1e9


USUAL_CASES |= {"4LAC": all_of_4lac, "windows": stacked_windows, "map": followed_up, "long list": long_list}
USUAL_CASES |= {"search": lambda: [nuflare.FlareSearch(stand_in(), TXS).fit(trials=1000).ts]}
USUAL_CASES |= {name: partial(kind_trials, name) for name in KINDS}
USUAL_CASES |= {"one interval": partial(uptime_fits, _with_one_interval), "gaps": partial(uptime_fits, with_gaps)}
USUAL_CASES |= {f"off-source {count}": partial(off_source_trials, count) for count in (1, 101)}
USUAL_CASES |= {f"smooth {count}": partial(smooth_trials, count) for count in (1, 21)}
USUAL_CASES |= {"Sgr A*": sgr_a, "whole scan": whole_scan}

if __name__ == "__main__":
    for line in sys.stdin:
        start = time.perf_counter()
        numbers = (CASES | USUAL_CASES)[line.strip()]()
        seconds = time.perf_counter() - start
        print(json.dumps({"seconds": seconds, "gigabytes": peak_gigabytes(), "numbers": numbers}), flush=True)
