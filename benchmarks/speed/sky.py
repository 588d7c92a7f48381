"""The cost of scans, on all ten stand-in seasons."""

import numpy as np

import nuflare
from benchmarks.common import print_table, stand_in, stand_in_folder
from benchmarks.speed.released import installed_release
from benchmarks.speed.timing import command, one_core, readable, seconds, trial_seconds
from nuflare.analysis.neutrinos.context import make_context
from nuflare.analysis.sky.scan import fit_ring, pixel_rings
from nuflare.detector.data.dataset import sample_of
from nuflare.flares.maximizers.base import TRIAL_FIT
from nuflare.trials.runner import Execution, Runner, Stage

_ROUNDS = 3  # a shared machine's speed drifts within minutes


def pixel():
    """A pixel at nside 64, its ring's set-up included, against a trial at its declination."""
    context, rings = make_context(sample_of(stand_in()), {}), pixel_rings(64, [], (-90, 90))[4::8]
    sizes = [len(ring.ras) for ring in rings]

    def pixel_seconds(jobs):
        with Runner(context, Execution(jobs), dict) as runner:
            return seconds(
                lambda: list(runner.map(Stage("pixels", TRIAL_FIT), fit_ring, rings, sizes)), warm_up=False
            ) / sum(sizes)

    with one_core():
        searches = (nuflare.FlareSearch(stand_in(), nuflare.Source(180, ring.dec)) for ring in rings)
        trial = np.average([trial_seconds(search, 128) for search in searches], weights=sizes)
    one, two = np.median([(pixel_seconds(1), pixel_seconds(2)) for _ in range(11)], axis=0)
    row = readable(one), readable(trial), f"{one / trial:.2f}", f"{one / two:.2f}×"
    print_table(["Pixel", "Trial", "Pixel over trial", "2 threads over 1"], [row])
    costs = [(nside, readable(12 * nside**2 * one), readable(12 * nside**2 * one * 10)) for nside in (64, 128)]
    print_table(["nside", "One sky's pixels, one core", "10,000 skies on 1,000 cores, on paper"], costs)


def sky():
    """The whole `nuflare scan --nside 128` on all cores, in turns with the first release's."""
    scan = ("scan", stand_in_folder(), "--json", "--nside")
    versions = ({}, {"PYTHONPATH": str(installed_release())})
    for version in versions:  # compiles, and parses the tables
        command(*scan, 16, "--dec-min", 0, "--dec-max", 6, **version)

    def rows():
        for _ in range(_ROUNDS):
            (now, gigabytes, _), (was, _, _) = (command(*scan, 128, **version) for version in versions)
            yield readable(now), f"{gigabytes:.2f} GB", readable(was), f"{was / now:.2f}×"

    print_table(["Time", "Peak memory", "The release's time", "Speed over that"], rows())
