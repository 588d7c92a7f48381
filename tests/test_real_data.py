"""Public data, against published values. Skipped where the data are absent."""

import os
import shutil
from contextlib import suppress

import numpy as np
import pytest
from astropy.io import fits
from astropy.time import Time
from commands import run_json

import nuflare
from nuflare.detector.data.positions import separation
from nuflare.releases.download import release_folder
from nuflare.tables.source_lists import read_targets

TXS = "TXS 0506+056"
DR1 = os.environ.get("NUFLARE_TEST_DR1") or release_folder("icetracks-dr1")


def assert_is_the_txs_flare(flare):
    assert 56975 < flare["mu"] < 57030 and 35 < flare["sigma"] < 75
    assert 9 < flare["ns"] < 18 and 1.8 < flare["gamma"] < 2.5


def test_the_txs_flare(real, tmp_path):
    found = run_json("search", real / "icecube/txs2018", "--source", TXS, "--trials", 10_000, "--out", tmp_path)
    assert_is_the_txs_flare(found["flares"][0])
    assert found["p_value"] < 0.005 and len(found["settings"]["seasons"]) == 6
    assert {"result.json", "flare.png", "trials.png", "report.html"} <= {path.name for path in tmp_path.iterdir()}


def test_the_txs_flare_by_em_without_the_alert(real):
    search = nuflare.FlareSearch(
        nuflare.open_dataset(real / "icecube/txs2018"), TXS, method="em", exclude=[58018.87119]
    )
    assert_is_the_txs_flare(vars(search.fit().flares[0]))


def test_the_txs_flare_without_the_energy_table(real, tmp_path):
    data = nuflare.open_dataset(
        shutil.copytree(real / "icecube/txs2018", tmp_path / "txs", ignore=lambda *_: ["Fig_S4_tabulated.txt"])
    )
    assert "built-in" in data.notes[0]
    assert_is_the_txs_flare(vars(nuflare.FlareSearch(data, TXS).fit().flares[0]))


@pytest.mark.skipif(not os.path.exists(DR1), reason="run `nuflare fetch icetracks-dr1`, or set NUFLARE_TEST_DR1")
def test_the_papers_result_on_the_ten_year_release():
    data = nuflare.open_dataset(DR1, "IC86_II-VII")
    flare = nuflare.FlareSearch(data, TXS, method="em-published", exclude=[58018.8711856]).fit().flares[0]
    assert abs(flare.mu - 56973) < 23 and 28 - 12 < flare.sigma < 28 + 56
    assert 7 - 5 < flare.ns < 7 + 6 and 2.2 - 0.4 < flare.gamma < 2.2 + 0.5


def test_the_three_year_release_merges_only_its_split_muon(real):
    data = nuflare.open_dataset(real / "icecube/3year")
    counts = [np.sum(np.abs(data.events()["time"] - time) < 1e-8) for time in (56068.26557773, 55713.28016278)]
    assert counts == [1, 2] and "no energy response" in data.notes[0] and "no uptime" in data.notes[-1]


def test_the_alert_catalogue(real):
    targets = read_targets(real / "icecube/icecat1.csv")[0]
    alert = next(target for target in targets if target.source.name == "IC170922A")
    assert len(targets) == 348 and alert.alert_time == pytest.approx(58018.8712, abs=1e-4)
    assert abs(alert.source.ra - 77.36) < max(alert.region) < 2


def test_hess_runs_flare_where_their_counts_peak(real):
    files, times = sorted(real.glob("other/hess/*.fits.gz")), []
    for events, header in (fits.getdata(file, "EVENTS", header=True) for file in files):
        near = np.hypot((events["RA"] - 329.7167) * 0.864, events["DEC"] + 30.2256) < 0.15
        days = header["MJDREFF"] + events["TIME"][near] / 86400
        times.append(Time(header["MJDREFI"], days, format="mjd", scale="tt").utc.mjd)
    counts, edges = np.histogram(np.concatenate(times), 12)
    fit = nuflare.fit_table(files, source="PKS 2155-304", trials=99)
    assert abs(fit.flares[0].mu - edges[np.argmax(counts)]) < 0.01 and fit.significance.is_limit
    assert np.abs(fit.events["time"] - times[0][9]).min() < 1e-9


@pytest.mark.parametrize(
    "weights", [{}, {"probability_column": "PSRJ0030+0451"}, {"source": nuflare.Source(7.6143, 4.861)}]
)
def test_a_steady_fermi_source_is_no_discovery(real, weights):
    assert nuflare.fit_table(real / "other/fermi/J0030+0451_w323_ft1weights.fits", trials=200, **weights).p_value > 0.01


def test_gaps_without_uptime_are_warned_of(real):
    assert "long gap" in nuflare.fit_table(next(real.glob("other/fermi/*GEO*"))).warnings[1]


@pytest.mark.slow
def test_antares_at_random_positions_gives_uniform_p_values(real):
    data = nuflare.open_dataset(real / "other/antares/ANTARES.data", columns=["ra", "dec", "hits", "ang_err", "mjd"])
    rng = np.random.default_rng(0)
    sources = map(nuflare.Source, rng.uniform(0, 360, 200), np.degrees(np.arcsin(rng.uniform(-1, 0.6, 200))))
    p = np.array(
        [nuflare.FlareSearch(data, s).fit(trials=199, seed=n, intervals=False).p_value for n, s in enumerate(sources)]
    )
    assert np.sum(p <= 0.01) <= 7 and np.mean(p <= 0.2) == pytest.approx(0.2, abs=0.085)  # 3σ


