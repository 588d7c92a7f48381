"""Quick trials of a stack whose windows are long. Nearly all its events are light, and their sums tell all about them.

- Events that are light count through Σ S and Σ S² alone, as a *lump*.
- An event that lands over three angular errors from a source, and is light there, is not drawn at all. All such events
  hold 1% of Σ S and 1e-4 of its variance, so their mean in a few whole scrambles stands for them.
"""

from collections.abc import Iterable
from typing import Protocol

import numpy as np

from nuflare.analysis.setup import Setup
from nuflare.arrays import Floats, Records
from nuflare.detector.near_sources import neighbours_of, scramble_near_sources
from nuflare.detector.stack_sums import sifted_weights, summed_weights
from nuflare.detector.stacking import NODES, Stacked, narrowed
from nuflare.flares.fitter import SCREENED_GAMMA_STEP, Fitter
from nuflare.flares.model.held import Held
from nuflare.flares.model.series import Series
from nuflare.flares.search.strength import screened_strength

_LIGHT = 0.01  # of √(Σ S²): the odds of such an event stay under 0.05 even at 5σ
_UNDRAWN = 0.1  # of that
_PILOTS = range(3 << 60, (3 << 60) + 12)  # whose mean is then off by 0.003 of the scatter of Σ S
_ALL_LIGHT = np.full(NODES, np.inf)


class Lumpable(Protocol):
    setup: Setup
    stacked: Stacked
    norms: Floats
    transform: Floats
    fitter: Fitter

    def scrambled(self, seed: int, number: int) -> Records: ...

    def series(self, weights: Floats, injected: int) -> Series: ...


class LumpedTrials:
    def __init__(self, stack: Lumpable, events: Records) -> None:
        self.stack = stack
        self.undrawn = np.zeros((2, NODES))
        for number in _PILOTS:
            scramble = stack.scrambled(0, number)
            whole = self._moments(scramble)
            if number == _PILOTS[0]:
                self.limits = _LIGHT * np.sqrt(whole[1])
            self.undrawn[0] += (whole[0] - self._moments(self.narrowed(scramble))[0]) / len(_PILOTS)
        self.neighbours = neighbours_of(self.narrowed(events), stack.stacked.sources, stack.setup.clock)

    def _moments(self, events: Records) -> Floats:
        return sifted_weights(self.stack.stacked, events, _ALL_LIGHT)[2]

    def narrowed(self, events: Records) -> Records:
        return narrowed(events, self.stack.stacked, _UNDRAWN * self.limits)

    def fit(self, parts: Iterable[Records], signal: Records, injected: int) -> tuple[float, float, float]:
        """TS, ν and gamma of one scramble's narrowed events, with these signal events."""
        stack = self.stack
        heavy = [summed_weights(stack.stacked, signal)[1] if len(signal) else np.empty((0, NODES))]
        moments = self.undrawn.copy()
        for events in parts:
            _, sums, light = sifted_weights(stack.stacked, events, self.limits)
            heavy.append(sums.copy())  # which frees the room of the light ones
            moments += light
        series = stack.series(np.concatenate(heavy) / stack.norms, injected)
        held = Held(0, np.ones(len(series.times)), np.ones(1))
        linear, square = moments
        if (square > 0).all():
            odds = square / linear / stack.norms * (stack.setup.sample.n_events / series.n_total)
            held = held._replace(lump=np.log([linear**2 / square, odds]) @ stack.transform)
        gammas = np.array(stack.fitter.gammas(SCREENED_GAMMA_STEP))
        log_ratio, nu, gamma, _ = screened_strength(series, stack.fitter.model, held, gammas)
        return 2 * log_ratio, nu * (log_ratio > 0), gamma

    def __call__(self, seed: int, number: int, signal: Records, injected: int) -> tuple[float, float, float]:
        clock = self.stack.setup.clock
        return self.fit(
            (scramble_near_sources(part, clock, seed, number) for part in self.neighbours), signal, injected
        )
