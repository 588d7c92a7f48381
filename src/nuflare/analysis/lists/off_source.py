"""The background from events that are not the source's. They trace whatever modulates both: orbit, transit, weather.

The exposure follows that curve, so the null hypothesis is a steady source. A trial keeps the times of all events, and
deals out anew which of them are the source's. So p is right however well or badly the curve follows the truth.
"""

import numpy as np

from nuflare.analysis.lists.background import Background, rows_of
from nuflare.analysis.lists.estimators import FAINT_EVENTS, OFF_SOURCE_BLOCKS, Estimator, faint_rates
from nuflare.analysis.lists.events import ListEvents
from nuflare.analysis.lists.scrambles import Scrambling
from nuflare.analysis.pipeline.model_check import fit_of_labels
from nuflare.arrays import Bools, Floats
from nuflare.compiled.helpers import ZERO
from nuflare.flares.model.blocks import Tracer, block_rates
from nuflare.flares.model.rates import Curve, Rates, ratio_of
from nuflare.flares.multi_flare import MultiFlareLikelihood

_MOST_BREAKS = 300  # runs, between which the rate may jump; GTIs that are more numerous are orbits or dead time
_LEAK = 0.02  # the share of the source's events that the faint ones may hold
MOST_CORRECTED = 0.2  # with more, taking a flare out of them would feed on itself


class _Traced(Background):
    """A rate that some events trace. `tracer` is their exposure: `live`, times the size of their region."""

    keeps_times = True
    traces_exposure = True

    def __init__(self, live: Curve, tracer: Curve, exposure: Curve | None) -> None:
        self.live = live
        self.tracer = tracer
        self.exposure = exposure
        breaks = tracer.amounts_before if len(tracer.starts) <= _MOST_BREAKS else np.empty(0)
        self.traced_blocks = Tracer(tracer.rows, np.unique([0.0, *breaks[breaks < tracer.total], tracer.total]))

    def with_exposure(self, rows: Floats) -> Rates:
        background = Curve.of(rows)
        return Rates(background, self.exposure or background)


def _flare_over_background(times: Floats, likelihood: MultiFlareLikelihood, shares: Floats, rates: Rates) -> Floats:
    """Return the flares' rate over the background's at each time, from the [flare, event] shares."""
    background = (shares.shape[1] - shares.sum()) * rates.background.nearest(times) / rates.background.total
    flares = np.zeros(len(times))
    for peak, amount in zip(likelihood.peaks, shares.sum(axis=1), strict=True):
        flares += amount * peak.profile.height(times) / peak.profile.integrals(likelihood.model)[0]
    return flares * rates.exposure.nearest(times) / np.maximum(background, 1e-300)


class OffRegion(_Traced):
    """Events in a region of the sky apart from the source's. They are not in the likelihood."""

    def __init__(self, live: Curve, tracer: Curve, exposure: Curve | None, events: ListEvents) -> None:
        super().__init__(live, tracer, exposure)
        self.pooled = np.sort(np.concatenate([events.times, events.off_times]))
        self.sizes = ratio_of(live, tracer)  # of the source's region over the other one

    def of(self, events: ListEvents) -> "OffRegion":
        return OffRegion(self.live, self.tracer, self.exposure, events)

    def rates(self, events: ListEvents, signal: Floats) -> Rates:
        weights = np.ones(len(events.off_times))
        return self.with_exposure(block_rates(events.off_times, weights, self.traced_blocks, self.live.rows))

    @property
    def estimator(self) -> Estimator:
        return Estimator(OFF_SOURCE_BLOCKS, self.live.rows, rows_of(self.exposure), tracer=self.traced_blocks)

    def scrambling(self, events: ListEvents) -> Scrambling:
        return Scrambling(pool=self.pooled, sizes=self.sizes.nearest(self.pooled))

    def kept_times(self, events: ListEvents) -> tuple[Floats, Floats]:
        odds = self.sizes.nearest(self.pooled)
        odds *= len(events.times) / len(events.off_times) / odds.mean()
        return self.pooled, odds / (1 + odds)

    def check(self, events: ListEvents, weights: Floats, likelihood: MultiFlareLikelihood, rates: Rates) -> float:
        times = np.concatenate([events.times, events.off_times])
        excess = _flare_over_background(times, likelihood, likelihood.shares(), rates)
        is_on = np.arange(len(times)) < len(events.times)
        return fit_of_labels(times, is_on, self.sizes.nearest(times) * (1 + excess))


def faint_events(marks: Floats) -> tuple[float, float]:
    """Return the mark up to which events trace the background, and the share of the source that those hold.

    They are the faintest that hold next to none of the source; but at least half of all, if not too many tie.
    """
    ordered = np.sort(marks)
    held = np.cumsum(ordered) / max(ordered.sum(), 1e-300)
    last = min(max(int(np.searchsorted(held, _LEAK)), len(marks) // 2), len(marks) - 1)
    limit = float(np.nextafter(ordered[last], -np.inf))
    if limit < ordered[0]:
        limit = float(ordered[0])
    return limit, float(marks[marks <= limit].sum() / max(ordered.sum(), 1e-300))


class FaintEvents(_Traced):
    """The events least likely to be the source's. They stay in the likelihood."""

    def __init__(self, live: Curve, exposure: Curve | None, limit: float, leak: float) -> None:
        super().__init__(live, live, exposure)
        self.limit = limit
        self.follows_flares = leak <= MOST_CORRECTED

    def _faint(self, events: ListEvents) -> Bools:
        return events.marks <= self.limit

    def source_times(self, events: ListEvents) -> Floats:
        return events.times[~self._faint(events)]

    def rates(self, events: ListEvents, signal: Floats) -> Rates:
        return self.with_exposure(faint_rates(events, ZERO, signal, self.estimator))

    @property
    def estimator(self) -> Estimator:
        exposure = rows_of(self.exposure)
        return Estimator(FAINT_EVENTS, self.live.rows, exposure, tracer=self.traced_blocks, faintest=self.limit)

    def check(self, events: ListEvents, weights: Floats, likelihood: MultiFlareLikelihood, rates: Rates) -> float:
        faint = self._faint(events)
        shares = likelihood.shares()
        excess, leak = (
            _flare_over_background(events.times, likelihood, shares[:, own], rates) for own in (~faint, faint)
        )
        return fit_of_labels(events.times, ~faint, (1 + excess) / (1 + leak))
