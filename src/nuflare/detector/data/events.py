"""A list of events, and the repairs that public lists need."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from nuflare.arrays import Bools, Floats, Ints
from nuflare.detector.data.positions import direction, separation, unit_vectors

SAME_TIME = 1.5e-8  # days: equal but for the rounding of a release's last digit
SPLIT_DISTANCE = 5.0  # degrees; the known pairs are closer, and unrelated events almost never are
_MOST_AT_ONCE = 8  # events on one precise time stamp


class Events(NamedTuple):
    time: Floats  # MJD
    ra: Floats  # degrees
    dec: Floats
    log_e: Floats  # log10 of the reconstructed energy in GeV; 0 where there is none
    ang_err: Floats  # the Rayleigh σ of the direction, degrees

    @property
    def size(self) -> int:
        return len(self.time)

    def take(self, index: Ints | Bools | slice) -> "Events":
        return Events(*(column[index] for column in self))

    def in_time_order(self) -> "Events":
        return self if (self.time[1:] >= self.time[:-1]).all() else self.take(np.argsort(self.time, kind="stable"))


def join_events(parts: Sequence[Events]) -> Events:
    return Events(*(np.concatenate(columns) for columns in zip(*parts, strict=True)))


def repair_doubles(events: Events, merge_splits: bool = True) -> tuple[Events, int, int]:
    """Drop repeated rows and merge muons reconstructed as two tracks, in a time-ordered list.

    A merged muon has the mean direction and angular error, and the summed energy. Events that only share a time stamp
    stay. Returns the events, the number of dropped rows and the number of merged muons.
    """
    followers = np.flatnonzero(np.diff(events.time) <= SAME_TIME) + 1
    if not len(followers):
        return events, 0, 0
    rows = np.unique(np.concatenate([followers - 1, followers]))
    keep = np.ones(events.size, bool)
    keep[rows] = False
    keep[rows[np.unique(np.column_stack(events.take(rows)), axis=0, return_index=True)[1]]] = True
    duplicates = int((~keep).sum())
    rows = rows[keep[rows]]
    events = Events(*(column.copy() for column in events))
    for place, first in enumerate(rows if merge_splits else ()):
        for second in rows[place + 1 : place + _MOST_AT_ONCE]:
            pair = events.take(np.array([first, second]))
            together = keep[first] and keep[second] and pair.time[1] - pair.time[0] <= SAME_TIME
            if together and separation(pair.ra[0], pair.dec[0], pair.ra[1], pair.dec[1]) < SPLIT_DISTANCE:
                events.ra[first], events.dec[first] = direction(unit_vectors(pair.ra, pair.dec).sum(axis=1))
                events.log_e[first] = np.log10((10**pair.log_e).sum())
                events.ang_err[first] = pair.ang_err.mean()
                keep[second] = False
    return events.take(keep), duplicates, int((~keep).sum()) - duplicates
