"""Scrambles and injected events have the distributions that they should."""

import numpy as np
import pytest
from samples import is_live
from scipy.special import ndtr
from scipy.stats import ks_2samp, kstest
from small_release import area_rows, smearing_rows
from smearing import expected_shares, injected_shares

import nuflare
from nuflare.analysis.neutrinos.context import make_context
from nuflare.analysis.position.likelihood import DeclinationLikelihood
from nuflare.analysis.position.sampler import PointSource
from nuflare.compiled.decorators import kernel
from nuflare.detector.background.arrival_times import SCRAMBLED_EVENT, SIDEREAL_DAY, build_arrival_times, live_ones
from nuflare.detector.data.dataset import sample_of
from nuflare.detector.scramble.near_position import scrambles_near
from nuflare.flares.model.rates import Curve


@pytest.mark.parametrize(("dec", "gamma"), [(5, 2.0), (-40, 3.0)])
def test_injected_events_follow_the_smearing_table(release, dec, gamma):
    seen = injected_shares(nuflare.open_dataset(release, "IC79"), dec, gamma, 40_000)
    for ours, expected in zip(seen, expected_shares(smearing_rows(), area_rows(1), dec, gamma), strict=True):
        assert np.abs(ours - expected).max() < 1.95 / np.sqrt(40_000)  # Kolmogorov's 0.1% level


@pytest.mark.parametrize("width", [{"sigma": 100}, {"duration": 400}])
def test_injected_times_follow_profile_uptime_and_acceptance(sky, width):
    data = sky.inject(nuflare.Source(10, 20), nuflare.Injection(5000, mu=55650, **width))
    times = np.setdiff1d(data.events()["time"], sky.events()["time"])
    runs = np.concatenate([season.uptime for season in sky.seasons])
    acceptance = np.where(runs[:, 0] < 55650, 1, 2)

    def before(limits):
        edges = np.minimum(runs, limits[:, None, None]) - 55650
        return np.diff(ndtr(edges / 100) if "sigma" in width else edges.clip(-200, 200))[..., 0] @ acceptance

    assert len(times) == 5000 and is_live(times, runs).all()
    assert kstest(times, lambda t: before(t) / before(np.array([np.inf]))).pvalue > 1e-3


def test_a_scrambled_sky_keeps_uptime_and_local_coordinates(sky):
    dec_likelihood = DeclinationLikelihood(make_context(sample_of(sky), {}), 20)
    rows = dec_likelihood.candidates(1, sky=None)
    moved = dec_likelihood.candidates(1, sky=0)
    times, turns = moved["time"], moved["ra"]
    hour_angles = (rows["time"] / SIDEREAL_DAY - rows["ra"]) - (times / SIDEREAL_DAY - turns)
    assert np.abs(hour_angles - hour_angles.round()).max() < 1e-9
    for number, season in enumerate(sky.seasons):
        own = times[rows["season"] == number] + sample_of(sky).origin
        assert is_live(own, season.uptime).all()
        assert kstest(own, "uniform", (season.uptime[0, 0], 299.6)).pvalue > 1e-3


@pytest.mark.parametrize(
    ("data", "place"), [("sky", (359, 20)), ("sky", (0, -88)), ("cone", (77.36, 5.69)), ("cone", (83, 9))]
)
def test_drawing_only_nearby_events_equals_scrambling_all(request, data, place):
    point = PointSource(make_context(sample_of(request.getfixturevalue(data)), {}), nuflare.Source(*place))
    near = [scrambles_near(point.plan, point.context.arrivals, 1, trial, 1).nearby for trial in range(300)]
    whole = [
        next(point.dec_likelihood.events_at_ras(point.dec_likelihood.candidates(2, trial), [place[0]])).of(0)
        for trial in range(300)
    ]
    assert ks_2samp(list(map(len, near)), list(map(len, whole))).pvalue > 1e-3
    for column in ("time", "scale", "number", "season"):
        assert ks_2samp(np.concatenate(near)[column], np.concatenate(whole)[column]).pvalue > 1e-3


@kernel
def _live_ones(arrivals, scrambled):
    return live_ones(arrivals, scrambled)


def test_the_bounds_on_the_rate_thin_events_as_the_rate_does():
    rng = np.random.default_rng(0)
    edges = 3 + np.sort(rng.uniform(0, 300, 4000))
    curve = Curve(edges[::2], edges[1::2], np.minimum(rng.uniform(0, 1.5, 2000), 1))
    arrivals = build_arrival_times([Curve.level(np.array([[0.0, 1.0]])), curve])
    first_day, days = arrivals.curves[1][["first_day", "days"]]
    scrambled, shares = np.zeros(200_000, SCRAMBLED_EVENT), rng.random(200_000)
    scrambled["time"], scrambled["key"] = (first_day + days * shares) * SIDEREAL_DAY, 1 + shares
    scrambled["least_rate"] = rng.uniform(0, 1.1, len(shares))
    expected = np.flatnonzero(scrambled["least_rate"] < curve.at(scrambled["time"]))
    assert np.array_equal(_live_ones(arrivals, scrambled), expected)


def test_the_built_in_background_has_index_3_7():
    data = nuflare.simulate(years=0.1).inject("TXS 0506+056", nuflare.Injection(0))
    assert nuflare.simulate().n_events == 21_000
    signal = nuflare.simulate(n_events=1).inject("TXS 0506+056", nuflare.Injection(2000, 3.7))
    assert ks_2samp(data.events()["log_e"], signal.events()["log_e"]).pvalue > 1e-3
