"""What rates that change with time cost."""

import tracemalloc
from functools import partial

import numpy as np

import nuflare
from benchmarks.common import TXS, print_table, stand_in
from benchmarks.speed.timing import one_core, readable, seconds
from tests.samples import flare_series

TRIALS = 200


def _curve(points, span):
    edges = np.linspace(0, span, points + 1)
    return np.column_stack([edges[:-1], edges[1:], 1 + 0.3 * np.sin(edges[1:] / 58)])


def _fit(per_year, points, trials=0):
    times, weights, uptime = flare_series(0, per_year=per_year)
    curves = {"exposure": _curve(points, uptime[0, 1])} if points else {}
    return partial(
        nuflare.fit_flares, times, weights, uptime=uptime, sigma_range=(5, 300), trials=trials, jobs=1, **curves
    )


def _peak(call):
    """Of what Python, NumPy and the kernels allocate."""
    tracemalloc.start()
    call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def _in_turns(*calls):
    """Seconds: the medians of rounds that take turns, against drift."""
    return np.median([[seconds(call, 1, warm_up=not turn) for call in calls] for turn in range(21)], axis=0)


def _growth(small, large):
    """Of time and memory."""
    before, after = _in_turns(small, large)
    return after / before, _peak(large) / _peak(small)


def rates():
    """A trial with varying rates over one with constant rates; and ten times the events or the curve's points."""
    with one_core():
        lists = (_fit(1900, steps, TRIALS) for steps in (0, 1000))
        pairs = {"A list of 21,000 events, a curve of 1,000 steps": _in_turns(*lists) / TRIALS}
        for dec in (TXS.dec, -40):
            searches = (
                nuflare.FlareSearch(stand_in(), nuflare.Source(77, dec), background=b) for b in ("constant", "auto")
            )
            calls = (partial(search.trials, TRIALS, jobs=1) for search in searches)
            pairs[f"The stand-in at Dec {dec:.0f}°"] = _in_turns(*calls) / TRIALS
        growth = {
            "21,000 → 210,000 events": _growth(_fit(1900, 1000), _fit(19_000, 1000)),
            "10,000 → 100,000 steps": _growth(_fit(1900, 10_000), _fit(1900, 100_000)),
        }
    rows = [
        (name, readable(constant), readable(varying), f"{varying / constant:.2f}×")
        for name, (constant, varying) in pairs.items()
    ]
    print_table(["Trial", "Constant", "Varying", "Ratio"], rows)
    print_table(["Fit", "Time", "Memory"], [(name, *(f"{r:.1f}×" for r in ratios)) for name, ratios in growth.items()])
