"""A list's trials and its simulated signal have the distributions that they should."""

import weakref

import numpy as np
import pytest
from scipy.special import ndtr
from scipy.stats import binomtest, kstest

import nuflare
from nuflare.analysis.lists.events import DETECTOR, NO_DETECTORS, NO_TIMES, ListBatch, ListEvents, merged
from nuflare.analysis.lists.leaning import Leanings, leaning_lists
from nuflare.analysis.lists.scrambles import Scrambling, scrambled_lists
from nuflare.analysis.lists.signal import ListSignal
from nuflare.analysis.pipeline.sampler import SignalModel
from nuflare.analysis.pipeline.signal_groups import SignalGroups
from nuflare.flares.model.rates import Curve
from nuflare.flares.model.sensitivities import Overlaps

CURVE = Curve(np.array([0.0, 30.0, 60.0]), np.array([20.0, 60.0, 100.0]), np.array([1.0, 3.0, 0.5]))
EVENTS = ListEvents(np.linspace(0, 100, 200), np.arange(1.0, 201.0), NO_DETECTORS, NO_TIMES)
TRIALS = 300


def follows(times, curve):
    return kstest(times, lambda t: curve.before(t) / curve.total).pvalue > 1e-3


def test_new_times_follow_their_curves_and_detectors_their_shares():
    shares = Overlaps(np.array([0.0, 50.0, 100.0]), np.array([0, 1]), np.array([[0.25, 1.0], [1.0, 1.0]]))
    data = EVENTS._replace(detector=np.zeros(200, DETECTOR), off_times=np.zeros(50))
    off_curve = CURVE.between(10, 70)
    times, marks, detector, off_times = scrambled_lists(
        data, Scrambling(CURVE.rows, off_curve.rows, shares), 0, 0, TRIALS
    ).events
    assert follows(times, CURVE) and follows(off_times, off_curve) and (np.diff(times.reshape(TRIALS, -1)) > 0).all()
    assert (np.sort(marks.reshape(TRIALS, -1)) == EVENTS.marks).all() and follows(times[marks == 1], CURVE)
    assert not detector[times > 50].any()
    assert binomtest(int(detector[times < 50].sum()), int((times < 50).sum()), 0.75).pvalue > 1e-3


def test_a_pool_is_dealt_out_with_odds_that_follow_the_sizes():
    pool = np.arange(1000.0)
    data = EVENTS._replace(off_times=np.zeros(800))
    lists = scrambled_lists(data, Scrambling(pool=pool, sizes=np.where(pool < 500, 0.01, 0.04)), 0, 0, TRIALS)
    for trial in map(lists.trial, range(TRIALS)):
        assert (np.sort(np.append(trial.times, trial.off_times)) == pool).all()
    early = (lists.events.times < 500).sum() / (500 * TRIALS)
    late = 0.4 - early
    assert late / (1 - late) / (early / (1 - early)) == pytest.approx(4, rel=0.04)


def test_a_trial_does_not_depend_on_those_drawn_with_it():
    scrambling = Scrambling(CURVE.rows)
    alone, among = scrambled_lists(EVENTS, scrambling, 3, 7, 1), scrambled_lists(EVENTS, scrambling, 3, 5, 4)
    np.testing.assert_equal(alone.trial(0), among.trial(2))


def test_each_event_joins_two_overlapping_flares_with_its_own_odds():
    weights = np.where(np.arange(200) % 2, 0.0, np.where(np.arange(200) % 4, 1.0, 3.0))
    steps = [[0.2, 0.3, 0.25], [0.1, 0.1, 0.2], [2.0, 1.0, 0.5]]  # the starts, lengths and heights
    leanings = Leanings(*(np.tile(row, (TRIALS, 1)) for row in steps))
    scrambling = Scrambling(Curve.level(np.array([[0.0, 1.0]])).rows)
    lists, log_norms, heavy = leaning_lists(EVENTS, scrambling, weights, leanings, 0, np.arange(TRIALS))
    times, marks, _, _ = lists.events
    assert log_norms == pytest.approx(np.log1p(0.4 * weights).sum())
    assert (np.diff(times.reshape(TRIALS, -1)) >= 0).all()
    own = weights[marks.astype(int) - 1]
    assert (heavy.times == times[own > 0]).all() and (heavy.weights[:, 0] == own[own > 0]).all()
    for weight in (0, 1, 3):

        def before(t, weight=weight):
            in_flares = sum(
                height * np.clip(t - start, 0, length) for start, length, height in zip(*steps, strict=True)
            )
            return (t + weight * in_flares) / (1 + 0.4 * weight)

        assert kstest(times[own == weight], before).pvalue > 1e-3


@pytest.mark.parametrize("mu", [None, 25.0])
def test_signal_follows_its_profile_times_the_exposure(mu):
    signal = SignalModel(nuflare.Injection(40, mu=mu, sigma=8, poisson=True))
    drawn = ListSignal(EVENTS.marks, np.full(200, 1 / 200), CURVE, 0.0).draw(signal, TRIALS, np.random.default_rng(0))
    assert follows(drawn.centres, CURVE) if mu is None else (drawn.centres == mu).all()
    centres = np.repeat(drawn.centres, drawn.counts)[:, None]

    def seen_before(times):
        ends = np.clip(times[:, None], CURVE.starts, CURVE.stops)
        return (ndtr((ends - centres) / 8) - ndtr((CURVE.starts - centres) / 8)) @ CURVE.heights

    assert kstest(seen_before(drawn.times) / seen_before(np.array([100.0])), "uniform").pvalue > 1e-3
    assert abs(drawn.counts.mean() - 40) < 4 * np.sqrt(40 / TRIALS)


def test_merging_equals_sorting():
    rng = np.random.default_rng(0)

    def lists(sizes):
        drawn = [
            (np.sort(rng.random(size)), rng.random(size), rng.integers(3, size=size, dtype=DETECTOR)) for size in sizes
        ]
        return ListBatch.joined([ListBatch.of(ListEvents(*columns, NO_TIMES)) for columns in drawn])

    background, signal = lists([30, 0, 5, 0]), lists([9, 4, 3, 0, 0])
    both = merged(background, signal._replace(starts=signal.starts[1:]))
    for trial in range(4):
        expected = ListEvents._make(map(np.append, background.trial(trial), signal.trial(trial + 1)))
        np.testing.assert_equal(both.trial(trial), expected.take(np.argsort(expected.times)))


@pytest.mark.parametrize("mu", [None, 5.0])
def test_a_signal_that_the_times_cannot_resolve_is_refused(mu):
    signal = SignalModel(nuflare.Injection(5, mu=mu, sigma=1e-15))
    with pytest.raises(nuflare.InputError, match="shorter than the times can resolve"):
        ListSignal(EVENTS.marks, np.full(200, 1 / 200), CURVE, 0.0).draw(signal, TRIALS, np.random.default_rng(0))


def test_bright_signals_are_drawn_in_small_groups_of_which_few_are_kept():
    class Group:
        def __init__(self, signal, seed, numbers, rng):
            self.events = len(numbers) * signal.injection.n_events

    groups, signal = SignalGroups(256), SignalModel(nuflare.Injection(50_000, sigma=1))
    alive = weakref.WeakSet(groups.first_of(Group, signal, 0, range(first, 1000))[0] for first in range(1000))
    assert 0 < sum(group.events for group in alive) < 1_000_000
