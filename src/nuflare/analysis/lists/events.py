"""The events of one list, and those of many trials together. Times count from the first live moment."""

from typing import NamedTuple

import numpy as np

from nuflare.arrays import Bools, Floats, Ints
from nuflare.compiled.decorators import allocating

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

    def joined(self, more: "ListEvents") -> "ListEvents":
        both = ListEvents._make(map(np.append, self, more))
        return both.take(np.argsort(both.times, kind="stable"))


NO_DETECTORS, NO_TIMES = np.zeros(0, DETECTOR), np.zeros(0)


class ListBatch(NamedTuple):
    """Several lists, one after the other."""

    events: ListEvents
    starts: Ints  # of each list, and one past the last
    off_starts: Ints

    @classmethod
    def of(cls, lists: list[ListEvents]) -> "ListBatch":
        events = lists[0] if len(lists) == 1 else ListEvents._make(map(np.concatenate, zip(*lists, strict=True)))
        starts = np.cumsum([0, *(len(one.times) for one in lists)])
        return cls(events, starts, np.cumsum([0, *(len(one.off_times) for one in lists)]))

    def trial(self, number: int) -> ListEvents:
        return events_of.py_func(self, number)  # type: ignore[attr-defined]


@allocating
def events_of(batch: ListBatch, trial: int) -> ListEvents:
    times, marks, detector, off_times = batch.events
    first, end = batch.starts[trial], batch.starts[trial + 1]
    own_off_times = off_times[batch.off_starts[trial] : batch.off_starts[trial + 1]]
    return ListEvents(times[first:end], marks[first:end], detector[first:end], own_off_times)
