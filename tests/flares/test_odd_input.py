import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import nuflare

METHODS = ("global", "em", "brute-force")  # that lists take

TIMES = np.linspace(1, 99, 50)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("times", "weights"), [([], []), (TIMES, 0 * TIMES)])
def test_nothing_to_fit_gives_no_flare(times, weights, method):
    fit = nuflare.fit_flares(times, weights, uptime=[(0, 100)], method=method, intervals=True, trials=5)
    assert (fit.ts, fit.flares, fit.p_value) == (0, (), 1)
    assert "No excess" in repr(fit)


@pytest.mark.parametrize("count", [1, 4])
def test_events_at_one_time_have_the_closed_form(count):
    fit = nuflare.fit_flares([50.0] * count, [3.0] * count, uptime=[(0, 100)], sigma_range=(1, 10))
    assert fit.ts == pytest.approx(2 * count * np.log(300 / np.sqrt(2 * np.pi)), abs=1e-4)
    assert fit.flares[0].mu == pytest.approx(50) and "sigma" in fit.flares[0].at_bounds


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"times": [1, np.nan, 3]}, r"times\[1\] is nan"),
        ({"times": [1, 2, np.inf]}, r"times\[2\] is inf"),
        ({"weights": [1, -1, 1]}, r"weights\[1\] is -1"),
        ({"weights": [1, 1, np.nan]}, r"weights\[2\] is nan"),
        ({"weights": np.ma.array([1, 1, 1], mask=[0, 1, 0])}, r"weights\[1\]"),
        ({"weights": [1, 1]}, "equally long"),
        ({"times": [2, 2, 2]}, "span no time"),
        ({"uptime": [(0, 2.5)]}, r"outside the uptime, first times\[2\]"),
        ({"uptime": [(5, 0)]}, "stops before it starts"),
        ({"sigma_range": (3, 1)}, "sigma range"),
        ({"sigma_range": (0, 1)}, "sigma range"),
        ({"n_total": 2}, "n_total"),
        ({"method": "best"}, "unknown method"),
        ({"flares": 0}, "whole number"),
        ({"flares": 10**6}, "limit"),
        ({"trials": -1}, "trials"),
    ],
)
def test_bad_input_names_its_cause(changes, message):
    with pytest.raises(nuflare.InputError, match=message):
        nuflare.fit_flares(**{"times": [1, 2, 3], "weights": [1, 1, 1], **changes})


@given(
    st.lists(st.tuples(st.floats(0, 100), st.floats(0, 1e30) | st.floats(0, 10)), max_size=40),
    st.sampled_from(METHODS),
    st.sampled_from([1, 3]),
    st.sampled_from([None, (1e-6, 1e4), (5, 5)]),
)
def test_any_valid_list_gives_a_sane_fit_and_stays_unchanged(events, method, flares, sigmas):
    given = np.reshape(events, (-1, 2)).T.copy()
    times, weights = arrays = given.copy()
    options = {"method": method, "flares": flares, "sigma_range": sigmas}
    fit = nuflare.fit_flares(times, weights, uptime=[(0, 100)], intervals=True, **options)
    assert np.array_equal(arrays, given) and not np.shares_memory(fit.events["time"], arrays)
    assert 0 <= fit.ts < np.inf and sum(flare.ns for flare in fit.flares) <= len(times) + 1e-6
    assert all(-1e-9 <= flare.mu <= 100 + 1e-9 and flare.sigma > 0 for flare in fit.flares)


@pytest.mark.parametrize("flares", np.arange(1, 3))
def test_a_numpy_count_of_flares_goes_into_a_checkpoint(flares, tmp_path):
    assert nuflare.fit_flares(TIMES, flares=flares, trials=2, checkpoint=tmp_path).settings["flares"] == flares
