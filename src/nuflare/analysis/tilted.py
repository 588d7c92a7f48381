"""Tilted trials at one position."""

import numpy as np

from nuflare.analysis.ring import Ring
from nuflare.arrays import Records
from nuflare.detector.scrambling import Plan, scramble_near
from nuflare.detector.tilting import build_slots, scramble_tilted, supply_of, tilt_weights
from nuflare.flares.tilt import LANES, UNTILTED, Aim, FixedTilts, FreeTilts, trial_weight
from nuflare.trials.engine import Batch
from nuflare.trials.tail import TILTED, Untiltable

_PILOT_TRIALS, _PILOT_FROM = 4, 3 << 60


class TiltedScrambles:
    def __init__(self, ring: Ring, plan: Plan, aim: Aim) -> None:
        self.ring = ring
        self.plan = plan
        self.clock = ring.setup.clock
        self.slots = build_slots(ring.band, plan, self.clock)
        if not len(self.slots.candidate):
            raise Untiltable("no event of the data can come near the source")
        supply = supply_of(self.slots, plan, ring.setup.modulation.curves)
        hypothesis = ring.setup.hypothesis
        self.tilts: FixedTilts | FreeTilts
        if hypothesis.fixed:
            self.tilts = FixedTilts(supply, hypothesis.fixed, aim)
            self._fit_to_the_window(self.tilts)
        else:
            self.tilts = FreeTilts(supply, hypothesis, ring.fitter.sigma_range, aim)

    def _fit_to_the_window(self, tilts: FixedTilts) -> None:
        """A short window holds only the events of a few azimuths, so Z is measured, and not guessed."""
        for lane in range(LANES):
            pilots = (
                scramble_tilted(self.plan, self.clock, self.slots, tilts.lane(lane), 0, _PILOT_FROM + number)[1]
                for number in range(_PILOT_TRIALS)
            )
            tilts.log_guesses[lane] = np.mean(list(pilots))

    def _trial(self, seed: int, number: int) -> tuple[float, float]:
        rng = np.random.default_rng([seed, 5, number])
        log_norm = 0.0
        if rng.random() < UNTILTED:
            hits = scramble_near(self.plan, self.clock, seed, number)
        else:
            tilt = self.tilts.draw(rng)
            hits, log_norm = scramble_tilted(self.plan, self.clock, self.slots, tilt, seed, number)
            log_norm -= tilt.log_guess
        solution, series, order = self.ring.solve(hits)
        heavy = hits["scale"][order] >= self.slots.floors[hits["spectrum"][order]]
        mean = self.tilts.mean(series.times[heavy], tilt_weights(self.slots, hits.take(order[heavy])))
        return solution.statistic, trial_weight(log_norm, mean)

    def __call__(self, batch: Batch) -> Records:
        return np.array([self._trial(batch.seed, number) for number in batch.numbers], TILTED)
