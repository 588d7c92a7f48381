"""The source events of simulated flares, one flare for each trial."""

from typing import NamedTuple

import numpy as np

from nuflare.analysis.pipeline.sampler import SignalModel
from nuflare.analysis.pipeline.signal_groups import SignalGroups
from nuflare.arrays import Floats, Ints, Records, join_records
from nuflare.compiled.decorators import kernel
from nuflare.detector.data.positions import Source
from nuflare.detector.signal.injection import Injector
from nuflare.detector.weights.declination import DeclinationWeights
from nuflare.detector.weights.source_events import SOURCE_EVENT, SourceEvents, events_at_ra, with_set
from nuflare.trials.runner import BLOCK

_MOST_TRIALS = 1024  # of one draw; more would waste time in a short run


class Flares(NamedTuple):
    sets: SourceEvents
    events: Ints  # with those that fall out of reach
    mus: Floats

    def between(self, start: int, stop: int) -> "Flares":
        sets = SourceEvents(self.sets.nearby, self.sets.starts[start : stop + 1])
        return Flares(sets, self.events[start:stop], self.mus[start:stop])


@kernel
def _events_of_flares(candidates: Records, members: Ints, sizes: Ints, ra: float) -> SourceEvents:
    """Return each flare's source events. `members` lists the candidates of one flare after the other."""
    nearby = np.empty(0, SOURCE_EVENT)
    starts = np.zeros(len(sizes) + 1, np.int64)
    first = 0
    for flare, size in enumerate(sizes):
        nearby = with_set(nearby, starts, flare, events_at_ra(candidates, members[first : first + size], ra))
        first += size
    return SourceEvents(nearby, starts)


@kernel
def with_flares(background: SourceEvents, signal: SourceEvents) -> SourceEvents:
    starts = np.zeros(len(background.starts), np.int64)
    nearby = np.empty(background.starts[-1] + signal.starts[-1] - signal.starts[0], SOURCE_EVENT)
    for trial in range(len(starts) - 1):
        place = starts[trial]
        for sets in (background, signal):
            for near_event in range(sets.starts[trial], sets.starts[trial + 1]):
                nearby[place] = sets.nearby[near_event]
                place += 1
        starts[trial + 1] = place
    return SourceEvents(nearby, starts)


class SignalFlares:
    def __init__(self, band: DeclinationWeights, source: Source, extension: float) -> None:
        self.band = band
        self.source = source
        self.extension = extension
        self._groups = SignalGroups[Flares](_MOST_TRIALS, fewest=BLOCK)
        self._injector: tuple[SignalModel, Injector] | None = None  # the last one

    def injector(self, signal: SignalModel) -> Injector:
        if not (known := self._injector) or known[0] != signal:
            seasons = self.band.sample.seasons
            known = self._injector = (
                signal,
                Injector(seasons, self.source, signal.injection, self.extension, signal.profile),
            )
        return known[1]

    def draw(self, signal: SignalModel, count: int, rng: np.random.Generator) -> Flares:
        drawn = self.injector(signal).draw(count, rng)
        seasons = range(len(self.band.sample.seasons))
        candidates = join_records([self.band.candidates_among(s, drawn.events_of(s), True) for s in seasons])
        sizes = np.bincount(drawn.flare, minlength=count)
        sets = _events_of_flares(candidates, np.argsort(drawn.flare, kind="stable"), sizes, self.source.ra / 360)
        return Flares(sets, sizes, drawn.centres)

    def _draw_group(self, signal: SignalModel, seed: int, numbers: range, rng: np.random.Generator) -> Flares:
        return self.draw(signal, len(numbers), rng)

    def first_of(self, signal: SignalModel, seed: int, numbers: range) -> Flares:
        """Return the flares of as many of the trials as share the first one's draw."""
        flares, places = self._groups.first_of(self._draw_group, signal, seed, numbers)
        return flares.between(places.start, places.stop)
