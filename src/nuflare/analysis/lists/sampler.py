"""What all samplers of an event list share: their trials, their signal, their proposals and their model check."""

import hashlib
from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, NamedTuple, Self

import numpy as np

from nuflare.analysis.lists.background import Background
from nuflare.analysis.lists.events import NO_TIMES, ListBatch, ListEvents, merged
from nuflare.analysis.lists.field import check_field
from nuflare.analysis.lists.fitting import ListFitter, Timeline
from nuflare.analysis.lists.rhythms import check_rhythms, days_per_unit
from nuflare.analysis.lists.scrambles import Ends, Scrambling, scrambled_lists
from nuflare.analysis.lists.signal import ListSignal
from nuflare.analysis.lists.survey import Survey
from nuflare.analysis.pipeline.background_check import FAILS_BELOW, BackgroundCheck, check_beside_period
from nuflare.analysis.pipeline.durations import Counts
from nuflare.analysis.pipeline.findings import Description, Detail
from nuflare.analysis.pipeline.light_curves import SourceOdds
from nuflare.analysis.pipeline.model_check import ModelCheck
from nuflare.analysis.pipeline.sampler import Batch, Draw, LimitTerms, Request, Sampler, SignalModel
from nuflare.analysis.pipeline.signal_groups import SignalGroups
from nuflare.arrays import Floats, Ints
from nuflare.flares.blocks.costs import cost_for
from nuflare.flares.hypothesis import Hypothesis
from nuflare.flares.maximizers.base import Fit
from nuflare.flares.model.rates import product_of
from nuflare.settings import BACKGROUNDS_WITH_A_RATE
from nuflare.streams import Stream, generator
from nuflare.trials.runner import BLOCK

_EVENTS_PER_CHUNK = 2_000_000
_SIGNALS_TOGETHER = 256  # trials: those of one step of a limit
_MANY_CYCLES, _SHORTEST_ORBIT = 30, 0.06  # days. With so many in the data and in an orbit, a period is short.
_NOTABLE_CHANGE = 1.5  # of the off-source rate
_FALSE_EDGE = 0.002  # the chance of one in a survey, where it could fail a right background
_DEGREES = (1, 2, 3)  # of the curves around a burst, of which each gives a duration
# The usual cause of a wrong background, and its cure.
_ADVICE = {
    "constant": (
        "the rate changes with time, which a constant background does not allow for",
        "--background smooth, --exposure FILE or --uptime FILE",
    ),
    "off-source": (
        "the off-source events do not share the source's acceptance",
        "Try --exposure FILE, --uptime FILE or a shorter --time-range",
    ),
    "smooth": (
        "the background changes faster than a smooth curve does",
        "Try a shorter --time-range, or --background FILE",
    ),
    "given": ("the given curve does not describe the background", "Check it, or try --background smooth"),
}
_ADVICE["exposure"] = _ADVICE["given"]


