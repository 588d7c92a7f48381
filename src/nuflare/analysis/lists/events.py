"""The events of one list, and those of many trials together. Times count from the first live moment."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from nuflare.arrays import Bools, Floats, Ints
from nuflare.compiled.decorators import allocating, inner, kernel
from nuflare.compiled.helpers import ZERO, count_below, unsigned

DETECTOR = np.int32  # the type of a detector's number, so that kernels see only one


class ListEvents(NamedTuple):
    """The data, or one trial."""

    times: Floats  # sorted; of the events in the likelihood
    marks: Floats
    detector: Ints  # empty where the background does not tell them apart
    off_times: Floats  # sorted; of events that only trace the background

    def take(self, chosen: Bools | Ints) -> "ListEvents":
        detector = self.detector[chosen] if len(self.detector) else self.detector
        return ListEvents(self.times[chosen], self.marks[chosen], detector, self.off_times)


NO_DETECTORS, NO_TIMES = np.zeros(0, DETECTOR), np.zeros(0)


def joined_starts(parts: Sequence[Ints]) -> Ints:
    """Return the `starts` of several batches, one after the other."""
    return np.append(0, np.cumsum(np.concatenate([starts[1:] - starts[:-1] for starts in parts])))


class ListBatch(NamedTuple):
    """Several lists, one after the other."""

    events: ListEvents
    starts: Ints  # of each list, and one past the last
    off_starts: Ints

    @classmethod
    def of(cls, events: ListEvents) -> "ListBatch":
        return cls(events, np.array([0, len(events.times)]), np.array([0, len(events.off_times)]))

    @classmethod
    def joined(cls, batches: Sequence["ListBatch"]) -> "ListBatch":
        if len(batches) == 1:
            return batches[0]
        events, starts, off_starts = zip(*batches, strict=True)
        columns = map(np.concatenate, zip(*events, strict=True))
        return cls(ListEvents._make(columns), joined_starts(starts), joined_starts(off_starts))

    def trial(self, number: int) -> ListEvents:
        return events_of.py_func(self, number)  # type: ignore[attr-defined]


@allocating
def events_of(batch: ListBatch, trial: int) -> ListEvents:
    times, marks, detector, off_times = batch.events
    first, end = batch.starts[trial], batch.starts[trial + 1]
    own_off_times = off_times[batch.off_starts[trial] : batch.off_starts[trial + 1]]
    return ListEvents(times[first:end], marks[first:end], detector[first:end], own_off_times)


@allocating
def _room_for(count: int, has_detectors: bool, off_count: int) -> ListEvents:
    """Return unset events. They share one block, which the allocator then keeps for the next batch."""
    block = np.empty(2 * count + off_count)
    detector = np.empty(count * has_detectors, DETECTOR)
    return ListEvents(block[:count], block[count : 2 * count], detector, block[2 * count :])


@allocating
def room_for_trials(data: ListEvents, count: int) -> ListBatch:
    """Return so many unset lists of the data's size."""
    size, off_size = len(data.times), len(data.off_times)
    events = _room_for(count * size, len(data.detector) > 0, count * off_size)
    return ListBatch(events, np.arange(count + 1) * size, np.arange(count + 1) * off_size)


@inner
def _copy(events: ListEvents, first: int, end: int, target: ListEvents, place: int) -> int:
    """Copy some events to that place, and return the place after them."""
    for event in range(unsigned(end - first)):
        target.times[unsigned(place) + event] = events.times[unsigned(first) + event]
        target.marks[unsigned(place) + event] = events.marks[unsigned(first) + event]
    for event in range(end - first if len(target.detector) else 0):
        target.detector[place + event] = events.detector[first + event]
    return place + end - first


@kernel
def merged(lists: ListBatch, more: ListBatch) -> ListBatch:
    """Return each list with the further events of the same place in `more`."""
    starts = lists.starts + more.starts - more.starts[0]
    has_detectors = len(lists.events.detector) + len(more.events.detector) > 0
    times, marks, detector, _ = _room_for(starts[-1], has_detectors, ZERO)
    both = ListEvents(times, marks, detector, lists.events.off_times)
    for trial in range(len(starts) - 1):
        first, end, place = lists.starts[trial], lists.starts[trial + 1], starts[trial]
        for further in range(more.starts[trial], more.starts[trial + 1]):
            earlier = count_below(lists.events.times, more.events.times[further], first, end)
            place = _copy(lists.events, first, earlier, both, place)
            place = _copy(more.events, further, further + 1, both, place)
            first = earlier
        _copy(lists.events, first, end, both, place)
    return ListBatch(both, starts, lists.off_starts)
