"""Runs that an earlier release left half done go on with what they hold.

Run as a program with a release on PYTHONPATH, it writes that release's checkpoints, and prints their p-values.
"""

import inspect
import json
import logging
import os
import shutil
import subprocess
import sys
import tempfile
from collections import defaultdict
from functools import partial
from pathlib import Path

import numpy as np

import nuflare
from benchmarks.common import TXS, WORK, print_table
from tests.samples import flare_series

COMMITS = ("7c80016", "addb80c")
BURSTS = {"ra [deg]": [77.0, 200.0], "dec [deg]": [5.0, 40.0], "mjd": [55801.0, 55811.0]}


def jobs(data):
    """Return, by name, functions that take a checkpoint and give a number which depends on every trial."""
    times, weights, uptime = flare_series(1, years=1, downtime=0.3)

    def search(**hypothesis):
        return nuflare.FlareSearch(data, TXS, **hypothesis)

    flare = nuflare.Injection(3, sigma=10, poisson=True)
    region = {"center": TXS, "radius": 12, "hotspots": 2, "calibration_trials": 300}
    found = {
        "search": lambda **run: search().fit(trials=1000, **run).p_value,
        "short window": lambda **run: search(box=(55800, 55820)).trials(3000, **run).ts.mean(),
        "signal trials": lambda **run: search().trials(600, injection=flare, **run).ts.mean(),
        "sensitivity": lambda **run: (
            search().sensitivity(flare, trials=500, signal_trials=200, **run).thresholds["sensitivity"].events
        ),
        "list": lambda **run: nuflare.fit_flares(times, weights, uptime=uptime, trials=1000, **run).p_value,
        "catalogue": lambda **run: nuflare.search_catalog(data, [TXS, "M87"], trials=1200, **run).p_value,
        "scan": lambda **run: nuflare.scan_sky(data, 16, trials=40, **region, **run).p_value,
    }
    if hasattr(nuflare, "stack_sources"):
        found["stack"] = lambda **run: (
            nuflare.stack_sources(data, BURSTS, window=(-9, 9), trials=3000, signal_trials=0, **run).p_value
        )
        for kind in ("curve", "smooth", "position", "probabilities", "files"):
            found[f"list: {kind}"] = partial(_list_p_value, kind)
    return found


def _list_p_value(kind, **run):
    from tests.sweep.event_lists import EventList

    table, arguments = EventList(kind, 400).table(np.random.default_rng(0))
    if kind == "position" and "bins" in inspect.signature(nuflare.fit_table).parameters:
        arguments["background"] = "off-source-0.2"
    return nuflare.fit_table(table, trials=256, **arguments, **run).p_value


def _write_checkpoints(folder):
    data = nuflare.open_dataset(folder.parent / "release")
    print(json.dumps({name: float(job(checkpoint=folder / name)) for name, job in jobs(data).items()}))


def _released_checkpoints(commit):
    from benchmarks.speed.released import installed_release

    folder = WORK / "checkpoints" / commit
    if not (folder.parent / "release").exists():
        sys.path.append("tests")  # where its own imports are
        from small_release import write_release

        (folder.parent / "release").mkdir(parents=True)
        write_release(folder.parent / "release")
    if not (numbers := folder.with_suffix(".json")).exists():
        environment = os.environ | {"PYTHONPATH": f"{installed_release(commit)}{os.pathsep}tests"}
        numbers.write_bytes(subprocess.check_output([sys.executable, "-m", __name__, folder], env=environment))
    return folder, json.loads(numbers.read_text())


def _halved(folder, copy):
    """Copy a checkpoint with the first half of each stage's chunks, and return their number."""
    shutil.copytree(folder, copy)
    stages = defaultdict(list)
    for chunk in sorted(copy.glob("*.chunk")):
        stages[chunk.stem.rpartition("-")[0]].append(chunk)
    for chunks in stages.values():
        for chunk in chunks[(len(chunks) + 1) // 2 :]:
            chunk.unlink()
    return len(list(copy.glob("*.chunk")))


class _Resumed(logging.Handler):
    chunks = 0

    def emit(self, record):
        self.chunks += record.args[1] if record.msg.startswith("Resuming") else 0


def _rows(commit):
    folder, numbers = _released_checkpoints(commit)
    data = nuflare.open_dataset(folder.parent / "release")
    logging.getLogger("nuflare").setLevel(logging.INFO)
    logging.getLogger("nuflare").addHandler(resumed := _Resumed())
    for name, job in jobs(data).items():
        if name in numbers:
            with tempfile.TemporaryDirectory() as scratch:
                kept = _halved(folder / name, Path(scratch, "half"))
                resumed.chunks = 0
                now = job(checkpoint=Path(scratch, "half"))
            yield commit, name, f"{resumed.chunks} of {kept}", *np.round([numbers[name], now], 4)


def checkpoints():
    """Half-done runs of both releases, continued by this checkout."""
    rows = [row for commit in COMMITS for row in _rows(commit)]
    print_table(["Release", "Run", "Chunks used", "The release's result", "Continued"], rows)


if __name__ == "__main__":
    _write_checkpoints(Path(sys.argv[1]))
