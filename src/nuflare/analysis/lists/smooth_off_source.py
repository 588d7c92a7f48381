"""The background from few off-source events whose rate is smooth.

Blocks would follow their noise, and trials that keep all times would keep much of a flare too. So the curve is a
polynomial with no more terms than these events need, and trials draw all times from it.
"""

import numpy as np

from nuflare.analysis.lists.background import Background, rows_of
from nuflare.analysis.lists.estimators import OFF_SOURCE_SMOOTH, Estimator
from nuflare.analysis.lists.events import NO_TIMES, ListEvents
from nuflare.analysis.lists.off_source import OffRegion
from nuflare.analysis.lists.scrambles import Scrambling
from nuflare.analysis.pipeline.model_check import Observed, fit_of_times
from nuflare.arrays import Floats
from nuflare.compiled.helpers import ZERO
from nuflare.flares.model.log_linear import Polynomial, polynomial_rates, polynomial_terms
from nuflare.flares.model.rates import Curve, Rates
from nuflare.flares.multi_flare import MultiFlareLikelihood

FEW = 7  # off-source events for each of the source's region, below which their noise matters
_DEGREES = (0, 1, 2, 3, 4, 6, 8, 11, 14, 18, 23, 29, 36)
_COST_OF_A_TERM = 1.5  # in ln L; a little above Akaike's, with which one constant rate in three would get terms
_STEPS = 300  # that stand for the polynomial: eight for each term of the highest degree
_EVENTS_PER_TERM = 20
_MISFIT = 0.01  # the p-value below which the off-source events refute the curve
_RISING = 2.0  # σ, by which they have to rise during a flare for it to be in doubt


class SmoothOffRegion(OffRegion):
    keeps_times = False

    def __init__(self, live: Curve, tracer: Curve, exposure: Curve | None, events: ListEvents, degree: int) -> None:
        super().__init__(live, tracer, exposure, events)
        self.degree = degree
        edges = np.linspace(live.starts[0], live.stops[-1], _STEPS + 1)
        traced = np.maximum(np.diff(tracer.before(edges)), 0.0)
        self.polynomial = Polynomial(edges, traced, polynomial_terms(_STEPS, degree))
        self._own_rate = self.off_source_rate(events)

    def of(self, events: ListEvents) -> "SmoothOffRegion":
        return SmoothOffRegion(self.live, self.tracer, self.exposure, events, self.degree)

    def _times_shape(self, curve: Curve, events: ListEvents) -> Floats:
        return polynomial_rates(events.off_times, ZERO, NO_TIMES, self.polynomial, curve.rows)

    def off_source_rate(self, events: ListEvents) -> Curve:
        return Curve.of(self._times_shape(self.tracer, events))

    def rates(self, events: ListEvents, signal: Floats) -> Rates:
        return self.with_exposure(self._times_shape(self.live, events))

    @property
    def estimator(self) -> Estimator:
        return Estimator(OFF_SOURCE_SMOOTH, self.live.rows, rows_of(self.exposure), self.polynomial)

    def identifying_rates(self, events: ListEvents) -> Rates:
        return Rates(self.tracer, self.exposure or self.live)

    def scrambling(self, events: ListEvents) -> Scrambling:
        return Scrambling(self.independent_times(events).rows, self._own_rate.rows)

    def for_trials(self, events: ListEvents, likelihood: MultiFlareLikelihood) -> Background:
        """Keep all times after all, where the off-source events rise with a flare: the curve may have missed that."""
        curve, count = self.off_source_rate(events), len(events.off_times)
        evenly = curve.time_of((np.arange(count) + 0.5) / count * curve.total)
        for peak in likelihood.peaks:
            heights = peak.profile.height(evenly)
            if peak.profile.height(events.off_times).sum() - heights.sum() > _RISING * np.sqrt(heights @ heights + 1):
                return OffRegion(self.live, self.tracer, self.exposure, events)
        return self


def smooth_off_region(blocks: OffRegion, events: ListEvents) -> SmoothOffRegion | None:
    """Return the smooth curve that the off-source events prefer, unless they refute it or are many."""
    times = events.off_times
    if len(times) >= FEW * len(events.times):
        return None

    def score(background: SmoothOffRegion) -> float:
        curve = background.off_source_rate(events)
        return curve.scaled(1 / curve.total).log_likelihood(times) - _COST_OF_A_TERM * background.degree

    degrees = (degree for degree in _DEGREES if degree * _EVENTS_PER_TERM <= len(times))
    best = max(
        (SmoothOffRegion(blocks.live, blocks.tracer, blocks.exposure, events, one) for one in degrees), key=score
    )
    curve = best.off_source_rate(events)
    p_value = fit_of_times([Observed(times, np.ones(len(times)), np.empty((0, len(times))), Rates(curve, curve))], [])
    return best if p_value > _MISFIT and best.degree < _DEGREES[-1] else None
