"""EM, brute force, many flares and many dimensions."""

from dataclasses import replace
from itertools import combinations

import numpy as np
import pytest
import reference
from samples import flare_series, point_source_weights
from scipy.optimize import minimize_scalar

import nuflare

SKY_FRACTION = (1 - np.cos(np.radians(10))) / 2  # by which `em_fit` divides its background term


@pytest.mark.parametrize("seed", range(24))
def test_em_equals_skyllh(seed):
    em_fit = pytest.importorskip("skyllh.core.expectation_maximization").em_fit  # absent beside the lowest versions
    times, weights, _ = flare_series(seed, (11, 1, 4)[seed % 3], (0, 5, 10, 50)[seed % 4])
    flare = nuflare.fit_flares(times, weights, method="em", sigma_range=(1, np.inf)).flares[0]
    assert (flare.mu, flare.sigma, flare.ns) == pytest.approx(np.ravel(em_fit(times, weights / SKY_FRACTION)), rel=1e-3)


def three_flares():
    times, weights, uptime = flare_series(0, 4, per_year=500)
    rng = np.random.default_rng(0)
    added = rng.normal([[300], [700], [1200]], 10, (3, 12)).ravel()
    return np.append(times, added), np.append(weights, point_source_weights(rng, 36, True)), uptime


def test_em_with_several_flares_equals_plain_numpy():
    times, weights, uptime = three_flares()
    starts = [(mu, 5000, 10) for mu in np.linspace(times.min(), times.max(), 5)[1:-1]]
    fit = nuflare.fit_flares(times, weights, uptime=uptime, method="em", flares=3, sigma_range=(1, np.inf))
    ours = [(flare.mu, flare.sigma, flare.ns) for flare in fit.flares]
    expected = reference.em(times, weights, np.diff(uptime).sum(), starts, 1.0)

    def rate(rows):  # Components that end on one flare are reported as one, so compare their sum.
        return sum(ns * reference.profile_density(np.arange(1461), uptime, mu, sigma) for mu, sigma, ns in rows)

    assert rate(ours) == pytest.approx(rate(expected), abs=1e-3 * rate(expected).max())


@pytest.mark.parametrize("options", [{"flares": 3}, {"flares": 100}, {"flares": 100, "method": "em"}])
def test_many_flares_come_best_first_with_their_own_ts(options):
    times, weights, uptime = three_flares()
    fit = nuflare.fit_flares(times, weights, uptime=uptime, sigma_range=(5, 300), **options)
    assert sorted(flare.mu for flare in fit.flares[:3]) == pytest.approx([300, 700, 1200], abs=15)
    assert [flare.ts for flare in fit.flares] == sorted((flare.ts for flare in fit.flares), reverse=True)
    assert len(fit.flares) < 100 and min(flare.ns for flare in fit.flares) > 0.005
    others = [(flare.mu, flare.sigma, flare.ns) for flare in fit.flares[1:]]
    assert fit.flares[0].ts == pytest.approx(fit.ts - reference.mixture_ts(times, weights, uptime, others), abs=0.2)


def test_auto_finds_the_flares_that_are_there():
    times, weights, uptime = three_flares()
    fit = nuflare.fit_flares(times, weights, uptime=uptime, sigma_range=(5, 300), flares="auto", false_alarm=0.05)
    assert sorted(flare.mu for flare in fit.flares) == pytest.approx([300, 700, 1200], abs=15)


@pytest.mark.parametrize(("seed", "threshold"), [(0, 0), (1, 0), (2, 0.01), (3, 1)])
def test_brute_force_equals_one_scipy_fit_per_window(seed, threshold):
    times, weights, uptime = flare_series(seed, 1, 6, downtime=0.3, per_year=50)
    best, total, livetime = 0.0, len(times), np.diff(uptime).sum()
    for start, stop in combinations(times[weights >= threshold], 2):
        if 5 <= stop - start <= 300:
            signal = weights * ((times >= start) & (times <= stop)) * livetime / np.diff(uptime.clip(start, stop)).sum()
            fit = minimize_scalar(lambda ns, s=signal: -np.log1p(ns / total * (s - 1)).sum(), bounds=(0, total - 1))
            best = max(best, -2 * fit.fun)
    options = {"method": "brute-force", "threshold": threshold, "sigma_range": (5, 300)}
    assert nuflare.fit_flares(times, weights, uptime=uptime, **options).ts == pytest.approx(best, abs=1e-3)


def test_a_mixture_recovers_full_covariances():
    rng, covariance = np.random.default_rng(0), np.array([[4, 1.5, 0], [1.5, 1, 0], [0, 0, 2]])
    parts = [rng.multivariate_normal(mean, covariance, size) for mean, size in (([20] * 3, 400), ([70, 30, 50], 200))]
    fit = nuflare.fit_mixture(np.vstack([*parts, rng.uniform(0, 100, (3000, 3))]), components=2, sigma_min=0.1)
    assert fit.ns == pytest.approx([400, 200], abs=5)
    assert fit.means == pytest.approx(np.array([part.mean(axis=0) for part in parts]), abs=0.1)
    assert fit.covariances == pytest.approx(np.array([np.cov(part.T) for part in parts]), abs=0.2)


def test_a_mixture_in_one_dimension_is_the_flare_fit():
    times, weights, uptime = flare_series(0, 1, 30, mu=10, sigma=15)
    mixture = nuflare.fit_mixture(times, weights, bounds=uptime)
    fit = nuflare.fit_flares(times, weights, uptime=uptime, sigma_range=(3.65, 300))
    assert mixture.ts == pytest.approx(fit.ts, abs=0.1)
    assert mixture.ns[0] == pytest.approx(fit.flares[0].ns, rel=0.02)


@pytest.mark.parametrize("seed", range(18, 24))
def test_a_mixture_finds_a_weak_cluster_in_the_last_rows(seed):
    rng = np.random.default_rng(seed)
    points = np.vstack([rng.random((5000, 3)), rng.normal([0.55, 0.65, 0.3], [0.022, 0.03, 0.03], (25, 3))])
    assert nuflare.fit_mixture(points, bounds=[(0, 1)] * 3).means[0] == pytest.approx([0.55, 0.65, 0.3], abs=0.05)


@pytest.mark.parametrize("seed", range(12))
def test_arrays_give_the_same_fit_as_a_table_and_the_ts_of_the_formula(seed):
    times, weights, _ = flare_series(seed, signal=8 * (seed % 3))
    weights = weights * (1e-3 if seed == 3 else 1)
    options = {"sigma_range": [(5, 300), (20, 20), (1e-5, 3), (200.0, 900)][seed % 4], "n_total": len(times) + seed}
    arrays = nuflare.fit_flares(times, weights, **options)
    table = nuflare.fit_flares(np.rec.fromarrays([times, weights], names="time,weight"), "weight", **options)
    assert (arrays.ts, arrays.livetime) == pytest.approx((table.ts, table.livetime), abs=1e-10)
    assert [replace(flare, ts=0) for flare in arrays.flares] == [replace(flare, ts=0) for flare in table.flares]
    for column in arrays.events:
        np.testing.assert_equal(arrays.events[column], table.events[column])
    rows = [(flare.mu, flare.sigma, flare.ns) for flare in arrays.flares]
    plain = reference.mixture_ts(times, weights, times[None, [0, -1]], rows, options["n_total"])
    assert arrays.ts == pytest.approx(plain, abs=2e-3)
