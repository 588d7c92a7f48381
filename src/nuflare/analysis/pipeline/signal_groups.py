"""Signal is drawn for a group of trials at once, since even a small draw holds Python's lock for milliseconds."""

from collections.abc import Callable
from typing import Generic, TypeVar

import numpy as np

from nuflare.analysis.pipeline.sampler import SignalModel
from nuflare.streams import Stream, generator
from nuflare.trials.runner import BLOCK

_Drawn = TypeVar("_Drawn")
_MOST_EVENTS = 20_000  # of a group, unless it has only a BLOCK of trials
_MOST_REMEMBERED = 32  # groups, which is enough for as many threads


class SignalGroups(Generic[_Drawn]):
    """`draw(signal, seed, numbers, rng)` gives the signal of a group of at most `most_trials`, a power of two."""

    def __init__(
        self, draw: Callable[[SignalModel, int, range, np.random.Generator], _Drawn], most_trials: int
    ) -> None:
        self.draw = draw
        self.most_trials = most_trials
        self._recent: dict[tuple[SignalModel, int, int], _Drawn] = {}

    def first_of(self, signal: SignalModel, seed: int, numbers: range) -> tuple[_Drawn, range]:
        """Return the group of the first of these trials, and the places in it of as many as it holds."""
        together = self.most_trials
        while together > BLOCK and together * signal.injection.n_events > _MOST_EVENTS:
            together //= 2
        group, start = divmod(numbers.start, together)
        key = signal, seed, group
        if (drawn := self._recent.get(key)) is None:
            if len(self._recent) >= _MOST_REMEMBERED:
                self._recent.clear()
            own_numbers = range(group * together, (group + 1) * together)
            drawn = self._recent[key] = self.draw(signal, seed, own_numbers, generator(seed, Stream.SIGNAL, group))
        return drawn, range(start, min(start + len(numbers), together))
