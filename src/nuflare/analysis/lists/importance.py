"""Importance sampling of a list whose events follow a curve, each on its own. Here Z has a closed form."""

from collections.abc import Callable
from typing import Generic

import numpy as np

from nuflare.analysis.lists.fitting import Timeline
from nuflare.analysis.lists.sampler import ListSampler
from nuflare.analysis.pipeline.sampler import Batch, Proposed
from nuflare.arrays import Bools, Floats, Ints
from nuflare.flares.importance.choices import FlareProposals
from nuflare.flares.importance.proposals import FixedProposals, ProposedFlares, Supply, TargetLevel, Weighted, steps_of
from nuflare.flares.profiles.base import Profile
from nuflare.streams import Stream, generator
from nuflare.trials.tail import NoProposal

_LEFT_OUT = 0.01  # of the summed weight, in the lightest events; a proposal ignores those


class ListProposal(Generic[Batch]):
    """A list's proposals. `weights` may stand in for fitted ones; `times_at` turns sorted shares into times."""

    def __init__(
        self,
        sampler: ListSampler[Batch],
        weights: Floats,
        null: Timeline,
        times_at: Callable[[Floats], Floats],
        target: TargetLevel,
    ) -> None:
        if not weights.any():
            raise NoProposal("the list has no events of any weight")
        ordered = np.sort(weights)
        lightest = ordered[np.cumsum(ordered).searchsorted(_LEFT_OUT * ordered.sum())]
        self.sampler = sampler
        self.times_at = times_at
        self.background = null.rates.background
        self.heavy = np.flatnonzero(weights >= lightest)
        self.weights = np.where(weights >= lightest, weights, 0.0)
        rate = self.background.scaled(self.weights.sum() / self.background.total)
        supply = Supply([rate], self.weights[None, self.heavy], float(np.diff(rate.uptime).sum()))

        def toward(profile: Profile) -> FixedProposals:
            return FixedProposals(supply, steps_of(profile, null.model.exposure.span), max(0.5 * target.statistic, 1.0))

        sigmas = sampler.fitter.sigmas_in_trials(weights, null)
        self.flares = FlareProposals(supply, sampler.hypothesis, sigmas, target, toward)

    def _move(self, shares: Floats, proposed: ProposedFlares, row: int, rng: np.random.Generator) -> float:
        """Let each event join one trial's flare with the odds E[u], and return ln(Z / Ẑ)."""
        edges = self.background.before(proposed.edges[row]) / self.background.total
        amounts = np.append(0, np.cumsum(np.diff(edges) * proposed.heights))
        odds = proposed.amplitudes[row] * amounts[-1] * self.weights[self.heavy]
        moved = self.heavy[rng.random(len(odds)) * (1 + odds) < odds]
        drawn = rng.random(len(moved)) * amounts[-1]
        step = amounts.searchsorted(drawn, "right") - 1
        shares[moved] = edges[step] + (drawn - amounts[step]) / proposed.heights[step]
        return float(np.log1p(odds).sum() - proposed.log_guesses[row])

    def draw(self, seed: int, numbers: Ints, uniforms: Floats, has_flare: Bools) -> Proposed[Batch]:
        events = self.sampler.events
        trials, log_norms, heavy_times, heavy_weights = [], [], [], []
        for own, proposed in self.flares.draw(uniforms, has_flare):
            for row, number in enumerate(numbers[own].tolist()):
                rng = generator(seed, Stream.PROPOSALS, number)
                shares = rng.random(len(self.weights))
                log_norms.append(self._move(shares, proposed, row, rng))
                order = np.argsort(shares)
                trials.append(events._replace(times=self.times_at(shares[order]), marks=events.marks[order]))
                heavy = order[self.weights[order] > 0]
                heavy_times.append(self.background.time_of(shares[heavy] * self.background.total))
                heavy_weights.append(self.weights[heavy, None])
        starts = np.arange(len(trials) + 1) * len(self.heavy)
        means = self.flares.means(Weighted(np.concatenate(heavy_times), np.concatenate(heavy_weights), starts))
        return Proposed(self.sampler.as_batch(trials), np.array(log_norms), means)
