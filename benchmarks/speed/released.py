"""This checkout against the first release, or the commit AGAINST, installed beside it."""

import json
import os
import re
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from benchmarks.common import SHARED_DATA, WORK, print_table
from benchmarks.released_cases import CASES, KINDS, USUAL
from benchmarks.speed.timing import one_core, readable

COMMIT = os.environ.get("AGAINST", "7c80016")
WITHOUT_AUDIT = "addb80c"  # the last release whose scrambled skies did not test their ceiling
SECONDS_PER_CASE = 2.0


def installed_release(commit=COMMIT):
    site = WORK / f"release-{commit}"
    if not site.exists():
        source = f"git+{Path.cwd().as_uri()}@{commit}"
        options = ["--quiet", "--no-deps", "--no-index", "--no-build-isolation", "--target", site]
        subprocess.run([sys.executable, "-m", "pip", "install", source, *options], check=True)
    return site


@contextmanager
def worker(**environment):
    command = [sys.executable, "-m", "benchmarks.released_cases"]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, env=os.environ | environment, **pipes) as process:

        def ask(case):
            print(case, file=process.stdin, flush=True)
            return json.loads(process.stdout.readline())

        yield ask


def largest_difference(old, new):
    """Relative, or absolute for numbers below 1."""
    if len(old) != len(new):
        return np.inf
    return np.max(np.abs(np.subtract(old, new)) / np.maximum(np.abs(old), 1))


def _rounds(case, old, new, fewest):
    rounds = []
    while len(rounds) < fewest or np.sum(rounds) < SECONDS_PER_CASE:
        rounds.append((old(case)["seconds"], new(case)["seconds"]))
    return rounds


def compare(case, old, new):
    difference = largest_difference(old(case)["numbers"], new(case)["numbers"])
    before, after = np.transpose(_rounds(case, old, new, fewest=5))
    return case, f"{difference:.0e}", readable(np.median(before)), f"{np.median(after / before):.2f}"


def released():
    """Results and times against the first release, on one core; the two take turns. CASES=text picks some."""
    cases = [case for case in CASES if os.environ.get("CASES", "") in case]
    with one_core(), worker(PYTHONPATH=str(installed_release())) as old, worker() as new:
        rows = (compare(case, old, new) for case in cases)
        print_table(["Case", "Largest difference", "Time of the release", "Our time over that"], rows)


def _times(case, old, new):
    """The medians of both, after a first call that sets up."""
    old(case), new(case)
    return np.median(_rounds(case, old, new, fewest=3), axis=0)


def searches():
    """Every kind of trial with default settings, against the first release: ten seasons, one core."""
    with one_core(), worker(PYTHONPATH=str(installed_release())) as old, worker() as new:

        def rows():
            for name, (_, count) in USUAL.items():
                times = [_times(f"{name} at {dec}", old, new) for dec in (6, 40, -40)]
                yield f"A trial: {name}", readable(times[0][1] / count), *(f"{was / now:.1f}×" for was, now in times)
            for name, few, many, count in (
                ("One more sky, Dec 4° to 8°, nside 64", "skies 1", "skies 25", 24),
                ("Five alerts of IceCat-1, per trial", "alerts 1", "alerts 41", 40),
            ):
                if "alerts" not in few or (SHARED_DATA / "icecube/icecat1.csv").exists():
                    was, now = (_times(many, old, new) - _times(few, old, new)) / count
                    yield name, readable(now), f"{was / now:.1f}×", "", ""
            was, now = _times("example fits", old, new) / 200
            yield "`fit_flares`, 21,000 events", readable(now), f"{was / now:.2f}×", "", ""

        print_table(["Work", "Time", "Speed over the release's", "At Dec 40°", "At Dec −40°"], rows())


# Each with its case, the case that stands for its set-up, and the number of trials or fits between the two.
_INPUTS = {name: (name, None, count) for name, (_, count) in KINDS.items()} | {
    "`fit_flares`, 21,000 events, one interval of uptime": ("one interval", None, 200),
    "`fit_flares`, 16,000 events, 190 gaps": ("gaps", None, 200),
    "`fit_flares`, 21,000 events, no uptime": ("example fits", None, 200),
    "A list's trial: off-source, 20,000 events": ("off-source 101", "off-source 1", 100),
    "A list's trial: a pulse on a smooth background, 50,000 events": ("smooth 21", "smooth 1", 20),
    "`--flares auto` on Sgr A*, 13854": ("Sgr A*", None, 1),
    "One more scrambled sky, Dec 4° to 8°, nside 64": ("skies 25", "skies 1", 24),
}


def inputs():
    """Every kind of input against release 0.2, in turns: ten seasons, one core. CASES=text picks some."""
    with one_core(), worker(PYTHONPATH=str(installed_release(WITHOUT_AUDIT))) as old, worker() as new:

        def rows():
            for name, (case, set_up, count) in _INPUTS.items():
                if re.search(os.environ.get("CASES", ""), name) and ("Sgr" not in name or SHARED_DATA.exists()):
                    was, now = (_times(case, old, new) - (_times(set_up, old, new) if set_up else 0)) / count
                    yield name, readable(was), readable(now), f"{was / now:.2f}×"

        print_table(["Work", "Release 0.2", "Now", "Speed"], rows())


_FOR_MEMORY = {name: case for name, (case, _, _) in _INPUTS.items()} | {
    "A search with 1,000 trials": "search",
    "A list of 5 million events, with trials": "long list",
    "A stack of 1,000 windows": "windows",
    "A steady stack of all 4LAC": "4LAC",
    "GW190412's map": "map",
}


def memory():
    """The peak memory of a fresh process against release 0.2, with kernels from the cache. CASES=text picks some."""

    def peak(case, **environment):
        with worker(**environment) as ask:
            return ask(case)["gigabytes"]

    def rows():
        for name, case in _FOR_MEMORY.items():
            if re.search(os.environ.get("CASES", ""), name) and SHARED_DATA.exists():
                # The lower of two, since the first process may have had to compile.
                was = min(peak(case, PYTHONPATH=str(installed_release(WITHOUT_AUDIT))) for _ in range(2))
                now = min(peak(case) for _ in range(2))
                yield name, f"{was:.2f} GB", f"{now:.2f} GB", f"{now / was:.2f}"

    print_table(["Work", "Release 0.2", "Now", "Ratio"], rows())


def whole_scan():
    """The whole scan at nside 128 against release 0.2, in three turns on one core."""
    with one_core(), worker(PYTHONPATH=str(installed_release(WITHOUT_AUDIT))) as old, worker() as new:
        old("skies 1"), new("skies 1")
        was, now = np.median(_rounds("whole scan", old, new, 3), axis=0)
        print_table(["Release 0.2", "Now", "Speed"], [(readable(was), readable(now), f"{was / now:.2f}×")])


def audit():
    """What it costs to test the ceiling, against the release that did not: seven turns on one core."""
    with one_core(), worker(PYTHONPATH=str(installed_release(WITHOUT_AUDIT))) as old, worker() as new:

        def rows():
            for name, few, many in (("One more sky", "skies 1", "skies 25"), ("Alerts", "alerts 1", "alerts 41")):
                old(few), new(few)
                was, now = np.min(_rounds(many, old, new, 7), axis=0) - np.min(_rounds(few, old, new, 7), axis=0)
                yield name, f"{now / was:.2f}"

        print_table(["Work", "Our time over the release's"], rows())
