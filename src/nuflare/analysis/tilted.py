"""Tilted trials at one position."""

import numpy as np

from nuflare.analysis.ring import Ring
from nuflare.arrays import Records
from nuflare.detector.scrambling import Plan, scramble_near
from nuflare.detector.slots import build_slots, supply_of, tilt_weights
from nuflare.detector.tilting import scramble_tilted
from nuflare.flares.tilt import LANES, UNTILTED, Aim, FixedTilts, FreeTilts, Steps, Supply, Tilt, steps_of, trial_weight
from nuflare.trials.engine import Batch
from nuflare.trials.tail import TILTED, Untiltable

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
        supply = supply_of(self.slots, plan, ring.setup.modulation.curves)
        hypothesis = ring.setup.hypothesis
        self.parts: list[FixedTilts] | list[FreeTilts]  # of the grid, all equally likely
        if hypothesis.fixed:
            profiles = hypothesis.fixed.variants()
            chosen = [
                profiles[place] for place in np.unique(np.linspace(0, len(profiles) - 1, _MOST_SHAPES).astype(int))
            ]
            span = ring.band.model.exposure.span
            self.parts = [self._aimed(supply, steps_of(profile, span), aim) for profile in chosen]
        else:
            self.parts = [FreeTilts(supply, hypothesis, ring.fitter.sigma_range, aim)]

    def _pilots(self, tilt: Tilt) -> list[tuple[Records, float]]:
        numbers = range(_PILOT_FROM, _PILOT_FROM + _PILOT_TRIALS)
        return [scramble_tilted(self.plan, self.clock, self.slots, tilt, 0, number) for number in numbers]

    def _aimed(self, supply: Supply, steps: Steps, aim: Aim) -> FixedTilts:
        """A window's events may be unlike the mean, such as those of a few azimuths. So pilots set the tilts."""
        needed = max(0.5 * (aim.statistic - aim.median), 1.0)
        tilts = FixedTilts(supply, steps, needed)
        for _ in range(_MOST_AIMINGS):
            weakest = self._pilots(tilts.lane(int(np.argmin(tilts.nus))))
            if needed < 1 or min(self.ring.solve(hits).solution.statistic for hits, _ in weakest) < aim.statistic:
                break
            needed /= 3
            tilts = FixedTilts(supply, steps, needed)
        for lane in range(LANES):
            tilts.log_guesses[lane] = np.mean([log_norm for _, log_norm in self._pilots(tilts.lane(lane))])
        return tilts

    def _trial(self, seed: int, number: int) -> tuple[float, float]:
        rng = np.random.default_rng([seed, 5, number])
        log_norm = 0.0
        if rng.random() < UNTILTED:
            hits = scramble_near(self.plan, self.clock, seed, number)
        else:
            tilt = self.parts[rng.integers(len(self.parts))].draw(rng)
            hits, log_norm = scramble_tilted(self.plan, self.clock, self.slots, tilt, seed, number)
            log_norm -= tilt.log_guess
        solution, series, order = self.ring.solve(hits)
        heavy = hits["scale"][order] >= self.slots.floors[hits["spectrum"][order]]
        weights = tilt_weights(self.slots, hits.take(order[heavy]))
        mean = sum(part.mean(series.times[heavy], weights) for part in self.parts) / len(self.parts)
        return solution.statistic, trial_weight(log_norm, mean)

    def __call__(self, batch: Batch) -> Records:
        return np.array([self._trial(batch.seed, number) for number in batch.numbers], TILTED)
