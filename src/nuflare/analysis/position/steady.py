"""The steady source that trials keep, where a flare is tested against one.

It is a Poisson process. Its events are drawn from a *pool* of simulated ones, and get new times within their seasons.
"""

from typing import NamedTuple

import numpy as np

from nuflare.arrays import Floats, Ints, Records, join_records
from nuflare.compiled.decorators import kernel
from nuflare.compiled.random import stream, uniform
from nuflare.detector.background.arrival_times import ArrivalTimeSampler, live_time
from nuflare.detector.importance.phase_bins import PhaseBins
from nuflare.detector.weights.source_events import SOURCE_EVENT, SourceEvents, with_room
from nuflare.flares.importance.proposals import ProposedFlares, Supply
from nuflare.flares.model.rates import Curve, between_edges, sum_of
from nuflare.streams import Step

POOL_SIZE = 20_000  # so many that even one event in a thousand is well represented
_KEEPING = int(Step.STEADY)


class SteadySource(NamedTuple):
    pool: Records  # of the simulated events, those that reach the source
    mean: float  # number of them in a trial
    odds: Floats  # [spectrum]: the fitted source's u, over a source event's scale


@kernel
def steady_events(source: SteadySource, arrivals: ArrivalTimeSampler, seed: int, trials: Ints) -> SourceEvents:
    nearby = np.empty(0, SOURCE_EVENT)
    starts = np.zeros(len(trials) + 1, np.int64)
    for row, trial in enumerate(trials):
        chance, state = uniform(stream(seed, trial ^ _KEEPING))
        count, waited = 0, -np.log(chance)
        while waited < source.mean:
            chance, state = uniform(state)
            count, waited = count + 1, waited - np.log(chance)
        nearby = with_room(nearby, starts, row, count)
        for place in range(starts[row], starts[row + 1]):
            chance, state = uniform(state)
            nearby[place] = source.pool[int(chance * len(source.pool))]
            chance, state = uniform(state)
            nearby[place].time = live_time(arrivals, nearby[place].season, chance)
    return SourceEvents(nearby, starts)


class SteadySupply:
    """The steady source as importance sampling sees it. A proposal u adds events to it, at its own rate times u."""

    def __init__(self, source: SteadySource, bins: PhaseBins, curves: list[Curve]) -> None:
        """Prepare for the proposals of these phase bins. The `curves` are those of the seasons."""
        self.source = source
        self.curves = curves
        pool = source.pool
        scale, spectrum = pool["scale"], pool["spectrum"]
        counted = scale * (scale >= bins.floors[spectrum]) / (1 + scale * bins.steady_odds[spectrum])
        self.weights = counted * bins.factors[spectrum].T  # [γ, event of the pool]: x
        self.per_event = source.mean / len(pool)
        self.seasons = [np.flatnonzero(pool["season"] == season) for season in range(len(curves))]
        self.before = [np.cumsum(self.weights[:, own], axis=1) for own in self.seasons]
        self.totals = self.per_event * np.array([self.weights[:, own].sum(axis=1) for own in self.seasons]).T

    def added_to(self, supply: Supply, edges: Floats, backgrounds: Floats) -> Supply:
        """Return the supply of scrambled events, with this source's. The seasons have those b(t) between the edges."""
        rates = zip(supply.rates, self.totals @ backgrounds, strict=True)
        livetime = float(np.diff(supply.rates[0].uptime).sum())
        count = round(self.source.mean * supply.duration / livetime)
        chosen = np.linspace(0, len(self.source.pool) - 1, count).astype(int)
        return Supply(
            [sum_of([rate, between_edges(edges, own)]) if own.any() else rate for rate, own in rates],
            np.hstack([supply.weights, self.weights[:, chosen]]),
            supply.duration,
        )

    def further_events(self, flares: ProposedFlares, rng: np.random.Generator) -> tuple[Records, float]:
        """Return the events that one trial's proposal adds, and their expected number, which is their ln Z."""
        parts, expected = [np.empty(0, SOURCE_EVENT)], 0.0
        for edges, gamma, amplitude in zip(flares.edges, flares.gammas, flares.amplitudes, strict=True):
            for season, curve in enumerate(self.curves):
                if edges[-1] < curve.starts[0] or edges[0] > curve.stops[-1]:
                    continue
                reached = curve.before(edges)
                amounts = np.append(0, np.cumsum(np.diff(reached) * flares.heights))
                mean = amplitude * self.totals[gamma, season] * amounts[-1] / curve.total
                expected += mean
                if count := rng.poisson(mean):
                    before = self.before[season][gamma]
                    events = self.source.pool[self.seasons[season][before.searchsorted(rng.random(count) * before[-1])]]
                    events["time"] = curve.time_of(np.interp(rng.random(count) * amounts[-1], amounts, reached))
                    parts.append(events)
        return join_records(parts), expected
