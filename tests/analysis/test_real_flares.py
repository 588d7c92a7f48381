"""Is there a source, does it vary, and what does it look like?"""

import counters
import numpy as np
import pytest
from astropy.table import Table
from commands import run
from sweep.options import light_curve

import nuflare
from nuflare.report.words import sentence

SOURCE, MJD = nuflare.Source(77, 6), 55850.0


@pytest.fixture(scope="module")
def season(release):
    return nuflare.open_dataset(release, "IC86_I")


@pytest.fixture(scope="module")
def steady(season):
    return season.inject(SOURCE, nuflare.Injection(60, 2.5), seed=1)


def test_a_steady_source_looks_steady(steady):
    result = nuflare.FlareSearch(steady, SOURCE, sigma_range=(5, 50)).fit(trials=100)
    assert result.significance.exceedances == 0 and result.steady["ns"] == pytest.approx(60, rel=0.3)
    assert result.steady["explains_data"] and "looks steady" in sentence(result)


def test_against_a_steady_source_only_a_flare_counts(steady):
    flaring = steady.inject(SOURCE, nuflare.Injection(25, mu=MJD, sigma=5), seed=2)
    quiet, found = (nuflare.FlareSearch(data, SOURCE, null="steady").fit(trials=100) for data in (steady, flaring))
    assert quiet.p_value > 0.02 and found.significance.exceedances == 0
    assert found.flares[0].mu == pytest.approx(MJD, abs=4) and found.flares[0].ns == pytest.approx(25, rel=0.35)
    assert not nuflare.FlareSearch(flaring, SOURCE).fit().steady["explains_data"]


def test_a_steady_source_does_not_correlate_with_an_unrelated_curve(steady):
    curve = light_curve(55690, 10, np.random.default_rng(0).lognormal(0, 0.5, 38))
    plain, against = (
        nuflare.FlareSearch(steady, SOURCE, light_curve=curve, null=null) for null in ("background", "steady")
    )
    assert plain.fit().steady["explains_data"] and against.fit(trials=100).p_value > 0.02


@pytest.mark.parametrize(
    ("flares", "advice"),
    [([(60, MJD - 80, 8), (60, MJD + 80, 8)], "--flares"), ([(30, MJD, 0.01)], "--sigma-min")],
)
def test_a_wrong_shape_keeps_the_detection(season, flares, advice):
    for seed, (events, mu, sigma) in enumerate(flares):
        season = season.inject(SOURCE, nuflare.Injection(events, mu=mu, sigma=sigma), seed)
    result = nuflare.FlareSearch(season, SOURCE).fit(trials=50)
    check = result.model_check
    assert check["background_ok"] and check["rough"] and advice in check["advice"]
    assert "no significance" not in sentence(result)


@pytest.mark.parametrize("shape", counters.SHAPES)
def test_no_shape_of_flare_fails_the_background(shape):
    times = counters.flare_list(shape, np.random.default_rng(0), background=3000, events=5000, width=20)
    assert nuflare.fit_table({"time": times}, uptime=counters.UPTIME).model_check["background_ok"]


@pytest.mark.parametrize("kind", counters.BACKGROUNDS)
def test_a_changing_background_fails(kind):
    times = counters.times_from(lambda t: counters.BACKGROUNDS[kind](t, 0.7, 2.0), 5000, np.random.default_rng(0))
    assert not nuflare.fit_table({"time": times}, uptime=counters.UPTIME).model_check["background_ok"]


@pytest.mark.parametrize("shape", ["pulse", "two peaks"])
def test_t90_of_a_burst_on_a_bent_background(shape):
    times, truth = counters.burst(np.random.default_rng(0), shape, 20_000, 8.0)
    result = nuflare.fit_flares(times, uptime=counters.UPTIME, shape="blocks", background="smooth", false_alarm=0.2)
    assert abs(result.t90 - truth) < 3 * result.t90_error < 0.2 * truth


@pytest.mark.parametrize("spread", [0.1, 3.0])
def test_an_excess_all_over_the_field_is_no_source(spread):
    rng = np.random.default_rng(0)
    x, y = np.hstack([rng.uniform(-3, 3, (2, 4000)), rng.uniform(-spread, spread, (2, 600))])
    table = {"time": np.append(rng.uniform(0, 1000, 4000), rng.normal(400, 20, 600)), "ra [deg]": 9 + x, "dec [deg]": y}
    assert nuflare.fit_table(table).model_check["background_ok"] == (spread < 1)


@pytest.mark.parametrize("position", [None, nuflare.Source(266.41683, -29.00781)])
@pytest.mark.parametrize(("name", "count"), [("13854", 4), ("13842", 3), ("14392", 1)])
@pytest.mark.slow
def test_the_flares_of_sgr_a_are_claimed(real, name, count, position):
    options = {"flares": "auto", "false_alarm": 0.05, "energy_range": ("2keV", "8keV")}
    result = nuflare.fit_table(real / f"sgr-a/{name}.fits.gz", source=position, **options)
    assert result.model_check["background_ok"] and len(result.flares) >= count


