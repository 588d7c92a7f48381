"""A release shaped like DR2's corrected one: each season's own declination bins, and an area that ends at 8.7."""

import shutil

import numpy as np
import pytest
from small_release import (
    CORRECTED_SMEARING,
    area_rows,
    corrected_area_rows,
    corrected_smearing_rows,
    write_corrected_release,
    write_table,
)
from smearing import ENERGIES, expected_shares, injected_shares

import nuflare
from nuflare.detector.signal.response import RECO_EDGES

TABLES = {"IC79": ("IC79", area_rows(1)), "IC86_III": ("IC86", corrected_area_rows())}


@pytest.fixture(scope="module")
def corrected(tmp_path_factory):
    return write_corrected_release(tmp_path_factory.mktemp("corrected"))


def test_each_season_has_its_own_bins(corrected):
    data = nuflare.open_dataset(corrected)
    early, late = data._sample.responses
    assert [len(response.smearing.dec_edges) - 1 for response in (early, late)] == [26, 41]
    assert late.effective_area.area.shape == (34, 50) and late.effective_area.energy_edges[-2:].tolist() == [8.6, 8.7]
    assert not any("version 1.0" in note for note in data.notes)


@pytest.mark.parametrize("season", TABLES)
@pytest.mark.parametrize("dec", [-89, -0.5, 0.3, 0.5, 1.5, 40])
def test_the_signals_energies_come_from_the_right_declination_bin(corrected, season, dec):
    name, area = TABLES[season]
    (response,) = nuflare.open_dataset(corrected, season)._sample.responses
    ours = np.append(0, np.cumsum(response.energy_pdf(dec, np.array([2.0]))[0] * np.diff(RECO_EDGES)))
    expected = expected_shares(corrected_smearing_rows(*CORRECTED_SMEARING[name]), area, dec, 2.0)[0]
    assert np.interp(ENERGIES, RECO_EDGES, ours) == pytest.approx(expected, abs=0.005)  # a neighbour is 0.15 off


@pytest.mark.parametrize("season", TABLES)
def test_injected_events_follow_the_seasons_table(corrected, season):
    name, area = TABLES[season]
    seen = injected_shares(nuflare.open_dataset(corrected, season), 0.5, 2.0, 40_000)
    expected = expected_shares(corrected_smearing_rows(*CORRECTED_SMEARING[name]), area, 0.5, 2.0)
    assert np.abs(np.concatenate(seen) - np.concatenate(expected)).max() < 1.95 / np.sqrt(40_000)  # Kolmogorov, 0.1%


def test_the_last_bin_of_the_area_is_half_as_wide(corrected):
    """A spectrum as hard as E^-1 has most of its events in the last few bins."""
    rows = corrected_area_rows()
    low, high, _, _, area = rows[(rows[:, 2] <= 20) & (rows[:, 3] > 20)].T
    per_second = 1000 * np.log(10) * (high - low) @ area
    search = nuflare.FlareSearch(nuflare.open_dataset(corrected, "IC86_I"), nuflare.Source(10, 20))
    assert search.flux_per_event(1.0) == pytest.approx(1 / (per_second * 252 * 86400), rel=1e-3, abs=0)


@pytest.mark.parametrize("band", [0, 20, 39])
def test_a_missing_band_of_uneven_ones_is_noticed(corrected, tmp_path, band):
    copy = shutil.copytree(corrected, tmp_path / "release")
    rows = corrected_smearing_rows(*CORRECTED_SMEARING["IC86"])
    write_table(copy / "irfs/IC86_smearing.csv", "", rows[rows[:, 2] != np.unique(rows[:, 2])[band]])
    with pytest.raises(nuflare.InputError, match=r"IC86_smearing\.csv.*truncated or damaged"):
        nuflare.open_dataset(copy, "IC86_I")
