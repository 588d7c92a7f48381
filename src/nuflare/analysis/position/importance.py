"""Importance sampling at one position."""

from dataclasses import replace
from functools import partial

import numpy as np

from nuflare.analysis.pipeline.sampler import Proposed
from nuflare.analysis.position.likelihood import DeclinationLikelihood
from nuflare.arrays import Bools, Floats, Ints, join_records
from nuflare.detector.importance.at_position import proposed_scrambles
from nuflare.detector.importance.phase_bins import build_phase_bins, supply_of, weighted
from nuflare.detector.scramble.near_position import Plan
from nuflare.detector.weights.source_events import SourceEvents
from nuflare.flares.batch import EventBatch
from nuflare.flares.importance.choices import FlareProposals
from nuflare.flares.importance.proposals import N_STRENGTHS, FixedProposals, Supply, TargetLevel, steps_of
from nuflare.flares.maximizers.choices import maximizer_for
from nuflare.flares.profiles.base import Profile
from nuflare.streams import FirstTrial
from nuflare.trials.tail import NoProposal

_PILOT_TRIALS, _MOST_TUNINGS = 4, 6


class PositionProposal:
    def __init__(self, dec_likelihood: DeclinationLikelihood, plan: Plan, target: TargetLevel) -> None:
        self.dec_likelihood = dec_likelihood
        self.plan = plan
        self.arrivals = dec_likelihood.context.arrivals
        self.bins = build_phase_bins(dec_likelihood.band, plan, self.arrivals)
        if not len(self.bins.candidate):
            raise NoProposal("no event of the data can come near the source")
        supply = supply_of(self.bins, plan, *dec_likelihood.context.season_backgrounds)
        tuned = partial(self._tuned, supply, target)
        self.flares = FlareProposals(
            supply, dec_likelihood.context.hypothesis, dec_likelihood.maximizer.sigma_range, target, tuned
        )

    def _pilots(self, proposed: FixedProposals, strengths: Ints) -> tuple[SourceEvents, Floats]:
        """Return a few trials of each strength, with their ln Z."""
        numbers = np.tile(int(FirstTrial.PILOTS) + np.arange(_PILOT_TRIALS), len(strengths))
        repeated = proposed.at_strengths(np.repeat(strengths, _PILOT_TRIALS))
        return proposed_scrambles(self.plan, self.arrivals, self.bins, repeated, 0, numbers)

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
            sets, own_log_norms = proposed_scrambles(self.plan, self.arrivals, self.bins, proposed, seed, numbers[own])
            nearby.append(sets.nearby)
            sizes.append(np.diff(sets.starts))
            log_norms.append(own_log_norms - proposed.log_guesses)
        if len(nearby) > 1:
            sets = SourceEvents(join_records(nearby), np.append(0, np.cumsum(np.concatenate(sizes))))
        means = self.flares.means(weighted(self.bins, sets, self.dec_likelihood.band.model.exposure.span))
        return Proposed(self.dec_likelihood.batch(sets), np.concatenate(log_norms), means)
