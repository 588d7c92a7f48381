"""Importance sampling of a list. Here Z has a closed form, whether trials draw new times or deal out the data's."""

from abc import ABC, abstractmethod
from typing import Generic

import numpy as np

from nuflare.analysis.lists.events import ListBatch, ListEvents, joined_starts
from nuflare.analysis.lists.fitting import Timeline
from nuflare.analysis.lists.leaning import Drawn, Leanings, leaning_lists
from nuflare.analysis.lists.sampler import ListSampler
from nuflare.analysis.pipeline.sampler import Batch, Proposed
from nuflare.arrays import Bools, Floats, Ints
from nuflare.flares.importance.choices import FlareProposals
from nuflare.flares.importance.proposals import FixedProposals, ProposedFlares, Supply, TargetLevel, Weighted, steps_of
from nuflare.flares.profiles.base import Profile
from nuflare.streams import Step, Stream, generator
from nuflare.trials.tail import NoProposal

_LEFT_OUT = 0.01  # of the summed weight, in the lightest events; a proposal ignores those


def _joined(parts: list[Drawn]) -> Drawn:
    if len(parts) == 1:
        return parts[0]
    lists, log_norms, heavy = zip(*parts, strict=True)
    times, weights, starts = zip(*heavy, strict=True)
    all_heavy = Weighted(np.concatenate(times), np.concatenate(weights), joined_starts(starts))
    return Drawn(ListBatch.joined(lists), np.concatenate(log_norms), all_heavy)


class _ListProposal(ABC, Generic[Batch]):
    """A list's proposals. The `weights` of its events may stand in for fitted ones."""

    def __init__(self, sampler: ListSampler[Batch], weights: Floats, null: Timeline, target: TargetLevel) -> None:
        if not weights.any():
            raise NoProposal("the list has no events of any weight")
        ordered = np.sort(weights)
        lightest = ordered[np.cumsum(ordered).searchsorted(_LEFT_OUT * ordered.sum())]
        self.sampler = sampler
        self.background = null.rates.background
        self.weights = np.where(weights >= lightest, weights, 0.0)
        rate = self.background.scaled(self.weights.sum() / self.background.total)
        supply = Supply([rate], weights[None, weights >= lightest], float(np.diff(rate.uptime).sum()))

        def toward(profile: Profile) -> FixedProposals:
            return FixedProposals(supply, steps_of(profile, null.model.exposure.span), max(0.5 * target.statistic, 1.0))

        sigmas = sampler.fitter.sigmas_in_trials(weights, null)
        self.flares = FlareProposals(supply, sampler.hypothesis, sigmas, target, toward)

    @abstractmethod
    def _trials(self, flares: ProposedFlares, seed: int, numbers: Ints) -> Drawn:
        """Draw the trials of these numbers, which have equally many flares."""

    def draw(self, seed: int, numbers: Ints, uniforms: Floats, has_flare: Bools) -> Proposed[Batch]:
        parts, log_norms = [], []
        for own, flares in self.flares.draw(uniforms, has_flare):
            parts.append(self._trials(flares, seed, numbers[own]))
            log_norms.append(parts[-1].log_norms - flares.log_guesses.reshape(own.sum(), -1).sum(axis=1))
        lists, _, heavy = _joined(parts)
        return Proposed(self.sampler.as_batch(lists), np.concatenate(log_norms), self.flares.means(heavy))


class NewTimes(_ListProposal[Batch]):
    """Each event follows a curve on its own."""

    def _trials(self, flares: ProposedFlares, seed: int, numbers: Ints) -> Drawn:
        edges = self.background.before(flares.edges) / self.background.total
        steps = edges[:, :-1], np.diff(edges), flares.amplitudes[:, None] * flares.heights
        leanings = Leanings._make(np.ascontiguousarray(column).reshape(len(numbers), -1) for column in steps)
        sampler = self.sampler
        return leaning_lists(sampler.events, sampler.scrambling, self.weights, leanings, seed, numbers ^ Step.PROPOSING)


class KeptTimes(_ListProposal[Batch]):
    """The data's times stay. Each is in the likelihood with its own chance, and then has the mark of any event."""

    def __init__(self, sampler: ListSampler[Batch], weights: Floats, null: Timeline, target: TargetLevel) -> None:
        super().__init__(sampler, weights, null, target)
        self.times, self.chances = sampler.null.kept_times(sampler.events)
        self.weight_before = np.cumsum(self.weights)

    def _trials(self, flares: ProposedFlares, seed: int, numbers: Ints) -> Drawn:
        each = zip(flares.by_trial(len(numbers)), numbers.tolist(), strict=True)
        return _joined([self._trial(own, generator(seed, Stream.PROPOSALS, number)) for own, number in each])

    def _trial(self, flares: ProposedFlares, rng: np.random.Generator) -> Drawn:
        """Let each time join a flare with the odds E[u], and then draw its mark by weight."""
        odds = self.chances * flares.odds_at(self.times) * self.weights.mean()
        joins = rng.random(len(odds)) * (1 + odds) < odds
        is_on = joins | (rng.random(len(odds)) < self.chances)
        like = rng.integers(len(self.weights), size=is_on.sum())
        like[joins[is_on]] = self.weight_before.searchsorted(rng.random(joins.sum()) * self.weight_before[-1])
        events, times = self.sampler.events, self.times[is_on]
        off_times = events.off_times if is_on.all() else self.times[~is_on]
        trial = ListEvents(times, events.marks[like], events.detector, off_times)
        are_heavy = self.weights[like] > 0
        heavy = Weighted(times[are_heavy], self.weights[like[are_heavy], None], np.array([0, are_heavy.sum()]))
        return Drawn(ListBatch.of(trial), np.log1p(odds).sum(keepdims=True), heavy)
