"""Fixed profiles, injection and limits for event lists; stored trials and calibrated intervals for stacks."""

import numpy as np
import pytest
from messengers import random_sources
from reference import mixture_ts
from scipy.optimize import brentq
from scipy.stats import binom, poisson

import nuflare

UPTIME = np.array([[0.0, 1000.0]])


def counts(inside, outside=1000):
    """Equal events, of which so many lie between 400 and 410."""
    rng = np.random.default_rng(0)
    return np.append(rng.uniform(400, 410, inside), (410 + rng.uniform(0, 990, outside)) % 1000)


@pytest.mark.parametrize("inside", [5, 18, 35])
def test_a_window_is_a_binomial_test(inside):
    total = inside + 1000
    result = nuflare.fit_flares(counts(inside), uptime=UPTIME, box=(400, 410), trials=4000, signal_trials=0)
    share = max(inside / total, 0.01)
    assert result.ts == pytest.approx(2 * (binom.logpmf(inside, total, share) - binom.logpmf(inside, total, 0.01)))
    found, exact = result.significance, binom.sf(inside - 1, total, 0.01) if inside > 10 else 1
    p, error = (found.tail_estimate, found.tail_error) if inside > 30 else (found.value, found.error)
    assert abs(p - exact) <= 3.5 * error < 0.6 * exact


def test_the_limit_in_a_window_is_neymans():
    limit = nuflare.fit_flares(counts(18), uptime=UPTIME, box=(400, 410), trials=1000, signal_trials=600).upper_limit
    background = np.arange(60)

    def passing(mean):  # with as many events in all, 18 would tie; the added ones raise N, so that they fall short
        return binom.pmf(background, 1018, 0.01) @ poisson.sf(18 - background, mean)

    assert abs(limit.events - brentq(lambda mean: passing(mean) - 0.9, 0, 50)) < 3.5 * limit.events_error < 1.5
    assert limit.fluence is None


def test_a_fixed_gaussian_equals_the_plain_likelihood():
    times = counts(30)
    weights = np.random.default_rng(1).exponential(size=len(times))
    result = nuflare.fit_flares(times, weights, uptime=UPTIME, mu=404, sigma=4, intervals=True)
    flare = result.flares[0]
    plain = [mixture_ts(times, weights, UPTIME, [(404, 4, flare.ns * factor)]) for factor in (0.99, 1, 1.01)]
    assert result.ts == pytest.approx(plain[1]) and np.argmax(plain) == 1
    assert (flare.mu, flare.sigma, set(flare.intervals)) == (404, 4, {"ns"})


def test_a_light_curve_with_one_high_step_is_that_window():
    times, uptime = 57000 + counts(30), 57000 + UPTIME
    curve = {"mjd_start": [57000, 57400, 57410], "mjd_stop": [57400, 57410, 58000], "flux": [1.0, 5.0, 1.0]}
    followed = nuflare.fit_flares(times, uptime=uptime, light_curve=curve, trials=200, signal_trials=20)
    assert followed.ts == pytest.approx(nuflare.fit_flares(times, uptime=uptime, box=(57400, 57410)).ts)
    assert followed.p_value < 0.01 and followed.upper_limit.events > followed.flares[0].ns


@pytest.mark.parametrize("background", ["constant", "smooth"])
def test_injected_events_come_back(background):
    rng = np.random.default_rng(2)
    times, weights = rng.uniform(0, 1000, 3000), rng.lognormal(-0.5, 1, 3000)
    result = nuflare.fit_flares(times, weights, background=background, inject=300, inject_sigma=2, inject_mu=700)
    flare = result.flares[0]
    assert (flare.ns, flare.mu, flare.sigma) == (
        pytest.approx(300, abs=20),
        pytest.approx(700, abs=0.5),
        pytest.approx(2, abs=0.35),
    )
    # Where S/B is this log-normal in background, its logarithm has a mean of +1/2 in signal.
    assert np.log(result.events["weight"][3000:]).mean() == pytest.approx(0.5, abs=0.2)
    assert "300 simulated events" in result.warnings[0]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"box": (2000, 2100)}, "holds no live time"),
        ({"mu": 5000, "sigma": 1}, "over 3σ"),
        ({"inject": 5}, "--inject-sigma"),
        ({"inject": 5, "inject_sigma": 1, "inject_mu": 5000}, "outside the live time"),
        ({"box": (400, 410), "flares": 2}, "no choice of flares"),
        ({"max_lag": 3}, "needs a light curve"),
    ],
)
def test_what_makes_no_sense_is_refused(options, message):
    with pytest.raises(nuflare.InputError, match=message):
        nuflare.fit_flares(counts(10), **options)


