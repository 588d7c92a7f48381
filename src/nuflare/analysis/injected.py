"""The hits of simulated flares, one flare for each trial."""

from typing import NamedTuple

import numpy as np

from nuflare.arrays import Floats, Ints, Records, join_records
from nuflare.compiled.decorators import kernel
from nuflare.detector.band import Band
from nuflare.detector.hits import HIT, HitSets, hits_at, with_set
from nuflare.detector.injection import Injector
from nuflare.trials.runner import BLOCK

_MOST_TRIALS, _MOST_EVENTS = 1024, 20_000  # of one draw; more would waste time in a short run
_MOST_REMEMBERED = 32  # draws, which is enough for as many threads
_RELEASED_STREAM, _STREAM = 2, 4  # of random numbers


class Flares(NamedTuple):
    sets: HitSets
    events: Ints  # with those that land out of reach
    mus: Floats

    def between(self, start: int, stop: int) -> "Flares":
        sets = HitSets(self.sets.hits, self.sets.starts[start : stop + 1])
        return Flares(sets, self.events[start:stop], self.mus[start:stop])


@kernel
def _hits_of_flares(candidates: Records, members: Ints, sizes: Ints, ra: float) -> HitSets:
    """`members` are the candidates of one flare after the other."""
    hits = np.empty(0, HIT)
    starts = np.zeros(len(sizes) + 1, np.int64)
    first = 0
    for flare, size in enumerate(sizes):
        hits = with_set(hits, starts, flare, hits_at(candidates, members[first : first + size], ra))
        first += size
    return HitSets(hits, starts)


@kernel
def with_flares(background: HitSets, signal: HitSets) -> HitSets:
    starts = np.zeros(len(background.starts), np.int64)
    hits = np.empty(background.starts[-1] + signal.starts[-1] - signal.starts[0], HIT)
    for trial in range(len(starts) - 1):
        place = starts[trial]
        for sets in (background, signal):
            for hit in range(sets.starts[trial], sets.starts[trial + 1]):
                hits[place] = sets.hits[hit]
                place += 1
        starts[trial + 1] = place
    return HitSets(hits, starts)


class FlareSupply:
    """A draw holds Python's lock for milliseconds however small it is, so with shortcuts many blocks share one."""

    def __init__(self, band: Band, ra: float, shortcuts: bool) -> None:
        self.band = band
        self.ra = ra
        self.shortcuts = shortcuts
        self._recent: dict[tuple[Injector, int, int], Flares] = {}

    def together(self, injector: Injector) -> int:
        """The trials that share a draw."""
        trials = _MOST_TRIALS if self.shortcuts else BLOCK
        while trials > BLOCK and trials * injector.injection.n_events > _MOST_EVENTS:
            trials //= 2
        return trials

    def _draw(self, injector: Injector, seed: int, number: int) -> Flares:
        count = self.together(injector)
        rng = np.random.default_rng([seed, _STREAM if self.shortcuts else _RELEASED_STREAM, number])
        signal = injector.draw(count, rng)
        seasons = range(len(self.band.sample.seasons))
        candidates = join_records([self.band.candidates_among(s, signal.events_of(s), True) for s in seasons])
        sizes = np.bincount(signal.flare, minlength=count)
        sets = _hits_of_flares(candidates, np.argsort(signal.flare, kind="stable"), sizes, self.ra / 360)
        return Flares(sets, sizes, signal.centres)

    def first_of(self, injector: Injector, seed: int, numbers: range) -> Flares:
        """For as many of the trials as share the first one's draw."""
        number, start = divmod(numbers.start, self.together(injector))
        key = injector, seed, number
        if (flares := self._recent.get(key)) is None:
            outdated = any(other is not injector for other, _, _ in list(self._recent))
            if outdated or len(self._recent) >= _MOST_REMEMBERED:
                self._recent.clear()
            flares = self._recent[key] = self._draw(injector, seed, number)
        return flares.between(start, min(start + len(numbers), len(flares.mus)))
