"""After `nuflare compile`, no command compiles."""

import os

import numpy as np
import pytest
from astropy.table import Table
from commands import run
from messengers import blob, random_sources, sky_map


@pytest.mark.slow
def test_no_command_compiles_afterwards(release, tmp_path):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "kernels")}
    run("compile", env=environment)
    compiled = sorted((tmp_path / "kernels").rglob("*.kernel"))
    rng = np.random.default_rng(0)
    times = np.append(rng.uniform(0, 100, 500), rng.normal(50, 1, 50))
    Table({"time [s]": times, "weight": rng.exponential(size=550)}).write(tmp_path / "list.csv")
    Table(random_sources(20, 0)).write(tmp_path / "sources.csv")
    sky_map(blob(77, 6, 2, nside=16)).write(tmp_path / "map.fits")
    position = f"{release} --ra 77 --dec 6"
    few = "--trials 20 --tail-trials 20"
    for line in (
        "demo --out out",
        f"fit list.csv --shape pulse --background smooth {few}",
        f"fit list.csv --box 48 52 --inject 3 --signal-trials 20 --calibrate-intervals 50 {few}",
        f"fit list.csv --flares auto --false-alarm 0.5 --statistic penalised {few}",
        f"search {position} --sigma-min 1s --statistic marginal --psf-model table --extension 1 {few}",
        f"search {position} --method em --flares 2 {few}",
        f"search {position} --method brute-force --gamma 2 --background constant {few}",
        f"sensitivity {position} --steady --trials 100 --signal-trials 20",
        f"trials {position} --shape box --trials 3 --inject 3 --inject-rise 1 --inject-decay 5",
        f"scan {position} --radius 3 --nside 32 --calibration-trials 200 --trials 2",
        f"catalog {release} sources.csv --window -1d 1d --trials 20",
        f"stack {release} sources.csv --steady --signal-trials 20 --calibrate-intervals 50 --inject 30 {few}",
        f"stack {release} sources.csv --decay 1d --signal-trials 20 {few}",
        f"followup {release} map.fits --time 55800 --window -1d 1d --signal-trials 20 {few}",
    ):
        assert "Compiling" not in run(*line.split(), env=environment, cwd=tmp_path).stderr, line
    assert compiled and sorted((tmp_path / "kernels").rglob("*.kernel")) == compiled
