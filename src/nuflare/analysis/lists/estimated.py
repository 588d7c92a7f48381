"""The sampler of an event list whose rates or steady source are estimated, in the data and in every trial."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from nuflare.analysis.lists.alternating import Alternating, AlternatingFit
from nuflare.analysis.lists.events import ListBatch
from nuflare.analysis.lists.fitting import Timeline
from nuflare.analysis.lists.importance import KeptTimes, NewTimes
from nuflare.analysis.lists.sampler import ListSampler, block_for, fingerprint_of
from nuflare.analysis.lists.steady import weighed_without_flare
from nuflare.analysis.pipeline.findings import Description, Detail, widened
from nuflare.analysis.pipeline.sampler import Proposal
from nuflare.arrays import Floats
from nuflare.flares.importance.proposals import TargetLevel
from nuflare.flares.maximizers.base import Fit
from nuflare.flares.model.rates import Rates
from nuflare.flares.profiles.choices import SHAPES

_HALVES, _HALVING_EFFORT = (5, 20), 40_000_000  # twenty give that part of an error to 16%; long lists get fewer
_FEWEST_TO_HALVE = 30
_REFITS = 8  # what the turns of a usual trial cost, in searches


@dataclass
class EstimatedList(ListSampler[ListBatch]):
    weighting: int  # see `steady.py`

    events_together = ListSampler.events_together // 4  # since these trials take at least four times as long

    @cached_property
    def maximizer(self) -> Alternating:
        return Alternating(self.fitter, self.background, self.weighting)

    @property
    def block(self) -> int:
        return block_for(len(self.events.times) + len(self.events.off_times))

    @property
    def effort(self) -> int:
        refits = 0 if self.hypothesis.seeks_blocks else _REFITS
        return len(self.events.times) * (refits + SHAPES[self.hypothesis.shape].effort) + len(self.events.off_times)

    def fingerprint(self) -> str:
        rates = self.background.identifying_rates(self.events)
        curves = (array for curve in rates for array in (curve.starts, curve.stops, curve.heights))
        return fingerprint_of(self.events.times, self.events.marks, self.events.off_times, *curves)

    def as_batch(self, lists: ListBatch) -> ListBatch:
        return lists

    def weights_and_rates(self, fit: Fit) -> tuple[Floats, Timeline]:
        assert isinstance(fit, AlternatingFit)
        return fit.last.weighed.weights, fit.last.timeline

    @property
    def steady_share(self) -> float | None:
        share = weighed_without_flare(self.weighting, self.events.marks).steady_share
        return None if math.isnan(share) else share

    def describe(self, fit: Fit, detail: Detail, is_data: bool) -> Description:
        """Return the flares, with what the estimates add to their errors. Fits to random halves measure that."""
        assert isinstance(fit, AlternatingFit)
        if fit.blocks:
            return super().describe(fit, detail, is_data)
        peaks = self.maximizer.ranked(fit)
        described = super().describe(replace(fit, ranked=peaks), detail, is_data)
        if not (detail.intervals and peaks and len(fit.events.times) >= _FEWEST_TO_HALVE):
            return described
        rng = np.random.default_rng(0)
        count = int(np.clip(_HALVING_EFFORT // self.effort, *_HALVES))
        halves = list(filter(None, (self.maximizer.shifts_in_half(fit, peaks, rng) for _ in range(count))))
        errors = [
            {name: float(np.sqrt(np.mean([shift[name] ** 2 for shift in shifts]))) for name in shifts[0]}
            for shifts in zip(*halves, strict=True)
        ]
        return described._replace(flares=tuple(map(widened, described.flares, errors))) if errors else described

    def proposal(self, target: TargetLevel) -> Proposal[ListBatch]:
        curve = self.null.independent_times(self.events)
        weights = weighed_without_flare(self.weighting, self.events.marks).weights
        null = Timeline.of(Rates(curve, curve))
        if self.null.keeps_times:
            return KeptTimes(self, weights, null, target)
        return NewTimes(self, weights, null, target)
