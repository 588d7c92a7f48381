"""Gamma-ray event lists."""

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table

import nuflare

TT_MINUS_UTC = 66.184 / 86400  # in 2010


def write_run(path, start, times, **columns):
    """In the GADF layout: an hour of seconds after MJD 55300 in TT."""
    clock = {"MJDREFI": 55300, "MJDREFF": 0.0, "TIMESYS": "TT", "TIMEUNIT": "s"}
    parts = {"EVENTS": {"TIME": times, **columns}, "GTI": {"START": [start], "STOP": [start + 3600.0]}}
    tables = [fits.table_to_hdu(Table(table, meta={"EXTNAME": name, **clock})) for name, table in parts.items()]
    fits.HDUList([fits.PrimaryHDU(), *tables]).writeto(path)
    return path


def test_several_runs_with_their_gtis_and_time_scale(tmp_path):
    rng, files = np.random.default_rng(0), []
    for start, burst in ((0, 0), (86400, 40)):
        times = start + np.append(rng.uniform(0, 3600, 3000), rng.normal(1000, 5, burst))
        ra, dec = np.hstack([rng.uniform(-2, 2, (2, 3000)), rng.normal(0, 0.1, (2, burst))])
        files.append(write_run(tmp_path / f"{start}.fits", start, times, RA=ra + 50, DEC=dec))
    fit = nuflare.fit_table(files, source=nuflare.Source(50, 0))
    assert fit.flares[0].mu == pytest.approx(55301 + 1000 / 86400 - TT_MINUS_UTC, abs=3 / 86400, rel=0)
    assert fit.flares[0].ns == pytest.approx(40, abs=5) and not fit.warnings
    assert np.sum(fit.uptime["stop"] - fit.uptime["start"]) == pytest.approx(2 / 24)
    with pytest.raises(nuflare.InputError, match="twice"):
        nuflare.fit_table([files[0], files[0]])


@pytest.mark.parametrize("odds", [False, True])
def test_probabilities_become_the_right_weights(odds):
    # Source events lie at x ~ N(2, 1), others at N(0, 1); a fifth are the source's.
    rng = np.random.default_rng(0)
    ratio = np.exp(2 * np.append(rng.normal(2, 1, 4000), rng.normal(0, 1, 16_000)) - 2)
    table = {"time": rng.random(20_000), "prob": 0.2 * ratio / (0.2 * ratio + 0.8)}
    weights = nuflare.fit_table(table, odds=odds, intervals=False).events["weight"]
    assert weights == pytest.approx(ratio if odds else ratio / (0.2 * ratio + 0.8), rel=0.04)


def test_long_gaps_need_an_uptime():
    times = np.random.default_rng(0).uniform([[0], [5]], [[1], [6]], (2, 500)).ravel()
    assert "long gap" in nuflare.fit_table({"time": times}).warnings[0]
    fit = nuflare.fit_table({"time": times}, uptime=[(0, 1), (5, 6)], trials=99)
    assert not fit.warnings and fit.p_value > 0.01
    with pytest.raises(nuflare.InputError, match=r"row 501.*outside the uptime"):
        nuflare.fit_table({"time": times}, uptime=[(0, 1)])


def test_weights_that_do_not_average_one_are_warned_of():
    table = {"time": np.arange(500), "sob": np.random.default_rng(0).exponential(100, 500)}
    assert "--n-total" in nuflare.fit_table(table).warnings[0]
    assert not nuflare.fit_table(table, n_total=50_000).warnings
