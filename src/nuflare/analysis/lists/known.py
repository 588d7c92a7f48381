"""The sampler of an event list whose weights and rates are known."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nuflare.analysis.lists.background import ListEvents
from nuflare.analysis.lists.fitting import Timeline
from nuflare.analysis.lists.importance import NewTimes
from nuflare.analysis.lists.sampler import ListSampler, block_for, fingerprint_of
from nuflare.analysis.pipeline.sampler import Draw, Request
from nuflare.arrays import Floats
from nuflare.compiled.random import deal
from nuflare.flares.batch import EventBatch
from nuflare.flares.importance.proposals import TargetLevel
from nuflare.flares.maximizers.base import Fit, Maximizer
from nuflare.flares.profiles.choices import SHAPES
from nuflare.trials.runner import chunks

_EVENTS_TOGETHER = 400_000  # of trials that share each call, and a few megabytes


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

    def as_batch(self, trials: list[ListEvents]) -> EventBatch:
        if len(trials) == 1:
            return self.fitter.batch(trials[0].times, trials[0].marks, self.timeline)
        times, weights = np.array([one.times for one in trials]), np.array([one.marks for one in trials])
        return self.fitter.batch(times, weights, self.timeline)

    def weights_and_rates(self, fit: Fit) -> tuple[Floats, Timeline]:
        return self.events.marks, self.timeline

    def _times_at(self, shares: Floats) -> Floats:
        """Return the times by which these sorted shares of the background have arrived, along the last axis."""
        background = self.timeline.rates.background
        if shares.ndim > 1 and len(background.starts) > 1:  # a curve finds the pieces of one sorted row far faster
            return np.array(list(map(self._times_at, shares)))
        return self.pinned(background.time_of(shares * background.total))

    def scrambled(self, seed: int, number: int) -> ListEvents:
        (shares,), (weights,) = deal(self.events.marks, seed, number, 1)
        return self.events._replace(times=self._times_at(shares), marks=weights)

    def draw(self, request: Request) -> Iterator[Draw[EventBatch]]:
        if request.signal:
            yield from super().draw(request)
            return
        for numbers in chunks(request.numbers, size=max(_EVENTS_TOGETHER // max(len(self.events.times), 1), 1)):
            shares, weights = deal(self.events.marks, request.seed, numbers.start, len(numbers))
            yield Draw(self.fitter.batch(self._times_at(shares), weights, self.timeline))

    def proposal(self, target: TargetLevel) -> NewTimes[EventBatch]:
        return NewTimes(self, self.events.marks, self.timeline, self._times_at, target)
