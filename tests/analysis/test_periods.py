"""Flares in phase."""

import counters
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import nuflare

SOURCE = nuflare.Source(77, 6)
GAPS = np.arange(0, 1000, 50)[:, None] + [0.0, 37.0]


def pulses(times, period, phase, width):
    return sum(np.exp(-0.5 * (((times / period - phase) % 1 + cycle) / width) ** 2) for cycle in range(-3, 3))


def pulsed_list(rng, period, phase, width, events=150):
    signal = counters.times_from(lambda times: pulses(times, period, phase, width), events, rng)
    times = np.append(rng.uniform(0, 1000, 600), signal)
    return times[times % 50 < 37]


def off_by(phase, truth):
    return abs((phase - truth + 0.5) % 1 - 0.5)


@settings(max_examples=25)
@given(st.floats(3, 300), st.floats(0, 1), st.floats(0.015, 0.1))
def test_the_fit_is_the_best_of_a_plain_likelihood(period, phase, width):
    times = pulsed_list(np.random.default_rng(0), period, phase, width)
    result = nuflare.fit_flares(times, uptime=GAPS, period=period, epoch=0)
    live = (GAPS[:, :1] + 37 * (np.arange(4000) + 0.5) / 4000).ravel()

    def ts(phase, width, shares):
        ratios = pulses(times, period, phase, width) / pulses(live, period, phase, width).mean()
        return 2 * np.log1p(np.outer(shares, ratios - 1)).sum(axis=1).max()

    (flare,) = result.flares
    assert ts(flare.phase, flare.sigma / period, [flare.ns / len(times)]) == pytest.approx(
        result.ts, rel=0.01, abs=0.05
    )
    assert ts(phase, width, np.linspace(0, 0.5, 50)) < 1.01 * result.ts + 0.05


@pytest.mark.parametrize(
    ("signal", "background", "width"), [(25, 5, 0.03), (500, 0, 0.03), (4000, 500, 0.22), (0, 10, 0.1)]
)
def test_a_list_that_is_mostly_signal_counts_each_event_once(signal, background, width):
    rng = np.random.default_rng(signal)
    times = np.append(
        counters.times_from(lambda t: pulses(t, 10, 0.3, width), signal, rng), rng.uniform(0, 1000, background)
    )
    result = nuflare.fit_flares(times, uptime=[(0, 1000)], period=10, epoch=0, sigma_range=(0.1, 2.5), trials=100)
    (flare,) = result.flares
    ratios = pulses(times, 10, flare.phase, flare.sigma / 10) / (np.sqrt(2 * np.pi) * flare.sigma / 10)
    assert result.ts == pytest.approx(2 * np.log1p(flare.ns / len(times) * (ratios - 1)).sum(), rel=2e-3)
    assert off_by(flare.phase, 0.3) < 0.03 or not signal
    assert result.background["ts"][result.background["count"] > 0].max() < 30


@pytest.mark.parametrize("length", [1e-3, 0.011])
def test_an_uptime_that_is_locked_to_the_period_makes_no_flare(length):
    rng = np.random.default_rng(0)
    times = rng.integers(100, size=30_000) + length * rng.random(30_000)
    assert nuflare.fit_flares(times, uptime=np.arange(100)[:, None] + [0, length], period=1).ts < 12


def test_a_pulse_far_sharper_than_the_usual_gap_in_phase():
    rng = np.random.default_rng(0)
    times = np.append(rng.uniform(0, 1000, 2000), rng.integers(1000, size=2000) + rng.normal(0.3, 1e-4, 2000))
    (flare,) = nuflare.fit_flares(times, uptime=[(0, 1000)], period=1, sigma_range=(2e-5, 0.1)).flares
    assert (flare.ns, flare.sigma) == pytest.approx((2000, 1e-4), rel=0.05)


def test_a_slow_change_of_the_background_does_not_void_a_short_period():
    rng = np.random.default_rng(0)
    background = counters.times_from(lambda times: 2 + np.sin(times / 100), 20_000, rng)
    signal = 0.1 * (rng.integers(1, 9999, 1000) + rng.normal(0.3, 0.03, 1000))
    assert nuflare.fit_table({"time [s]": np.append(background, signal)}, period=0.1).model_check["background_ok"]


def says_single(result):
    return any("single flare" in note for note in result.warnings)


@pytest.mark.parametrize(("events", "gamma", "sigma", "period"), [(12, 2, 0.3, 26.5), (60, 3, 2, 20)])
def test_a_single_flare_is_not_taken_for_a_periodic_one(sky, events, gamma, sigma, period):
    for repeats in (None, period):
        data = sky.inject(SOURCE, nuflare.Injection(events, gamma, mu=55850, sigma=sigma, period=repeats))
        assert says_single(nuflare.FlareSearch(data, SOURCE, period=period).fit()) == (not repeats)


