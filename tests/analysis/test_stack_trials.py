"""Drawing only the events that land near a stack's sources."""

from functools import partial

import numpy as np
import pytest

import nuflare
from nuflare.analysis.neutrinos.context import make_context
from nuflare.analysis.pipeline.experiment import Experiment
from nuflare.analysis.pipeline.sampler import Request, SignalModel
from nuflare.analysis.stack.batches import Sums
from nuflare.analysis.stack.light_events import as_drawn
from nuflare.analysis.stack.sampler import Stack
from nuflare.detector.data.dataset import sample_of
from nuflare.detector.scramble.near_sources import neighbours_of, scramble_all_parts
from nuflare.detector.weights.stack_sums import sifted_weights, summed_weights
from nuflare.tables.stack_lists import Members

SCRAMBLES = 150
LISTS = {
    "overlapping, across RA 0": ([359.5, 0.5, 1.0, 180], [20, 20.5, 19.5, 20]),
    "polar and southern": ([10, 200, 77], [88, 83, -40]),
}


def steady_stack(release, ras, decs):
    ones = np.ones(len(ras))
    always = (-np.inf * ones, np.inf * ones, np.inf * ones)
    members = Members(
        np.arange(len(ras)), ras * ones, decs * ones, ones, 0.3 * ones, *always, 0 * ones, *[np.nan * ones] * 2
    )
    return Stack(make_context(sample_of(nuflare.open_dataset(release, "IC86_I")), {}, np.inf), members)


def near_sources(stack, number):
    return scramble_all_parts(stack.neighbours, stack.context.arrivals, 0, number)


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


def signal_of(events, gamma):
    return SignalModel(nuflare.Injection(events, gamma))


def quick_statistic(stack, light_events, events, signal, injected):
    _, heavy, light = sifted_weights(stack.stacked, events, light_events.limits)
    sums = np.concatenate([summed_weights(stack.stacked, signal)[1], heavy])
    batch = stack.weighing.batch(Sums.of([sums]), injected, (light_events.undrawn + light)[None])
    return stack.maximizer.fit_batch(batch)["ts"][0]


def both_statistics(stack, light_events, narrow, injected):
    request = Request(1, range(30), signal_of(injected, 2.5))
    for number, signal in enumerate(stack.signal_events(request, request.numbers)[0]):
        events = stack.scrambled(0, number)
        quick = quick_statistic(stack, light_events, narrow(events), signal, injected)
        yield quick, stack.maximizer.fit(stack.as_batch([np.concatenate([events, signal])], injected)).statistic


@pytest.mark.parametrize("injected", [0, 300])
def test_lumping_the_light_events_keeps_the_fit(hundred, injected):
    light_events = hundred.light_events._replace(undrawn=0 * hundred.light_events.undrawn)
    quick, exact = np.transpose(list(both_statistics(hundred, light_events, lambda events: events, injected)))
    assert exact.max() > 1
    assert quick == pytest.approx(exact, rel=0.01, abs=0.005)
    events = hundred.scrambled(0, 0)
    assert len(sifted_weights(hundred.stacked, events, light_events.limits)[0]) < 0.5 * len(
        summed_weights(hundred.stacked, events)[0]
    )


def test_the_mean_stands_for_the_events_that_are_not_drawn(hundred):
    """√TS is a significance, so they would add to its scatter in quadrature."""
    narrow = partial(as_drawn, stacked=hundred.stacked, limits=hundred.light_events.limits)
    quick, exact = np.sqrt(list(both_statistics(hundred, hundred.light_events, narrow, 300))).T
    assert abs(np.mean(quick - exact)) < 0.02
    assert np.std(quick - exact) < 0.03
    assert hundred.light_events.undrawn[0].min() > 0


def test_trials_in_one_call_equal_those_put_together_here(hundred, monkeypatch):
    monkeypatch.setattr("nuflare.detector.scramble.near_sources._PICKS_PER_PART", 300)
    arrivals = hundred.context.arrivals
    neighbours = neighbours_of(hundred.light_events.neighbours.events, hundred.stacked.sources, arrivals)
    assert len(neighbours.first_class) > 3
    monkeypatch.setattr(hundred, "light_events", hundred.light_events._replace(neighbours=neighbours))
    request = Request(3, range(5, 15), signal_of(200, 2.5))
    scrambles = (scramble_all_parts(neighbours, arrivals, 3, number) for number in request.numbers)
    drawn = zip(scrambles, *hundred.signal_events(request, request.numbers), strict=True)
    expected = [quick_statistic(hundred, hundred.light_events, *trial) for trial in drawn]
    assert min(expected) > 0 and Experiment(hundred).statistics(request)["ts"] == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize("signal", [None, signal_of(4, 2.0)])
def test_trials_of_short_windows_in_one_call_equal_those_drawn_in_turn(hundred, signal):
    start = hundred.context.sample.origin + np.linspace(1, 300, 100)
    experiment = Experiment(Stack(hundred.context, hundred.members._replace(start=start, stop=start + 0.05)))
    together, in_turn = (experiment.trials(Request(3, range(5, 45), signal, None, keeps)) for keeps in (False, True))
    assert together["ts"].max() > 0
    assert together["ts"] == pytest.approx(in_turn["ts"], abs=1e-7)
    assert together["ns"] == pytest.approx(in_turn["ns"], abs=1e-3)
