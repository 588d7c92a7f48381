"""Unusual windows and widths in event lists, and stored trials that share a checkpoint."""

import numpy as np
import pytest

import nuflare

UPTIME = np.array([[0.0, 100.0]])
TIMES = np.random.default_rng(0).uniform(0, 100, 200)


@pytest.mark.parametrize(("times", "weights"), [([], None), (TIMES, 0 * TIMES)])
def test_a_window_without_events_of_any_weight_gets_its_p_value(times, weights):
    result = nuflare.fit_flares(times, weights, uptime=UPTIME, box=(40, 50), trials=40, jobs=1)
    assert (result.ts, result.significance.value, bool(result.thresholds)) == (0, 1, not len(times))


def test_a_window_may_reach_far_beyond_the_data():
    wide, cut = (
        nuflare.fit_flares(TIMES, uptime=UPTIME, box=(90, stop), trials=100, signal_trials=50, jobs=1)
        for stop in (1e6, 100)
    )
    assert wide.ts == pytest.approx(cut.ts)
    assert wide.upper_limit.events == pytest.approx(cut.upper_limit.events, rel=0.01)


@pytest.mark.parametrize("sigma", [0, -1, np.inf, np.nan])
def test_a_fixed_width_must_be_positive(sigma):
    with pytest.raises(nuflare.InputError, match="sigma must be positive"):
        nuflare.fit_flares(TIMES, mu=50, sigma=sigma)


@pytest.mark.parametrize("count", [np.nan, np.inf, 0.5, -1])
def test_the_injected_number_must_be_whole(count):
    with pytest.raises(nuflare.InputError, match="must be whole"):
        nuflare.fit_flares(TIMES, inject=count, inject_sigma=1)


def test_stored_trials_take_no_chunks_of_other_trials_from_a_checkpoint(tmp_path):
    sky = nuflare.simulate(None, years=1, n_events=5000)

    def stored(name, trials, checkpoint=None):
        options = {"trials": trials, "tail_trials": 0, "signal_trials": 0, "jobs": 1, "checkpoint": checkpoint}
        nuflare.stack_sources(sky, [nuflare.Source(10, 10)], stored_trials=tmp_path / name, **options)
        return nuflare.load(tmp_path / name).ts

    whole = stored("whole.fits", 40, tmp_path / "checkpoint")
    stored("extended.fits", 20)
    assert stored("extended.fits", 40, tmp_path / "checkpoint") == pytest.approx(whole)