def test_nor_is_one_in_a_list_whose_background_fills_every_cycle():
    rng = np.random.default_rng(0)
    times = np.append(rng.uniform(0, 1000, 2000), rng.normal(503, 0.3, 100))
    assert says_single(nuflare.fit_flares(times, period=10))
    assert not says_single(nuflare.fit_flares(pulsed_list(rng, 10, 0.3, 0.03), uptime=GAPS, period=10))


@pytest.mark.parametrize(
    ("column", "zero", "unit", "options"), [("jd", 2457000.5, "d", {}), ("time [s]", 4e8, "s", {"time_epoch": "fermi"})]
)
def test_an_epoch_before_the_data_may_be_in_the_lists_own_times(column, zero, unit, options):
    table = {column: zero + pulsed_list(np.random.default_rng(0), 7, 0.3, 0.03, events=600)}
    result = nuflare.fit_table(table, period=f"7{unit}", epoch=zero - 7 * 100, **options)
    assert off_by(result.flares[0].phase, 0.3) < 0.02 and any("epoch was read as" in note for note in result.warnings)


@pytest.mark.parametrize("given", [{"epoch": 2457000.5}, {"mu": 2457000.5, "sigma": 1}, {"epoch": 7000.5}])
def test_a_time_that_is_no_mjd_gives_no_phase(sky, given):
    with pytest.raises(nuflare.InputError, match=r"Julian Date, give 57000$|Give an MJD"):
        nuflare.FlareSearch(sky, SOURCE, period=26.5, **given)


def test_nor_does_it_give_an_injected_flare_one(sky):
    with pytest.raises(nuflare.InputError, match=r"Julian Date, give 57000$"):
        nuflare.FlareSearch(sky, SOURCE, period=26.5).trials(1, injection=nuflare.Injection(5, mu=2457000.5, sigma=1))


@pytest.mark.parametrize("phase", [0.0, 0.6, 0.99])
def test_neutrinos_come_back_in_phase(sky, phase):
    injection = nuflare.Injection(80, mu=55800 + 3.9 * phase, sigma=0.2, period=3.9)
    result = nuflare.FlareSearch(sky.inject(SOURCE, injection), SOURCE, period="3.9d", epoch=55800).fit(trials=20)
    (flare,) = result.flares
    assert off_by(flare.phase, phase) < 0.02 and flare.sigma == pytest.approx(0.2, rel=0.25)
    assert result.significance.exceedances == 0 and result.model_check["passed"]


def test_a_pulsed_list_is_claimed_plotted_and_stored(tmp_path):
    times = pulsed_list(np.random.default_rng(1), 83.0, 0.98, 0.03, events=600)
    result = nuflare.fit_table(
        {"time": times}, uptime=GAPS, period=83, epoch=0, trials=30, inject_sigma=2.5, signal_trials=20
    )
    result.report(tmp_path)
    assert result.model_check["background_ok"] and result.upper_limit.events > result.flares[0].ns
    assert nuflare.load(tmp_path / "result.json").flares == result.flares and (tmp_path / "flare.png").exists()


def test_a_fixed_phase_may_be_given_at_any_peak():
    times = pulsed_list(np.random.default_rng(2), 83.0, 0.5, 0.03)
    near, far = (nuflare.fit_flares(times, uptime=GAPS, period=83, mu=mu, sigma=2.5).ts for mu in (41.5, 41.5 - 8300))
    assert near == pytest.approx(far) and 0 <= nuflare.fit_flares(times, uptime=GAPS, period=83).ts - near < 8


@pytest.mark.parametrize(
    ("period", "warning"), [(0.998, "day"), (360, "the year"), ("10min", "barycentric"), (3.9, None)]
)
def test_misleading_periods_are_named(sky, period, warning):
    notes = [note for note in nuflare.FlareSearch(sky, SOURCE, period=period).warnings if "period" in note]
    assert warning in " ".join(notes) if warning else not notes


@pytest.mark.parametrize(
    ("chosen", "message"),
    [
        ({"period": 0}, "must be positive"),
        ({"period": 5000}, "longer than the data"),
        ({"epoch": 3}, "needs a period"),
        ({"period": 10, "sigma": 5}, "a quarter"),
        ({"period": 10, "shape": "box"}, "is a Gaussian"),
        ({"period": 10, "box": (1, 20)}, "has no period"),
    ],
)
def test_a_bad_period_is_refused(chosen, message):
    with pytest.raises(nuflare.InputError, match=message):
        nuflare.fit_flares(np.random.default_rng(0).uniform(0, 1000, 100), **chosen)


def test_one_very_heavy_event_does_not_hide_a_flare_of_light_ones():
    times = pulsed_list(np.random.default_rng(0), 10, 0.3, 0.03, events=400)
    plain = nuflare.fit_flares(times, uptime=GAPS, period=10, epoch=0)
    weights = np.append(np.ones(len(times)), 1e5)
    result = nuflare.fit_flares(np.append(times, 18.0), weights, uptime=GAPS, period=10, epoch=0)
    assert off_by(result.flares[0].phase, 0.3) < 0.02 and result.ts == pytest.approx(plain.ts, rel=0.02)
