"""Tilted trials at one position."""

import numpy as np

from nuflare.analysis.ring import Ring
from nuflare.arrays import Floats, Ints, Records
from nuflare.compiled.random import uniforms
from nuflare.detector.hits import HitSets
from nuflare.detector.scrambling import Plan
from nuflare.detector.slots import build_slots, supply_of, weighted
from nuflare.detector.tilting import CHOOSING, scrambles_tilted
from nuflare.flares.free_tilts import FreeTilts
from nuflare.flares.tilt import (
    DRAWS,
    LANES,
    UNTILTED,
    Aim,
    FixedTilts,
    Steps,
    Supply,
    Tilts,
    steps_of,
    trial_weights,
)
from nuflare.trials.engine import Batch
from nuflare.trials.runner import BLOCK
from nuflare.trials.tail import TILTED, Untiltable, as_tilted

_PILOT_TRIALS, _PILOT_FROM = 4, 3 << 60
_MOST_AIMINGS = 6
_MOST_SHAPES = 7  # of a light curve's thresholds and lags


class TiltedScrambles:
    def __init__(self, ring: Ring, plan: Plan, aim: Aim) -> None:
        self.ring = ring
        self.plan = plan
        self.clock = ring.setup.clock
        self.slots = build_slots(ring.band, plan, self.clock)
        if not len(self.slots.candidate):
            raise Untiltable("no event of the data can come near the source")
        supply = supply_of(self.slots, plan, *ring.setup.season_backgrounds)
        hypothesis = ring.setup.hypothesis
        self.parts: list[FixedTilts | FreeTilts]  # of the grid, all equally likely
        if hypothesis.fixed:
            profiles = hypothesis.fixed.variants()
            chosen = [
                profiles[place] for place in np.unique(np.linspace(0, len(profiles) - 1, _MOST_SHAPES).astype(int))
            ]
            span = ring.band.model.exposure.span
            self.parts = [self._aimed(supply, steps_of(profile, span), aim) for profile in chosen]
        else:
            self.parts = [FreeTilts(supply, hypothesis, ring.fitter.sigma_range, aim)]

    def _pilots(self, tilts: FixedTilts, lane: int) -> tuple[HitSets, Floats]:
        numbers = _PILOT_FROM + np.arange(_PILOT_TRIALS)
        return scrambles_tilted(
            self.plan, self.clock, self.slots, tilts.in_lanes(np.full(len(numbers), lane)), 0, numbers
        )

    def _aimed(self, supply: Supply, steps: Steps, aim: Aim) -> FixedTilts:
        """A window's events may be unlike the mean, such as those of a few azimuths. So pilots set the tilts."""
        needed = max(0.5 * (aim.statistic - aim.median), 1.0)
        tilts = FixedTilts(supply, steps, needed)
        for _ in range(_MOST_AIMINGS):
            weakest, _log_norms = self._pilots(tilts, int(np.argmin(tilts.nus)))
            if needed < 1 or self.ring.statistics(weakest).min() < aim.statistic:
                break
            needed /= 3
            tilts = FixedTilts(supply, steps, needed)
        for lane in range(LANES):
            _sets, log_norms = self._pilots(tilts, lane)
            tilts.log_guesses[lane] = log_norms.mean()
        return tilts

    def _trials(self, tilts: Tilts, seed: int, numbers: Ints) -> Records:
        sets, log_norms = scrambles_tilted(self.plan, self.clock, self.slots, tilts, seed, numbers)
        events = weighted(self.slots, sets, self.ring.band.model.exposure.span)
        means = np.mean([part.means(events) for part in self.parts], axis=0)
        return as_tilted(self.ring.statistics(sets), trial_weights(log_norms - tilts.log_guesses, means))

    def __call__(self, batch: Batch) -> Records:
        numbers = np.arange(batch.numbers.start, batch.numbers.stop)
        luck = uniforms(batch.seed, numbers ^ CHOOSING, 2 + DRAWS)
        tilted = luck[:, 0] >= UNTILTED
        part_of = (luck[:, 1] * len(self.parts)).astype(int)
        trials = np.empty(len(numbers), TILTED)
        for index, part in enumerate(self.parts):
            own = np.flatnonzero(part_of == index)
            for start in range(0, len(own), BLOCK):
                rows = own[start : start + BLOCK]
                trials[rows] = self._trials(part.draw(luck[rows, 2:]).only(tilted[rows]), batch.seed, numbers[rows])
        return trials
