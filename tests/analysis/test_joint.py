"""Stacks, light curves, sky maps and extended sources."""

import json

import numpy as np
import pytest
from astropy.table import Table
from astropy_healpix import HEALPix
from commands import run_json
from messengers import blob, plain_ts, random_sources, sky_map

import nuflare
from nuflare.detector.data.positions import separation
from nuflare.tables.light_curves import read_light_curve
from nuflare.tables.sky_maps import read_sky_map

TXS = nuflare.Source.from_name("TXS 0506+056")
QUICK = {"trials": 0, "background": "constant"}
LIVE = 55801.0  # in the middle of a run


@pytest.fixture(scope="module")
def season(release):
    return nuflare.open_dataset(release, "IC86_I")


@pytest.fixture(scope="module")
def flaring(sky):
    return sky.inject(TXS, nuflare.Injection(8, mu=LIVE, duration=1.5))


def assert_same_fit(joint, search):
    flare = search.flares[0]
    assert (joint.ts, joint.ns, joint.gamma, joint.fluence) == pytest.approx(
        (search.ts, flare.ns, flare.gamma, flare.fluence), rel=2e-3
    )


@pytest.mark.parametrize("extension", [0, 2])
def test_a_stack_of_one_is_a_search(flaring, extension):
    listed = {"ra [deg]": [TXS.ra], "dec [deg]": [TXS.dec], "mjd": [LIVE]}
    for window, fixed in (({"steady": True}, {"steady": True}), ({"window": (-1, 1)}, {"box": (LIVE - 1, LIVE + 1)})):
        stack = nuflare.stack_sources(flaring, listed, trials=0, extension=extension, **window)
        assert_same_fit(stack, nuflare.FlareSearch(flaring, TXS, extension=extension, **fixed).fit())


@pytest.mark.parametrize("extension", [0, 2])
def test_a_stack_of_one_is_a_search_with_the_table_too(season, extension):
    data = season.inject(TXS, nuflare.Injection(15, 2.5, mu=LIVE, duration=1.5))
    options = {"psf_model": "table", "extension": extension}
    search = nuflare.FlareSearch(data, TXS, box=(LIVE - 1, LIVE + 1), **options).fit()
    listed = {"ra [deg]": [TXS.ra], "dec [deg]": [TXS.dec], "mjd": [LIVE]}
    assert_same_fit(nuflare.stack_sources(data, listed, window=(-1, 1), trials=0, **options), search)


def test_a_stack_in_a_cone(cone):
    data = cone.inject(TXS, nuflare.Injection(15))
    stack, search = (
        nuflare.stack_sources(data, [TXS], trials=300, signal_trials=0),
        nuflare.FlareSearch(data, TXS, steady=True),
    )
    assert_same_fit(stack, search.fit())
    mean = np.average(stack.background["ts"], weights=stack.background["count"])
    assert mean == pytest.approx(search.trials(1000).ts.mean() + 0.07, abs=0.35)


def test_a_stack_equals_plain_numpy(season):
    sources = [TXS, nuflare.Source(78, 6.5), nuflare.Source(200, -40)]
    times, distances = [55750.0, 55760.0, 55900.0], [1.0, 2.0, 0.7]
    listed = {"ra [deg]": [s.ra for s in sources], "dec [deg]": [s.dec for s in sources], "mjd": times, "d": distances}
    data = season.inject(TXS, nuflare.Injection(6, mu=55765, sigma=5)).inject(
        sources[2], nuflare.Injection(4, mu=55910, sigma=4)
    )
    shapes = {
        "steady": (True, lambda t, start: np.ones(len(t))),
        "window": ((0, 30), lambda t, start: (t > start) & (t < start + 30)),
        "decay": (9, lambda t, start: np.exp(np.minimum(start - t, 0) / 9) * (t > start) * (t < start + 90)),
    }
    for option, (value, height) in shapes.items():
        stack = nuflare.stack_sources(data, listed, distance_column="d", gamma=2, **{option: value}, **QUICK)
        triples = [
            (s, d**-2, lambda t, start=start, h=height: h(t, start))
            for s, d, start in zip(sources, distances, times, strict=True)
        ]
        assert stack.ts == pytest.approx(plain_ts(data, triples, 2.0), abs=0.05)
        assert sum(source["ns"] for source in stack.sources) == pytest.approx(stack.ns, rel=1e-3)
        assert sum(source["share"] for source in stack.sources) == pytest.approx(1)


