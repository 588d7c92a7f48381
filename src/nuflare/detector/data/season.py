"""One period of data taking with one selection."""

import math
from dataclasses import dataclass, replace

import numpy as np

from nuflare.arrays import Floats, Ints
from nuflare.detector.data.events import Events
from nuflare.detector.data.positions import Cone
from nuflare.detector.signal.response import Response
from nuflare.flares.model.rates import Curve, merge_intervals


@dataclass(frozen=True, eq=False)
class Season:
    name: str
    events: Events  # in time order, all within the uptime
    uptime: Floats  # merged (start, stop) rows, MJD
    response: Response | None  # seasons with the same object share a selection
    cone: Cone | None = None  # where the events cover only part of the sky
    uptime_is_inferred: bool = False
    live_share: Curve | None = None  # of the uptime, where runs have dead time
    time_step: float = 0.0  # of rounded time stamps

    @property
    def exposure(self) -> Curve:
        return self.live_share or Curve.level(self.uptime)

    @property
    def livetime(self) -> float:
        return self.exposure.total

    def between(self, start: float, stop: float) -> "Season | None":
        """Return the part of the season between these MJDs, or None if no live time is left."""
        live = self.exposure.between(start, stop)
        if not len(live.starts):
            return None
        events = self.events.take((self.events.time >= start) & (self.events.time <= stop))
        return replace(self, events=events, uptime=live.uptime, live_share=self.live_share and live)


def long_gaps(times: Floats) -> tuple[Ints, float]:
    """Return where sorted times have gaps that a steady rate gives in under 1% of lists, and the usual spacing."""
    gaps = np.diff(times)
    long = np.zeros(len(gaps), bool)
    spacing = 0.0
    for _ in range(3 if len(gaps) else 0):
        spacing = float(gaps[~long].mean()) or spacing
        long = gaps > spacing * math.log(100 * len(gaps))
    return np.flatnonzero(long), spacing


def infer_uptime(times: Floats) -> Floats:
    """Return the span of sorted times without its long gaps. Runs are padded, as no event is at the very edge."""
    gaps, spacing = long_gaps(times)
    starts, stops = times[np.concatenate([[0], gaps + 1])], times[np.append(gaps, len(times) - 1)]
    return merge_intervals(np.column_stack([starts - spacing, stops + spacing]))
