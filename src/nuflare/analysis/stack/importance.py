"""Importance sampling of a stack, toward all its sources together; and of a map, toward one pixel at a time."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from typing import Generic, NamedTuple, Protocol, TypeVar

import numpy as np

from nuflare.analysis.neutrinos.context import SearchContext
from nuflare.analysis.pipeline.sampler import Batch, Proposed
from nuflare.analysis.stack.batches import StackWeighing, Sums
from nuflare.arrays import Bools, Floats, Ints, Records
from nuflare.detector.importance.of_stack import OPENING, Strips, build_strips, propose_in_windows
from nuflare.detector.scramble.in_windows import Pool
from nuflare.detector.weights.stack import Stacked
from nuflare.detector.weights.stack_sums import mean_over_sources
from nuflare.flares.batch import EventBatch
from nuflare.flares.importance.proposals import TargetLevel, proposal_means
from nuflare.flares.maximizers.base import Maximizer
from nuflare.streams import FirstTrial
from nuflare.trials.tail import NoProposal

_NODES = (8, 6, 4, 2)  # of gamma; from hard to soft, near 1.6, 2.3, 3.1 and 3.7 in the usual range
_STRENGTHS = np.array([0.35, 0.55, 0.8, 1.15])  # of the ν whose trials just reach the target level
_PILOT_TRIALS, _PILOT_STEP = 5, 1.5
_FIRST_NU, _LARGEST_NU = 0.7, 1e4
# Proposals; more than at one position, since many of these miss.
_FEWEST_PROPOSALS, _MOST_PROPOSALS, _PER_PAIR = 600, 100_000, 30
_PILOT_QUANTILES = (0.03, 0.2, 0.5, 0.8, 0.97)  # of a map's declination. A pixel takes the strengths of the nearest.


_Made = TypeVar("_Made", covariant=True)


class Scrambled(Protocol[_Made]):
    context: SearchContext
    stacked: Stacked
    norms: Floats
    integrals: Floats
    groups: list[int]
    steady_source: Maximizer

    @property
    def pool(self) -> Pool: ...

    def scrambled(self, seed: int, number: int) -> Records: ...

    def as_batch(self, events: list[Records]) -> _Made: ...


class ScrambledMap(Scrambled[_Made], Protocol):
    table_decs: Floats
    table_norms: Floats

    def batch_of_pixels(self, pairs: list[tuple[int, Records]]) -> EventBatch: ...


class ScrambledStack(Scrambled[EventBatch], Protocol):
    weighing: StackWeighing

    def sums_of(self, events: list[Records]) -> Sums: ...


class _Sources(NamedTuple):
    """The sources toward which a proposal leans."""

    strips: Strips  # with their openings alone
    norms: Floats  # their Z at each node of gamma


class _TunedStrengths(NamedTuple):
    nus: Floats
    log_guesses: Floats


class _WindowProposal(ABC, Generic[Batch]):
    def __init__(self, stack: Scrambled[Batch]) -> None:
        if stack.context.sample.cone or not len(stack.pool.events):
            raise NoProposal("importance sampling of a stack needs data of the whole sky")
        self.stack = stack
        low, high = stack.context.gammas
        nodes = np.array(_NODES if low < high else _NODES[:1])
        openings, self.signals = self._openings()
        self.strips = build_strips(stack.stacked, stack.pool.events, openings, self.signals, nodes)
        self.gammas = np.repeat(np.arange(len(nodes)), len(_STRENGTHS))  # of each strength
        self.nodes = nodes[self.gammas]

    def _openings(self) -> tuple[Records, Floats]:
        """Return each source's window in each season, source by source, with its [opening, node] signal."""
        stack = self.stack
        sources = stack.stacked.sources
        source, season = np.nonzero(stack.integrals)
        openings = np.empty(len(source), OPENING)
        openings["source"] = source
        openings["season"] = season
        for number in np.unique(season):
            curve = stack.context.modulation.curves[number]
            for end, name in (("low", "start"), ("high", "stop")):
                openings[end][season == number] = curve.before(sources[name][source[season == number]]) / curve.total
        yields = stack.stacked.tables.yields[sources["table"][source], np.array(stack.groups)[season]]
        signal = (sources["weight"][source] * stack.integrals[source, season])[:, None] * yields
        kept = openings["high"] > openings["low"]
        return openings[kept], signal[kept]

    def _draw(self, sources: _Sources, gamma: int, nu: float, seed: int, number: int) -> tuple[Records, float]:
        """Return a scramble from the proposal, and its ln Z."""
        stack = self.stack
        proposals = int(min(_FEWEST_PROPOSALS + _PER_PAIR * nu**2, _MOST_PROPOSALS))
        push = int(gamma), float(nu / sources.norms[self.strips.nodes[gamma]]), proposals
        plain = stack.scrambled(seed, number)
        return propose_in_windows(stack.stacked, sources.strips, stack.context.arrivals, plain, push, seed, number)

    def _tuned(
        self, sources: _Sources, weigh: Callable[[list[Records]], EventBatch], target: TargetLevel
    ) -> _TunedStrengths:
        """Return strengths around the one at which the fits of pilot trials reach the target level."""

        def pilots(gamma: int, nu: float) -> list[tuple[Records, float]]:
            return [self._draw(sources, gamma, nu, 0, FirstTrial.PILOTS + number) for number in range(_PILOT_TRIALS)]

        def nu_reaching(gamma: int) -> float:
            nu = _FIRST_NU
            while nu < _LARGEST_NU:
                batch = weigh([events for events, _ in pilots(gamma, nu)])
                if np.median(self.stack.steady_source.fit_batch(batch)["ts"]) >= target.statistic:
                    break
                nu *= _PILOT_STEP
            return nu

        nus = np.concatenate([_STRENGTHS * nu_reaching(gamma) for gamma in range(len(self.strips.nodes))])
        strengths = zip(self.gammas.tolist(), nus, strict=True)
        return _TunedStrengths(
            nus, np.array([np.median([log_norm for _, log_norm in pilots(*strength)]) for strength in strengths])
        )

    @abstractmethod
    def _choose(self, uniform: float) -> tuple[_Sources, _TunedStrengths]:
        """Return the sources toward which a trial leans."""

    @abstractmethod
    def _weighed(self, events: list[Records]) -> tuple[Batch, Floats]:
        """Return the trials as a batch, and each one's mean of Π(1 + u) / Ẑ over all proposals."""

    def _trial(self, seed: int, number: int, uniforms: Floats, has_flare: bool) -> tuple[Records, float]:
        """Return the events, and ln(Z / Ẑ)."""
        if not has_flare:
            return self.stack.scrambled(seed, number), 0.0
        strength = int(uniforms[0] * len(self.gammas))
        sources, strengths = self._choose(uniforms[1])
        events, log_norm = self._draw(sources, self.gammas[strength], strengths.nus[strength], seed, number)
        return events, log_norm - strengths.log_guesses[strength]

    def draw(self, seed: int, numbers: Ints, uniforms: Floats, has_flare: Bools) -> Proposed[Batch]:
        events, log_norms = zip(*map(partial(self._trial, seed), numbers.tolist(), uniforms, has_flare), strict=True)
        batch, means = self._weighed(list(events))
        return Proposed(batch, np.array(log_norms), means)


