"""Blocks against an exhaustive partition and against Astropy, and their false edges."""

from itertools import pairwise

import numpy as np
import pytest
from astropy.stats import bayesian_blocks
from hypothesis import given
from hypothesis import strategies as st

import nuflare
from nuflare.compiled.decorators import kernel
from nuflare.flares.blocks.pruning import Cells, best_partition


@kernel
def edges_of(cells, backgrounds, signals, cost):
    return best_partition(cells, backgrounds, signals, cost)


def bursty(rng, count):
    bursts = [rng.normal(rng.random(), 10 ** rng.uniform(-3, -1), rng.integers(count)) for _ in range(rng.integers(3))]
    return np.sort(np.concatenate([rng.random(count), *bursts]) % 1)


def block_gain(backgrounds, signals, exposure):
    """Return the highest Σ ln(b + ρ s) − ρ × exposure, by bisection."""
    low, high = 0.0, len(signals) / exposure
    for _ in range(45):
        rate = 0.5 * (low + high)
        low, high = (rate, high) if np.sum(signals / (backgrounds + rate * signals)) > exposure else (low, rate)
    return np.log(backgrounds + high * signals).sum() - high * exposure


@given(st.integers(0, 10**6))
def test_weighted_blocks_are_the_best_of_all_partitions(seed):
    rng = np.random.default_rng(seed)
    times, cost = bursty(rng, 9), rng.uniform(0.3, 4)
    count, exposed = len(times), np.concatenate([[0], 0.5 * (times[1:] + times[:-1]), [1]])
    signals = rng.lognormal(-3, rng.choice([0.3, 2]), count)
    backgrounds = 1 - rng.integers(2) * signals / signals.max()  # as in a list, or for neutrinos
    gains = {
        (a, b): block_gain(backgrounds[a:b], signals[a:b], exposed[b] - exposed[a]) - cost
        for a in range(count)
        for b in range(a + 1, count + 1)
    }
    best = [0.0]
    for stop in range(1, count):
        best.append(max(best[start] + gains[start, stop] for start in range(stop)))
    with_an_edge = max(best[start] + gains[start, count] for start in range(1, count))
    edges = edges_of(Cells(np.arange(count + 1), exposed), backgrounds, signals, cost)
    assert sum(gains[pair] for pair in pairwise(edges)) == pytest.approx(with_an_edge, abs=1e-5)


@given(st.integers(0, 10**6))
def test_equal_weights_give_astropys_blocks(seed):
    times = bursty(np.random.default_rng(seed), 150)
    result = nuflare.fit_flares(times, shape="blocks", intervals=False)
    theirs = bayesian_blocks(times, fitness="events", ncp_prior=result.settings["auto_level"] / 2)
    assert [row["start"] for row in result.blocks] == pytest.approx(theirs[:-1])


@pytest.mark.parametrize("uptime", [None, [(0, 1)]])
def test_false_edges_come_at_the_stated_rate(uptime):
    rng = np.random.default_rng(0)
    fits = [nuflare.fit_flares(rng.random(40), shape="blocks", uptime=uptime, false_alarm=0.3) for _ in range(600)]
    assert np.mean([len(fit.blocks) > 1 for fit in fits]) == pytest.approx(0.3, rel=0.2)


def test_trials_without_an_uptime_have_as_many_edges_as_data():
    result = nuflare.fit_flares(np.random.default_rng(0).random(30), shape="blocks", false_alarm=0.1, trials=4000)
    ts, counts = result.background["ts"], result.background["count"]
    assert counts[ts >= result.settings["auto_level"]].sum() / 4000 == pytest.approx(0.1, rel=0.25)


def test_a_dip_elsewhere_leaves_a_flare_as_it_is():
    rng = np.random.default_rng(0)
    times = rng.uniform(0, 1000, 10_000)
    times = times[(np.abs(times - 250) > 150) | (rng.random(10_000) < 0.1)]
    result = nuflare.fit_flares(np.append(times, rng.uniform(600, 700, 1000)), shape="blocks")
    assert result.flares[0].ns == pytest.approx(1000, rel=0.12) and abs(result.t90 - 90) < 3 * result.t90_error < 60


def test_each_flare_of_neutrinos_has_its_own_index(cone):
    source = "TXS 0506+056"
    hard, soft = (nuflare.Injection(60, gamma, mu, duration=30) for gamma, mu in ((1.7, 54700), (3.5, 55100)))
    data = cone.inject(source, hard, 1).inject(source, soft, 2)
    flares = nuflare.FlareSearch(data, source, shape="blocks", false_alarm=0.1).fit(intervals=False).flares
    assert [flare.gamma for flare in flares[:2]] == pytest.approx([1.7, 3.5], abs=0.45)


def test_a_dip_is_found_and_is_no_flare():
    times = np.random.default_rng(1).uniform(0, 1000, 5000)
    result = nuflare.fit_table({"time": times[np.abs(times - 400) > 10]}, shape="blocks", trials=200)
    assert [row["start"] for row in result.blocks[1:]] == pytest.approx([390, 410], abs=1)
    assert result.significance.exceedances == 0 and result.model_check["background_ok"] and not result.flares
