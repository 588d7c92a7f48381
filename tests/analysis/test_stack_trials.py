"""Drawing only the events that land near a stack's sources."""

import copy

import numpy as np
import pytest

import nuflare
from nuflare.analysis.setup import Question, make_setup
from nuflare.analysis.stack import Signal, Stack
from nuflare.detector.dataset import sample_of
from nuflare.detector.near_sources import scramble_near_sources
from nuflare.detector.stack_sums import sifted_weights, summed_weights
from nuflare.tables.stack_lists import Members

SCRAMBLES = 150
LISTS = {
    "overlapping, across RA 0": ([359.5, 0.5, 1.0, 180], [20, 20.5, 19.5, 20]),
    "polar and southern": ([10, 200, 77], [88, 83, -40]),
}


def steady_stack(release, ras, decs):
    ones = np.ones(len(ras))
    always = (-np.inf * ones, np.inf * ones, np.inf * ones)
    members = Members(np.arange(len(ras)), ras * ones, decs * ones, ones, 0.3 * ones, *always)
    return Stack(make_setup(sample_of(nuflare.open_dataset(release, "IC86_I")), Question(), np.inf), members)


def near_sources(stack, number):
    return np.concatenate([scramble_near_sources(part, stack.setup.clock, 0, number) for part in stack.neighbours])


def moments(stack, events):
    reached, sums = summed_weights(stack.stacked, events)
    assert len(np.unique(events["number"])) == len(events)
    return len(reached), np.sqrt(sums[:, 6]).sum(), events["time"][reached].mean(), events["ra"][reached].mean()


@pytest.mark.parametrize("name", LISTS)
def test_it_equals_scrambling_every_event(release, name):
    stack = steady_stack(release, *LISTS[name])
    thinned = [near_sources(stack, n) for n in range(SCRAMBLES)]
    assert len(thinned[0]) < 0.7 * len(stack.pool.events)
    near = np.array([moments(stack, events) for events in thinned])
    full = np.array([moments(stack, stack.scrambled(1, n)) for n in range(SCRAMBLES)])
    error = np.sqrt((near.var(axis=0) + full.var(axis=0)) / SCRAMBLES)
    assert (abs(near.mean(axis=0) - full.mean(axis=0)) < 4 * error).all()
    assert near.std(axis=0) == pytest.approx(full.std(axis=0), rel=0.35)


@pytest.fixture(scope="module")
def hundred(release):
    rng = np.random.default_rng(0)
    return steady_stack(release, rng.uniform(0, 360, 100), rng.uniform(-60, 70, 100))


def both_statistics(stack, lumped, narrow, injected):
    rng = np.random.default_rng(1)
    for number in range(30):
        events, signal = stack.scrambled(0, number), stack._injected(Signal(injected, 2.5), rng)
        quick = lumped.fit([narrow(events)], signal, injected)[0]
        yield quick, stack.solve(np.concatenate([events, signal]), injected).solution.statistic


@pytest.mark.parametrize("injected", [0, 300])
def test_lumping_the_light_events_keeps_the_fit(hundred, injected):
    lumped = copy.copy(hundred.lumped)
    lumped.undrawn = 0 * lumped.undrawn
    quick, exact = np.transpose(list(both_statistics(hundred, lumped, lambda events: events, injected)))
    assert exact.max() > 1
    assert quick == pytest.approx(exact, rel=0.01, abs=0.005)
    events = hundred.scrambled(0, 0)
    assert len(sifted_weights(hundred.stacked, events, lumped.limits)[0]) < 0.5 * len(hundred.solve(events).reached)


def test_the_mean_stands_for_the_events_that_are_not_drawn(hundred):
    """√TS is a significance, so they would add to its scatter in quadrature."""
    quick, exact = np.sqrt(list(both_statistics(hundred, hundred.lumped, hundred.lumped.narrowed, 300))).T
    assert abs(np.mean(quick - exact)) < 0.02
    assert np.std(quick - exact) < 0.03
    assert hundred.lumped.undrawn[0].min() > 0
