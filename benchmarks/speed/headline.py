"""nuflare against SkyLLH, and against itself."""

import json
from functools import partial
from multiprocessing import get_context

import numpy as np
from skyllh.core.expectation_maximization import em_fit

import nuflare
from benchmarks.common import SECOND, TXS, WORK, print_table, stand_in, stand_in_folder
from benchmarks.peer import EM_FIT_SKY_FRACTION
from benchmarks.released_cases import with_gaps
from benchmarks.speed.timing import command, one_core, process, readable, seconds, trial_seconds
from nuflare.paper.examples import example_data, three_flares, weighted_events
from tests.samples import flare_series

SEASONS = "IC86_II-VII"


def txs_search(sigma_min):
    return nuflare.FlareSearch(stand_in(SEASONS), TXS, sigma_range=(sigma_min, 300), gamma_range=(1, 5))


def _fit_seconds(series, repeats=50, **options):
    return np.mean([seconds(partial(nuflare.fit_flares, *one, **options), repeats) for one in series])


def _peer_fit_seconds(series, flares):
    calls = (partial(em_fit, times, weights / EM_FIT_SKY_FRACTION, n=flares) for times, weights in series)
    return np.mean([seconds(call, warm_up=False) for call in calls])


def _row(work, against, ours, theirs, slower=False):
    ratio = ours / theirs if slower else theirs / ours
    return work, against, readable(ours), readable(theirs), f"{ratio:,.{0 if ratio > 100 else 2}f}×"


def _one_core_rows():
    single = [weighted_events(example_data(seed)) for seed in range(20)]
    fit = _fit_seconds(single, sigma_range=(5, 300))
    yield _row(
        "`fit_flares`, 21,000 events of the paper's example",
        "SkyLLH `em_fit`",
        fit,
        _peer_fit_seconds(single, 1),
    )

    gappy = with_gaps()
    ours = np.mean(
        [seconds(partial(nuflare.fit_flares, *one[:2], uptime=one[2], sigma_range=(5, 300)), 50) for one in gappy]
    )
    yield _row(
        "The same with an uptime of 191 intervals, 16,000 events",
        "SkyLLH `em_fit`",
        ours,
        _peer_fit_seconds([one[:2] for one in gappy], 1),
    )

    # SkyLLH's time depends on how soon its EM settles, which takes longer where the weights are less decisive.
    other = [flare_series(seed, signal=5)[:2] for seed in range(20)]
    times = _fit_seconds(other, sigma_range=(5, 300)), _peer_fit_seconds(other, 1)
    yield _row("The same with log-normal energy weights", "SkyLLH `em_fit`", *times)

    folder = stand_in_folder()
    peer = json.loads(process("-m", "benchmarks.peer", WORK, SEASONS, TXS.ra, TXS.dec, "--trials", 4)[2])
    work = "One background trial, stand-in IC86_II–VII at TXS, σ ≥ 1 day, γ free"
    yield _row(work, "SkyLLH `do_trials_with_em`", trial_seconds(txs_search(1)), peer["trial_seconds"])

    runs = [command("search", folder, "--seasons", SEASONS, "--source", TXS.name, "--sigma-min", 1) for _ in range(6)]
    whole, memory = np.median([run[:2] for run in runs[1:]], axis=0)
    work = f"The whole `nuflare search` process, cache warm ({memory:.2f} GB)"
    yield _row(work, "SkyLLH set-up and unblinding", whole, peer["search_seconds"])

    triple = [weighted_events(three_flares(seed)) for seed in range(2)]
    many = _fit_seconds(triple, 5, method="em", flares=100, sigma_range=(1, np.inf))
    yield _row(
        'K = 100, `method="em"`, 21,000 events',
        "SkyLLH `em_fit(n=100)`",
        many,
        _peer_fit_seconds(triple, 100),
    )

    narrow = _fit_seconds(single, sigma_range=(SECOND, 300))
    yield _row("σ from 1 second: `fit_flares`", "our own 5–300 days", narrow, fit, True)
    narrow, wide = trial_seconds(txs_search(SECOND), 500), trial_seconds(txs_search(5))
    yield _row("σ from 1 second: that trial", "our own 5–300 days", narrow, wide, True)


def _parallel_seconds(search, count=6000):
    """Per trial on one thread, two threads and two processes: medians of rounds that take turns, against drift."""

    def in_processes():
        halves = [get_context("fork").Process(target=partial(search.trials, count // 2, jobs=1)) for _ in range(2)]
        for action in ("start", "join"):
            for half in halves:
                getattr(half, action)()

    search.trials(1)
    calls = (partial(search.trials, count, jobs=1), partial(search.trials, count, jobs=2), in_processes)
    return np.median([[seconds(call, warm_up=False) for call in calls] for _ in range(11)], axis=0) / count


def headline():
    """The ratios to SkyLLH, one core each."""
    with one_core():
        rows = list(_one_core_rows())
    one, two, processes = _parallel_seconds(txs_search(1))
    rows.append(_row("That trial on 2 threads", "1 thread", two, one))
    rows.append(_row("What the machine allows: 2 separate processes", "1 thread", processes, one))
    print_table(["Work", "Against", "Ours", "Theirs", "Ratio"], rows)
