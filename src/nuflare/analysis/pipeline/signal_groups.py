"""Signal is drawn for a group of trials at once, since even a small draw holds Python's lock for milliseconds."""

from collections.abc import Callable
from typing import Generic, TypeVar

import numpy as np

from nuflare.analysis.pipeline.sampler import SignalModel
from nuflare.streams import Stream, generator

_Drawn = TypeVar("_Drawn")
GroupDraw = Callable[[SignalModel, int, range, np.random.Generator], _Drawn]  # of a seed's trials with these numbers
_MOST_EVENTS = 20_000  # of a group, as far as it can be halved
_REMEMBERED_EVENTS = 32 * _MOST_EVENTS  # a group each for as many threads, or fewer groups of a bright signal


class SignalGroups(Generic[_Drawn]):
    """The recent groups of one sampler. Each has from `fewest` to `most` trials, which are powers of two."""

    def __init__(self, most: int, fewest: int = 1) -> None:
        self.most = most
        self.fewest = fewest
        self._recent: dict[tuple[SignalModel, int, int], _Drawn] = {}

    def first_of(self, draw: GroupDraw[_Drawn], signal: SignalModel, seed: int, numbers: range) -> tuple[_Drawn, range]:
        """Return the group of the first of these trials, and the places in it of as many as it holds."""
        together, events = self.most, signal.injection.n_events
        while together > self.fewest and together * events > _MOST_EVENTS:
            together //= 2
        group, start = divmod(numbers.start, together)
        key = signal, seed, group
        if (drawn := self._recent.get(key)) is None:
            if len(self._recent) * max(together * events, _MOST_EVENTS) >= _REMEMBERED_EVENTS:
                self._recent.clear()
            own_numbers = range(group * together, (group + 1) * together)
            drawn = self._recent[key] = draw(signal, seed, own_numbers, generator(seed, Stream.SIGNAL, group))
        return drawn, range(start, min(start + len(numbers), together))
