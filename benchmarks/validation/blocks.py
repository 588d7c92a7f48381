"""Blocks: their false edges, and the durations that they give."""

import numpy as np
from scipy.stats import sem

import nuflare
from benchmarks.common import TXS, in_processes, print_table, real_file, stand_in
from nuflare.analysis.pipeline.experiment import Experiment
from nuflare.analysis.pipeline.sampler import Request
from tests import counters
from tests.sweep.event_lists import EventList

CATALOGUE = {
    "GRB 090926A, n9": ("bursts/glg_tte_n9_bn090926181_v00.fit.gz", 13.76),
    "GRB 090926A, n1": ("bursts/glg_tte_n1_bn090926181_v00.fit.gz", 13.76),
    "GRB 110721A, n6": ("other/fermi/glg_tte_n6_bn110721200_v00.fit", 21.8),
}
RATE = 0.05


def _edges_in_equal_events(events, seed):
    times = np.random.default_rng([seed, events]).random(events)
    ts, level = (fit := nuflare.fit_flares(times, shape="blocks", false_alarm=RATE)).ts, fit.settings["auto_level"]
    return ts > level


def _edges_in_a_list(kind, seed):
    """Calibrate on one list, and count the edges in 100 new ones."""
    rng, lists = np.random.default_rng([seed, 5]), EventList(kind, 500)

    def fit(**options):
        table, arguments = lists.table(rng)
        return nuflare.fit_table(table, shape="blocks", false_alarm=RATE, jobs=1, **arguments, **options)

    level = fit().settings["auto_level"]
    with with_level(level):
        return np.mean([len(fit().blocks) > 1 for _ in range(100)])


def with_level(level):
    from unittest import mock

    return mock.patch("nuflare.analysis.lists.auto_level._edge_level", lambda *_: level)


def _edges_in_neutrinos(events, seed):
    data = stand_in("IC86_I-II").inject(TXS, nuflare.Injection(events, 2.5), seed)
    search = nuflare.FlareSearch(data, TXS, shape="blocks", false_alarm=RATE)
    level = search.fit(intervals=False, jobs=1).settings["auto_level"]
    return np.mean(Experiment(search._point).statistics(Request(seed + 1, range(1000)))["ts"] > level)


def blocks():
    """How often steady data show an edge, at a stated rate of 0.05."""

    def rows():
        for events, count in ((30, 6000), (1000, 6000), (30_000, 2000)):
            yield f"{events:,} equal events", count, in_processes(_edges_in_equal_events, count, events)
        for kind in ("weights", "curve", "smooth", "position", "probabilities"):
            yield f"A list: {kind}", 4800, in_processes(_edges_in_a_list, 48, kind)
        for events in (0, 100):
            yield f"Neutrinos, {events} steady events", 8000, in_processes(_edges_in_neutrinos, 8, events)

    # The error is from the scatter, since cases that share a calibration share its noise.
    cells = ((name, count, f"{found.mean() / RATE:.2f} ± {sem(found) / RATE:.2f}") for name, count, found in rows())
    print_table(["Data", "Cases", "Rate over the stated one"], cells)


def _t90(shape, seed):
    rng = np.random.default_rng([seed, 6])
    width = 10 ** rng.uniform(0.3, 1.3)
    times, truth = counters.burst(rng, shape, np.sqrt(100 * width) * 10 ** rng.uniform(1.5, 2.7), width)
    with with_level(20.0):  # about that of these lists, which spares each its calibration
        result = nuflare.fit_flares(times, uptime=counters.UPTIME, shape="blocks", background="smooth")
    return result.t90 / truth, abs(result.t90 - truth) <= result.t90_error, result.t90_error / truth


def durations():
    """T90 of real bursts at 50 to 300 keV, and of simulated ones on a bent background."""
    rows = []
    for name, (path, listed) in CATALOGUE.items():
        result = nuflare.fit_table(real_file(path), shape="blocks", energy_range=("50keV", "300keV"))
        t90, error = 86400 * result.t90, 86400 * result.t90_error
        rows.append(
            (name, f"{t90:.1f} ± {error:.1f}", listed, f"{t90 / listed:.2f}", result.model_check["background_ok"])
        )
    print_table(["Burst", "T90 (s)", "Catalogue", "Ratio", "`background_ok`"], rows)
    found = {shape: in_processes(_t90, 60, shape) for shape in counters.SHAPES}
    found["All"] = np.concatenate(list(found.values()))
    rows = [
        (name, len(own), f"{np.median(own[:, 0]):.3f}", f"{own[:, 1].mean():.0%}", f"{np.median(own[:, 2]):.1%}")
        for name, own in found.items()
    ]
    print_table(["Shape", "Bursts", "Median T90 over the truth", "Covered", "Median error"], rows)
