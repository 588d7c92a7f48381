"""What every estimate of b(t) offers. Times count from the first live moment."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from nuflare.analysis.pipeline.model_check import Observed, fit_of_times
from nuflare.arrays import Bools, Floats, Ints
from nuflare.compiled.random import deal
from nuflare.flares.blocks.episodes import Blocks
from nuflare.flares.model.rates import Curve, Rates
from nuflare.flares.multi_flare import MultiFlareLikelihood


class ListEvents(NamedTuple):
    """The data, or one trial."""

    times: Floats  # sorted; of the events in the likelihood
    marks: Floats
    detector: Ints
    off_times: Floats  # sorted; of events that only trace the background

    def take(self, chosen: Bools | Ints) -> "ListEvents":
        return ListEvents(self.times[chosen], self.marks[chosen], self.detector[chosen], self.off_times)

    def joined(self, more: "ListEvents") -> "ListEvents":
        both = ListEvents._make(map(np.append, self, more))
        return both.take(np.argsort(both.times, kind="stable"))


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

    @abstractmethod
    def trial(self, events: ListEvents, rng: np.random.Generator) -> ListEvents:
        """Draw events like these without a flare. Their rates are estimated anew, so trials carry that uncertainty."""

    def detectors_at(self, events: ListEvents, times: Floats, rng: np.random.Generator) -> Ints:
        """Draw the detector of a further event at each time. Most backgrounds do not tell them apart."""
        return np.zeros(len(times), int)

    def for_trials(self, events: ListEvents, likelihood: MultiFlareLikelihood) -> "Background":
        """Return the background that draws the trials, once the data's flares are known."""
        return self

    def independent_times(self, events: ListEvents) -> Curve:
        """Return the curve from which a trial draws each time on its own, unless it `keeps_times`."""
        if not (known := self._drawn_from) or known[0] is not events:
            known = self._drawn_from = events, self.rates(events, np.zeros(len(events.times))).background
        return known[1]

    def completed(self, trial: ListEvents, events: ListEvents, rng: np.random.Generator) -> ListEvents:
        """Return a trial that has its times and marks, with all else drawn like that of the data's `events`."""
        return trial

    def kept_times(self, events: ListEvents) -> tuple[Floats, Floats]:
        """Return the times that a trial keeps, each with its chance of being in the likelihood."""
        return events.times, np.ones(len(events.times))

    def check(self, events: ListEvents, weights: Floats, likelihood: MultiFlareLikelihood, rates: Rates) -> float:
        """Return the p-value of the events, under this background plus the flares."""
        observed = Observed(events.times, weights, likelihood.shares(), rates)
        return fit_of_times([observed], [peak.profile for peak in likelihood.peaks])


def dealt_out(events: ListEvents, curve: Curve, rng: np.random.Generator) -> ListEvents:
    """Return the events' marks in a random order, on new times that follow the curve."""
    (shares,), (marks,) = deal(events.marks, int(rng.integers(1 << 62)), 0, 1)
    return events._replace(times=curve.time_of(shares * curve.total), marks=marks)


class Fixed(Background):
    """Rates that are known: constant, or the user's curves."""

    def __init__(self, rates: Rates) -> None:
        self.known = rates

    def rates(self, events: ListEvents, signal: Floats) -> Rates:
        return self.known

    def trial(self, events: ListEvents, rng: np.random.Generator) -> ListEvents:
        return dealt_out(events, self.known.background, rng)
