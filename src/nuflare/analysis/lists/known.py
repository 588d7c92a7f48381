"""An event list whose weights and rates are known."""

import hashlib
from dataclasses import dataclass, field, replace

import numpy as np

from nuflare.analysis.lists.fitting import ListFit, ListFitter, Timeline
from nuflare.analysis.model_check import ModelCheck, Observed, check_times
from nuflare.arrays import Floats, Records, record
from nuflare.flares.fitter import shared_grids
from nuflare.flares.hypothesis import Hypothesis
from nuflare.flares.profiles.base import Peak
from nuflare.flares.profiles.choices import SHAPES
from nuflare.trials.engine import Batch
from nuflare.trials.runner import BLOCK

TRIAL = record(ts=float)
_EVENTS_PER_CHUNK = 2_000_000


def block_for(events: int) -> int:
    return max(1, min(BLOCK, _EVENTS_PER_CHUNK // max(events, 1)))


def fingerprint_of(*arrays: Floats) -> str:
    return hashlib.sha256(b"".join(array.tobytes() for array in arrays)).hexdigest()


@dataclass
class Outcome:
    """The fit of the data, with the weights and rates that it ended on."""

    fit: ListFit
    weights: Floats
    timeline: Timeline
    ranked: list[Peak] | None = None  # where the flares' own TS does not follow from the blend alone
    density: Floats = field(default_factory=lambda: np.empty(0))  # as in Weighed


@dataclass
class KnownList:
    times: Floats  # sorted
    weights: Floats
    uptime: Floats
    timeline: Timeline
    fitter: ListFitter
    ends_on_events: bool  # without an uptime, the first and the last event define the span
    trial_dtype = TRIAL

    @property
    def hypothesis(self) -> Hypothesis:
        return self.fitter.hypothesis

    @property
    def block(self) -> int:
        return block_for(len(self.times))

    @property
    def effort(self) -> int:
        return len(self.times) * SHAPES[self.hypothesis.shape].effort

    def with_hypothesis(self, hypothesis: Hypothesis) -> "KnownList":
        return replace(self, fitter=self.fitter._replace(hypothesis=hypothesis))

    def prepare(self) -> None:
        if None not in self.fitter.limits and self.timeline.varies:
            self.fitter = self.fitter._replace(grids=shared_grids(self.timeline.model.exposure, self.hypothesis))

    def fingerprint(self) -> str:
        rates = self.timeline.rates
        varying = [curve for curve in rates if not curve.is_level]
        curves = (array for curve in varying for array in (curve.starts, curve.heights))
        return fingerprint_of(self.times, self.weights, self.uptime, *curves)

    def outcome(self, whole: bool) -> Outcome:
        return Outcome(self.fitter.fit(self.times, self.weights, self.timeline, whole), self.weights, self.timeline)

    def errors_of_estimates(self, outcome: Outcome) -> list[dict[str, float]]:
        """Nothing is estimated."""
        return []

    def check(self, outcome: Outcome) -> ModelCheck:
        """Needs the outcome for all events."""
        blend = outcome.fit.blend
        observed = Observed(blend.series.times, self.weights, blend.shares(), self.timeline.rates)
        return check_times([observed], [peak.profile for peak in blend.peaks])

    def trials(self, batch: Batch) -> Records:
        """The weights are dealt out to times that follow the background."""
        background = self.timeline.rates.background
        if background.is_level:  # from the uptime itself, so that no rounding moves an event out of it
            background = background.level(self.uptime)
        else:
            background = background.counted_from(-self.timeline.origin)
        results = np.empty(len(batch.numbers), TRIAL)
        for index, number in enumerate(batch.numbers):
            rng = np.random.default_rng([batch.seed, number])
            amounts = np.sort(rng.random(len(self.times))) * background.total
            if self.ends_on_events and len(amounts):
                amounts[[0, -1]] = 0.0, background.total
            fit = self.fitter.fit(background.time_of(amounts), rng.permutation(self.weights), self.timeline)
            results["ts"][index] = fit.statistic
        return results
