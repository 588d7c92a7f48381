"""What every estimate of b(t) offers. Times count from the first live moment."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from nuflare.analysis.pipeline.model_check import ModelCheck, Observed, check_times
from nuflare.arrays import Bools, Floats, Ints
from nuflare.flares.model.rates import Curve, Rates
from nuflare.flares.multi_flare import MultiFlareLikelihood
from nuflare.trials.tail import NoProposal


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
    follows_flares = False  # whether `rates` has to be repeated once the flares are known
    fitted_with_flares = False  # whether it is fitted to the likelihood's own events, and so is a part of TS
    keeps_times = False  # whether its trials deal out the data's own times, with any flare among them

    def of(self, events: ListEvents) -> "Background":
        """Return the same background for other events."""
        return self

    @abstractmethod
    def rates(self, events: ListEvents, signal: Floats) -> Rates:
        """Estimate the rates, given each event's probability of being a flare's `signal`."""

    @abstractmethod
    def trial(self, events: ListEvents, rng: np.random.Generator) -> ListEvents:
        """Draw events like these without a flare. Their rates are estimated anew, so trials carry that uncertainty."""

    def detectors_at(self, events: ListEvents, times: Floats, rng: np.random.Generator) -> Ints:
        """Draw the detector of a further event at each time. Most backgrounds do not tell them apart."""
        return np.zeros(len(times), int)

    def independent_times(self, events: ListEvents) -> Curve:
        """Return the curve from which a trial draws each time on its own, as importance sampling needs."""
        raise NoProposal("importance sampling does not work with a background of this kind; count more trials")

    def check(self, events: ListEvents, weights: Floats, likelihood: MultiFlareLikelihood, rates: Rates) -> ModelCheck:
        observed = Observed(events.times, weights, likelihood.shares(), rates)
        return check_times([observed], [peak.profile for peak in likelihood.peaks])


def dealt_out(events: ListEvents, curve: Curve, rng: np.random.Generator) -> ListEvents:
    """Return the events' marks in a random order, on new times that follow the curve."""
    times = curve.time_of(np.sort(rng.random(len(events.times))) * curve.total)
    return events._replace(times=times, marks=rng.permutation(events.marks))


class Fixed(Background):
    """Rates that are known: constant, or the user's curves."""

    def __init__(self, rates: Rates) -> None:
        self.known = rates

    def rates(self, events: ListEvents, signal: Floats) -> Rates:
        return self.known

    def trial(self, events: ListEvents, rng: np.random.Generator) -> ListEvents:
        return dealt_out(events, self.known.background, rng)

    def independent_times(self, events: ListEvents) -> Curve:
        return self.known.background