def test_the_pile_up_at_the_south_pole_is_no_flare(real):
    assert nuflare.FlareSearch(nuflare.open_dataset(real / "icecube/3year"), nuflare.Source(0, -90)).fit().ts < 20


CRAB = nuflare.Source(83.633, 22.014)
STEADY = {
    "H.E.S.S. Crab": ("hess*/*_023*.gz", {"source": CRAB}),
    "HAWC Crab": ("hawc/*.gz", {"source": CRAB}),
    "Galactic centre": ("fermi/*gc*.gz", {"source": nuflare.Source(266.417, -29.008)}),
    "pulsar": ("fermi/*GEO*.fits", {"probability_column": "PSRJ0030+0451"}),
}


@pytest.mark.parametrize("name", STEADY)
@pytest.mark.slow
def test_steady_sources_are_no_discovery(real, name):
    pattern, options = STEADY[name]
    fit = nuflare.fit_table(sorted(real.glob(f"other/{pattern}")), trials=199, **options)
    assert fit.p_value > 0.01 and fit.settings["background"] == "off-source"


@pytest.mark.parametrize("pattern", ["hawc/*.gz", "fermi/*gc*.gz", "fermi/*GEO*.fits", "xray/J0218*", "xray/xmm*"])
def test_without_a_position_the_model_check_fails(real, pattern):
    fit = nuflare.fit_table(next(real.glob(f"other/{pattern}")))
    assert not fit.model_check["passed"] and repr(fit).startswith("The model check failed")


def test_x_ray_files(real):
    assert nuflare.fit_table(next(real.glob("other/xray/xmm*"))).livetime * 86400 == pytest.approx(5135, abs=1)
    assert "particle shower" in nuflare.fit_table(next(real.glob("other/xray/xte*"))).warnings[-1]
    with pytest.raises(nuflare.InputError, match="binned light curve"):
        nuflare.fit_table(next(real.glob("other/xray/LightCurve*")))
    header = fits.getheader(chandra := real / "other/xray/chandra_test.fits", "EVENTS")
    target = nuflare.Source(header["RA_TARG"], header["DEC_TARG"])
    assert nuflare.fit_table(chandra, source=target, radius="2 arcmin", trials=99).p_value > 0.01


def test_the_known_sources_lie_where_the_catalogues_put_them(real):
    listed = [target.source for path in sorted(real.glob("catalogues/*20*")) for target in read_targets(path)[0]]
    offsets = []
    for source in (one for one in listed if one.name not in ("LMC", "SMC")):  # which are degrees across
        with suppress(nuflare.InputError):
            known = nuflare.Source.from_name(source.name)
            offsets.append(separation(known.ra, known.dec, source.ra, source.dec))
    assert len(offsets) > 40 and max(offsets) < 0.25


@pytest.mark.slow
def test_a_gamma_ray_burst_as_pulses_on_a_smooth_background(real):
    options = {"shape": "pulse", "background": "smooth", "flares": 2, "intervals": False}
    fit = nuflare.fit_table(real / "other/fermi/glg_tte_n6_bn110721200_v00.fit", **options)
    early = fit.events["time"] < fit.settings["time_zero"]["mjd"]
    counts = sum(flare.ns for flare in fit.flares)
    assert counts == pytest.approx(19_400, rel=0.1) and fit.events["probability"][early].sum() < 0.01 * counts
    assert fit.model_check["passed"]


def test_a_hot_spot_on_the_pile_up_is_marked(real):
    listed = [nuflare.Source(0, -89.5, "polar"), nuflare.Source(0, 30, "northern")]
    result = nuflare.search_catalog(nuflare.open_dataset(real / "icecube/3year"), listed, trials=0)
    assert {spot.name: spot.on_pile_up for spot in result.hotspots} == {"polar": True, "northern": False}
    assert "polar pile-up" in repr(result)


@pytest.mark.slow
def test_real_lists_curves_and_maps(real):
    data = nuflare.open_dataset(real / "icecube/3year")
    bursts = nuflare.stack_sources(data, real / "catalogues/grbweb_Summary_table.txt", trials=200, signal_trials=0)
    assert bursts.p_value > 0.01 and all(one["stop"] - one["start"] < 0.3 for one in bursts.sources)
    assert len(nuflare.stack_sources(data, real / "catalogues/TDE_jetted_catalogue.npy", trials=0).sources) == 3
    for source, name in ((TXS, "TXS0506_lcr_3days.json"), ("Mrk 421", "Mrk421_lcr_weekly.csv")):
        assert nuflare.FlareSearch(data, source, light_curve=real / "lightcurves" / name).fit(trials=99).p_value > 0.01
    found = nuflare.follow_up(data, real / "skymaps/GW190412_PublicationSamples.fits", time=55800.3, trials=0)
    assert separation(found.ra, found.dec, 218.5, 36.4) < 1
