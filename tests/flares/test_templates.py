"""The screened search among a light curve's shapes, against a fit of each."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sweep.options import light_curve

import nuflare
from nuflare.flares.maximizers.fixed import GAMMA_STEP

SOURCE = "TXS 0506+056"


@settings(max_examples=12)
@given(st.integers(0, 10**6), st.sampled_from([0, 8, 200]), st.sampled_from([None, 2.5]))
def test_the_best_shape_is_that_of_all(cone, seed, events, gamma):
    rng = np.random.default_rng(seed)
    curve = light_curve(54600, 7, rng.lognormal(0, 1, 80) * (rng.random(80) < 0.7))
    data = cone.inject(SOURCE, nuflare.Injection(events, 2.5, mu=rng.uniform(54650, 55100), sigma=15), seed)
    point = nuflare.FlareSearch(data, SOURCE, light_curve=curve, max_lag=10, gamma=gamma)._point
    maximizer = point.maximizer
    fit = maximizer.fit(point.observed())
    problem, gammas = maximizer.problem(fit.likelihood.series), maximizer.gammas(GAMMA_STEP)
    best = max(shape.best_strength(problem, gammas).log_ratio for shape in point.hypothesis.fixed.variants())
    assert fit.statistic == pytest.approx(2 * best, abs=1e-3)
