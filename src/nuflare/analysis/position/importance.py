"""Importance sampling at one position."""

from dataclasses import replace
from functools import partial

import numpy as np

from nuflare.analysis.pipeline.sampler import Proposed
from nuflare.analysis.position.likelihood import DeclinationLikelihood
from nuflare.analysis.position.signal import with_flares
from nuflare.analysis.position.steady import SteadySource, SteadySupply, steady_events
from nuflare.arrays import Bools, Floats, Ints, join_records
from nuflare.detector.importance.at_position import proposed_scrambles
from nuflare.detector.importance.phase_bins import build_phase_bins, supply_of, weighted
from nuflare.detector.scramble.near_position import Plan
from nuflare.detector.weights.source_events import SourceEvents
from nuflare.flares.batch import EventBatch
from nuflare.flares.importance.choices import FlareProposals
from nuflare.flares.importance.proposals import (
    N_STRENGTHS,
    FixedProposals,
    ProposedFlares,
    Supply,
    TargetLevel,
    steps_of,
)
from nuflare.flares.maximizers.choices import maximizer_for
from nuflare.flares.profiles.base import Profile
from nuflare.streams import FirstTrial, Stream, generator
from nuflare.trials.tail import NoProposal

_PILOT_TRIALS, _MOST_TUNINGS = 4, 6
_SHORTEST_BLOCK = 1.0  # days, about the spacing of the events near a source, between which edges lie


class PositionProposal:
    def __init__(
        self, dec_likelihood: DeclinationLikelihood, plan: Plan, target: TargetLevel, kept: SteadySource | None
    ) -> None:
        context, band = dec_likelihood.context, dec_likelihood.band
        self.dec_likelihood = dec_likelihood
        self.plan = plan
        self.arrivals = context.arrivals
        steady_odds = kept.odds if kept else np.zeros(len(band.weighing.table))
        self.bins = build_phase_bins(band, plan, self.arrivals, steady_odds)
        if not len(self.bins.candidate):
            raise NoProposal("no event of the data can come near the source")
        supply = supply_of(self.bins, plan, *context.season_backgrounds)
        self.steady = kept and SteadySupply(kept, self.bins, context.modulation.curves[: len(context.sample.seasons)])
        if self.steady:
            supply = self.steady.added_to(supply, *context.season_backgrounds)
        sigmas = dec_likelihood.maximizer.sigma_range
        if context.hypothesis.seeks_blocks:
            sigmas = _SHORTEST_BLOCK, band.model.exposure.span
        self.flares = FlareProposals(supply, context.hypothesis, sigmas, target, partial(self._tuned, supply, target))

    def _scrambles(self, proposed: ProposedFlares, seed: int, numbers: Ints) -> tuple[SourceEvents, Floats]:
        """Return the source events of these trials, and their ln Z."""
        sets, log_norms = proposed_scrambles(self.plan, self.arrivals, self.bins, proposed, seed, numbers)
        if not self.steady:
            return sets, log_norms
        rngs = (generator(seed, Stream.PROPOSALS, number) for number in numbers.tolist())
        further, expected = zip(*map(self.steady.further_events, proposed.by_trial(len(numbers)), rngs), strict=True)
        sets = with_flares(sets, steady_events(self.steady.source, self.arrivals, seed, numbers))
        more = SourceEvents(join_records(list(further)), np.cumsum([0, *map(len, further)]))
        return with_flares(sets, more), log_norms + expected

    def _pilots(self, proposed: FixedProposals, strengths: Ints) -> tuple[SourceEvents, Floats]:
        """Return a few trials of each strength, with their ln Z."""
        numbers = np.tile(int(FirstTrial.PILOTS) + np.arange(_PILOT_TRIALS), len(strengths))
        return self._scrambles(proposed.at_strengths(np.repeat(strengths, _PILOT_TRIALS)), 0, numbers)

    def _tuned(self, supply: Supply, target: TargetLevel, profile: Profile) -> FixedProposals:
        """Tune a profile's proposals by pilot trials, since a window may see only a few azimuths."""
        usual = self.dec_likelihood.maximizer
        steps = steps_of(profile, usual.model.exposure.span)
        maximizer = maximizer_for(usual.model, replace(usual.hypothesis, fixed=profile), usual.conventions, usual.grids)
        needed = max(0.5 * target.statistic, 1.0)
        proposed = FixedProposals(supply, steps, needed)
        for _ in range(_MOST_TUNINGS):
            weakest, _log_norms = self._pilots(proposed, np.argmin(proposed.nus, keepdims=True))
            if needed < 1 or maximizer.fit_batch(self.dec_likelihood.batch(weakest))["ts"].min() < target.statistic:
                break
            needed /= 3
            proposed = FixedProposals(supply, steps, needed)
        _sets, log_norms = self._pilots(proposed, np.arange(N_STRENGTHS))
        proposed.log_guesses = log_norms.reshape(N_STRENGTHS, _PILOT_TRIALS).mean(axis=1)
        return proposed

    def draw(self, seed: int, numbers: Ints, uniforms: Floats, has_flare: Bools) -> Proposed[EventBatch]:
        nearby, sizes, log_norms = [], [], []
        for own, proposed in self.flares.draw(uniforms, has_flare):
            sets, own_log_norms = self._scrambles(proposed, seed, numbers[own])
            nearby.append(sets.nearby)
            sizes.append(np.diff(sets.starts))
            log_norms.append(own_log_norms - proposed.log_guesses.reshape(own.sum(), -1).sum(axis=1))
        if len(nearby) > 1:
            sets = SourceEvents(join_records(nearby), np.append(0, np.cumsum(np.concatenate(sizes))))
        means = self.flares.means(weighted(self.bins, sets, self.dec_likelihood.band.model.exposure.span))
        return Proposed(self.dec_likelihood.batch(sets), np.concatenate(log_norms), means)
