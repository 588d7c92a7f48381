"""A newcomer's first commands, which compile what they need."""

import tempfile
from pathlib import Path

import numpy as np
from astropy.table import Table

from benchmarks.common import print_table, stand_in_folder
from benchmarks.speed.released import WITHOUT_AUDIT, installed_release
from benchmarks.speed.timing import command
from tests.messengers import random_sources


def _commands(folder):
    rng = np.random.default_rng(0)
    times = np.append(100 * rng.random(20_000) ** 0.8, 40 + rng.exponential(3, 2000))
    Table({"time [s]": times[times < 100]}).write(folder / "burst.csv")
    Table(random_sources(100, 0, 54570, 54950)).write(folder / "sources.csv")
    season = (stand_in_folder(), "--seasons", "IC40")
    return {
        "`demo`": ("demo",),
        "`fit`: a pulse on a smooth background": (
            "fit",
            folder / "burst.csv",
            "--shape",
            "pulse",
            "--background",
            "smooth",
        ),
        "`scan`: 3° at nside 64": ("scan", *season, "--ra", 77, "--dec", 6, "--radius", 3, "--hotspots", 3),
        "`stack`: 100 windows of 1,000 s": ("stack", *season, folder / "sources.csv", "--window", "-500s", "500s"),
    }


def first_run():
    """Four commands in a row on an empty cache of kernels, against the release before; and `nuflare compile`."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        commands = _commands(folder)

        def run_all(cache, **environment):
            return [
                command(*words, NUMBA_CACHE_DIR=str(folder / cache), **environment)[0] for words in commands.values()
            ]

        before = run_all("release", PYTHONPATH=str(installed_release(WITHOUT_AUDIT)))
        first = run_all("first")
        compiling = command("compile", NUMBA_CACHE_DIR=str(folder / "ahead"))[0]
        columns = np.array([before, first, run_all("ahead")])
    rows = [(name, *(f"{time:.1f} s" for time in times)) for name, times in zip(commands, columns.T, strict=True)]
    rows.append(("All four", *(f"{time:.1f} s" for time in columns.sum(axis=1))))
    print_table(["Command", WITHOUT_AUDIT, "This checkout", "After `nuflare compile`"], rows)
    print(f"That is {sum(first) / sum(before):.2f} of the release's time. `nuflare compile` took {compiling:.0f} s.")