class StackProposal(_WindowProposal[EventBatch]):
    def __init__(self, stack: ScrambledStack, target: TargetLevel) -> None:
        super().__init__(stack)
        self.sums_of, self.weighing = stack.sums_of, stack.weighing
        self.sources = _Sources(self.strips, stack.norms)
        self.strengths = self._tuned(self.sources, stack.as_batch, target)

    def _choose(self, uniform: float) -> tuple[_Sources, _TunedStrengths]:
        return self.sources, self.strengths

    def _weighed(self, events: list[Records]) -> tuple[EventBatch, Floats]:
        sums = self.sums_of(events)
        logs = np.log1p(sums.values[:, self.nodes] * (self.strengths.nus / self.sources.norms[self.nodes]))
        before = np.vstack([np.zeros(logs.shape[1]), np.cumsum(logs, axis=0)])
        log_products = np.diff(before[sums.starts], axis=0)
        return self.weighing.batch(sums), proposal_means(log_products, self.strengths.log_guesses)


class MapProposal(_WindowProposal[Batch]):
    """Proposals of a cluster in one pixel. Background passes there as often as the map's probability says."""

    def __init__(self, search: ScrambledMap[Batch], target: TargetLevel) -> None:
        super().__init__(search)
        self.pixels = search.stacked.sources
        self.table_norms = search.table_norms
        self.cumulative = np.cumsum(self.pixels["weight"])
        self.first_opening = self.strips.openings["source"].searchsorted(np.arange(len(self.pixels) + 1))
        pilots = self.cumulative.searchsorted(np.array(_PILOT_QUANTILES) * self.cumulative[-1])
        tables, firsts = np.unique(self.pixels["table"][pilots], return_index=True)

        def weigh(pixel: int, trials: list[Records]) -> EventBatch:
            return search.batch_of_pixels([(pixel, events) for events in trials])

        tuned = [self._tuned(self._pixel_alone(pixel), partial(weigh, pixel), target) for pixel in pilots[firsts]]
        nearest = np.abs(search.table_decs[:, None] - search.table_decs[tables]).argmin(axis=1)
        self.nus, self.log_guesses = (np.array(column)[nearest] for column in zip(*tuned, strict=True))
        self.amplitudes = np.ascontiguousarray(self.nus / self.table_norms[:, self.nodes])

    def _pixel_alone(self, pixel: int) -> _Sources:
        own = slice(self.first_opening[pixel], self.first_opening[pixel + 1])
        before = np.cumsum(np.pad(self.signals[own, self.strips.nodes].T, ((0, 0), (1, 0))), axis=1)
        strips = self.strips._replace(openings=self.strips.openings[own], openings_before=np.ascontiguousarray(before))
        return _Sources(strips, self.pixels["weight"][pixel] * self.table_norms[self.pixels["table"][pixel]])

    def _choose(self, uniform: float) -> tuple[_Sources, _TunedStrengths]:
        pixel = int(self.cumulative.searchsorted(uniform * self.cumulative[-1], "right"))
        table = self.pixels["table"][pixel]
        return self._pixel_alone(pixel), _TunedStrengths(self.nus[table], self.log_guesses[table])

    def _weighed(self, events: list[Records]) -> tuple[Batch, Floats]:
        terms = self.nodes, self.amplitudes, self.log_guesses
        means = [mean_over_sources(self.stack.stacked, own, *terms) for own in events]
        return self.stack.as_batch(events), np.array(means)
