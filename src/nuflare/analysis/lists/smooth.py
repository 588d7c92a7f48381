"""A smooth background that is fitted together with the flares, for counters that have no off-source events."""

import numpy as np

from nuflare.analysis.lists.background import Background
from nuflare.analysis.lists.estimators import SMOOTH, Estimator
from nuflare.analysis.lists.events import ListEvents
from nuflare.arrays import Bools, Floats
from nuflare.compiled.helpers import ZERO
from nuflare.flares.blocks.episodes import Blocks
from nuflare.flares.model.log_linear import (
    PRIOR_WIDTH,
    Polynomial,
    plain_log_linear_rates,
    polynomial_rates,
    polynomial_terms,
)
from nuflare.flares.model.rates import Curve, Rates, between_edges, product_of

DEGREE = 3  # follows a slope and an S-bend; more would follow a long burst too
WIDEST = 0.1  # of the span: the default limit on σ, since a wider flare cannot be told from the curve
_STEPS = 200  # that stand for the polynomial
_MARGINS = np.array([0.1, 0.4])  # of a flare's length, before and after it, that the curve keeps clear of
_DISTINCT = 0.1  # of the main flare's height. A lower one that is long, or at an end, is the curve's own misfit.
_LEAST_USED = 0.3  # of the live time, from which the curve can bridge the rest


class Smooth(Background):
    """A background whose ln b(t) is a polynomial, on top of the detectors' own live time."""

    follows_flares = True
    fitted_with_flares = True

    def __init__(self, live: Curve, exposure: Curve) -> None:
        self.live = live
        self.exposure = exposure
        self.edges = np.linspace(live.starts[0], live.stops[-1], _STEPS + 1)
        self.livetimes = np.diff(live.before(self.edges))
        self.terms = polynomial_terms(_STEPS, DEGREE)

    def _rates(self, events: ListEvents, signal: Floats, used: Bools | bool = True) -> Rates:
        polynomial = Polynomial(self.edges, self.livetimes * used, self.terms)
        return Rates(Curve.of(polynomial_rates(events.times, ZERO, signal, polynomial, self.live.rows)), self.exposure)

    def rates(self, events: ListEvents, signal: Floats) -> Rates:
        return self._rates(events, signal)

    @property
    def estimator(self) -> Estimator:
        return Estimator(SMOOTH, self.live.rows, self.exposure.rows, Polynomial(self.edges, self.livetimes, self.terms))

    def identifying_rates(self, events: ListEvents) -> Rates:
        counts = np.histogram(events.times, self.edges, weights=np.ones(len(events.times)))[0]
        terms = np.asfortranarray(self.terms)  # as in stored checkpoints, since the layout changes the rounding
        heights = plain_log_linear_rates(counts, self.livetimes, terms, PRIOR_WIDTH)
        return Rates(product_of(self.live, between_edges(self.edges, heights)), self.exposure)

    def rates_beside(self, events: ListEvents, blocks: Blocks, faintest: float) -> Rates:
        """Fit the curve outside the flares alone, since it would swallow a tail that is too faint for a block."""
        used = np.ones(_STEPS, bool)
        main = blocks.excess[np.argmax(blocks.ts_against(blocks.baseline) * (blocks.excess > 0))]
        for run in blocks.runs_of(blocks.excess > max(faintest * main, 0.0)):
            start, stop = blocks.edges[[run.start, run.stop]]
            is_doubtful = stop - start > WIDEST * self.edges[-1] or start == 0 or run.stop == len(blocks.excess)
            if is_doubtful and blocks.excess[run].max() < _DISTINCT * main:
                continue
            before, after = _MARGINS * (stop - start)
            used &= (self.edges[1:] < start - before) | (self.edges[:-1] > stop + after)
        if self.livetimes @ used < _LEAST_USED * self.livetimes.sum():
            return super().rates_beside(events, blocks, faintest)
        return self._rates(events, np.empty(0), used)
