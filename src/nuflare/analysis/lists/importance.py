"""Importance sampling of a list. Here Z has a closed form, whether trials draw new times or deal out the data's."""

from abc import ABC, abstractmethod
from typing import Generic

import numpy as np

from nuflare.analysis.lists.events import ListBatch, ListEvents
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


class _ListProposal(ABC, Generic[Batch]):
    """A list's proposals. The `weights` of its events may stand in for fitted ones."""

    def __init__(self, sampler: ListSampler[Batch], weights: Floats, null: Timeline, target: TargetLevel) -> None:
        if not weights.any():
            raise NoProposal("the list has no events of any weight")
        ordered = np.sort(weights)
        lightest = ordered[np.cumsum(ordered).searchsorted(_LEFT_OUT * ordered.sum())]
        self.sampler = sampler
        self.background = null.rates.background
        self.heavy = np.flatnonzero(weights >= lightest)
        self.weights = np.where(weights >= lightest, weights, 0.0)
        rate = self.background.scaled(self.weights.sum() / self.background.total)
        supply = Supply([rate], self.weights[None, self.heavy], float(np.diff(rate.uptime).sum()))

        def toward(profile: Profile) -> FixedProposals:
            return FixedProposals(supply, steps_of(profile, null.model.exposure.span), max(0.5 * target.statistic, 1.0))

        sigmas = sampler.fitter.sigmas_in_trials(weights, null)
        self.flares = FlareProposals(supply, sampler.hypothesis, sigmas, target, toward)

    @abstractmethod
    def _trial(self, flares: ProposedFlares, rng: np.random.Generator) -> tuple[ListEvents, Floats, Ints, float]:
        """Return one trial; its times as they were drawn; the data's events whose marks it has; and its ln Z."""

    def draw(self, seed: int, numbers: Ints, uniforms: Floats, has_flare: Bools) -> Proposed[Batch]:
        trials, log_norms, heavy_times, heavy_weights = [], [], [], []
        for own, proposed in self.flares.draw(uniforms, has_flare):
            for flares, number in zip(proposed.by_trial(own.sum()), numbers[own].tolist(), strict=True):
                trial, times, like, log_norm = self._trial(flares, generator(seed, Stream.PROPOSALS, number))
                trials.append(trial)
                log_norms.append(log_norm - flares.log_guesses.sum())
                heavy_times.append(times[self.weights[like] > 0])
                heavy_weights.append(self.weights[like[self.weights[like] > 0], None])
        starts = np.cumsum([0, *map(len, heavy_times)])
        means = self.flares.means(Weighted(np.concatenate(heavy_times), np.concatenate(heavy_weights), starts))
        return Proposed(self.sampler.as_batch(ListBatch.of(trials)), np.array(log_norms), means)


class NewTimes(_ListProposal[Batch]):
    """Each event follows a curve on its own."""

    def _trial(self, flares: ProposedFlares, rng: np.random.Generator) -> tuple[ListEvents, Floats, Ints, float]:
        """Let each event join a flare with the odds E[u]."""
        shares = rng.random(len(self.weights))
        edges = self.background.before(flares.edges) / self.background.total
        heights = (flares.amplitudes[:, None] * flares.heights).ravel()
        amounts = np.append(0, np.cumsum(np.diff(edges).ravel() * heights))
        odds = amounts[-1] * self.weights[self.heavy]
        moved = self.heavy[rng.random(len(odds)) * (1 + odds) < odds]
        drawn = rng.random(len(moved)) * amounts[-1]
        step = amounts.searchsorted(drawn, "right") - 1
        shares[moved] = edges[:, :-1].ravel()[step] + (drawn - amounts[step]) / heights[step]
        order = np.argsort(shares)
        events = self.sampler.events
        trial = events._replace(times=self.sampler.times_at(shares[order]), marks=events.marks[order])
        times = self.background.time_of(shares[order] * self.background.total)
        return self.sampler.null.completed(trial, events, rng), times, order, float(np.log1p(odds).sum())


class KeptTimes(_ListProposal[Batch]):
    """The data's times stay. Each is in the likelihood with its own chance, and then has the mark of any event."""

    def __init__(self, sampler: ListSampler[Batch], weights: Floats, null: Timeline, target: TargetLevel) -> None:
        super().__init__(sampler, weights, null, target)
        self.times, self.chances = sampler.null.kept_times(sampler.events)
        self.weight_before = np.cumsum(self.weights)

    def _trial(self, flares: ProposedFlares, rng: np.random.Generator) -> tuple[ListEvents, Floats, Ints, float]:
        """Let each time join a flare with the odds E[u], and then draw its mark by weight."""
        odds = self.chances * flares.odds_at(self.times) * self.weights.mean()
        joins = rng.random(len(odds)) * (1 + odds) < odds
        is_on = joins | (rng.random(len(odds)) < self.chances)
        like = rng.integers(len(self.weights), size=is_on.sum())
        like[joins[is_on]] = self.weight_before.searchsorted(rng.random(joins.sum()) * self.weight_before[-1])
        events, times = self.sampler.events, self.times[is_on]
        off_times = events.off_times if is_on.all() else self.times[~is_on]
        trial = ListEvents(times, events.marks[like], events.detector, off_times)
        return trial, times, like, float(np.log1p(odds).sum())
