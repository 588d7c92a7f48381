"""How much of a trial holds Python's global lock, which is what keeps threads from adding up."""

import ctypes
import os
import re
import sys
import threading
from functools import partial
from types import SimpleNamespace

import numba
import numpy as np

import nuflare
from benchmarks.common import TXS, Unavailable, print_table, stand_in
from benchmarks.released_cases import KINDS, USUAL, alerts, example_series, skies
from benchmarks.speed.options import OPTIONS
from benchmarks.speed.timing import seconds
from nuflare.analysis.pipeline.engine import Engine, with_auto_level
from nuflare.analysis.pipeline.experiment import STATISTIC, Experiment
from nuflare.analysis.pipeline.sampler import Request, SignalModel
from nuflare.flares.importance.proposals import TargetLevel
from nuflare.trials.runner import Execution, Stage
from tests.messengers import random_sources
from tests.sweep.event_lists import EventList
from tests.sweep.probes import sampler_of

SECONDS = 2.0
_HYPOTHESES = {
    "one Gaussian": {},
    "a box": {"shape": "box"},
    "a pulse": {"shape": "pulse"},
    "three flares": {"flares": 3},
    "`--flares auto`": {"flares": "auto"},
}
_OTHER_SEARCHES = {
    "blocks": {"shape": "blocks"},
    "`em`": {"method": "em"},
    "`brute-force`": {"method": "brute-force", "threshold": 100},
    "a period": {"period": 97},
}
_ESTIMATED = {"off-source": "position", "probabilities": "probabilities", "smooth": "smooth", "two files": "files"}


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


def _at_a_position(**options):
    return with_auto_level(nuflare.FlareSearch(stand_in(), TXS, **options)._point, Execution(), 0)


def _of_a_list(kind, **options):
    table, arguments = EventList(kind, 20_000).table(np.random.default_rng(0))
    options = {"tail_trials": 0, "signal_trials": 0, "jobs": 1, **arguments, **options}
    return sampler_of(SimpleNamespace(run=partial(nuflare.fit_table, **options)), table)


def _of_the_example(**options):
    times, weights = example_series()[0]
    return sampler_of(SimpleNamespace(run=partial(nuflare.fit_flares, weights=weights, **options)), times)


def _of_a_stack(count, **options):
    sources = random_sources(count, 0, 54570, 58300)
    run = partial(nuflare.stack_sources, sources=sources, tail_trials=0, signal_trials=0, **options)
    return sampler_of(SimpleNamespace(run=run), stand_in())


def _samplers():
    """Each kind's name, and what makes its sampler."""
    at_a_position = {name: options for name, (options, _) in USUAL.items()}
    at_a_position |= {name.lower(): options() for name, (options, _) in list(KINDS.items())[2:]}
    at_a_position |= {name.lower(): options for name, options in OPTIONS.items()}
    at_a_position |= {f"`{method}`": {"method": method} for method in ("em", "brute-force")}
    at_a_position |= {"a fixed Gaussian": {"mu": 57000, "sigma": 50}, "`--flares auto`": _HYPOTHESES["`--flares auto`"]}
    for name, options in at_a_position.items():
        yield name, partial(_at_a_position, **options)
    yield "a list, σ as the data allow", _of_the_example
    for name, options in _HYPOTHESES.items():
        yield f"a list, {name}", partial(_of_the_example, sigma_range=(5, 300), **options)
    for background, kind in _ESTIMATED.items():
        for name in ("one Gaussian", "a pulse", "three flares", "`--flares auto`"):
            yield f"{background}, {name}", partial(_of_a_list, kind, **_HYPOTHESES[name])
    for name, options in _OTHER_SEARCHES.items():
        yield f"a list, {name}", partial(_of_the_example, **options)
        yield f"off-source, {name}", partial(_of_a_list, "position", **options)
    yield "off-source, a fixed box", partial(_of_a_list, "position", box=(400, 450))
    yield "a stack of 10 steady sources", partial(_of_a_stack, 10, steady=True)
    yield "a stack of 1,000 windows", partial(_of_a_stack, 1000, window=(0, "100s"))


def _trials(engine, count, **request):
    function = Experiment.weighted_trials if "target" in request else Experiment.statistics
    list(engine.run(Stage("trials", STATISTIC), function, Request(1, range(count), **request)))


def _kinds_of_trial():
    """Each one's name, its sampler, and what is asked of that."""
    samplers = dict(_samplers())
    yield from ((name, sampler, {}) for name, sampler in samplers.items())
    for name in ("default", "a list, one Gaussian", "off-source, one Gaussian", "a stack of 10 steady sources"):
        signal = SignalModel(nuflare.Injection(5) if "stack" in name else nuflare.Injection(5, sigma=20))
        yield f"{name}, with signal", samplers[name], {"signal": signal}
    for name in ("default", "a list, one Gaussian", "off-source, one Gaussian", "a stack of 1,000 windows"):
        target = TargetLevel(20.0, 0.0) if "stack" in name else TargetLevel(35.0, 9.0)
        yield f"{name}, importance-sampled", samplers[name], {"target": target}


def gil():
    """A second thread looks at the lock every 0.1 ms. Ten stand-in seasons, without the set-up."""
    if sys.version_info >= (3, 12):
        raise Unavailable("only Python 3.11 tells one thread whether another holds the lock")
    watch = _watcher()

    def rows():
        for name, sampler, request in _kinds_of_trial():
            if re.search(os.environ.get("CASES", ""), name):
                with Engine(sampler(), Execution(jobs=1)) as engine:
                    trials = partial(_trials, engine, **request)
                    yield f"A trial: {name}", _share_held(watch, trials, _enough(trials))
        for name, work, count in (
            ("One more sky", skies, 40),
            ("Five alerts of IceCat-1", alerts, 120),
        ):
            if not re.search(os.environ.get("CASES", ""), name):
                continue
            work(1)
            yield name, _share_held(watch, work, count)

    print_table(["Work", "Holds the lock"], rows())
