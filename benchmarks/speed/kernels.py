"""What the compiler made of the inner loops."""

import json
import re
import tempfile

import numpy as np

from benchmarks.common import print_table
from benchmarks.speed.timing import one_core, process, seconds
from nuflare.compiled import simd
from nuflare.compiled.decorators import kernel
from nuflare.flares.search import bins, window
from nuflare.flares.search.grid import Cells
from nuflare.flares.search.scores import SCRATCH, Scores, score_cells

_CELLS, _REACH, _CALLS = 1024, 3, 2000


def _count_instructions():
    """Needs a fresh Numba cache: a kernel from the cache has no assembly."""
    import nuflare
    from nuflare.flares.model import gaussian
    from nuflare.flares.search import em_steps

    times = np.random.default_rng(0).uniform(0, 1000, 500)
    for method in ("global", "em", "brute-force"):
        nuflare.fit_flares(times, sigma_range=(5, 300), method=method)
    rows = []
    for function in (score_cells, gaussian._event_sums, em_steps._expect, window.fit_window):
        assembly = function.inspect_asm(function.signatures[0])
        arithmetic = re.findall(r"\bv?(?:add|sub|mul|div|fn?m(?:add|sub)\d*)([ps])[sd]\s.*?([xyz])mm", assembly)
        packed = [width for kind, width in arithmetic if kind == "p"]
        widest = {"x": 128, "y": 256, "z": 512}[max(packed)] if packed else 0
        rows.append((f"`{function.__name__}`", len(packed), len(arithmetic) - len(packed), f"{widest} bits"))
    print(json.dumps(rows))


@kernel
def _exponentials(values, results):
    for _ in range(_CALLS):
        for start in range(0, len(values), simd.SINGLES):
            simd.store(results, start, simd.exp(simd.read(values, start)))


@kernel
def _score_repeatedly(times, weights, cells, scores):
    filled, scratch = (
        bins.fill_bins(times, 1.0, weights, 1.0, _CELLS, bins.new_queue()),
        np.empty(SCRATCH, np.float32),
    )
    acceptance = np.full((1, 1), len(times) / _CELLS / 1.1, np.float32)
    for _ in range(_CALLS):
        score_cells(filled, _CELLS, cells, 0, acceptance, 1.1, _REACH, float(len(times)), scores, scratch)


def kernels():
    """Vector instructions on x86-64, and the scan against the peak rate of exponentials."""
    with tempfile.TemporaryDirectory() as fresh:
        counts = json.loads(process("-m", __name__, NUMBA_CACHE_DIR=fresh)[2])
    print_table(["Kernel", "Packed arithmetic instructions", "Scalar ones", "Widest"], counts)

    rng = np.random.default_rng(0)
    values, results = -rng.random(2048, np.float32), np.empty(2048, np.float32)
    times, weights = np.sort(rng.uniform(0, _CELLS - 1, 5 * _CELLS)), rng.lognormal(-2, 2, (1, 5 * _CELLS))
    room = _CELLS + simd.SINGLES
    cells = Cells(np.zeros(room, np.float32), np.full((1, room), np.sqrt(2 * np.pi), np.float32))
    scores = Scores(*np.empty((3, room), np.float32))
    with one_core():
        peak = _CALLS * len(values) / seconds(lambda: _exponentials(values, results), 9)
        numpy = _CALLS * len(values) / seconds(lambda: [np.exp(values, results) for _ in range(_CALLS)], 9)
        per_call = _CELLS * 2 * _REACH * (bins.LEADING + 1)
        scan = _CALLS * per_call / seconds(lambda: _score_repeatedly(times, weights, cells, scores), 9)
    rates = {
        "A loop of nothing but exponentials": peak,
        "NumPy's `exp`": numpy,
        "The scan kernel, with all its other work": scan,
    }
    print_table(
        ["Single precision", "Heights per ns", "Of the peak"],
        [(n, f"{r / 1e9:.1f}", f"{r / peak:.0%}") for n, r in rates.items()],
    )


if __name__ == "__main__":
    _count_instructions()
