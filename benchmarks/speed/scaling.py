"""Costs that must not grow faster than the data, and the cost of starting."""

import tempfile
from functools import partial
from pathlib import Path

import numpy as np

import nuflare
from benchmarks.common import TXS, print_table, stand_in_folder
from benchmarks.speed.timing import command, one_core, process, readable, seconds
from nuflare.paper.examples import FLARE, SOURCE, weighted_events

# Kernels allocate past Python's own accounting, so this reads the process's peak, reset just before the fit.
_PEAK_OF_A_FIT = """
import re, sys, numpy, nuflare
def status(key): return 1024 * int(re.search(key + r":\\s+(\\d+)", open("/proc/self/status").read())[1])
times, weights = numpy.load(sys.argv[1])
nuflare.fit_flares(times[::20], weights[::20], sigma_range=(5, 300))
open("/proc/self/clear_refs", "w").write("5")
before = status("VmRSS")
fit = nuflare.fit_flares(times, weights, sigma_range=(5, 300))
print(max(status("VmHWM"), status("VmRSS")) - before)
"""


def _ratios(name, small, large):
    times = f"{readable(small[0])} → {readable(large[0])}", f"{large[0] / small[0]:.1f}×"
    return name, *times, f"{small[1] / 1e6:,.1f} → {large[1] / 1e6:,.1f} MB", f"{large[1] / small[1]:.1f}×"


def _fit_cost(events, folder):
    series = [
        weighted_events(nuflare.simulate(SOURCE, n_events=events, seed=s).inject(SOURCE, FLARE, s)) for s in range(10)
    ]
    np.save(folder / "series.npy", series[0])
    memory = float(process("-c", _PEAK_OF_A_FIT, folder / "series.npy", MALLOC_MMAP_THRESHOLD_="4096")[2])
    return np.mean([seconds(partial(nuflare.fit_flares, *one, sigma_range=(5, 300)), 30) for one in series]), memory


def _table_cost(rows, folder):
    rng = np.random.default_rng(0)
    times = np.append(rng.uniform(57000, 58000, rows - 150), rng.normal(57500, 2e-4, 150))
    with open(folder / "events.csv", "w") as table:
        print("mjd,sob", file=table)
        table.writelines(f"{t:.9f},{w:.4g}\n" for t, w in zip(times, rng.exponential(size=rows), strict=True))
    duration, gigabytes, _ = command("fit", folder / "events.csv", "--json")
    return duration, 1e9 * gigabytes


def scaling():
    """Ten times the events."""
    with tempfile.TemporaryDirectory() as name, one_core():
        fits = [_fit_cost(events, Path(name)) for events in (21_000, 210_000)]
        tables = [_table_cost(rows, Path(name)) for rows in (10**4, 10**6, 10**7)][1:]
    rows = [
        _ratios("`fit_flares`, 21,000 → 210,000 events", *fits),
        _ratios("`nuflare fit`, CSV, 1 → 10 million rows", *tables),
    ]
    print_table(["Work", "Time", "Ratio", "Peak memory", "Ratio"], rows)


def start():
    """Runs that compile nothing."""
    search = ("search", stand_in_folder(), "--seasons", "IC86_II-VII", "--source", TXS.name)
    command(*search)
    with tempfile.TemporaryDirectory() as fresh:
        runs = {
            "`nuflare --help`": sorted(command("--help") for _ in range(9))[4],
            "`nuflare search`, parsing a 598 MB smearing table": command(*search, NUFLARE_CACHE_DIR=fresh),
        }
    print_table(
        ["Run", "Time", "Peak memory"], [(name, readable(run[0]), f"{run[1]:.2f} GB") for name, run in runs.items()]
    )
