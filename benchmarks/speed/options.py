"""What blocks, spectra and periods cost."""

from functools import partial

import numpy as np
from astropy.stats import bayesian_blocks

import nuflare
from benchmarks.common import TXS, print_table, stand_in
from benchmarks.speed.timing import one_core, process, readable, seconds

_ENERGIES = np.logspace(2, 7, 51)
OPTIONS = {
    "A cut-off": {"spectrum": "cutoff", "cutoff": "100TeV"},
    "A log-parabola": {"spectrum": "log-parabola", "curvature": 0.15},
    "A table": {"spectrum": {"energy": _ENERGIES, "e2dnde": 1e-8 * np.exp(-_ENERGIES / 1e5)}},
    "A period of 3.9 days": {"period": 3.9},
    "A period of 320 days": {"period": 320},
    "`--null steady`": {"null": "steady"},
    "Blocks": {"shape": "blocks"},
}
_MILLION = "import numpy, nuflare; nuflare.fit_flares(numpy.random.default_rng(0).random(10**6), shape='blocks')"


def options():
    """A trial with each option over a default one, in five turns: ten stand-in seasons, one core."""
    default = partial(nuflare.FlareSearch(stand_in(), TXS).trials, 1024, jobs=1)

    def rows():
        for name, chosen in OPTIONS.items():
            count = 128 if name == "Blocks" else 1024
            own = partial(nuflare.FlareSearch(stand_in(), TXS, **chosen).trials, count, jobs=1)
            own(), default()
            times = np.array([[seconds(call, warm_up=False) for call in (own, default)] for _ in range(5)])
            times /= [count, 1024]
            yield name, readable(np.median(times[:, 0])), f"{np.median(times[:, 0] / times[:, 1]):.2f}"

    with one_core():
        print_table(["Option", "A trial", "Over a default one"], rows())


def _bursty(events):
    rng = np.random.default_rng(0)
    return np.sort(np.append(rng.random(events - events // 10), rng.normal(0.4, 0.02, events // 10)))


def blocks():
    """`fit_flares` with blocks against Astropy's at the same prior, and for long lists. One core."""
    with one_core():
        times = {
            count: seconds(partial(nuflare.fit_flares, _bursty(count), shape="blocks"), 3)
            for count in (30_000, 100_000, 10**6)
        }
        prior = nuflare.fit_flares(_bursty(30_000), shape="blocks").settings["auto_level"] / 2
        theirs = seconds(partial(bayesian_blocks, _bursty(30_000), ncp_prior=prior), warm_up=False)
        whole, memory, _ = process("-c", _MILLION)
    rows = [
        ("30,000 events", readable(times[30_000]), f"{theirs / times[30_000]:.0f}× as fast as Astropy"),
        ("A million", readable(times[10**6]), f"{times[10**6] / times[100_000]:.1f} times the time of 100,000"),
        ("A whole process with a million", readable(whole), f"{memory:.2f} GB"),
    ]
    print_table(["Work", "Time", ""], rows)