def test_an_extension_adds_to_the_angular_error(season):
    point, wide = (
        nuflare.FlareSearch(season, TXS, steady=True, gamma=2, extension=size).fit().events for size in (0, "90 arcmin")
    )
    _, first, second = np.intersect1d(point["time"], wide["time"], return_indices=True)
    square, variance = point["distance"][first] ** 2, point["ang_err"][first] ** 2
    expected = variance / (variance + 2.25) * np.exp(square / 2 * (1 / variance - 1 / (variance + 2.25)))
    assert wide["weight"][second] / point["weight"][first] == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize(
    "options",
    [
        pytest.param({"steady": True}, marks=pytest.mark.slow),
        {"window": (0, 2)},
        pytest.param({"decay": "1d"}, marks=pytest.mark.slow),
    ],
)
def test_injected_signal_comes_back_and_importance_sampling_agrees(season, options):
    listed = random_sources(30, 0, pos_error=[0, 0, 1.5])
    found = [
        nuflare.stack_sources(season, listed, inject=20, seed=seed, gamma=2, trials=0, **options).ns
        for seed in range(25)
    ]
    assert np.mean(found) == pytest.approx(20, rel=0.15)
    weak = nuflare.stack_sources(
        season, listed, inject=6 if "steady" in options else 1, trials=1500, tail_trials=500, signal_trials=0, **options
    )
    p = weak.significance
    assert abs(p.tail_estimate - p.value) < 3.5 * np.hypot(p.tail_error, p.error)


def test_lists_as_they_come(season, tmp_path):
    (tmp_path / "bursts.txt").write_text(
        "# GRB_name T0 ra decl pos_error T90 'T100' mjd (T0)\n"
        "A 1:00:00 10.0 20.0 2.5 10.0 12.0 55801.0\n"
        "B 2:00:00 -999 -999 -999 5.0 5.0 55801.1\n"
        "C 3:00:00 50.0 -20.0 -999 -999 -999 55801.2\n"
        "D 4:00:00 90.0 40.0 None 30.0 36.0 55801.3\n"
        "E 5:00:00 90.0 40.0 1.0 30.0 30.0 50000.0\n"
    )
    stack = nuflare.stack_sources(season, tmp_path / "bursts.txt", trials=0)
    lengths = {source["name"]: round((source["stop"] - source["start"]) * 86400) for source in stack.sources}
    assert lengths == {"A": 12, "D": 36}
    for cause in ("a position", "a duration", "live time"):
        assert any(f"1 source(s) without {cause}" in warning for warning in stack.warnings)

    catalog = nuflare.search_catalog(
        season.inject(nuflare.Source(90, 40), nuflare.Injection(3, mu=55801.3002, duration="9s")),
        tmp_path / "bursts.txt",
        trials=20,
    )
    best = catalog.hotspots[0]
    assert (
        len(catalog.hotspots) == 2
        and best.name == "D"
        and best.flares[0].start == pytest.approx(55801.3, abs=1e-9, rel=0)
    )
    unused = nuflare.search_catalog(season, random_sources(2, 0), trials=0)
    assert any("times, which were not used" in warning for warning in unused.warnings)


BOX = {"start": [55700, LIVE - 1, LIVE + 1], "stop": [LIVE - 1, LIVE + 1, 56000], "flux": [0, 3e-8, 0]}


def test_a_box_shaped_light_curve_is_a_box(flaring):
    followed, boxed = (
        nuflare.FlareSearch(flaring, TXS, **way).fit() for way in ({"light_curve": BOX}, {"box": (LIVE - 1, LIVE + 1)})
    )
    assert (followed.ts, followed.flares[0].ns, followed.t90) == pytest.approx(
        (boxed.ts, boxed.flares[0].ns, boxed.t90)
    )
    # A short window has scrambles of its own, whose noise in the fluence is an eighth of the fit's error.
    error = np.ptp(boxed.flares[0].intervals["fluence"]) / 2
    assert followed.flares[0].fluence == pytest.approx(boxed.flares[0].fluence, abs=error / 8)


