"""Trials share what the data share, and importance-sampled ones reach every way in which background passes."""

import logging

import numpy as np
import pytest
from messengers import blob, sky_map
from sweep.analyses import Stack
from sweep.probes import with_statistic
from sweep.skies import Sky

import nuflare

SKY = Sky("constant", ("IC86_I",), 120, 150.0, 20.0)
SOURCE = nuflare.Source(SKY.ra, SKY.dec)
WEEK = ("-7d", "7d")


@pytest.fixture(scope="module")
def data():
    return SKY.data(np.random.default_rng(0))


def test_copies_of_a_burst_are_no_more_significant_than_one(data):
    """They share every event, in the data and so in each trial."""
    p_values = []
    for time in range(55650, 55900, 50):
        bursts = {"ra [deg]": [SKY.ra] * 10, "dec [deg]": [SKY.dec] * 10, "mjd": [time + 1.0] * 10}
        ten = nuflare.search_catalog(data, bursts, window=("-20d", "20d"), trials=200, jobs=1)
        p_values.append([ten.hotspots[0].p_value, ten.p_value, ten.binomial["p_value"]])
    local, best, binomial = np.transpose(p_values)
    assert local.min() < 0.5
    assert best == pytest.approx(local, abs=0.006)
    assert binomial == pytest.approx(local, abs=0.006)


@pytest.mark.slow
@pytest.mark.parametrize("window", [("-500s", "500s"), WEEK])
def test_a_limit_covers_sources_that_are_drawn_from_the_position_error(data, window):
    layout = {"sources": 1, "degrees": 0, "days": 0, "seed": 0, "position_error": 10}
    stack, rng = Stack(SKY, {"window": window}, layout), np.random.default_rng(1)
    limit = stack.run(data, trials=100, signal_trials=400, inject_gamma=2.0).upper_limit
    sources = (stack.emitters(limit.fluence / 86400, 2.0, rng) for _ in range(100))
    assert np.mean([stack.run(stack.data(rng, one), trials=0).ts > limit.ts for one in sources]) >= 0.84  # 90% − 2σ


def test_a_limit_counts_the_events_from_the_true_positions(data):
    """At the south pole the detector sees less than anywhere around it."""
    burst = {"ra [deg]": [0.0], "dec [deg]": [-88.0], "mjd": [55801.0], "pos_error": [28.0]}
    result = nuflare.stack_sources(data, burst, window=("0s", "100s"), trials=50, inject_gamma=3.0, jobs=1)
    assert result.upper_limit.events > np.log(10)  # at which 90% of sources give an event


def far_tail(search, statistic):
    with with_statistic(statistic):
        found = search(trials=100, tail_trials=1000, jobs=1).significance
    assert not found.tail_is_limit
    return found.tail_estimate


def test_a_p_value_with_lags_is_at_least_that_of_all_their_windows(data):
    curve = {"mjd_start": [55800.2, 55801.2], "mjd_stop": [55801.2, 55802.2], "flux": [1, 0]}
    one_day = far_tail(nuflare.FlareSearch(data, SOURCE, box=(55800.2, 55801.2)).fit, 25)
    lagged = far_tail(nuflare.FlareSearch(data, SOURCE, light_curve=curve, max_lag=30).fit, 25)
    assert 0.7 * 55 < lagged / one_day < 10 * 55  # of the 60 days, 55 are live


def test_a_wide_maps_p_value_is_at_least_that_of_the_places_in_it(data):
    """Its central σ holds 44 places that lie 4° apart, and whose prior costs at most 1 in TS."""
    window = {"time": 55801.0, "window": ("-500s", "500s"), "signal_trials": 0}
    one_place = far_tail(nuflare.FlareSearch(data, SOURCE, box=55801 + np.array([-500, 500]) / 86400).fit, 29)
    wide = far_tail(lambda **effort: nuflare.follow_up(data, sky_map(blob(150, 20, 15)), **window, **effort), 28)
    assert 0.7 * 44 < wide / one_place < 30 * 44


def test_far_out_two_flares_pass_more_often_than_one(data):
    one = far_tail(nuflare.FlareSearch(data, SOURCE).fit, 50)
    with with_statistic(50):
        two = nuflare.FlareSearch(data, SOURCE, flares=2).fit(trials=100, tail_trials=1000, jobs=1).significance
    assert not two.tail_is_limit and two.tail_estimate > 3 * one


def test_an_earlier_checkpoints_separate_skies_are_run_anew(data, tmp_path, caplog):
    bursts = {"ra [deg]": [150, 150.5], "dec [deg]": [20, 20], "mjd": [55801.0, 55802.0]}
    job = {"window": WEEK, "trials": 30, "jobs": 1, "checkpoint": tmp_path}
    first = nuflare.search_catalog(data, bursts, **job)
    revised = list(tmp_path.glob("*-revised*"))
    assert revised
    for chunk in revised:
        chunk.rename(chunk.with_name(chunk.name.replace("-revised", "")))
    with caplog.at_level(logging.WARNING, "nuflare"):
        assert nuflare.search_catalog(data, bursts, **job).p_value == first.p_value
    assert "run anew" in caplog.text


def test_a_checkpoint_of_another_reading_of_a_curve_goes_on_with_its_blocks(data, tmp_path):
    def fit(curve):
        return nuflare.FlareSearch(data, SOURCE, light_curve=curve).fit(trials=10, jobs=1, checkpoint=tmp_path)

    edges = {"start": [55800.0, 55810.0], "stop": [55810.0, 55820.0]}
    first = fit(edges | {"flux": [1.0, 3.0]})
    with pytest.raises(nuflare.InputError, match="read it differently"):
        fit(edges | {"flux": [1.0, 2.0]})
    assert fit({name: first.light_curve[name] for name in ("start", "stop", "flux")}).p_value == first.p_value
