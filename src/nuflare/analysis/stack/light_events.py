"""Quick trials of a stack whose windows are long. Nearly all its events are light, and their sums tell all about them.

- Events that are light count through Σ S and Σ S² alone, their low-weight moments.
- An event that falls over three angular errors from a source, and is light there, is not drawn at all. All such events
  hold 1% of Σ S and 1e-4 of its variance, so their mean in a few whole scrambles stands for them.
"""

from collections.abc import Callable, Iterable

import numpy as np

from nuflare.analysis.stack.batches import LightEvents
from nuflare.arrays import Floats, Records
from nuflare.detector.background.arrival_times import ArrivalTimeSampler
from nuflare.detector.scramble.near_sources import NO_NEIGHBOURS, neighbours_of
from nuflare.detector.weights.stack import NODES, Stacked, narrowed
from nuflare.detector.weights.stack_sums import in_parts, sifted_weights
from nuflare.streams import FirstTrial

_LIGHT = 0.01  # of √(Σ S²): the odds of such an event stay under 0.05 even at 5σ
_UNDRAWN = 0.1  # of that
_PILOTS = range(FirstTrial.PILOTS, FirstTrial.PILOTS + 12)  # whose mean is then off by 0.003 of the scatter of Σ S
_ALL_LIGHT = np.full(NODES, np.inf)
NONE_LIGHT = LightEvents(np.full(NODES, -1.0), np.zeros((2, NODES)), NO_NEIGHBOURS)


def _moments(stacked: Stacked, parts: Iterable[Records]) -> Floats:
    return np.sum([sifted_weights(stacked, events, _ALL_LIGHT)[2] for events in parts], axis=0)


def as_drawn(events: Records, stacked: Stacked, limits: Floats) -> Records:
    """Return the events with the shorter reach that a quick trial gives them."""
    return narrowed(events, stacked, _UNDRAWN * limits)


def light_events_of(
    stacked: Stacked, events: Records, arrivals: ArrivalTimeSampler, scrambled: Callable[[int, int], Records]
) -> LightEvents:
    """Work out which events are light, from a few whole scrambles, which `scrambled(seed, number)` gives."""
    undrawn = np.zeros((2, NODES))
    for number in _PILOTS:
        scramble = scrambled(0, number)
        parts = [scramble[part] for part in in_parts(len(scramble))]
        whole = _moments(stacked, parts)
        if number == _PILOTS[0]:
            limits = _LIGHT * np.sqrt(whole[1])
        drawn = _moments(stacked, (as_drawn(part, stacked, limits) for part in parts))
        undrawn[0] += (whole[0] - drawn[0]) / len(_PILOTS)
        del scramble, parts  # before the next one takes as much memory again
    return LightEvents(limits, undrawn, neighbours_of(as_drawn(events, stacked, limits), stacked.sources, arrivals))
