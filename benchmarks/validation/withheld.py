"""Importance sampling far out: how often each kind of search gets no p-value."""

import os

import numpy as np
from scipy.stats import norm

import nuflare
from benchmarks.common import TXS, in_processes, print_table, stand_in
from tests.messengers import blob, sky_map
from tests.sweep.event_lists import Burst, EventList
from tests.sweep.probes import with_statistic

MJD = 55850.3
CASES_EACH = int(os.environ.get("COUNT", 8))


def _search(source=TXS, **options):
    return lambda seed: nuflare.FlareSearch(stand_in("IC86_I"), source, **options).fit


def _map(width):
    pixels = blob(150, 25, width, nside=32)
    sky = sky_map(pixels * (pixels > 1e-3 * pixels.max()))
    return lambda seed: lambda **run: nuflare.follow_up(stand_in("IC86_I"), sky, time=MJD, signal_trials=0, **run)


def _list(kind, **options):
    def fit(seed):
        table, arguments = EventList(kind, 600).table(np.random.default_rng(seed), [Burst(12, 500, 3)])
        return lambda **run: nuflare.fit_table(table, signal_trials=0, **arguments, **options, **run)

    return fit


# With the statistic at about 5σ; 8σ lies 42 higher.
KINDS = {
    "Default": (_search(), 35),
    "Dec 88°": (_search(nuflare.Source(100, 88)), 35),
    "Dec −88°": (_search(nuflare.Source(100, -88)), 35),
    "σ from 1 s": (_search(sigma_range=("1s", 100)), 48),
    "A window of 1,000 s": (_search(box=(MJD, MJD + 1000 / 86400)), 26),
    "A window of 10 s": (_search(box=(MJD, MJD + 10 / 86400)), 24),
    "Two flares": (_search(flares=2), 45),
    "Three flares": (_search(flares=3), 54),
    "`--flares auto`": (_search(flares="auto", false_alarm=0.05), 42),
    "`--null steady`": (_search(null="steady"), 35),
    "Blocks": (_search(shape="blocks", false_alarm=0.05), 33),
    "A map of 5°": (_map(5), 28),
    "A map of 15°": (_map(15), 32),
    "A list": (_list("counter"), 43),
    "A list: two flares": (_list("weights", flares=2), 58),
    "A list: blocks": (_list("counter", shape="blocks"), 33),
    "A list: off-source": (_list("position"), 42),
    "A list: probabilities": (_list("probabilities"), 42),
    "A list: two detectors": (_list("files"), 43),
}


def _far_out(name, seed):
    make, lowest = KINDS[name]
    with with_statistic(lowest + 40 * (seed + 0.5) / CASES_EACH):
        found = make(seed)(trials=1000, seed=seed, jobs=1).significance
    if found.tail_estimate is None:
        return np.nan, np.nan, False
    return norm.isf(found.tail_estimate), found.tail_error / found.tail_estimate, found.tail_is_limit


def withheld():
    """Statistics from about 5σ to 8σ, with 1,000 trials. CASES=text picks some kinds, and COUNT sets their cases."""

    def rows():
        for name in (name for name in KINDS if os.environ.get("CASES", "") in name):
            sigmas, errors, is_limit = in_processes(_far_out, CASES_EACH, name).T
            reach = f"{np.nanmin(sigmas, initial=99):.1f} to {np.nanmax(sigmas, initial=0):.1f}"
            yield name, len(sigmas), reach, np.isnan(sigmas).sum(), int(is_limit.sum()), f"{np.nanmedian(errors):.0%}"

    print_table(["Search", "Cases", "σ", "Withheld", "Only a limit", "Median error"], rows())