def test_dead_time_is_allowed_for():
    rng = np.random.default_rng(0)
    times = counters.after_dead_time(np.append(rng.uniform(0, 100, 10_000), rng.normal(50, 1, 30_000)), 5e-5)
    plain, corrected = (nuflare.fit_table({"time [s]": times}, dead_time=own).flares[0] for own in (None, "50us"))
    assert plain.ns < 23_000 and corrected.ns == pytest.approx(30_000, rel=0.03)
    assert corrected.sigma == pytest.approx(1, rel=0.03)
    with pytest.raises(nuflare.InputError, match="closer together"):
        nuflare.fit_table({"time [s]": times}, dead_time="80us")
    level = np.array([[0.0, 100.0, 1.0]])
    for given in ({"exposure": level}, {"background": level}):
        flare = nuflare.fit_table({"time [s]": times}, dead_time="50us", **given).flares[0]
        assert (flare.ns, flare.sigma) == pytest.approx((corrected.ns, corrected.sigma), rel=1e-3)


def test_a_spike_is_set_aside():
    rng = np.random.default_rng(0)
    times = np.concatenate([rng.uniform(0, 100, 50_000), rng.normal(30, 0.05, 150), rng.normal(70, 1e-5, 40)])
    result = nuflare.fit_table({"time [s]": times})
    assert result.flares[0].mu == pytest.approx(30, abs=0.05) and any("spike" in note for note in result.warnings)
    assert nuflare.fit_table({"time [s]": times}, keep_spikes=True).flares[0].mu == pytest.approx(70, abs=0.01)


def test_a_binned_flux_is_the_injected_one(season):
    data = season.inject(SOURCE, nuflare.Injection(200, mu=MJD, duration=100), seed=3)
    search = nuflare.FlareSearch(data, SOURCE, shape="box")
    rows = search.fit(bins="30d").bins
    flux = 200 * search.flux_per_event() * (season.seasons[0].uptime.max() - season.seasons[0].uptime.min()) / 100
    inside = [row["flux"] for row in rows if abs(row["start"] + 15 - MJD) < 35]
    outside = [row for row in rows if abs(row["start"] + 15 - MJD) > 65]
    assert np.mean(inside) == pytest.approx(flux, rel=0.4)
    assert np.median([row["flux_limit"] or np.inf for row in outside]) < 0.2 * flux


def test_light_curves_are_stored_and_taken_back(season, tmp_path):
    times = 55700 + 0.3 * counters.flare_list("box", np.random.default_rng(0), 3000, 1000, 30)
    Table({"mjd": times}).write(tmp_path / "events.csv")
    run("fit", tmp_path / "events.csv", "--shape", "blocks", "--bins", "10d", "--out", tmp_path)
    stored = nuflare.load(tmp_path / "result.json")
    assert len(Table.read(tmp_path / "bins.fits")) == len(stored.bins) == 30 and stored.t90_error > 0
    (flare,) = stored.flares
    data = season.inject(SOURCE, nuflare.Injection(20, mu=flare.mu, duration=27), seed=1)
    for name in ("blocks", "bins"):
        followed = nuflare.FlareSearch(data, SOURCE, light_curve=tmp_path / f"{name}.fits").fit()
        assert followed.flares[0].ns == pytest.approx(20, rel=0.35)


@pytest.mark.parametrize(("name", "listed"), [("n9", 13.76), ("n1", 13.76)])
@pytest.mark.slow
def test_t90_of_grb_090926a(real, name, listed):
    path = real / f"bursts/glg_tte_{name}_bn090926181_v00.fit.gz"
    result = nuflare.fit_table(path, shape="blocks", energy_range=("50keV", "300keV"))
    assert 86400 * result.t90 == pytest.approx(listed, rel=0.25) and result.model_check["background_ok"]


@pytest.mark.parametrize("offset", [0.0, 0.003])
def test_a_position_near_the_pointing_is_no_wobble(offset):
    rng = np.random.default_rng(0)
    x, y = np.hstack([rng.uniform(-0.2, 0.2, (2, 4000)), rng.normal(0, 0.003, (2, 700))])
    times = np.append(rng.uniform(0, 1000, 4600), rng.normal(400, 10, 100))
    header = {"RA_PNT": 200 + offset, "DEC_PNT": 0.0}
    table = Table({"TIME": times, "RA": 200 + x, "DEC": y}, units={"TIME": "s", "RA": "deg", "DEC": "deg"}, meta=header)
    assert nuflare.fit_table(table, source=nuflare.Source(200, 0), psf=0.003).flares[0].ns == pytest.approx(
        100, rel=0.25
    )
    own = table[np.hypot(x, y) < 0.008]  # a file of the source's region alone
    assert nuflare.fit_table(own, source=nuflare.Source(200, 0), psf=0.003).flares[0].ns == pytest.approx(100, rel=0.3)
