"""Files of every released format version keep opening. They hold simulated data, and are never written anew."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import nuflare
from nuflare.analysis.pipeline.experiment import Experiment

VERSIONS = sorted((Path(__file__).parent / "stored").iterdir())


@pytest.mark.parametrize("folder", VERSIONS, ids=lambda folder: folder.name)
def test_results_and_trials(folder):
    search, scan, needed = (nuflare.load(folder / f"{name}.json") for name in ("search", "scan", "sensitivity"))
    arrays = [search.events["weight"].sum(), search.surface["ts"].sum()]
    found = {
        "search": [search.ts, search.flares[0].fluence * 1e8, search.p_value, *arrays],
        "trials": nuflare.load(folder / "trials.fits").ts,
        "scan": [scan.hotspots[0].ra, scan.sky["ts"].sum()],
        "sensitivity": [needed.thresholds["upper_limit"].events],
    }
    if (folder / "stack.json").exists():
        stack = nuflare.load(folder / "stack.json")
        found["stack"] = [stack.ns, stack.upper_limit.events]
    assert all(map(repr, (search, scan, needed)))
    for name, expected in json.loads((folder / "expected.json").read_text()).items():
        assert found[name] == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize("folder", VERSIONS, ids=lambda folder: folder.name)
def test_checkpoints(folder, tmp_path, monkeypatch):
    checkpoint = shutil.copytree(folder / "checkpoint", tmp_path / "checkpoint")
    monkeypatch.setattr(Experiment, "statistics", lambda *_: pytest.fail("a saved chunk was run again"))
    fit = nuflare.fit_flares(np.arange(20.0) ** 2, sigma_range=(5, 100), trials=10, checkpoint=checkpoint)
    assert fit.significance.trials == 10


def test_trials_of_a_constant_rate_do_not_mix_with_a_varying_one(tmp_path):
    rng = np.random.default_rng(0)
    table = {"time": rng.random(500), "prob": rng.beta(0.3, 2, 500)}
    older = {"background": "constant", "steady_part": "counted", "trials": 10, "checkpoint": tmp_path}
    first = nuflare.fit_table(table, **older)
    with pytest.raises(nuflare.InputError, match="give --background constant --steady-part counted"):
        nuflare.fit_table(table, trials=10, checkpoint=tmp_path)
    assert nuflare.fit_table(table, **older).p_value == first.p_value
