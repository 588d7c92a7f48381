"""Importance-sampled trials, calibrated intervals, limits and the tabulated point-spread function."""

import numpy as np
import pytest
from internals import statistics_of, weighted_trials
from scipy.optimize import minimize
from scipy.stats import binom

import nuflare
from nuflare.flares.importance.proposals import TargetLevel
from nuflare.trials.significance import Calibration
from nuflare.trials.tail import WEIGHTED_TRIAL, Tail

TXS = "TXS 0506+056"
HYPOTHESES = {
    "free": {},
    "marginal": {"statistic": "marginal"},
    "narrow": {"statistic": "penalised", "sigma_range": ("1s", 100)},
    "two flares": {"flares": 2},
    "box": {"shape": "box", "gamma": 2},
    "window": {"box": (55802.5, 55803)},
    "steady": {"steady": True},
    "table": {"psf_model": "table", "extension": 1},
}


def assert_agrees_with_counting(sampler, plain=4000, weighted=1500):
    counted = Calibration(statistics_of(sampler, plain))
    level = counted.level(0.01)
    tail = Tail(weighted_trials(sampler, TargetLevel(level, counted.median), weighted))
    p = counted.exceedances(level) / plain
    estimate = tail.estimate(level)
    assert abs(estimate.value - p) < 3.5 * np.hypot(estimate.error, np.sqrt(p / plain))
    assert tail.sums[-1] / weighted == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize("name", HYPOTHESES)
def test_importance_sampling_agrees_with_counting(sky, name):
    assert_agrees_with_counting(nuflare.FlareSearch(sky, TXS, **HYPOTHESES[name])._point)


def test_in_a_cone_off_its_centre(cone):
    assert_agrees_with_counting(nuflare.FlareSearch(cone, nuflare.Source(79, 7))._point)


@pytest.mark.parametrize("background", ["constant", "smooth"])
def test_a_list(background):
    rng = np.random.default_rng(1)
    times, weights = np.append(rng.uniform(0, 100, 300), rng.normal(50, 2, 12)), rng.exponential(size=312)
    found = nuflare.fit_flares(times, weights, background=background, trials=1500, tail_trials=700).significance
    assert abs(found.tail_estimate - found.value) < 3.5 * np.hypot(found.tail_error, found.error)


def at_the_pole(inside, count=400):
    """Every event has the same weight wherever it is scrambled to, and the box holds a tenth of the live time."""
    rng = np.random.default_rng(0)
    times = 57000 + np.append(rng.uniform(0, 10, inside), rng.uniform(10, 100, count - inside))
    events = {"time": times, "ra": rng.uniform(0, 360, count), "dec": np.full(count, 89.0), "ang_err": np.ones(count)}
    data = nuflare.open_dataset(events, uptime=[(57000, 57100)], angle_unit="deg")
    return nuflare.FlareSearch(data, nuflare.Source(0, 90), box=(57000, 57010), background="constant")


@pytest.mark.parametrize("inside", [65, 80, 96])
@pytest.mark.slow
def test_the_exact_binomial_tail(inside):
    search = at_the_pole(inside)
    observed = search.fit(intervals=False).ts
    estimate = Tail(weighted_trials(search._point, TargetLevel(observed, 0.0), 3000)).estimate(observed)
    exact = binom.sf(inside - 1, 400, 0.1)
    assert abs(estimate.value - exact) < 3.5 * estimate.error < 0.7 * exact


def test_an_estimate_that_one_trial_carries_is_withheld():
    weighted = np.array([(9.0, 1.0)] + [(9.0, 1e-6)] * 99, WEIGHTED_TRIAL)
    assert "outweigh" in Tail(weighted).estimate(8.0).withheld
    weighted["weight"] = 1e-9
    assert "contradict" in Tail(weighted).estimate(8.0, exceedances=3, trials=1000).withheld


def test_a_result_has_the_estimate_with_its_error_or_the_reason(cone, tmp_path):
    search = nuflare.FlareSearch(cone.inject(TXS, nuflare.Injection(9, sigma=10), seed=1), TXS)
    fit = search.fit(trials=1000, checkpoint=tmp_path)
    found = fit.to_dict()
    assert found["p_value"] == 1 / 1001 and 0 < found["p_value_tail_error"] < found["p_value_tail_estimate"] < 1e-3
    assert "Importance sampling gives p" in " ".join(repr(fit).split()) and any(tmp_path.glob("tilted*"))
    assert search.fit(trials=1000, jobs=1, checkpoint=tmp_path).to_dict() == found

    rng = np.random.default_rng(0)
    table = {"time": np.append(rng.uniform(0, 99, 500), rng.normal(9, 1, 50)), "prob": rng.beta(0.3, 2, 550)}
    table["prob"][500:] = 0.9
    assert "in phase" in nuflare.fit_table(table, period=45, trials=200).to_dict()["p_value_tail_withheld"]


def test_a_bright_flare_beside_off_source_events_is_not_taken_for_a_contradiction():
    rng = np.random.default_rng(0)
    offsets = np.hstack([rng.uniform(-1, 1, (2, 4000)), rng.normal(0, 0.1, (2, 30))])
    table = {
        "time": np.append(rng.uniform(0, 1000, 4000), rng.normal(500, 5, 30)),
        "ra": 10 + offsets[0],
        "dec": offsets[1],
    }
    found = nuflare.fit_table(table, source=nuflare.Source(10, 0), trials=100, tail_trials=600)
    assert found.ts > 70 and not found.significance.tail_withheld and found.significance.tail_estimate < found.p_value


