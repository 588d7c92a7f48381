"""Fits and trials of every method and statistic, through the public interface alone.

Run as a program, it answers each case named on standard input with one line of JSON. So two versions of nuflare, each
in a process of its own, can take turns.
"""

import inspect
import json
import sys
import time
from functools import cache, partial

import numpy as np

import nuflare
from benchmarks.common import SECOND, TXS, stand_in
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
        numbers += [flare.mu, flare.sigma, flare.ns, flare.ts, flare.gamma or 0.0, 1e8 * (flare.fluence or 0.0)]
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

if __name__ == "__main__":
    for line in sys.stdin:
        start = time.perf_counter()
        numbers = CASES[line.strip()]()
        print(json.dumps({"seconds": time.perf_counter() - start, "numbers": numbers}), flush=True)
