"""What all samplers of an event list share: their trials, their signal, their proposals and their model check."""

import hashlib
from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from nuflare.analysis.lists.background import Background, ListEvents
from nuflare.analysis.lists.fitting import ListFitter, Timeline
from nuflare.analysis.lists.rhythms import check_rhythms, days_per_unit
from nuflare.analysis.lists.signal import ListSignal
from nuflare.analysis.pipeline.findings import Description, Detail
from nuflare.analysis.pipeline.model_check import ModelCheck
from nuflare.analysis.pipeline.sampler import Batch, Draw, LimitTerms, Request, Sampler, SignalModel
from nuflare.arrays import Floats
from nuflare.flares.hypothesis import Hypothesis
from nuflare.flares.maximizers.base import Fit
from nuflare.settings import BACKGROUNDS_WITH_A_RATE
from nuflare.streams import Stream, generator
from nuflare.trials.runner import BLOCK

_EVENTS_PER_CHUNK = 2_000_000
_USUAL_CURE = "Give a position or probabilities for an off-source background, or"
_ADVICE = {
    "constant": f"the rate changes with time, which a constant background does not allow for. {_USUAL_CURE} "
    "--background smooth, --exposure FILE or --uptime FILE. If there are several flares, give more --flares",
    "off-source": "the source varies in more ways than were fitted, or the off-source events do not share its "
    "acceptance. Try more --flares, a shorter --time-range, or --exposure FILE",
    "smooth": "the background changes faster than a smooth curve does. Try a shorter --time-range, more --flares, or "
    "--background FILE",
    "given": "the given curve does not describe the background. Check it, or try --background smooth",
}
_ADVICE["exposure"] = _ADVICE["given"]


class ListContext(NamedTuple):
    """What the events' own arrays do not say."""

    origin: float  # from which their times count
    unit: str
    last_event: float | None  # its time, where for want of an uptime the first and the last event define the span
    background: str = "constant"  # as in the settings
    has_exposure: bool = False


def fingerprint_of(*arrays: Floats) -> str:
    return hashlib.sha256(b"".join(array.tobytes() for array in arrays)).hexdigest()


def block_for(events: int) -> int:
    return max(1, min(BLOCK, _EVENTS_PER_CHUNK // max(events, 1)))


@dataclass
class ListSampler(Sampler[Batch]):
    fitter: ListFitter
    events: ListEvents
    background: Background
    context: ListContext

    def __post_init__(self) -> None:
        self.hypothesis = self.fitter.hypothesis
        self.origin = self.context.origin
        self.trials_hold_flare = self.background.keeps_times

    def with_hypothesis(self, hypothesis: Hypothesis) -> Self:
        return replace(self, fitter=self.fitter._replace(hypothesis=hypothesis))

    @abstractmethod
    def fingerprint(self) -> str:
        """Return what a checkpoint knows the data by."""

    @abstractmethod
    def as_batch(self, trials: list[ListEvents]) -> Batch: ...

    @abstractmethod
    def weights_and_rates(self, fit: Fit) -> tuple[Floats, Timeline]:
        """Return those that a fit of the data ended on."""

    def observed(self) -> Batch:
        return self.as_batch([self.events])

    @cached_property
    def signal(self) -> ListSignal:
        fit = self.maximizer.fit(self.observed())
        weights, timeline = self.weights_and_rates(fit)
        return ListSignal.like(self.events.marks, weights, fit.likelihood, timeline.rates.exposure, self.origin)

    def without_flares(self, fit: Fit) -> Self:
        """Return the list without each event, at its probability of being a flare's."""
        kept = generator(0, Stream.THINNING).random(len(self.events.times)) >= fit.likelihood.probabilities()
        events = self.events.take(kept)
        thinned = replace(self, events=events, background=self.background.of(events))
        thinned.signal = self.signal
        return thinned

    def pinned(self, times: Floats) -> Floats:
        """Move the first and the last of a trial's sorted times onto the ends of the span, if the data's are there."""
        if self.context.last_event is not None and times.size and not self.background.keeps_times:
            times[..., [0, -1]] = 0.0, self.context.last_event
        return times

    def scrambled(self, seed: int, number: int) -> ListEvents:
        trial = self.background.trial(self.events, generator(seed, Stream.LIST_TRIALS, number))
        return trial._replace(times=self.pinned(trial.times))

    def draw(self, request: Request) -> Iterator[Draw[Batch]]:
        for number in request.numbers:
            events = self.scrambled(request.seed, number)
            if request.signal:
                rng = generator(request.seed, Stream.SIGNAL, number)
                drawn = self.signal.draw(request.signal, rng)
                detector = self.background.detectors_at(self.events, drawn.times, rng)
                signal = ListEvents(drawn.times, self.signal.marks[drawn.like], detector, np.empty(0))
                yield Draw(self.as_batch([events.joined(signal)]), len(drawn.times), self.origin + drawn.centre)
            else:
                yield Draw(self.as_batch([events]))

    def limit_terms(self, signal: SignalModel, seed: int, trials: int) -> LimitTerms:
        return self.signal.limit_terms(signal, self.context.unit)

    def describe(self, fit: Fit, detail: Detail, is_data: bool) -> Description:
        searched = {} if self.hypothesis.fixed else {"sigma_range": list(fit.maximizer.sigma_range)}
        return super().describe(fit, detail, is_data)._replace(settings=searched)

    def _advice(self, check: ModelCheck) -> str:
        if self.context.has_exposure and self.context.background in ("smooth", "constant"):
            return "the background follows the given exposure too. Then leave out --background"
        if check.rhythm:
            unmodelled = f"the rate follows {check.rhythm}, which the background does not allow for"
            return f"{unmodelled}. {_USUAL_CURE} --exposure FILE or --uptime FILE"
        return _ADVICE.get(self.context.background, _ADVICE["constant"])

    def check(self, fit: Fit) -> tuple[ModelCheck, str]:
        weights, timeline = self.weights_and_rates(fit)
        check = self.background.check(self.events, weights, fit.likelihood, timeline.rates)
        if self.context.background not in BACKGROUNDS_WITH_A_RATE:
            days = days_per_unit(self.context.unit, self.origin)
            rhythm = check_rhythms(self.events.times, fit.likelihood.probabilities(), timeline.rates.background, days)
            check = check if rhythm.passed else rhythm._replace(p_value=min(rhythm.p_value, check.p_value))
        return check, self._advice(check)
