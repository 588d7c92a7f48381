"""Tilted trials of a stack. A map is tilted as the stack of its pixels, which suits all but very large maps."""

from typing import Protocol

import numpy as np

from nuflare.analysis.setup import Setup
from nuflare.arrays import Floats, Records
from nuflare.detector.field import Pool
from nuflare.detector.stack_sums import summed_weights
from nuflare.detector.stack_tilting import OPENING, build_strips, tilt_windows
from nuflare.detector.stacking import Stacked
from nuflare.flares.fitter import Solution
from nuflare.flares.tilt import UNTILTED, Aim, lane_means, trial_weights
from nuflare.trials.engine import Batch
from nuflare.trials.tail import Untiltable, as_tilted

_NODES = (8, 6, 4, 2)  # of gamma; from hard to soft, near 1.6, 2.3, 3.1 and 3.7 in the usual range
_STRENGTHS = np.array([0.35, 0.55, 0.8, 1.15])  # of the ν whose trials just reach the aim
_PILOT_TRIALS, _PILOT_FROM, _PILOT_STEP = 5, 3 << 60, 1.5
_FIRST_NU, _LARGEST_NU = 0.7, 1e4
# Proposals; more than at one position, since many of these miss.
_FEWEST_PROPOSALS, _MOST_PROPOSALS, _PER_PAIR = 600, 100_000, 30


class _Fitted(Protocol):
    @property
    def solution(self) -> Solution: ...


class Tiltable(Protocol):
    setup: Setup
    stacked: Stacked
    norms: Floats
    integrals: Floats
    groups: list[int]

    @property
    def pool(self) -> Pool: ...

    def scrambled(self, seed: int, number: int) -> Records: ...

    def solve(self, events: Records) -> _Fitted: ...


class TiltedStack:
    def __init__(self, stack: Tiltable, aim: Aim) -> None:
        if stack.setup.sample.cone or not len(stack.pool.events):
            raise Untiltable("a stack's trials can be tilted only on data of the whole sky")
        self.stack = stack
        low, high = stack.setup.gammas
        nodes = np.array(_NODES if low < high else _NODES[:1])
        self.strips = build_strips(stack.stacked, stack.pool.events, *self._openings(), nodes)
        self.gammas = np.repeat(np.arange(len(nodes)), len(_STRENGTHS))
        self.nus = np.concatenate([_STRENGTHS * self._nu_reaching(gamma, aim) for gamma in range(len(nodes))])
        lanes = zip(self.gammas.tolist(), self.nus, strict=True)
        self.log_guesses = np.array([np.median([log_norm for _, log_norm in self._pilots(*lane)]) for lane in lanes])

    def _openings(self) -> tuple[Records, Floats]:
        """With the signal of each."""
        stack = self.stack
        sources = stack.stacked.sources
        source, season = np.nonzero(stack.integrals)
        openings = np.empty(len(source), OPENING)
        openings["source"] = source
        openings["season"] = season
        for number in np.unique(season):
            curve = stack.setup.modulation.curves[number]
            for end, name in (("low", "start"), ("high", "stop")):
                openings[end][season == number] = curve.before(sources[name][source[season == number]]) / curve.total
        yields = stack.stacked.tables.yields[sources["table"][source], np.array(stack.groups)[season]]
        signal = (sources["weight"][source] * stack.integrals[source, season])[:, None] * yields
        kept = openings["high"] > openings["low"]
        return openings[kept], signal[kept]

    def _draw(self, gamma: int, nu: float, seed: int, number: int) -> tuple[Records, float]:
        stack = self.stack
        proposals = int(min(_FEWEST_PROPOSALS + _PER_PAIR * nu**2, _MOST_PROPOSALS))
        push = int(gamma), float(nu / stack.norms[self.strips.nodes[gamma]]), proposals
        return tilt_windows(
            stack.stacked, self.strips, stack.setup.clock, stack.scrambled(seed, number), push, seed, number
        )

    def _pilots(self, gamma: int, nu: float) -> list[tuple[Records, float]]:
        return [self._draw(gamma, nu, 0, _PILOT_FROM + number) for number in range(_PILOT_TRIALS)]

    def _nu_reaching(self, gamma: int, aim: Aim) -> float:
        nu = _FIRST_NU
        while nu < _LARGEST_NU:
            reached = [self.stack.solve(events).solution.statistic for events, _ in self._pilots(gamma, nu)]
            if np.median(reached) >= aim.statistic:
                break
            nu *= _PILOT_STEP
        return nu

    def _trial(self, seed: int, number: int) -> tuple[float, float, Floats]:
        """The statistic, ln(Z / Ẑ), and each lane's Σ ln(1 + u)."""
        stack = self.stack
        rng = np.random.default_rng([seed, 5, number])
        if rng.random() < UNTILTED:
            events, log_norm = stack.scrambled(seed, number), 0.0
        else:
            lane = rng.integers(len(self.nus))
            events, log_norm = self._draw(self.gammas[lane], self.nus[lane], seed, number)
            log_norm -= self.log_guesses[lane]
        nodes = self.strips.nodes[self.gammas]
        odds = summed_weights(stack.stacked, events)[1][:, nodes] * (self.nus / stack.norms[nodes])
        return stack.solve(events).solution.statistic, log_norm, np.log1p(odds).sum(axis=0)

    def __call__(self, batch: Batch) -> Records:
        trials = [self._trial(batch.seed, number) for number in batch.numbers]
        statistics, log_norms, log_products = map(np.array, zip(*trials, strict=True))
        return as_tilted(statistics, trial_weights(log_norms, lane_means(log_products, self.log_guesses)))
