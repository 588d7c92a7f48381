import numpy as np
import pytest
from astropy import units as u
from astropy.io import fits
from astropy_healpix import healpix_to_lonlat

import nuflare
from nuflare.analysis.sky.scan import hottest_pixels
from nuflare.detector.data.positions import separation

SOURCE = nuflare.Source(359.7, 31.2)


@pytest.fixture(scope="module")
def flaring(sky):
    return sky.inject(SOURCE, nuflare.Injection(15, 2, 56200, 10))


def test_a_regional_scan_lists_the_flare_once(flaring):
    result = nuflare.scan_sky(flaring, 64, center=nuflare.Source(1, 30), radius=5, calibration_trials=300, trials=19)
    best, *others = result.hotspots
    assert separation(best.ra, best.dec, SOURCE.ra, SOURCE.dec) < 0.5 and abs(best.flares[0].mu - 56200) < 10
    assert best.ts >= result.sky["ts"].max() and result.p_value == 0.05
    assert (
        best.extrapolated and best.p_value < 1e-15
    )  # 300 importance-sampled trials are too few for that, so it got more
    assert all(spot.ts < 0.5 * best.ts for spot in others)


@pytest.mark.slow
def test_pixels_equal_searches_and_their_p_values_are_uniform(sky, tmp_path):
    result = nuflare.scan_sky(sky, 16, calibration_trials=400, hotspots=2)
    result.report(tmp_path)
    stored, header = fits.getdata(tmp_path / "skymap.fits", header=True)
    assert (header["PIXTYPE"], header["ORDERING"], header["NSIDE"], len(stored)) == ("HEALPIX", "RING", 16, 3072)
    for pixel in (0, 40, 1000, 1535, 3071):
        source = nuflare.Source(*(angle.to(u.deg) for angle in healpix_to_lonlat(pixel, 16)))
        assert stored["TS"][pixel] == pytest.approx(nuflare.FlareSearch(sky, source).fit().ts, abs=1e-6)
    for half in np.split(stored["P_VALUE"], 2):
        assert [np.mean(half <= 0.1), np.mean(half <= 0.5)] == pytest.approx([0.1, 0.5], abs=0.045)


def test_a_catalogue_ranks_its_sources(flaring):
    result = nuflare.search_catalog(flaring, ["Mrk 421", SOURCE, "Cen A"], trials=99)
    assert result.hotspots[0].ts == pytest.approx(nuflare.FlareSearch(flaring, SOURCE).fit().ts)
    assert result.p_value == 0.01 and result.binomial["p_value"] <= 0.02


def test_neighbours_cost_no_trials_factor_and_strangers_do(sky):
    candidates = [nuflare.Source(ra, 20) for ra in range(0, 360, 30)]
    apart = nuflare.search_catalog(sky, candidates, trials=400)
    best = apart.hotspots[0]
    together = nuflare.search_catalog(sky, [nuflare.Source(best.ra + 1e-3 * n, 20) for n in range(12)], trials=400)
    assert together.p_value == pytest.approx(best.p_value, abs=0.02)
    assert apart.p_value == pytest.approx(1 - (1 - best.p_value) ** 12, abs=0.09)


def test_an_alert_is_left_out_and_its_region_is_searched(flaring):
    events = nuflare.FlareSearch(flaring, SOURCE).fit().top_events(1)
    alert = {"name": ["alert"], "ra": [0.9], "dec": [30.4], "eventmjd": [events[0]["time"]]}
    alert |= {f"{axis}_ERR_{side}": [2.0] for axis in ("RA", "DEC") for side in ("PLUS", "MINUS")}
    spot = nuflare.search_catalog(flaring, alert, trials=8, angle_unit="deg").hotspots[0]
    place = nuflare.Source(spot.ra, spot.dec)
    assert separation(spot.ra, spot.dec, SOURCE.ra, SOURCE.dec) < 0.6
    assert spot.ts == pytest.approx(nuflare.FlareSearch(flaring, place, exclude=alert["eventmjd"]).fit().ts)
    assert spot.ts < nuflare.FlareSearch(flaring, place).fit().ts - 3


@pytest.mark.parametrize(("nside", "message"), [(48, "power of 2"), (2**20, "limit")])
def test_a_bad_nside_is_refused(sky, nside, message):
    with pytest.raises(nuflare.InputError, match=message):
        nuflare.scan_sky(sky, nside)


def test_as_many_flares_as_are_significant(sky):
    data = sky
    for seed, mu in enumerate((55450, 56200)):
        data = data.inject("Mrk 421", nuflare.Injection(12, mu=mu, sigma=8), seed)
    spots = nuflare.search_catalog(data, ["Mrk 421", "M87"], flares="auto", trials=20).hotspots
    assert [len(spot.flares) for spot in spots] == [2, 1]


def test_a_noisy_tail_hides_no_hot_pixel():
    """The last pixel is by far the rarest, but its zone's importance-sampled trials tell no p-value that small."""
    sky = {"ra": np.arange(5) * 40.0, "dec": np.zeros(5), "mu": np.zeros(5), "sigma": np.ones(5), "ns": np.ones(5)}
    sky |= {"p_value": np.array([1, 2, 3, 4, 5]) * 1e-4, "rank": np.array([1e-4, 2e-4, 3e-4, 4e-4, 1e-9])}
    assert [spot.ra for spot in hottest_pixels(sky, 64, 3)] == [0, 160, 40]


def test_a_rough_local_p_value_gets_the_trials_that_halve_its_error(sky, monkeypatch):
    faint = sky.inject(SOURCE, nuflare.Injection(7, 2, 56200, 10))  # within the reach of the first trials

    def best_source(rough):
        monkeypatch.setattr("nuflare.analysis.pipeline.engine._ROUGH", rough)
        return nuflare.search_catalog(faint, [SOURCE], trials=300).hotspots[0]

    first, continued = best_source(np.inf), best_source(0.0)
    assert continued.p_value_error / continued.p_value < 0.7 * first.p_value_error / first.p_value
    assert continued.p_value == pytest.approx(first.p_value, abs=4 * first.p_value_error)
