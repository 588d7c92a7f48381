"""`global` against a dense search. `make validate` has the long version."""

import numpy as np
import pytest
from dense import dense_search_ts, dense_ts
from hypothesis import given
from hypothesis import strategies as st
from reference import mixture_ts
from samples import flare_series, hard_case, narrow_case
from scipy.optimize import minimize, minimize_scalar

import nuflare


@pytest.mark.parametrize(("make", "sigmas", "count"), [(hard_case, (5, 300), 100), (narrow_case, (1 / 86400, 300), 30)])
def test_finds_the_best_flare(make, sigmas, count):
    for times, weights, uptime in map(make, range(count)):
        ours = nuflare.fit_flares(times, weights, uptime=uptime, sigma_range=sigmas).ts
        assert ours == pytest.approx(dense_ts(times, weights, uptime, sigmas), abs=0.1)


@pytest.mark.parametrize("sigma_min", [pytest.param(1 / 86400, marks=pytest.mark.slow), 5])
def test_finds_the_best_flare_over_seasons_with_gamma_free(sky, sigma_min):
    for seed, dec in enumerate(np.linspace(-90, 90, 9)):
        source, flare = nuflare.Source(40 * seed, dec), nuflare.Injection(seed % 3 * 6, 2.5, sigma=3.0**seed / 100)
        search = nuflare.FlareSearch(sky.inject(source, flare, seed), source, sigma_range=(sigma_min, 300))
        assert search.fit(intervals=False).ts == pytest.approx(dense_search_ts(search), abs=0.1)


@given(st.integers(0, 10**6), st.floats(-6, 6), st.floats(-1e3, 1e3))
def test_unit_origin_and_order_do_not_matter(seed, log_unit, origin):
    times, weights, _ = flare_series(seed, 1, 10, per_year=400)
    unit, order = 10**log_unit, np.random.default_rng(seed).permutation(len(times))
    plain = nuflare.fit_flares(times, weights, sigma_range=(1, 100))
    moved = nuflare.fit_flares((times[order] + origin) * unit, weights[order], sigma_range=(unit, 100 * unit))
    assert moved.ts == pytest.approx(plain.ts, abs=1e-3)
    assert moved.events["probability"] == pytest.approx(plain.events["probability"][order], abs=0.01)


@pytest.mark.parametrize("seconds", [0.003, 60, 3000])
def test_a_burst_is_found_with_default_settings(seconds):
    rng = np.random.default_rng(0)
    times = 58000 + np.append(rng.random(5000), 0.4 + rng.uniform(-0.5, 0.5, 150) * seconds / 86400)
    flare = nuflare.fit_flares(times).flares[0]
    assert abs(flare.mu - 58000.4) * 86400 < 0.25 * seconds
    assert flare.sigma * 86400 == pytest.approx(seconds / 12**0.5, rel=0.4)
    assert flare.ns == pytest.approx(150, rel=0.3)


def test_a_burst_with_no_background():
    times = np.random.default_rng(0).normal(50, 2, 300)
    flare = nuflare.fit_flares(times, uptime=[(0, 100)]).flares[0]
    assert (flare.mu, flare.sigma, flare.ns) == pytest.approx((times.mean(), times.std(), 300), rel=1e-3)


def test_ts_falls_by_one_at_the_ends_of_intervals():
    times, weights, uptime = flare_series(1, 2, 15, mu=300, sigma=20, per_year=500)
    fit = nuflare.fit_flares(times, weights, uptime=uptime, sigma_range=(2, 200), intervals=True)
    flare = fit.flares[0]
    for index, name in enumerate(("mu", "sigma", "ns")):
        for end in flare.intervals[name]:

            def loss(others, index=index, end=end):
                return -mixture_ts(times, weights, uptime, [np.insert(others, index, end)])

            profile = minimize(loss, np.delete([flare.mu, flare.sigma, flare.ns], index), method="Nelder-Mead")
            assert fit.ts + profile.fun == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize("signal", [0, 10])
def test_penalised_and_marginal_against_a_plain_grid(signal):
    times, weights, uptime = flare_series(2, 1, signal, sigma=15, per_year=300)
    mus, sigmas = np.linspace(0, 365.25, 147), np.geomspace(8, 64, 13)

    def profiled(mu, sigma):
        fit = minimize_scalar(lambda ns: -mixture_ts(times, weights, uptime, [(mu, sigma, ns)]), bounds=(0, 60))
        return max(-fit.fun, 0)

    grid = np.array([[profiled(mu, sigma) for mu in mus] for sigma in sigmas])
    mean = np.trapezoid(np.trapezoid(np.exp(grid / 2))) / (146 * 12)
    expected = {"marginal": 2 * np.log(mean), "penalised": (grid + 2 * np.log(sigmas / 365.25)[:, None]).max()}
    for statistic, value in expected.items():
        fit = nuflare.fit_flares(times, weights, uptime=uptime, sigma_range=(8, 64), statistic=statistic)
        assert fit.ts == pytest.approx(value, abs=0.15)


def test_a_close_pair_beats_hundreds_of_equal_lone_events():
    times, weights, uptime = narrow_case(97)
    flare = nuflare.fit_flares(times, weights, uptime=uptime, sigma_range=(1 / 86400, 300)).flares[0]
    assert flare.sigma == pytest.approx(0.5 * np.diff(times).min(), rel=0.01)
