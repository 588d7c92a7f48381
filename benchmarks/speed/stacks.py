"""What a trial of a stack or of a follow-up costs."""

from functools import partial

import nuflare
from benchmarks.common import TXS, print_table, real_file, stand_in, stand_in_folder
from benchmarks.released_cases import USUAL
from benchmarks.speed.released import installed_release, worker
from benchmarks.speed.timing import command, one_core, readable, seconds, trial_seconds
from tests.messengers import random_sources


def _per_trial(analysis, count):
    """Without the set-up."""
    few, many = (
        seconds(partial(analysis, trials=n, tail_trials=0, signal_trials=0, jobs=1), 1, n == 1) for n in (1, count + 1)
    )
    return (many - few) / count


def stacks():
    """On one core, in the ten seasons of the stand-in, against trials of `search` at TXS 0506+056."""
    data = stand_in()
    rows = []
    with one_core():
        free, steady = (trial_seconds(nuflare.FlareSearch(data, TXS, steady=flag), 500) for flag in (False, True))
        with worker(PYTHONPATH=str(installed_release())) as old:
            released = min(old("steady at 6")["seconds"] for _ in range(3)) / USUAL["steady"][1]
        for count in (1000, 10_000):
            cost = _per_trial(
                partial(nuflare.stack_sources, data, random_sources(count, 0, 54570, 58300), window=(0, "100s")),
                10_000_000 // count,
            )
            rows.append((f"{count:,} windows of 100 s", readable(cost), f"{cost / free:.2f} default trials"))
        for count in (10, 100, 1000):
            cost = _per_trial(
                partial(nuflare.stack_sources, data, random_sources(count, 0), steady=True), 40 + 10_000 // count
            )
            worth = f"{cost / steady:.1f} steady trials, or {cost / released:.1f} of the first release's"
            rows.append((f"{count:,} steady sources", readable(cost), worth))
        cost = _per_trial(
            partial(nuflare.follow_up, data, real_file("skymaps/GW190412_PublicationSamples.fits"), time=55800.3),
            5000,
        )
        rows.append(("GW190412's map, 1,000 s", readable(cost), f"{cost / free:.2f} default trials"))
    print_table(["A trial of", "Time", "As much as"], rows)
    duration, gigabytes, _ = command(
        "stack", stand_in_folder(), real_file("catalogues/table-4LAC-DR3-h.fits"), "--trials", 8
    )
    print_table(["All of 4LAC, 8 trials on all cores", "Peak memory"], [(readable(duration), f"{gigabytes:.2f} GB")])
