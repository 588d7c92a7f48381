"""Importance sampling at one position."""

from dataclasses import replace
from functools import partial

import numpy as np

from nuflare.analysis.pipeline.sampler import Proposed
from nuflare.analysis.position.likelihood import Ring
from nuflare.arrays import Bools, Floats, Ints, join_records
from nuflare.detector.importance.at_position import scrambles_tilted
from nuflare.detector.importance.phase_bins import build_slots, supply_of, weighted
from nuflare.detector.scramble.near_position import Plan
from nuflare.detector.weights.source_events import HitSets
from nuflare.flares.batch import EventBatch
from nuflare.flares.importance.choices import FlareProposals
from nuflare.flares.importance.proposals import LANES, Aim, FixedTilts, Supply, steps_of
from nuflare.flares.maximizers.choices import maximizer_for
from nuflare.flares.profiles.base import Profile
from nuflare.streams import FirstTrial
from nuflare.trials.tail import Untiltable

_PILOT_TRIALS, _MOST_AIMINGS = 4, 6


class TiltedScrambles:
    def __init__(self, ring: Ring, plan: Plan, aim: Aim) -> None:
        self.ring = ring
        self.plan = plan
        self.clock = ring.setup.clock
        self.slots = build_slots(ring.band, plan, self.clock)
        if not len(self.slots.candidate):
            raise Untiltable("no event of the data can come near the source")
        supply = supply_of(self.slots, plan, *ring.setup.season_backgrounds)
        aimed = partial(self._aimed, supply, aim)
        self.flares = FlareProposals(supply, ring.setup.hypothesis, ring.maximizer.sigma_range, aim, aimed)

    def _pilots(self, tilts: FixedTilts, lanes: Ints) -> tuple[HitSets, Floats]:
        """Return a few trials of each strength, with their ln Z."""
        numbers = np.tile(int(FirstTrial.PILOTS) + np.arange(_PILOT_TRIALS), len(lanes))
        repeated = tilts.in_lanes(np.repeat(lanes, _PILOT_TRIALS))
        return scrambles_tilted(self.plan, self.clock, self.slots, repeated, 0, numbers)

    def _aimed(self, supply: Supply, aim: Aim, profile: Profile) -> FixedTilts:
        """Tune a profile's proposals by pilot trials, since a window may see only a few azimuths."""
        usual = self.ring.maximizer
        steps = steps_of(profile, usual.model.exposure.span)
        maximizer = maximizer_for(usual.model, replace(usual.hypothesis, fixed=profile), usual.conventions, usual.grids)
        needed = max(0.5 * aim.statistic, 1.0)
        tilts = FixedTilts(supply, steps, needed)
        for _ in range(_MOST_AIMINGS):
            weakest, _log_norms = self._pilots(tilts, np.argmin(tilts.nus, keepdims=True))
            if needed < 1 or maximizer.fit_batch(self.ring.batch(weakest))["ts"].min() < aim.statistic:
                break
            needed /= 3
            tilts = FixedTilts(supply, steps, needed)
        _sets, log_norms = self._pilots(tilts, np.arange(LANES))
        tilts.log_guesses = log_norms.reshape(LANES, _PILOT_TRIALS).mean(axis=1)
        return tilts

    def draw(self, seed: int, numbers: Ints, uniforms: Floats, has_flare: Bools) -> Proposed[EventBatch]:
        hits, sizes, log_norms = [], [], []
        for own, tilts in self.flares.draw(uniforms, has_flare):
            sets, own_log_norms = scrambles_tilted(self.plan, self.clock, self.slots, tilts, seed, numbers[own])
            hits.append(sets.hits)
            sizes.append(np.diff(sets.starts))
            log_norms.append(own_log_norms - tilts.log_guesses)
        if len(hits) > 1:
            sets = HitSets(join_records(hits), np.append(0, np.cumsum(np.concatenate(sizes))))
        means = self.flares.means(weighted(self.slots, sets, self.ring.band.model.exposure.span))
        return Proposed(self.ring.batch(sets), np.concatenate(log_norms), means)
