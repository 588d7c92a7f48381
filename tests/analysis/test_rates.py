"""Backgrounds and exposures that change with time, shapes, and the model check."""

import numpy as np
import pytest
import reference
import varying
from dense_shapes import dense_shape_ts
from hypothesis import given
from hypothesis import strategies as st
from missions import gti, seconds, write_events
from samples import seasonal
from scipy.stats import ks_2samp

import nuflare

SHAPES = ["gaussian", "box", "pulse"]


def height_of(flare):
    if flare.shape == "box":
        return lambda t: (t >= flare.start - 1e-9) & (t <= flare.stop + 1e-9)
    if flare.shape == "pulse":
        return lambda t: np.exp(
            np.where(t < flare.mu, -0.5 * ((t - flare.mu) / flare.rise) ** 2, (flare.mu - t) / flare.decay)
        )
    return lambda t: np.exp(-0.5 * ((t - flare.mu) / flare.sigma) ** 2)


CHOICES = [{"shape": shape} for shape in SHAPES] + [{"method": "em"}, {"method": "brute-force"}]


@given(st.integers(0, 10**6), st.sampled_from(CHOICES), st.sampled_from([1, 2]))
def test_ts_with_rates_equals_plain_numpy(seed, choice, flares):
    case = varying.stepped_case(seed, choice.get("shape", "gaussian"))
    fit = varying.fit_stepped(*case, flares=flares, **choice)
    plain = reference.ts_with_rates(*case, list(map(height_of, fit.flares)), [flare.ns for flare in fit.flares])
    # The twin's midpoints place a box's edges only to 0.05 in 2.
    assert fit.ts == pytest.approx(max(plain, 0), abs=0.3 if fit.flares and fit.flares[0].shape == "box" else 5e-3)


@pytest.mark.parametrize("shape", SHAPES)
def test_each_shape_is_found_globally(shape):
    cases = [varying.stepped_case(seed, shape) for seed in range(15)]
    assert max(dense_shape_ts(*case, shape) - varying.fit_stepped(*case, shape=shape).ts for case in cases) < 0.1


@pytest.mark.parametrize("pattern", varying.PATTERNS)
@pytest.mark.slow
def test_steady_sources_give_uniform_p_values(pattern):
    fits = [varying.fit(varying.observation(pattern, seed), trials=19, seed=seed) for seed in range(25)]
    assert np.mean([fit.p_value for fit in fits]) == pytest.approx(0.525, abs=0.175)  # 3σ
    assert fits[0].settings["background"] == "off-source"


@pytest.mark.parametrize("steady", [0, 3000])
def test_a_bright_flare_is_not_its_own_background(steady):
    flare = varying.fit(varying.observation("drift", 0, steady, flare=1000)).flares[0]
    assert (flare.ns, flare.sigma) == pytest.approx((1000, 300), rel=0.12)
    assert np.diff(flare.intervals["ns"])[0] / 2 > 0.95 * np.sqrt(1000)  # a count is no surer than Poisson


def test_the_exposures_of_detectors_add(tmp_path):
    rng = np.random.default_rng(0)
    files = [
        write_events(tmp_path / f"{rate}.fits", rng.uniform(*run, rate * 600), [gti([run])])
        for rate, run in ((1, (0, 600)), (2, (400, 1000)))
    ]
    fit = nuflare.fit_table(files, trials=99)
    assert fit.p_value > 0.01 and fit.model_check["passed"] and fit.livetime * 86400 == pytest.approx(1000)


def test_a_wrong_background_fails_the_check_and_claims_nothing():
    times = varying.times_from(varying.PATTERNS["transit"], 1000, np.random.default_rng(0))
    fit = nuflare.fit_flares(times, trials=200)
    headline = " ".join(repr(fit).split())
    assert fit.model_check["cause"] == "background" and headline.startswith("The model check failed")
    assert "--exposure" in headline and "no significance can be claimed" in headline and "σ)" not in headline
    curve = (varying.GRID, varying.PATTERNS["transit"](varying.GRID))
    mended = nuflare.fit_flares(times, exposure=curve, trials=99)
    assert mended.model_check["passed"] and mended.p_value > 0.01


