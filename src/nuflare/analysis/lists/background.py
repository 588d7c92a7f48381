"""What every estimate of b(t) offers. Times count from the first live moment."""

from abc import ABC, abstractmethod

import numpy as np

from nuflare.analysis.lists.estimators import KNOWN, Estimator
from nuflare.analysis.lists.events import NO_DETECTORS, ListEvents
from nuflare.analysis.lists.scrambles import Scrambling
from nuflare.analysis.pipeline.model_check import Observed, fit_of_times
from nuflare.arrays import Floats, Ints
from nuflare.flares.blocks.episodes import Blocks
from nuflare.flares.model.curve_rows import NO_CURVE
from nuflare.flares.model.rates import Curve, Rates
from nuflare.flares.multi_flare import MultiFlareLikelihood


class Background(ABC):
    live: Curve  # of one that is estimated
    follows_flares = False  # whether `rates` has to be repeated once the flares are known
    fitted_with_flares = False  # whether it is fitted to the likelihood's own events, and so is a part of TS
    traces_exposure = False  # whether it comes from events that share the source's acceptance
    keeps_times = False  # whether its trials deal out the data's own times, with any flare among them
    _drawn_from: tuple[ListEvents, Curve] | None = None  # the data, whose curve every trial asks for

    def of(self, events: ListEvents) -> "Background":
        """Return the same background for other events."""
        return self

    @abstractmethod
    def rates(self, events: ListEvents, signal: Floats) -> Rates:
        """Estimate the rates, given each event's probability of being a flare's `signal`."""

    def identifying_rates(self, events: ListEvents) -> Rates:
        """Return the rates by whose every digit checkpoints know the data."""
        return self.rates(events, np.zeros(len(events.times)))

    def rates_beside(self, events: ListEvents, blocks: Blocks, faintest: float) -> Rates:
        """Estimate the rates beside the flares of a partition, whose blocks count from that share of the highest."""
        return self.rates(events, blocks.likelihood().probabilities())

    def source_times(self, events: ListEvents) -> Floats:
        """Return the times of the events that do not only trace the background."""
        return events.times

    @property
    @abstractmethod
    def estimator(self) -> Estimator:
        """What a kernel needs to do `rates`."""

    def scrambling(self, events: ListEvents) -> Scrambling:
        """Return how to draw events like these without a flare. Each trial then estimates its own rates."""
        return Scrambling() if self.keeps_times else Scrambling(self.independent_times(events).rows)

    def detectors_at(self, events: ListEvents, times: Floats, rng: np.random.Generator) -> Ints:
        """Draw the detector of a further event at each time. Most backgrounds do not tell them apart."""
        return NO_DETECTORS

    def for_trials(self, events: ListEvents, likelihood: MultiFlareLikelihood) -> "Background":
        """Return the background that draws the trials, once the data's flares are known."""
        return self

    def independent_times(self, events: ListEvents) -> Curve:
        """Return the curve from which a trial draws each time on its own, unless it `keeps_times`."""
        if not (known := self._drawn_from) or known[0] is not events:
            known = self._drawn_from = events, self.rates(events, np.zeros(len(events.times))).background
        return known[1]

    def kept_times(self, events: ListEvents) -> tuple[Floats, Floats]:
        """Return the times that a trial keeps, each with its chance of being in the likelihood."""
        return events.times, np.ones(len(events.times))

    def check(self, events: ListEvents, weights: Floats, likelihood: MultiFlareLikelihood, rates: Rates) -> float:
        """Return the p-value of the events, under this background plus the flares."""
        observed = Observed(events.times, weights, likelihood.shares(), rates)
        return fit_of_times([observed], [peak.profile for peak in likelihood.peaks])


def rows_of(curve: Curve | None) -> Floats:
    return curve.rows if curve else NO_CURVE


class Fixed(Background):
    """Rates that are known: constant, or the user's curves."""

    def __init__(self, rates: Rates) -> None:
        self.known = rates

    def rates(self, events: ListEvents, signal: Floats) -> Rates:
        return self.known

    @property
    def estimator(self) -> Estimator:
        return Estimator(KNOWN, self.known.background.rows, self.known.exposure.rows)