class ListContext(NamedTuple):
    """What the events' own arrays do not say."""

    origin: float  # from which their times count
    unit: str
    last_event: float | None  # its time, where for want of an uptime the first and the last event define the span
    background: str = "constant"  # as in the settings
    has_exposure: bool = False
    live_share: float = 1.0  # of the uptime, on average
    cells: Ints | None = None  # of the field of view, for each event of a count rate that has directions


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

    events_together: ClassVar[int] = 700_000  # of trials that share each call, and some ten megabytes

    def __post_init__(self) -> None:
        self.hypothesis = self.fitter.hypothesis
        self.origin = self.context.origin
        self.revised = ("importance",) * (self.hypothesis.flares != 1)  # earlier releases proposed one flare

    @cached_property
    def data_fit(self) -> Fit:
        return self.maximizer.fit(self.observed())

    @cached_property
    def null(self) -> Background:
        """The background from which trials are drawn."""
        if self.background.traces_exposure and not self.background.keeps_times:
            return self.background.for_trials(self.events, self.data_fit.likelihood)
        return self.background

    @property
    def trials_hold_flare(self) -> bool:
        return self.null.keeps_times

    def prepare(self) -> None:
        _ = self.scrambling
        vars(self).pop("_first_survey", None)  # trials do not need it, and it is several times as large as the list

    def with_hypothesis(self, hypothesis: Hypothesis) -> Self:
        return replace(self, fitter=self.fitter._replace(hypothesis=hypothesis))

    @abstractmethod
    def fingerprint(self) -> str:
        """Return what a checkpoint knows the data by."""

    @abstractmethod
    def as_batch(self, lists: ListBatch) -> Batch: ...

    @abstractmethod
    def weights_and_rates(self, fit: Fit) -> tuple[Floats, Timeline]:
        """Return those that a fit of the data ended on."""

    def observed(self) -> Batch:
        return self.as_batch(ListBatch.of(self.events))

    @cached_property
    def signal(self) -> ListSignal:
        fit = self.data_fit
        weights, timeline = self.weights_and_rates(fit)
        return ListSignal.like(self.events.marks, weights, fit.likelihood, timeline.rates.exposure, self.origin)

    def without_flares(self, fit: Fit) -> Self:
        """Return the list without each event, at its probability of being a flare's."""
        kept = generator(0, Stream.THINNING).random(len(self.events.times)) >= fit.likelihood.probabilities()
        events = self.events.take(kept)
        thinned = replace(self, events=events, background=self.background.of(events))
        thinned.signal = self.signal
        return thinned

    def thinned_to(self, count: int) -> Self:
        """Return the list with about that many of its events, and as small a share of all others; or itself."""
        share = count / max(len(self.events.times), 1)
        if share >= 1:
            return self
        rng = generator(0, Stream.THINNING)
        events = self.events.take(rng.random(len(self.events.times)) < share)
        events = events._replace(off_times=events.off_times[rng.random(len(events.off_times)) < share])
        fitter = self.fitter._replace(unlisted=share * self.fitter.unlisted)
        return replace(self, fitter=fitter, events=events, background=self.background.of(events))

    @cached_property
    def scrambling(self) -> Scrambling:
        last_event = 0.0 if self.null.keeps_times else self.context.last_event or 0.0
        return self.null.scrambling(self.events)._replace(ends=Ends(last_event, self.hypothesis.seeks_blocks))

    def _draw_signal(
        self, signal: SignalModel, seed: int, numbers: range, rng: np.random.Generator
    ) -> tuple[ListBatch, Floats]:
        """Return the signal events of these trials, and the centres of their flares."""
        drawn = self.signal.draw(signal, len(numbers), rng)
        order = np.lexsort((drawn.times, np.repeat(np.arange(len(numbers)), drawn.counts)))
        times, marks = drawn.times[order], self.signal.marks[drawn.like[order]]
        events = ListEvents(times, marks, self.background.detectors_at(self.events, times, rng), NO_TIMES)
        starts = np.append(0, np.cumsum(drawn.counts))
        return ListBatch(events, starts, 0 * starts), self.origin + drawn.centres

    @cached_property
    def _signal_groups(self) -> SignalGroups[tuple[ListBatch, Floats]]:
        return SignalGroups(_SIGNALS_TOGETHER)

    def draw(self, request: Request) -> Iterator[Draw[Batch]]:
        size = len(self.events.times) + len(self.events.off_times) + 1
        waiting = request.numbers
        while waiting:
            numbers = waiting[: max(self.events_together // size, 1)]
            if request.signal:
                drawn, places = self._signal_groups.first_of(self._draw_signal, request.signal, request.seed, numbers)
                numbers = numbers[: len(places)]
            lists = scrambled_lists(self.events, self.scrambling, request.seed, numbers.start, len(numbers))
            if request.signal:
                signals, centres = drawn
                own = signals._replace(starts=signals.starts[places.start : places.stop + 1])
                lists, injected = merged(lists, own), own.starts[1:] - own.starts[:-1]
                yield Draw(self.as_batch(lists), injected, centres[places.start : places.stop])
            else:
                yield Draw(self.as_batch(lists))
            del lists  # so that the next ones take their memory
            waiting = waiting[len(numbers) :]

    def limit_terms(self, signal: SignalModel, seed: int, trials: int) -> LimitTerms:
        return self.signal.limit_terms(signal, self.context.unit)

    def describe(self, fit: Fit, detail: Detail, is_data: bool) -> Description:
        searched = {} if self.hypothesis.fixed or fit.blocks else {"sigma_range": list(fit.maximizer.sigma_range)}
        return super().describe(fit, detail, is_data)._replace(settings=searched)

    def survey(self, fit: Fit) -> Survey:
        """Return the data's blocks: the fit's own, or those at the cost of an edge among equal weights."""
        if not fit.blocks:
            return self._first_survey
        return Survey(self.events, fit.blocks, *self.weights_and_rates(fit))

    @cached_property
    def _first_survey(self) -> Survey:
        level = 2 * cost_for(_FALSE_EDGE, len(self.events.times), self.context.last_event is not None)
        in_blocks = self.with_hypothesis(Hypothesis(self.hypothesis.sigma_range, shape="blocks", auto_level=level))
        return in_blocks.survey(in_blocks.data_fit)

    @property
    def steady_share(self) -> float | None:
        """The source's share of the events that are no flare's, where their marks tell it."""
        return None

    def source_odds(self, fit: Fit) -> SourceOdds:
        source = self.survey(fit).source(self.steady_share)._replace(per_rate=1 / self.context.live_share)
        if not self.background.traces_exposure or self.context.has_exposure:
            return source
        change = float(np.divide(*np.quantile(source.exposure.nearest(self.events.times), [0.95, 0.05])))
        note = (
            f"The light curve's rates are divided by the off-source rate, which changes by a factor of {change:.1f}. A "
            "source follows that only if its spectrum is like the background's, which fails where a threshold in "
            "energy moves. Compare ns over the live time, or give --exposure."
        )
        return source._replace(notes=(note,) * (change > _NOTABLE_CHANGE))

    def counts(self, fit: Fit) -> Counts:
        weights, timeline = self.weights_and_rates(fit)
        is_smooth = self.background.fitted_with_flares
        background = self.background.live if is_smooth else timeline.rates.background
        if fit.blocks and not is_smooth:
            background = product_of(background, fit.blocks.with_dips)
        return Counts(
            self.events.times, weights, timeline.rates._replace(background=background), _DEGREES if is_smooth else (0,)
        )

    def _advice(self, finding: str) -> str:
        name = self.context.background
        if self.context.has_exposure and name in ("smooth", "constant"):
            return "the background follows the given exposure too. Then leave out --background"
        cause, cure = _ADVICE.get(name, _ADVICE["constant"])
        if name.startswith("constant") and not np.ptp(self.events.marks):
            cure = f"Give a position or probabilities for an off-source background, or {cure}"
        elif name.startswith("constant"):
            cure = f"Try {cure}"
        return f"{finding + ', which the background does not allow for' if finding else cause}. {cure}"

    def check(self, fit: Fit) -> ModelCheck:
        weights, timeline = self.weights_and_rates(fit)
        p_value = self.background.check(self.events, weights, fit.likelihood, timeline.rates)
        days = days_per_unit(self.context.unit, self.origin)
        period, background_rate = self.hypothesis.period, timeline.rates.background
        if period and _MANY_CYCLES * period < min(background_rate.stops[-1], _SHORTEST_ORBIT / days):
            beside = check_beside_period(self.events.times, background_rate, fit.likelihood, period)
            return ModelCheck(p_value, beside, self._advice(beside.finding))
        if self.context.background not in BACKGROUNDS_WITH_A_RATE:
            rhythm = check_rhythms(self.events.times, fit.likelihood.probabilities(), timeline.rates.background, days)
            if not rhythm.is_ok:
                return ModelCheck(min(rhythm.p_value, p_value), rhythm, self._advice(rhythm.finding))
        if not len(self.events.times):
            return ModelCheck(p_value, BackgroundCheck(True))
        has_passed = p_value >= FAILS_BELOW and not fit.blocks
        background = self.survey(fit).check(self.background, fit, has_passed, days)
        if background.is_ok and self.context.cells is not None:
            background = check_field(self.context.cells, fit.likelihood.probabilities())
        return ModelCheck(p_value, background, self._advice(background.finding))
