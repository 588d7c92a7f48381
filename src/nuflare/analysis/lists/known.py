"""The sampler of an event list whose weights and rates are known."""

from dataclasses import dataclass
from functools import cached_property

from nuflare.analysis.lists.events import ListBatch
from nuflare.analysis.lists.fitting import Timeline
from nuflare.analysis.lists.importance import NewTimes
from nuflare.analysis.lists.sampler import ListSampler, block_for, fingerprint_of
from nuflare.arrays import Floats
from nuflare.flares.batch import EventBatch
from nuflare.flares.importance.proposals import TargetLevel
from nuflare.flares.maximizers.base import Fit, Maximizer
from nuflare.flares.profiles.choices import SHAPES


@dataclass
class KnownList(ListSampler[EventBatch]):
    timeline: Timeline
    given_times: Floats  # of the events, as the user counts them
    uptime: Floats

    @cached_property
    def maximizer(self) -> Maximizer:
        return self.fitter.maximizer(self.timeline)

    def prepare(self) -> None:
        self.maximizer = self.fitter.maximizer(self.timeline, shared=True)
        super().prepare()

    @property
    def block(self) -> int:
        return block_for(len(self.events.times))

    @property
    def effort(self) -> int:
        return len(self.events.times) * SHAPES[self.hypothesis.shape].effort

    def fingerprint(self) -> str:
        varying = [curve for curve in self.timeline.rates if not curve.is_level]
        curves = (array for curve in varying for array in (curve.starts, curve.heights))
        return fingerprint_of(self.given_times, self.events.marks, self.uptime, *curves)

    def as_batch(self, lists: ListBatch) -> EventBatch:
        return self.fitter.batch(lists.events.times, lists.events.marks, self.timeline, lists.starts)

    def weights_and_rates(self, fit: Fit) -> tuple[Floats, Timeline]:
        return self.events.marks, self.timeline

    def proposal(self, target: TargetLevel) -> NewTimes[EventBatch]:
        return NewTimes(self, self.events.marks, self.timeline, target)
