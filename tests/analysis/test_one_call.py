"""A bare fit of arrays takes one kernel call, and gives what the way through a sampler does."""

from unittest import mock

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import nuflare
from nuflare.api import fit as api


def through_a_sampler(*events, **options):
    usual = api._checked
    with mock.patch.object(api, "_checked", lambda *given: usual(*given)._replace(wants_only_the_flare=False)):
        return nuflare.fit_flares(*events, **options)


@given(
    st.integers(0, 10**6),
    st.sampled_from([None, (2, 50), [0.01, None], (None, 3), (5, 5), (1, np.inf)]),
    st.sampled_from(["plain", "penalised", "marginal"]),
    st.sampled_from([0, 1, 3, 40]),
)
def test_one_call_equals_the_pipeline(seed, sigma_range, statistic, intervals):
    rng = np.random.default_rng(seed)
    uptime = 57000 + np.sort(rng.uniform(0, 1000, 2 * max(intervals, 1))).reshape(-1, 2) + [0, 10]
    runs = uptime[rng.integers(len(uptime), size=rng.choice([30, 3000]))]
    flare = uptime[0, 0] + rng.uniform(0, 10, rng.choice([0, 30]))
    times = np.append(rng.uniform(*runs.T), flare)
    times = np.sort(times) if seed % 2 else times
    weights = rng.exponential(size=len(times)) ** 5 / 120 if seed % 3 else None
    options = {"sigma_range": sigma_range, "statistic": statistic, "n_total": 2 * len(times) if seed % 5 else None}
    options["uptime"] = uptime if intervals else None
    with mock.patch.object(api, "run", side_effect=AssertionError("the long way")):
        quick = nuflare.fit_flares(times, weights, **options)
    plain = through_a_sampler(times, weights, **options)
    assert quick.to_dict() == plain.to_dict() and list(quick.settings) == list(plain.settings)
    for name in ("events", "uptime"):
        np.testing.assert_equal(getattr(quick, name), getattr(plain, name))


def test_remembered_options_do_not_leak_from_call_to_call():
    times = np.random.default_rng(0).uniform(0, 100, 200)
    first = nuflare.fit_flares(times, sigma_range=(1, 10), flares=2)
    expected = dict(first.settings, sigma_range=list(first.settings["sigma_range"]))
    first.settings["sigma_range"].clear()
    assert nuflare.fit_flares(times, sigma_range=(1, 10), flares=2).settings == expected
    with pytest.raises(nuflare.InputError, match="whole number"):
        nuflare.fit_flares(times, sigma_range=(1, 10), flares=2.0)
    with pytest.raises(TypeError, match="unexpected keyword argument 'unit'"):
        nuflare.fit_flares(times, unit="s")