def test_a_catalogues_local_p_value_is_that_of_a_search(sky):
    data = sky.inject(TXS, nuflare.Injection(4, mu=55800, sigma=5), seed=2)
    spot = nuflare.search_catalog(data, [TXS, "Cen A"], trials=1000).hotspots[0]
    alone = nuflare.FlareSearch(data, TXS).fit(trials=1000, seed=5).significance
    assert spot.extrapolated and abs(spot.p_value - alone.tail_estimate) < 3.5 * np.hypot(
        spot.p_value_error, alone.tail_error
    )


def test_the_fluence_interval_is_the_profile_likelihoods(cone):
    data = cone.inject(TXS, nuflare.Injection(20, mu=(mu := cone.seasons[0].uptime[0, 0] + 300), sigma=20))
    best = nuflare.FlareSearch(data, TXS, mu=mu, sigma=20).fit()

    def fall(gamma, fluence):
        fit = nuflare.FlareSearch(data, TXS, mu=mu, sigma=20, gamma=float(gamma[0])).fit(intervals=False)
        flare, odds = fit.flares[0], fit.events["probability"] / (1 - fit.events["probability"])
        factor = fluence / flare.fluence
        return best.ts - fit.ts - 2 * (np.log((1 + factor * odds) / (1 + odds)).sum() - (factor - 1) * flare.ns)

    for end in best.flares[0].intervals["fluence"]:
        least = minimize(fall, [best.flares[0].gamma], (end,), "Nelder-Mead", options={"xatol": 0.01})
        assert least.fun == pytest.approx(1, abs=0.1)


def test_calibrated_intervals(cone):
    search = nuflare.FlareSearch(cone.inject(TXS, nuflare.Injection(10, sigma=20), seed=3), TXS)
    plain, calibrated = search.fit(), search.fit(calibrate_intervals=200)
    assert "--calibrate-intervals" in repr(plain) and "200 simulations" in " ".join(repr(calibrated).split())
    for name, ends in plain.flares[0].intervals.items():
        assert 0.7 < np.diff(calibrated.flares[0].intervals[name])[0] / np.diff(ends)[0] < 2.5

    # With many events, the profile likelihood is right as it is.
    rng = np.random.default_rng(0)
    times = np.append(rng.uniform(0, 1000, 2000), rng.normal(500, 10, 150))
    plain, calibrated = (nuflare.fit_flares(times, intervals=True, calibrate_intervals=n).flares[0] for n in (0, 400))
    for name, ends in plain.intervals.items():
        assert np.diff(calibrated.intervals[name]) == pytest.approx(np.diff(ends), rel=0.18)


def test_what_is_injected_follows_the_hypothesis(sky):
    steady = nuflare.FlareSearch(sky, TXS, steady=True, gamma=3.2)
    limit = steady.sensitivity(trials=300, signal_trials=100)
    needed = limit.thresholds["sensitivity"]
    assert limit.assumed["gamma"] == 3.2 and "E^−3.2" in repr(limit) and "steady" in limit.assumed["profile"]
    assert needed.flux == pytest.approx(needed.events * steady.flux_per_event(3.2), rel=1e-3)
    assert needed.e2_flux == pytest.approx(1e6 * needed.flux)
    assert steady.trials(1, injection=nuflare.Injection(1, gamma=2.0)).settings["injection"]["gamma"] == 2

    boxed = nuflare.FlareSearch(sky, TXS, box=(55802.5, 55803.5)).trials(
        64, injection=nuflare.Injection(5, duration=0.5)
    )
    assert (boxed.mu_injected == 55803).all() and np.median(boxed.ns) > 4


def test_energy_ranges(cone):
    search = nuflare.FlareSearch(cone, TXS, steady=True)
    limit = search.sensitivity(trials=300, signal_trials=200)
    response = cone.seasons[0].response
    shares = np.append(0, np.cumsum(response.true_spectrum(5.69, 2.0)))
    inside = np.interp(np.log10(limit.assumed["energy_range"]), response.true_edges, shares / shares[-1])
    assert inside == pytest.approx([0.05, 0.95], abs=0.005)
    # A part of the spectrum has to be brighter than the whole, and most so where the detector sees little.
    by_decade = [decade["e2_flux"] for decade in limit.by_decade]
    assert min(by_decade) > limit.thresholds["sensitivity"].e2_flux and 0 < np.argmin(by_decade) < len(by_decade) - 1


def test_results_say_what_to_do_next(cone):
    assert "--trials" in repr(nuflare.FlareSearch(cone, TXS).fit())
    assert "nuflare sensitivity" in " ".join(repr(nuflare.FlareSearch(cone, TXS).fit(trials=50)).split())


def test_the_tabulated_psf_gives_an_unbiased_ns(sky):
    # That release's distances are not Rayleigh's: they lie evenly in three rings, out to 2.6 errors.
    search = nuflare.FlareSearch(sky, TXS, psf_model="table")
    for gamma in (2, 3):
        assert search.trials(256, injection=nuflare.Injection(30, gamma, 55800, 10)).ns.mean() == pytest.approx(
            30, rel=0.04
        )


def test_em_published_is_em_on_a_denser_background(sky):
    data = sky.inject(TXS, nuflare.Injection(6, mu=55800, sigma=30))
    fit = nuflare.FlareSearch(data, TXS, method="em-published", gamma=2, background="constant", sigma_range=(5, 5000))
    events = data.events()
    in_box = (np.abs(events["dec"] - 5.69) < 10).sum() * 20 / np.cos(np.radians(15.69)) / 360
    assert fit._point.maximizer.conventions.crowding == pytest.approx(
        in_box / ((1 - np.cos(np.radians(10))) / 2) / data.n_events, rel=0.01
    )
    assert abs(fit.fit().flares[0].mu - 55800) < 40
