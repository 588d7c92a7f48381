"""Enough trials to reach 5σ by counting."""

import json
import math
import tempfile
from statistics import NormalDist

import numpy as np

import nuflare
from benchmarks.common import SHARED_DATA, TXS, print_table
from benchmarks.speed.timing import command, readable
from nuflare.trials.significance import Calibration

TRIALS, FITTED = 3_500_000, (10_000, 100_000)


def five_sigma():
    """3.5 million trials at TXS 0506+056 in the 2018 release, and tail fits from far fewer."""
    release = SHARED_DATA / "icecube/txs2018"
    with tempfile.TemporaryDirectory() as cache:
        runs = {
            n: command("search", release, "--source", TXS.name, "--trials", n, "--json", NUFLARE_CACHE_DIR=cache)
            for n in (35_000, TRIALS)
        }
    rows = [
        (f"{n:,}", readable(run[0]), f"{run[1]:.3f} GB", f"{json.loads(run[2])['p_value']:.3g}")
        for n, run in runs.items()
    ]
    print_table(["Trials", "Time, all cores", "Peak memory", "p"], rows)

    search = nuflare.FlareSearch(nuflare.open_dataset(release), TXS)
    counted = search.trials(TRIALS, seed=0).ts
    tails = [Calibration(search.trials(count, seed=1).ts).tail for count in FITTED]
    rows = []
    for sigmas in (3, 4, 4.5, 5):
        p = NormalDist().cdf(-sigmas)
        levels = [tail.level(p) for tail in tails]
        expected = f"{p * TRIALS:,.1f} ± {math.sqrt(p * TRIALS):.1f}"
        rows.append(
            (f"{sigmas}σ", expected, *(f"{np.sum(counted > level):,} above TS {level:.1f}" for level in levels))
        )
    print_table(["Level", "Predicted count", *(f"Counted, level fitted to {count:,} trials" for count in FITTED)], rows)