def test_a_fast_rise_is_a_pulse_and_no_gaussian(tmp_path):
    rng = np.random.default_rng(0)
    times = np.append(rng.uniform(0, 300, 3000), 100 + rng.exponential(5, 2000))
    path = write_events(tmp_path / "burst.fits", times, [gti([(0, 300)])])
    fit = nuflare.fit_table(path, shape="pulse")
    flare = fit.flares[0]
    assert (flare.ns, fit.t90 * 86400, flare.t50 * 86400) == pytest.approx((2000, 14.7, 5.5), rel=0.07)
    assert seconds(flare.peak) == pytest.approx(100, abs=0.1) and fit.model_check["passed"]
    assert nuflare.fit_table(path).model_check["cause"] == "shape"


def test_a_smooth_background_is_fitted_with_the_flare():
    rng = np.random.default_rng(0)
    times = np.append(varying.times_from(varying.PATTERNS["drift"], 20_000, rng), rng.normal(3000, 200, 2000))
    fit = nuflare.fit_table({"time": times}, background="smooth", flares="auto", false_alarm=0.05)
    assert [(flare.ns, flare.sigma) for flare in fit.flares] == [pytest.approx((2000, 200), rel=0.1)]
    assert fit.model_check["passed"]


def test_no_flares_ts_exceeds_the_total():
    rng = np.random.default_rng(0)
    fit = nuflare.fit_flares(np.append(rng.normal(500, 100, 2000), rng.normal(300, 10, 300)), flares=2)
    assert 100 < fit.flares[1].ts < fit.flares[0].ts < fit.ts


@pytest.mark.parametrize(
    ("values", "message"),
    [([1, -1, 1], "row 2.*negative"), ([1, np.nan, 1], "row 2.*(finite|missing)"), ([1, 0, 1], "zero.*1 event")],
)
@pytest.mark.parametrize("kind", ["background", "exposure"])
def test_bad_curves(kind, values, message):
    with pytest.raises(nuflare.InputError, match=f"{kind}.*{message}"):
        nuflare.fit_flares([0.5, 1.5, 2.5], **{kind: {"start": [0, 1, 2], "stop": [1, 2, 3], "rate": values}})


@pytest.mark.parametrize(
    ("shape", "injection"),
    [("box", {"duration": 20}), ("pulse", {"rise": 2, "decay": 15})],
)
def test_shapes_in_neutrino_trials(cone, shape, injection):
    search = nuflare.FlareSearch(cone, "TXS 0506+056", shape=shape, sigma_range=(1, 100))
    trials = search.trials(64, injection=nuflare.Injection(30, **injection))
    assert np.median(trials.ns) == pytest.approx(30, rel=0.1) and trials.ts.min() > search.trials(64).ts.max()


def test_the_seasonal_rate_by_declination(sky):
    data = seasonal(sky, 0)

    source = nuflare.Source(0, -50)
    constant, waving = (nuflare.FlareSearch(data, source, gamma=2, background=name) for name in ("constant", "auto"))
    events = constant.fit().events, waving.fit().events
    times, first, second = np.intersect1d(events[0]["time"], events[1]["time"], return_indices=True)
    rates = events[0]["weight"][first] / events[1]["weight"][second] / np.exp(0.4 * np.cos(2 * np.pi * times / 365.25))
    assert rates == pytest.approx(rates.mean(), rel=0.05)

    # The candidates are all the band's events, so their scrambled times have to follow their own.
    own = waving._point.dec_likelihood.candidates(0, None)["time"]
    scrambled = [search._point.dec_likelihood.candidates(0, 1)["time"] for search in (constant, waving)]
    assert ks_2samp(own, scrambled[0]).pvalue < 1e-9 and ks_2samp(own, scrambled[1]).pvalue > 1e-3
    fit = nuflare.FlareSearch(data, nuflare.Source(0, -50), sigma_range=("1h", 100)).fit()
    assert fit.settings["background"] == "seasonal, by azimuth" and fit.model_check["passed"]


def test_azimuth_weights_follow_the_rate(sky):
    data = seasonal(sky, 1)
    options = {"sigma_range": ("1h", 100), "gamma": 2}
    events = [
        nuflare.FlareSearch(data, nuflare.Source(0, 10), background=background, **options).fit().events
        for background in ("constant", "auto")
    ]
    _, first, second = np.intersect1d(events[0]["time"], events[1]["time"], return_indices=True)
    turns = events[0]["time"][first] / 0.99726956634 - events[0]["ra"][first] / 360
    rate = 1 + 0.5 * np.cos(2 * np.pi * turns)
    assert events[0]["weight"][first] / events[1]["weight"][second] == pytest.approx(rate, abs=0.2)
