"""A smooth background that is fitted together with the flares, for counters that have no off-source events."""

import numpy as np

from nuflare.analysis.lists.background import Background, ListEvents, dealt_out
from nuflare.arrays import Floats
from nuflare.flares.model.log_linear import log_linear_rates
from nuflare.flares.model.rates import Curve, Rates, between_edges, product_of

DEGREE = 3  # follows a slope and an S-bend; more would follow a long burst too
WIDEST = 0.1  # of the span: the default limit on σ, since a wider flare cannot be told from the curve
_STEPS = 200  # that stand for the polynomial
_PRIOR_WIDTH = 10.0  # of each coefficient, which keeps a fit to very few events finite


class Smooth(Background):
    """A background whose ln b(t) is a polynomial, on top of the detectors' own live time."""

    follows_flares = True
    fitted_with_flares = True

    def __init__(self, live: Curve, exposure: Curve) -> None:
        self.live = live
        self.exposure = exposure
        self.edges = np.linspace(live.starts[0], live.stops[-1], _STEPS + 1)
        self.livetimes = np.diff(live.before(self.edges))
        middles = (np.arange(_STEPS) + 0.5) * 2 / _STEPS - 1
        self.terms = np.polynomial.legendre.legvander(middles, DEGREE)[:, 1:].astype(float)

    def _curve(self, times: Floats, weights: Floats) -> Curve:
        counts = np.histogram(times, self.edges, weights=weights)[0]
        heights = log_linear_rates(counts, self.livetimes, self.terms, _PRIOR_WIDTH)
        return product_of(self.live, between_edges(self.edges, heights))

    def rates(self, events: ListEvents, signal: Floats) -> Rates:
        return Rates(self._curve(events.times, 1 - signal), self.exposure)

    def trial(self, events: ListEvents, rng: np.random.Generator) -> ListEvents:
        return dealt_out(events, self.independent_times(events), rng)

    def independent_times(self, events: ListEvents) -> Curve:
        return self._curve(events.times, np.ones(len(events.times)))