def test_a_stack_keeps_and_extends_its_trials(sky, tmp_path):
    path = tmp_path / "trials.fits"

    def stack(sources=5, **options):
        return nuflare.stack_sources(sky, random_sources(sources, 0), window=(-20, 20), signal_trials=0, **options)

    plain = stack(trials=150).significance
    assert stack(trials=100, stored_trials=path).significance.trials == 100
    assert (
        stack(trials=150, stored_trials=path).significance == plain == stack(trials=0, stored_trials=path).significance
    )
    assert stack(trials=50, seed=1, stored_trials=path).significance.trials == len(nuflare.load(path)) == 200
    with pytest.raises(nuflare.InputError, match="other settings or data"):
        stack(6, stored_trials=path)


def test_a_bright_stacks_calibrated_intervals_are_near_its_plain_ones(sky):
    options = {"window": (-20, 20), "trials": 0, "inject": 80, "gamma": 2}
    plain = nuflare.stack_sources(sky, random_sources(5, 0), **options)
    calibrated = nuflare.stack_sources(sky, random_sources(5, 0), calibrate_intervals=200, **options)
    assert calibrated.settings["calibrate_intervals"] == 200 and calibrated.intervals != plain.intervals
    for name in ("ns", "fluence"):
        assert np.ptp(calibrated.intervals[name]) == pytest.approx(np.ptp(plain.intervals[name]), rel=0.3)


def test_an_off_source_limit_lies_above_the_flare_of_a_steady_source():
    """Trials of an off-source background deal out the data's own times, and the flare's are among those."""
    rng = np.random.default_rng(1)
    radii, angles = np.sqrt(rng.random(300)), rng.uniform(0, 2 * np.pi, 300)
    x, y = np.hstack([radii * [np.cos(angles), np.sin(angles)], rng.normal(0, 0.1, (2, 640))])
    table = {"time": np.append(rng.uniform(0, 1000, 900), rng.uniform(100, 150, 40)), "ra": 100 + x, "dec": y}
    options = {"source": nuflare.Source(100, 0), "psf": 0.1, "uptime": UPTIME, "box": (100, 150), "tail_trials": 0}
    result = nuflare.fit_table(table, trials=40, signal_trials=40, **options)
    assert result.settings["background"] == "off-source" and result.upper_limit.events > result.flares[0].ns + 8
    assert result.thresholds["sensitivity"].ts < 1


@pytest.mark.parametrize("events", [0, 1050, 1100])
def test_the_limit_without_background_is_poissons(events):
    times = np.append(np.linspace(100, 100.001, events), np.linspace(200, 1000, 20_000 * bool(events)))
    limit = nuflare.fit_flares(times, uptime=UPTIME, box=(100, 100.002), trials=20, signal_trials=20).upper_limit
    assert limit.events == pytest.approx(brentq(lambda mean: poisson.sf(events, mean) - 0.9, 0, 2000), rel=0.008)


@pytest.mark.parametrize("background", ["constant", "smooth"])
def test_the_event_that_starts_the_span_is_no_flare(background):
    times = np.sort(np.random.default_rng(3).uniform(0, 100, 50))
    window = times[0] - 1, times[0] + 1e-3
    assert nuflare.fit_flares(times, background=background, box=window, trials=100, signal_trials=0).p_value > 0.2


def test_the_signal_has_the_shape_that_is_searched_for():
    result = nuflare.fit_flares(counts(10), shape="box", sigma=10, inject=200, inject_mu=700)
    assert result.flares[0].ns == pytest.approx(200, abs=12)


def test_a_window_of_a_few_rounded_stamps_gets_a_warning():
    assert any("Up to 25%" in note for note in nuflare.fit_flares(np.floor(counts(900, 9000)), box=(400, 402)).warnings)
