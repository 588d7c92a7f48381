"""The mean over a grid of proposals, against the formula in plain NumPy."""

import numpy as np
import pytest
from scipy.special import logsumexp

from nuflare.flares.hypothesis import Hypothesis
from nuflare.flares.importance.free_flare import FreeProposals
from nuflare.flares.importance.proposals import N_STRENGTHS, FixedProposals, Steps, Supply, TargetLevel, Weighted
from nuflare.flares.model.rates import Curve

SPAN = 100.0


def supply_and_events(flare_events):
    """Two trials, of which the second has a flare, and an empty one."""
    rng = np.random.default_rng(flare_events)
    weights = rng.lognormal(0, 1, (300, 2))
    uptime = Curve.level(np.array([[0.0, SPAN]]))
    supply = Supply([uptime.scaled(total / SPAN) for total in weights.sum(axis=0)], weights.T.copy(), SPAN)
    plain = np.sort(rng.uniform(0, SPAN, 300))
    flaring = np.sort(np.append(plain[flare_events:], rng.normal(40, 0.5, flare_events)))
    return supply, Weighted(np.append(plain, flaring), np.vstack([weights, weights]), np.array([0, 300, 600, 600]))


def log_ratios(proposed, events, trial):
    """ln(Π(1 + u) / Ẑ) of each proposal."""
    own = slice(*events.starts[trial : trial + 2])
    heights = np.array(
        [np.pad(proposed.heights, 1)[edges.searchsorted(events.times[own], "right")] for edges in proposed.edges]
    )
    odds = proposed.amplitudes[:, None] * heights * events.weights[own][:, proposed.gammas].T
    return np.log1p(odds).sum(axis=1) - proposed.log_guesses


@pytest.mark.parametrize("flare_events", [5, 35])  # the second overflows single precision
def test_the_mean_is_over_all_proposals_that_can_be_drawn(flare_events):
    supply, events = supply_and_events(flare_events)
    free = FreeProposals(supply, Hypothesis((0.5, 20.0)), (0.5, 20.0), TargetLevel(40.0, 8.0))
    expected = np.zeros(3)
    for level, before in zip(free.grid.levels, np.cumsum(free.grid.levels["share"]), strict=True):
        cells, strengths = np.meshgrid(
            (np.arange(level["cells"]) + 0.5) / level["cells"], (np.arange(N_STRENGTHS) + 0.5) / N_STRENGTHS
        )
        proposed = free.draw(
            np.column_stack([np.full(cells.size, before - level["share"] / 2), cells.flat, strengths.flat])
        )
        for trial in range(3):
            expected[trial] += level["share"] * np.exp(logsumexp(log_ratios(proposed, events, trial))) / cells.size
    assert free.means(events) == pytest.approx(expected, rel=1e-4)


def test_the_mean_of_a_fixed_profile():
    supply, events = supply_and_events(10)
    fixed = FixedProposals(supply, Steps(np.linspace(35, 45, 5), np.array([0.5, 1.0, 0.7, 0.2])), needed=10.0)
    proposed = fixed.at_strengths(np.arange(N_STRENGTHS))
    assert fixed.means(events) == pytest.approx(
        [np.exp(log_ratios(proposed, events, trial)).mean() for trial in range(3)]
    )


def test_single_precision_suffices_for_a_million_equal_weights():
    count = 1_000_000
    supply = Supply([Curve.level(np.array([[0.0, SPAN]])).scaled(count / SPAN)], np.ones((1, count)), SPAN)
    events = Weighted(np.linspace(0, SPAN, count), np.ones((count, 1)), np.array([0, count]))
    free = FreeProposals(supply, Hypothesis((SPAN, SPAN)), (SPAN, SPAN), TargetLevel(8.0, 1.0))
    uniforms = np.array(
        [(0.5, cell, (lane + 0.5) / N_STRENGTHS) for cell in (0.25, 0.75) for lane in range(N_STRENGTHS)]
    )
    assert free.means(events) == pytest.approx([np.exp(log_ratios(free.draw(uniforms), events, 0)).mean()], rel=0.01)


def test_narrow_proposals_are_as_strong_in_a_season_of_low_acceptance():
    rate = Curve(np.array([0.0, 50.0]), np.array([50.0, SPAN]), np.array([0.1, 5.0]))
    free = FreeProposals(
        Supply([rate], np.ones((1, 255)), SPAN), Hypothesis((1e-5, 1e-5)), (1e-5, 1e-5), TargetLevel(40.0, 20.0)
    )
    proposed = free.draw(np.array([[0.5, 0.2, 0.5], [0.5, 0.8, 0.5]]))
    events = proposed.amplitudes * (np.diff(rate.before(proposed.edges)) @ proposed.heights)
    assert events == pytest.approx(proposed.nus, rel=1e-3)
