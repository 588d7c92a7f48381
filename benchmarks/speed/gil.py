"""How much of a trial holds Python's global lock, which is what keeps threads from adding up."""

import ctypes
import os
import re
import sys
import threading
from functools import partial

import numba
import numpy as np

import nuflare
from benchmarks.common import TXS, Unavailable, print_table, stand_in
from benchmarks.released_cases import KINDS, USUAL, alerts, example_series, off_source_trials, skies, smooth_trials
from benchmarks.speed.options import OPTIONS
from benchmarks.speed.timing import seconds
from nuflare.analysis.pipeline.experiment import Experiment
from nuflare.analysis.pipeline.sampler import Request
from nuflare.flares.importance.proposals import TargetLevel
from tests.messengers import random_sources

SECONDS = 4.0


def _watcher():
    """Up to Python 3.11, the current thread state is that of whichever thread holds the lock, or null."""
    holder = ctypes.CFUNCTYPE(ctypes.c_size_t)(("_PyThreadState_UncheckedGet", ctypes.pythonapi))
    pause = ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_uint)(("usleep", ctypes.CDLL(None)))

    @numba.njit(nogil=True)
    def watch(looks):
        while not looks[2]:
            looks[int(holder() != 0)] += 1
            pause(50)

    watch(np.ones(3, np.int64))
    return watch


def _seconds_held(watch, call):
    """And in all."""
    looks = np.zeros(3, np.int64)  # free, held, and the sign to stop
    thread = threading.Thread(target=watch, args=(looks,))
    thread.start()
    duration = seconds(call, warm_up=False)
    looks[2] = 1
    thread.join()
    return np.array([duration * looks[1] / looks[:2].sum(), duration])


def _share_held(watch, work, count):
    """A run of one stands for the set-up."""
    held, whole = _seconds_held(watch, partial(work, count + 1)) - _seconds_held(watch, partial(work, 1))
    return f"{held / whole:.1%}"


def _enough(trials):
    """How many take about SECONDS, beyond their set-up."""
    set_up, count = seconds(partial(trials, 1)), 2
    while (spent := seconds(partial(trials, count), warm_up=False) - set_up) < SECONDS / 4:
        count *= 4
    return max(int(count * SECONDS / spent), 2)


def _kinds_of_trial():
    """Each one's name, and what runs so many of them."""
    usual = {name: options for name, (options, _) in USUAL.items()}
    for name, options in (usual | {"`em`": {"method": "em"}, "`brute-force`": {"method": "brute-force"}}).items():
        yield name, partial(nuflare.FlareSearch(stand_in(), TXS, **options).trials, seed=1, jobs=1)
    search = nuflare.FlareSearch(stand_in(), TXS)
    yield "with signal", partial(search.trials, injection=nuflare.Injection(5, sigma=20), jobs=1)
    experiment = Experiment(search._point)
    yield (
        "importance-sampled",
        lambda count: experiment.weighted_trials(Request(1, range(count), target=TargetLevel(35.0, 9.0))),
    )
    for name, sigmas in (("a list", (5, 300)), ("a list, σ as the data allow", None)):
        fit = partial(nuflare.fit_flares, *example_series()[0], sigma_range=sigmas, tail_trials=0, jobs=1)
        yield name, lambda count, fit=fit: fit(trials=count)
    kinds = {name: options() for name, (options, _) in list(KINDS.items())[2:]} | OPTIONS
    for name, options in kinds.items():
        yield name.lower(), partial(nuflare.FlareSearch(stand_in(), TXS, **options).trials, seed=1, jobs=1)
    for name, options in (
        ("three flares", {"flares": 3}),
        ("a box", {"shape": "box"}),
        ("a pulse", {"shape": "pulse"}),
    ):
        fit = partial(nuflare.fit_flares, *example_series()[0], sigma_range=(5, 300), tail_trials=0, jobs=1, **options)
        yield f"a list, {name}", lambda count, fit=fit: fit(trials=count)
    yield "a list, off-source", off_source_trials
    yield "a list, a pulse on a smooth background", smooth_trials


def _stack(count, **options):
    sources = random_sources(1000, 0, 54570, 58300) if "window" in options else random_sources(10, 0)
    nuflare.stack_sources(stand_in(), sources, trials=count, tail_trials=0, signal_trials=0, jobs=1, **options)


def gil():
    """A second thread looks at the lock every 0.1 ms. Ten stand-in seasons, without the set-up."""
    if sys.version_info >= (3, 12):
        raise Unavailable("only Python 3.11 tells one thread whether another holds the lock")
    watch = _watcher()

    def rows():
        for name, trials in (kind for kind in _kinds_of_trial() if re.search(os.environ.get("CASES", ""), kind[0])):
            yield f"A trial: {name}", _share_held(watch, trials, _enough(trials))
        for name, work, count in (
            ("A trial: a stack of 10 steady sources", partial(_stack, steady=True), 3000),
            ("A trial: a stack of 1,000 windows", partial(_stack, window=(0, "100s")), 60_000),
            ("One more sky", skies, 120),
            ("Five alerts of IceCat-1", alerts, 120),
        ):
            if not re.search(os.environ.get("CASES", ""), name):
                continue
            work(1)
            yield name, _share_held(watch, work, count)

    print_table(["Work", "Holds the lock"], rows())
