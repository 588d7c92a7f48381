"""What a trial of a stack or of a follow-up costs."""

from functools import partial

import numpy as np

import nuflare
from benchmarks.common import TXS, print_table, real_file, stand_in, stand_in_folder
from benchmarks.speed.timing import command, one_core, readable, seconds, trial_seconds
from tests.messengers import random_sources


def _per_trial(analysis, count, search):
    """Without the set-up; and a trial of the search, which takes turns with it. Medians of three."""
    run = partial(analysis, tail_trials=0, signal_trials=0, jobs=1)
    run(trials=1)
    rounds = []
    for _ in range(3):
        few, many = (seconds(partial(run, trials=n), warm_up=False) for n in (1, count + 1))
        rounds.append(((many - few) / count, trial_seconds(search, 1000)))
    return np.median(rounds, axis=0)


def stacks():
    """On one core, in the ten seasons of the stand-in, against trials of `search` at TXS 0506+056."""
    data = stand_in()
    free, steady = (nuflare.FlareSearch(data, TXS, steady=flag) for flag in (False, True))
    rows = []
    with one_core():
        for count in (1000, 10_000):
            sources = random_sources(count, 0, 54570, 58300)
            analysis = partial(nuflare.stack_sources, data, sources, window=(0, "100s"))
            cost, unit = _per_trial(analysis, 10_000_000 // count, free)
            rows.append((f"{count:,} windows of 100 s", readable(cost), f"{cost / unit:.2f} default trials"))
        for count in (10, 100, 1000):
            analysis = partial(nuflare.stack_sources, data, random_sources(count, 0), steady=True)
            cost, unit = _per_trial(analysis, 30 + 20_000 // count, steady)
            rows.append((f"{count:,} steady sources", readable(cost), f"{cost / unit:.1f} steady trials"))
        sky_map = real_file("skymaps/GW190412_PublicationSamples.fits")
        cost, unit = _per_trial(partial(nuflare.follow_up, data, sky_map, time=55800.3), 5000, free)
        rows.append(("GW190412's map, 1,000 s", readable(cost), f"{cost / unit:.2f} default trials"))
    print_table(["A trial of", "Time", "As much as"], rows)
    duration, gigabytes, _ = command(
        "stack", stand_in_folder(), real_file("catalogues/table-4LAC-DR3-h.fits"), "--trials", 8
    )
    print_table(["All of 4LAC, 8 trials on all cores", "Peak memory"], [(readable(duration), f"{gigabytes:.2f} GB")])
