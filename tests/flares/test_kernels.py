"""The compiled pieces against closed forms and plain NumPy."""

import numpy as np
import pytest
import reference
from hypothesis import given
from hypothesis import strategies as st
from samples import flare_series, live_times, random_uptime
from scipy.special import ndtr
from scipy.stats import kstest

import nuflare
from nuflare.compiled import simd
from nuflare.compiled.decorators import kernel
from nuflare.compiled.random import sorted_uniforms, stream
from nuflare.flares.model.exposure import build_exposure
from nuflare.flares.model.fixed_profile import fixed_odds
from nuflare.flares.model.gaussian import Point, gaussian_odds, log_ratio
from nuflare.flares.model.likelihood import new_derivatives
from nuflare.flares.model.log_linear import log_linear_rates, plain_log_linear_rates, polynomial_terms
from nuflare.flares.model.rates import Curve
from nuflare.flares.model.series import NO_SPECTRA, TERMS, UNIT_ACCEPTANCE, Model, Series
from nuflare.flares.profiles.base import Profile
from nuflare.flares.profiles.box import Box
from nuflare.flares.profiles.gaussian import Gaussian
from nuflare.flares.profiles.pulse import Pulse
from nuflare.flares.search.grid import describe_cells


@kernel
def _exp_and_log(values, results):
    for start in range(0, len(values), 64 // values.itemsize):
        simd.store(results[0], start, simd.exp(simd.read(values, start)))
        simd.store(results[1], start, simd.log(simd.read(results[0], start)))


@kernel
def _log_ratio(series, model, point):
    derivatives = new_derivatives()
    return log_ratio(series, model, point, derivatives), derivatives


@pytest.mark.parametrize(("kind", "tolerance"), [(np.float64, 1e-12), (np.float32, 1e-6)])
def test_vector_exp_and_log(kind, tolerance):
    values, results = np.linspace(-60, 60, 4096).astype(kind), np.empty((2, 4096), kind)
    _exp_and_log(values, results)
    assert results[0] == pytest.approx(np.exp(values.astype(float)), rel=tolerance, abs=0)
    assert results[1] == pytest.approx(np.log(results[0].astype(float)), rel=tolerance, abs=tolerance)


@kernel
def _logs_from_above(values):
    for start in range(0, len(values), simd.SINGLES):
        simd.store(values, start, simd.log_from_above(simd.read(values, start)))


def test_the_quick_logarithm_errs_high_by_little():
    values = (1 + np.geomspace(1e-7, 1e30, 1 << 16)).astype(np.float32)
    exact = np.log(values.astype(float))
    _logs_from_above(values)
    assert (values >= exact * (1 - 1e-6)).all()
    assert (values <= exact * (1 + 1e-6) + np.minimum(7e-4, 1e-3 * exact)).all()


@given(st.integers(0, 10**6), st.floats(-0.5, 3), st.sampled_from([1e-5, 0.1, 0.9]), st.sampled_from([1, 30, 3000]))
def test_the_cells_integrals_hold_however_little_is_live(seed, log_sigma, live_share, intervals):
    rng, sigma = np.random.default_rng(seed), 10**log_sigma
    edges = np.append(0, np.sort(rng.uniform(0, 1000, intervals)))
    uptime = np.column_stack([edges[:-1], edges[:-1] + live_share * np.diff(edges)])
    numbers = np.arange(int(uptime[-1, 1] / sigma) + 2)[:: 1 + seed % 3].copy()[:200]
    shifts, integrals = describe_cells(build_exposure([Curve.level(uptime)]), sigma, sigma, numbers)
    mus, integrals = (numbers + shifts[: len(numbers)].astype(float)) * sigma, integrals[0, : len(numbers)]
    exact = np.diff(ndtr((uptime - mus[:, None, None]) / sigma)).sum(axis=(1, 2)) * np.sqrt(2 * np.pi)
    usable = integrals < 1e9
    assert usable[0] and integrals[usable] == pytest.approx(exact[usable], rel=2e-3 if live_share < 0.1 else 1e-4)


@given(st.integers(0, 10**6), st.floats(-3, 3.5))
def test_the_profile_is_normalised_over_any_uptime(seed, log_sigma):
    rng, sigma = np.random.default_rng(seed), 10**log_sigma
    uptime = random_uptime(rng, 1000, 0.3)
    model, mu = Model(build_exposure([Curve.level(uptime)]), UNIT_ACCEPTANCE, 0.0, 0.0), live_times(rng, 1, uptime)[0]
    norm = gaussian_odds(Series(np.zeros(1), np.ones(1), NO_SPECTRA, 1.0), model, 1.0, mu, sigma, 0.0)[2]
    assert norm == pytest.approx(np.diff(ndtr((uptime - mu) / sigma)).sum() * sigma * np.sqrt(2 * np.pi), rel=1e-5)


@given(st.integers(0, 10**6), st.sampled_from([1, 3]), st.sampled_from(["global", "em"]), st.sampled_from([0, 0.3]))
def test_ts_is_the_papers_mixture(seed, flares, method, downtime):
    times, weights, uptime = flare_series(seed, 1, seed % 30, downtime=downtime, per_year=500)
    n_total = len(times) * (1 + seed % 2)
    options = {"flares": flares, "method": method, "n_total": n_total, "sigma_range": (2, 100)}
    fit = nuflare.fit_flares(times, weights, uptime=uptime, **options)
    rows = [(flare.mu, flare.sigma, flare.ns) for flare in fit.flares]
    assert fit.ts == pytest.approx(max(reference.mixture_ts(times, weights, uptime, rows, n_total), 0), abs=2e-3)


def test_derivatives_match_differences():
    rng = np.random.default_rng(0)
    runs = random_uptime(rng, 300, 0.3)
    times, shape = np.sort(live_times(rng, 200, runs)), rng.normal(0, 0.1, (TERMS, 200))
    series = Series(times, rng.exponential(size=200), shape, 400.0)
    model = Model(
        build_exposure([Curve.level(runs[::2]), Curve.level(runs[1::2])]), rng.normal(0, 0.1, (2, TERMS + 1)), 1.0, 4.0
    )

    def at(step):
        point = Point(5 * np.exp(step[0]), 40 + 20 * step[1], 20 * np.exp(step[2]), 2.2 + step[3])
        return _log_ratio(series, model, point)

    steps, derivatives = 1e-3 * np.eye(4), at(np.zeros(4))[1]
    hessian = [[(at(a + b)[0] - at(a - b)[0] - at(b - a)[0] + at(-a - b)[0]) / 4e-6 for a in steps] for b in steps]
    assert derivatives.gradient == pytest.approx([(at(a)[0] - at(-a)[0]) / 2e-3 for a in steps], abs=1e-3)
    assert derivatives.hessian == pytest.approx(np.array(hessian), abs=5e-3)


@pytest.mark.parametrize("profile", [Gaussian(140.0, 12.0), Box(120.0, 170.0), Pulse(60.0, 4.0, 11.0)])
def test_a_profiles_formulas_agree_with_each_other_and_with_its_kernels(profile):
    rng = np.random.default_rng(0)
    grid = np.linspace(0, 300, 300_001)
    heights = profile.height(grid)
    assert np.cumsum(heights) / 1000 == pytest.approx(profile.area * profile.share_before(grid), abs=2e-3)
    assert np.cov(grid, aweights=heights) == pytest.approx(profile.deviation**2, rel=1e-3)
    assert kstest(profile.draw(5000, rng), profile.share_before).pvalue > 1e-3

    runs = random_uptime(rng, 300, 0.3)
    series = Series(np.sort(live_times(rng, 200, runs)), rng.exponential(size=200), NO_SPECTRA, 400.0)
    model = Model(build_exposure([Curve.level(runs)]), UNIT_ACCEPTANCE, 0.0, 0.0)
    own, plain = (
        profile.odds(series, model, 3.0, 0.0),
        fixed_odds(series, model, Profile.fixed_terms(profile, series, model), 3.0, 0.0),
    )
    assert (own.norm, own.values.sum()) == pytest.approx((plain.norm, plain.values.sum()), rel=1e-5)


@kernel
def _halvings(values, results):
    for start in range(0, len(values), simd.SINGLES):
        simd.store(results, start, simd.half_to_the(simd.read(values, start)))


def test_vector_powers_of_a_half():
    values, results = np.linspace(0, 100, 4096, dtype=np.float32), np.empty(4096, np.float32)
    _halvings(values, results)
    assert results == pytest.approx(0.5 ** values.astype(float), rel=3e-7, abs=0)


@kernel
def _sorted_uniforms(trial, count):
    return sorted_uniforms(stream(0, trial), count)[0]


def test_sorted_uniforms_are_like_independent_ones_in_order():
    numbers = np.array([_sorted_uniforms(trial, 9) for trial in range(5000)])
    assert (np.diff(numbers) > 0).all()
    for rank in (1, 5, 9):
        assert kstest(numbers[:, rank - 1], "beta", (rank, 10 - rank)).pvalue > 1e-3


@pytest.mark.parametrize("degree", [1, 3, 18])
def test_the_smooth_rate_is_that_of_plain_numpy(degree):
    rng = np.random.default_rng(degree)
    livetimes = rng.random(200) * (rng.random(200) < 0.8)
    fitted = (
        rng.poisson(50 * livetimes * np.exp(np.sin(np.arange(200) / 30))),
        livetimes,
        polynomial_terms(200, degree),
        10.0,
    )
    assert log_linear_rates(*fitted) == pytest.approx(plain_log_linear_rates(*fitted), rel=1e-6)
