"""What the measurements share: the stand-in release, and running and printing parts."""

import multiprocessing
import os
import subprocess
import sys
import time
from functools import cache, partial
from pathlib import Path

import numpy as np

import nuflare

SHARED_DATA = Path(os.environ.get("NUFLARE_TEST_DATA", "../shared/data"))
WORK = Path(os.environ.get("NUFLARE_BENCH_DIR", "build/benchmarks")).absolute()
TXS = nuflare.Source.from_name("TXS 0506+056")
SECOND = 1 / 86400


class Unavailable(Exception):
    """A part needs data that are not at hand."""


def real_file(name):
    if not (path := SHARED_DATA / name).exists():
        raise Unavailable(f"{path} is missing; set NUFLARE_TEST_DATA to a folder of public data")
    return path


def _fetched():
    # Imported late, since the first release, which also loads this module, has another layout.
    from nuflare.releases.download import release_folder

    return release_folder("icetracks-dr1")


def stand_in_folder(layout="dr1"):
    """A full-size release, under the name that SkyLLH looks for. It is made on first use.

    That is the stand-in, if the script that writes it is at hand; else the fetched 10-year release; else a simulation.
    """
    folder = WORK / ("icecube_10year_ps" if layout == "dr1" else layout)
    if folder.exists():
        return folder
    WORK.mkdir(parents=True, exist_ok=True)
    partial = folder.with_suffix(".partial")
    tool = Path(os.environ.get("NUFLARE_MAKE_RELEASE", SHARED_DATA / "../tools/make-release"))
    if tool.exists():
        options = ["--dr1-flare"] if layout == "dr1-flare" else ["--layout", layout]
        subprocess.run([sys.executable, tool, partial, *options], check=True, stdout=subprocess.DEVNULL)
    elif layout != "dr2" and (fetched := _fetched()).exists():
        print(f"Using the release in {fetched}.")
        partial.symlink_to(fetched)
    elif layout == "dr1-flare":
        raise Unavailable("it needs the real events; run `nuflare fetch icetracks-dr1`")
    else:
        print("Using a release from nuflare's own simulator.")
        from benchmarks.simulated_release import write_simulated_release

        write_simulated_release(partial, layout)
    partial.rename(folder)
    return folder


@cache
def stand_in(seasons=None):
    return nuflare.open_dataset(stand_in_folder(), seasons)


def in_processes(function, count, *arguments):
    """`function(*arguments, seed)` for each seed, on all cores."""
    first = function(*arguments, 0)  # which loads the kernels, once for all
    with multiprocessing.get_context("fork").Pool() as pool:
        return np.array([first, *pool.map(partial(function, *arguments), range(1, count), 1 + count // 50)])


def print_table(headers, rows):
    """In Markdown, as the docs hold it."""
    print("\n| " + " | ".join(headers) + " |\n|" + "---|" * len(headers))
    for row in rows:
        print("| " + " | ".join(map(str, row)) + " |", flush=True)
    print()


def run_parts(parts, default=None):
    """Run the functions named on the command line, or else the default ones, or else all."""
    by_name = {part.__name__: part for part in parts}
    names = sys.argv[1:] or default or list(by_name)
    if unknown := set(names) - set(by_name):
        sys.exit(f"No part {', '.join(unknown)}; choose from {', '.join(by_name)}")
    for name in names:
        print(f"## {name}: {by_name[name].__doc__.splitlines()[0]}", flush=True)
        start = time.perf_counter()
        try:
            by_name[name]()
        except Unavailable as reason:
            print(f"Skipped: {reason}.")
        print(f"({time.perf_counter() - start:.0f} s)\n", flush=True)
