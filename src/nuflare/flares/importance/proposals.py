"""Importance sampling of background trials: proposals that favour a flare, and the weights that undo them.

In a trial each event is scrambled on its own, with a density p_i. A *proposal* θ gives it the odds u_i = r x_i h(t_i)
of being a flare's, where x is its weight, and makes the density p_i (1 + u_i) / Z_i, with Z_i = 1 + E[u_i]. A trial
draws θ from a fixed finite grid, or with a small chance none, and gets the weight

    (Z / Ẑ)(θ) / mean over the grid of Π_i (1 + u_i) / Ẑ,    Z = Π_i Z_i

Ẑ may be any guess at Z that is fixed beforehand. The weighted share of trials above a level is then an unbiased
p-value, whatever the statistic and the grid; those only set its error.

Each profile of the grid has 16 *strengths*: pairs of ν and γ. `free_flare.py` has the grid for a free flare.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from nuflare.arrays import Bools, Floats, Ints
from nuflare.compiled import simd
from nuflare.compiled.decorators import kernel
from nuflare.compiled.helpers import count_below
from nuflare.flares.model.rates import Curve
from nuflare.flares.profiles.base import Profile

N_STRENGTHS = simd.SINGLES
MOST_FLARES, DRAWS_PER_FLARE = 4, 3  # of one proposal
DRAWS = 1 + MOST_FLARES * DRAWS_PER_FLARE  # uniform numbers that choose a proposal
PLAIN_SHARE = 0.05  # the share of trials without a proposal, which keeps every weight near or below its inverse
STRENGTHS = (0.3, 1.5)  # the weakest and the strongest proposal, in units of the target ln Λ
_WEIGHT_BINS = 60
LARGEST_LOG = 600.0  # whose exponential a double still holds
_TRIED_STRENGTHS = 60
_FACTORS_PER_LOG = 8  # so many odds of up to 1e30 have a product that a double holds


class TargetLevel(NamedTuple):
    """The target level of the statistic, near which importance sampling puts its trials."""

    statistic: float
    median: float  # of plain trials


class Supply(NamedTuple):
    """The scrambled events from which a false flare can form, at each γ."""

    rates: list[Curve]  # Σ E[x_i δ(t − t_i)]
    weights: Floats  # [γ, scrambled event]: x
    duration: float  # each of those scrambled events arrives once in that time


class Steps(NamedTuple):
    """A profile h(t) as a step function."""

    edges: Floats
    heights: Floats


class ProposedFlares(NamedTuple):
    """The proposals of several trials: a row for each flare, of which all trials have equally many."""

    edges: Floats  # [trial, edge] of h(t)
    heights: Floats  # [step], which they share
    gammas: Ints
    amplitudes: Floats  # r; 0 in a trial without a proposal
    nus: Floats  # about Σ E[u_i]
    log_guesses: Floats  # ln Ẑ

    def by_trial(self, trials: int) -> Iterator["ProposedFlares"]:
        for rows in np.arange(len(self.nus)).reshape(trials, -1):
            strengths = self.amplitudes[rows], self.nus[rows], self.log_guesses[rows]
            yield ProposedFlares(self.edges[rows], self.heights, self.gammas[rows], *strengths)

    def odds_at(self, times: Floats) -> Floats:
        """Return Σ r h(t) over all rows, at sorted times."""
        odds = np.zeros(len(times))
        for edges, amplitude in zip(self.edges, self.amplitudes, strict=True):
            places = times.searchsorted(edges)
            odds[places[0] : places[-1]] += amplitude * np.repeat(self.heights, np.diff(places))
        return odds

    def only(self, has_flares: Bools) -> "ProposedFlares":
        """Return the proposals with none in the trials that are not marked."""
        weighted = np.repeat(has_flares, len(self.nus) // len(has_flares))
        return self._replace(
            amplitudes=self.amplitudes * weighted, nus=self.nus * weighted, log_guesses=self.log_guesses * weighted
        )


class Weighted(NamedTuple):
    """The events that enter the importance weights: trial after trial, each in time order."""

    times: Floats
    weights: Floats  # [event, γ]: x
    starts: Ints  # of each trial, and one past the last


Binned = tuple[Floats, Floats]  # the number of weights in each bin, and their mean


def binned(weights: Floats) -> Binned:
    """Group the positive weights of one γ in bins of their logarithm."""
    weights = weights[weights > 0]
    logs = np.log(weights)
    bins = ((logs - logs.min()) * (_WEIGHT_BINS / (np.ptp(logs) + 1e-3))).astype(int)
    counts = np.bincount(bins)
    filled = counts > 0
    return counts[filled].astype(float), np.bincount(bins, weights)[filled] / counts[filled]


@kernel
def _mean_gains(nus: Floats, shares: Floats, heights: Floats, chances: Floats) -> Floats:
    """Return E[(1 + u) ln(1 + u)] for each [ν, bin], where u = ν × share × height and each height has its chance."""
    gains = np.empty((len(nus), len(shares)))
    for row in range(len(nus)):
        for column in range(len(shares)):
            gain = simd.splat(0.0)
            for start in range(0, len(heights), simd.DOUBLES):
                odds = simd.load(heights, start, len(heights)) * (nus[row] * shares[column])
                gain = gain + (odds + 1.0) * simd.log(odds + 1.0) * simd.load(chances, start, len(heights))
            gains[row, column] = simd.total(gain)
    return gains


def proposal_strengths(
    weights: list[Binned], duration: float, widths: Floats, heights: Floats, needed: Floats
) -> tuple[Floats, Floats]:
    """Return ν and ln Ẑ of a profile's proposals, whose mean ln Λ at each γ runs from `needed[0]` to `needed[1]`.

    That mean is Σ_i E[(1 + u) ln(1 + u)] / Z_i − ln Z_i.
    """
    targets = np.geomspace(needed[0], needed[1], N_STRENGTHS // len(weights))
    heights, alike = np.unique(heights, return_inverse=True)
    chances = np.bincount(alike, widths) / max(duration, widths.sum())
    log_nus = []
    log_guesses = []
    for counts, means in weights:
        tried = np.geomspace(0.02, max(100 * counts.sum(), 1e3), _TRIED_STRENGTHS)
        shares = means / (counts @ means * (heights @ chances))
        sums = 1 + np.outer(tried, shares) * (heights @ chances)
        log_ratios = (_mean_gains(tried, shares, heights, chances) / sums - np.log(sums)) @ counts
        log_ratios = np.maximum.accumulate(np.maximum(log_ratios, 1e-12))
        chosen = np.interp(np.log(np.minimum(targets, 0.9 * log_ratios[-1])), np.log(log_ratios), np.log(tried))
        log_nus.append(chosen)
        log_guesses.append(np.exp(np.interp(chosen, np.log(tried), np.log(np.log(sums) @ counts))))
    return np.exp(np.concatenate(log_nus)), np.concatenate(log_guesses)


def strength_gammas(supply: Supply) -> Ints:
    return np.arange(N_STRENGTHS) * len(supply.rates) // N_STRENGTHS


def steps_of(profile: Profile, span: float) -> Steps:
    edges = profile.edges(*np.clip(profile.support, 0, span))
    return Steps(edges, np.maximum(np.diff(profile.share_before(edges)), 0.0) * profile.area / np.diff(edges))


@kernel
def _log_products(steps: Steps, gammas: Ints, amplitudes: Floats, events: Weighted) -> Floats:
    """Return Σ ln(1 + u) for each [trial, strength]."""
    logs = np.zeros((len(events.starts) - 1, N_STRENGTHS))
    products = np.ones(N_STRENGTHS)
    for trial in range(len(logs)):
        low = count_below(events.times, steps.edges[0], events.starts[trial], events.starts[trial + 1])
        high = count_below(events.times, steps.edges[-1], low, events.starts[trial + 1])
        step = 0
        for event in range(low, high):
            while steps.edges[step + 1] <= events.times[event]:
                step += 1
            for strength in range(N_STRENGTHS):
                products[strength] *= (
                    1 + events.weights[event, gammas[strength]] * steps.heights[step] * amplitudes[strength]
                )
            if event == high - 1 or event % _FACTORS_PER_LOG == 0:
                for strength in range(N_STRENGTHS):
                    logs[trial, strength] += math.log(products[strength])
                    products[strength] = 1.0
    return logs


class FixedProposals:
    """The proposals for one fixed profile, with strengths whose ln Λ is about the `needed` one."""

    def __init__(self, supply: Supply, steps: Steps, needed: float) -> None:
        self.gammas = strength_gammas(supply)
        self.steps = steps
        norms = np.array([np.diff(rate.before(steps.edges)) @ steps.heights for rate in supply.rates])
        widths = np.diff(Curve.level(supply.rates[0].uptime).before(steps.edges))
        weights = list(map(binned, supply.weights))
        targets = needed * np.array(STRENGTHS)
        self.nus, self.log_guesses = proposal_strengths(weights, supply.duration, widths, steps.heights, targets)
        self.amplitudes = self.nus / norms[self.gammas]

    def at_strengths(self, strengths: Ints) -> ProposedFlares:
        return ProposedFlares(
            edges=np.tile(self.steps.edges, (len(strengths), 1)),
            heights=self.steps.heights,
            gammas=self.gammas[strengths],
            amplitudes=self.amplitudes[strengths],
            nus=self.nus[strengths],
            log_guesses=self.log_guesses[strengths],
        )

    def draw(self, uniforms: Floats) -> ProposedFlares:
        return self.at_strengths((uniforms[:, 0] * N_STRENGTHS).astype(int))

    def means(self, events: Weighted) -> Floats:
        return proposal_means(_log_products(self.steps, self.gammas, self.amplitudes, events), self.log_guesses)


def proposal_means(log_products: Floats, log_guesses: Floats) -> Floats:
    """Return each trial's mean of Π(1 + u) / Ẑ, from the [trial, strength] sums Σ ln(1 + u)."""
    return np.exp(np.minimum(log_products - log_guesses, LARGEST_LOG)).mean(axis=1)


def trial_weights(log_norms_over_guesses: Floats, means: Floats) -> Floats:
    """Return the importance weights, from ln(Z / Ẑ) of each trial's own proposal and its mean over the grid."""
    # Where Z / Ẑ is too large to hold, so is the mean. Such a proposal is far too strong, and its trials weigh nothing.
    is_held = log_norms_over_guesses < 0.5 * LARGEST_LOG
    return is_held * np.exp(log_norms_over_guesses * is_held) / (PLAIN_SHARE + (1 - PLAIN_SHARE) * means)