def test_threshold_and_lag(season):
    times = np.arange(55702.0, 56000, 4)
    fluxes = 1 + 4 * np.exp(-0.5 * ((times - 55850) / 8) ** 2)
    data = season.inject(TXS, nuflare.Injection(40, mu=55856, sigma=7))
    search = nuflare.FlareSearch(
        data, TXS, light_curve={"mjd": times, "flux": fluxes}, max_lag="10d", gamma=2, background="constant"
    )
    fit = search.fit()
    flare = fit.flares[0]
    assert 1 <= flare.threshold < 3 and flare.lag == pytest.approx(6, abs=3)

    def height(t):
        return np.maximum(
            fluxes[np.clip((t - flare.lag - 55700) // 4, 0, len(times) - 1).astype(int)] - flare.threshold, 0
        )

    assert fit.ts == pytest.approx(plain_ts(data, [(TXS, 1, height)], 2.0), abs=0.1)
    assert search.trials(64, injection=nuflare.Injection(20)).ns.mean() == pytest.approx(20, rel=0.1)


def test_the_repositorys_two_forms(tmp_path):
    met = 239889601 + 604800 * np.arange(8)
    fluxes = ["1e-7", "1e-7", "< 5e-9", "-", "9e-7", "9e-7", "9e-7", "1e-7"]
    header = '"Date(UTC)","Julian Date","MET","Photon Flux [0.1-100 GeV](photons cm-2 s-1)",'
    header += '"Photon Flux Error(photons cm-2 s-1)"'
    rows = [
        f'"Aug 08 2008","{2451910.5 + time / 86400}","{time}","{flux}","{"1e-9" if flux[0].isdigit() else "-"}"'
        for time, flux in zip(met, fluxes, strict=True)
    ]
    (tmp_path / "curve.csv").write_text("\n".join([header, *rows]))
    measured = [(int(time), float(flux)) for time, flux in zip(met, fluxes, strict=True) if flux[0].isdigit()]
    errors = [(time, flux - 1e-9, flux + 1e-9) for time, flux in measured]
    (tmp_path / "curve.json").write_text(
        json.dumps({"flux": measured, "flux_error": errors, "flux_upper_limits": [(int(met[2]), 5e-9)]})
    )
    for name in ("curve.csv", "curve.json"):
        curve = read_light_curve(tmp_path / name).curve
        assert curve.at(51910 + met / 86400) == pytest.approx([1e-7, 1e-7, 0, 0, 9e-7, 9e-7, 9e-7, 1e-7], abs=1e-12)
        assert curve.starts[0] == pytest.approx(51910 + met[0] / 86400 - 3.5, abs=1e-3, rel=0)


def test_a_map_of_one_pixel_is_a_search(sky):
    values = np.arange(12 * 32**2) == 5000
    source = nuflare.Source(*(float(angle.deg) for angle in HEALPix(32, "ring").healpix_to_lonlat(5000)))
    data = sky.inject(source, nuflare.Injection(4, mu=LIVE, duration="900s"))
    found = nuflare.follow_up(data, sky_map(values * 1.0, "ring", **{"MJD-OBS": LIVE}), trials=0)
    assert_same_fit(found, nuflare.FlareSearch(data, source, box=(LIVE - 500 / 86400, LIVE + 500 / 86400)).fit())
    assert (found.ra, found.dec) == pytest.approx((source.ra, source.dec))


def test_every_form_of_a_map_is_the_same(tmp_path):
    nested, ring = (blob(100, 20, 3, 128, order) for order in ("nested", "ring"))
    coarse = np.flatnonzero(nested.reshape(-1, 4).max(axis=1) < 1e-9)
    fine = np.setdiff1d(np.arange(len(nested)), (4 * coarse[:, None] + np.arange(4)).ravel())
    multi = {
        "UNIQ": np.append(4 * 64**2 + coarse, 4 * 128**2 + fine),
        "PROBDENSITY": np.append(0.0 * coarse, nested[fine] * 7),
    }
    forms = [
        sky_map(ring.reshape(-1, 1024), "ring"),
        Table(multi, meta={"ORDERING": "NUNIQ"}),
        sky_map(
            np.where(ring > 1e-200, -2 * np.log(ring / ring.max() + 1e-300), np.nan),
            "ring",
            "2DLLH",
        ),
        Table({"PIXEL": fine, "PROB": nested[fine]}, meta={"ORDERING": "NESTED", "NSIDE": 128}),
    ]
    expected = read_sky_map(sky_map(nested))
    for number, form in enumerate(forms):
        form.write(tmp_path / f"{number}.fits")
        found = read_sky_map(tmp_path / f"{number}.fits")
        assert found.probability @ np.array([found.ra, found.dec]).T == pytest.approx([100, 19.97], abs=0.03)
        assert np.sort(found.log_prior)[-500:] == pytest.approx(np.sort(expected.log_prior)[-500:], abs=1e-6)


def test_a_follow_up_is_the_best_search_under_its_prior(season):
    source = nuflare.Source(101.5, 18.5)
    data = season.inject(source, nuflare.Injection(5, mu=LIVE, duration=1))
    found = nuflare.follow_up(data, sky_map(blob(100, 20, 2, 128)), time=LIVE, window=(-1, 1), gamma=2, **QUICK)
    sky = found.sky
    near = np.argsort(separation(sky["ra"], sky["dec"], found.ra, found.dec))[:25]
    in_window = [
        (nuflare.Source(sky["ra"][pixel], sky["dec"][pixel]), 1, lambda t: abs(t - LIVE) < 1) for pixel in near
    ]
    scores = [plain_ts(data, [one], 2.0) for one in in_window] + 2 * np.log(
        sky["probability"][near] / sky["probability"].max()
    )
    assert np.argmax(scores) == 0 and found.ts == pytest.approx(scores[0], abs=0.05)
    assert separation(found.ra, found.dec, source.ra, source.dec) < 1 and (found.events["probability"] > 0.9).sum() == 5


def test_commands_reports_and_resuming(release, tmp_path):
    Table(random_sources(20, 0, name=["<b>x</b>", "=1"])).write(tmp_path / "list.csv")
    sky_map(blob(100, 20, 2), **{"DATE-OBS": "2011-08-28T00:00:00"}).write(tmp_path / "map.fits")
    Table(BOX).write(tmp_path / "curve.csv")
    effort = ("--trials", 100, "--signal-trials", 50)
    for command, *arguments in (
        ("stack", tmp_path / "list.csv", "--window", "-500s", "1d", *effort),
        ("followup", tmp_path / "map.fits", "--inject", 2, *effort),
        ("search", "--source", TXS.name, "--light-curve", tmp_path / "curve.csv", "--max-lag", "2d", "--trials", 50),
    ):
        found = run_json(command, release, *arguments, "--out", tmp_path / command)
        loaded = nuflare.load(tmp_path / command)
        assert (
            json.loads(json.dumps(loaded.to_dict())) == found
            and "<b>x" not in (tmp_path / command / "report.html").read_text()
        )
        assert command == "search" or (
            found["upper_limit"]["events"] > 2 and {"ts", "ns", "gamma", "p_value"} <= set(found)
        )


def test_a_stack_resumes(season, tmp_path):
    def result(**where):
        return nuflare.stack_sources(
            season, random_sources(9, 0), window=(0, 1), trials=200, signal_trials=30, **where
        ).to_dict()

    whole = result(checkpoint=tmp_path)
    for chunk in sorted(tmp_path.glob("*.chunk"))[::2]:
        chunk.unlink()
    assert result(checkpoint=tmp_path, jobs=1) == whole


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda data: nuflare.stack_sources(data, []), "empty"),
        (lambda data: nuflare.stack_sources(data, random_sources(0, 0)), "no sources"),
        (lambda data: nuflare.stack_sources(data, random_sources(3, 0, w=0), weight_column="w"), "all weights.*zero"),
        (lambda data: nuflare.stack_sources(data, random_sources(3, 0, 100, 200), window=(0, 1)), "without live time"),
        (lambda data: nuflare.follow_up(data, sky_map(np.zeros(48)), time=LIVE), "zero or NaN"),
        (lambda data: nuflare.follow_up(data, sky_map(np.full(48, np.nan)), time=LIVE), "zero or NaN"),
        (lambda data: nuflare.follow_up(data, sky_map(np.ones(50)), time=LIVE), "no HEALPix map"),
        (lambda data: nuflare.follow_up(data, sky_map(blob(1, 1, 1))), "--time"),
        (lambda data: nuflare.follow_up(data, sky_map(blob(1, 1, 1)), time=59000), "no live time"),
        (
            lambda data: nuflare.FlareSearch(data, TXS, light_curve={"mjd": [59000, 59001], "flux": [1, 2]}),
            "no flux during",
        ),
    ],
)
def test_clear_errors(season, call, message):
    with pytest.raises(nuflare.InputError, match=message):
        call(season)
