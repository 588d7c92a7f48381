"""Drawing only the events that land near a stack's sources."""

import numpy as np
import pytest

import nuflare
from nuflare.analysis.setup import Question, make_setup
from nuflare.analysis.stack import Stack
from nuflare.detector.dataset import sample_of
from nuflare.detector.near_sources import scramble_near_sources
from nuflare.detector.stacking import summed_weights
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


def moments(stack, events):
    reached, sums = summed_weights(stack.stacked, events)
    assert len(np.unique(events["number"])) == len(events)
    return len(reached), np.sqrt(sums[:, 6]).sum(), events["time"][reached].mean(), events["ra"][reached].mean()


@pytest.mark.parametrize("name", LISTS)
def test_it_equals_scrambling_every_event(release, name):
    stack = steady_stack(release, *LISTS[name])
    thinned = [scramble_near_sources(stack.neighbours, stack.setup.clock, 0, n) for n in range(SCRAMBLES)]
    assert len(thinned[0]) < 0.7 * len(stack.pool.events)
    near = np.array([moments(stack, events) for events in thinned])
    full = np.array([moments(stack, stack.scrambled(1, n)) for n in range(SCRAMBLES)])
    error = np.sqrt((near.var(axis=0) + full.var(axis=0)) / SCRAMBLES)
    assert (abs(near.mean(axis=0) - full.mean(axis=0)) < 4 * error).all()
    assert near.std(axis=0) == pytest.approx(full.std(axis=0), rel=0.35)
