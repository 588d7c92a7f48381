"""Trials of any experiment: for a p-value, for storing, and for the level of flares="auto"."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple, Protocol, Self, TypeVar

import numpy as np

from nuflare.arrays import Columns, Floats, Records
from nuflare.detector.injection import Injector
from nuflare.flares.hypothesis import Hypothesis
from nuflare.settings import Settings
from nuflare.trials.runner import Execution, Runner, Stage, chunks
from nuflare.trials.significance import PValue, count_trials

_FALSE_ALARMS = 100  # among the trials that set a level, which gives its rate to 10%
_MOST_EFFORT = 50_000  # of a trial, up to which that many take no more than a minute
_FITTED_EFFORT, _FEWEST_FITTED = 30_000_000, 50  # in all, and trials, for a level from a fit
_FIRST_CALIBRATION = 1 << 60  # apart from the numbers of all other trials


class Batch(NamedTuple):
    seed: int
    numbers: range  # starts on a multiple of BLOCK where events are injected
    injector: Injector | None = None


class Experiment(Protocol):
    """Data and a hypothesis: an event list, or neutrinos at one position."""

    @property
    def trial_dtype(self) -> np.dtype[np.void]:
        """What a trial gives. Its field `ts` is the statistic."""

    @property
    def hypothesis(self) -> Hypothesis: ...

    @property
    def block(self) -> int:
        """The fewest trials that make a chunk."""

    @property
    def effort(self) -> int:
        """The cost of a trial, as the number of events in a plain list that would take as long."""

    def with_hypothesis(self, hypothesis: Hypothesis) -> Self: ...

    def prepare(self) -> None:
        """Work out what all trials share: once, and not in every thread or worker."""

    def trials(self, batch: Batch) -> Records: ...


_Experiment = TypeVar("_Experiment", bound=Experiment)


def _run_batch(experiment: Experiment, batch: Batch) -> Records:
    return experiment.trials(batch)


class Engine(Runner[Experiment]):
    def __init__(self, experiment: Experiment, execution: Execution, identity: Callable[[], Settings] = dict) -> None:
        experiment.prepare()
        super().__init__(experiment, execution, identity)

    def run(
        self, stage: str, count: int, seed: int, first: int = 0, injector: Injector | None = None
    ) -> Iterator[Records]:
        """The trials numbered from `first`, chunk by chunk."""
        parts = chunks(count, first, self.shared.block)
        batches = [Batch(seed, part, injector) for part in parts]
        return self.map(Stage(stage, self.shared.trial_dtype), _run_batch, batches, list(map(len, parts)))

    def statistics(self, stage: str, count: int, seed: int, first: int = 0, injector: Injector | None = None) -> Floats:
        return np.concatenate([chunk["ts"] for chunk in self.run(stage, count, seed, first, injector)])

    def p_value(self, observed: float, count: int, seed: int) -> tuple[PValue, Columns]:
        """With the trials' histogram. They are counted and not kept, so memory stays constant."""
        return count_trials(observed, (chunk["ts"] for chunk in self.run("trials", count, seed)))


def _gumbel_level(statistics: Floats, false_alarm: float) -> float:
    """A long list's statistic is the highest of many that are independent, so it follows Gumbel's distribution.

    The level is its quantile from the mean and the spread, raised by one standard error to be on the safe side.
    """
    factor = -math.sqrt(6) / math.pi * (np.euler_gamma + math.log(-math.log1p(-false_alarm)))
    error = math.sqrt((1 + 1.14 * factor + 1.1 * factor**2) / len(statistics))  # from its skewness and kurtosis
    return float(statistics.mean() + (factor + error) * statistics.std(ddof=1))


def calibrated(experiment: _Experiment, execution: Execution, seed: int) -> _Experiment:
    """With the level that flares="auto" needs: background's best flare exceeds it at most at the false-alarm rate."""
    hypothesis = experiment.hypothesis
    if not hypothesis.needs_level:
        return experiment
    count = math.ceil(_FALSE_ALARMS / hypothesis.false_alarm)
    counted = experiment.effort <= _MOST_EFFORT
    if not counted:
        count = min(count, max(_FITTED_EFFORT // experiment.effort, _FEWEST_FITTED))
    single = experiment.with_hypothesis(hypothesis.with_one_flare())
    with Engine(single, replace(execution, checkpoint=None)) as engine:
        statistics = engine.statistics("calibration", count, seed, _FIRST_CALIBRATION)
    if counted:
        level = float(np.sort(statistics)[-math.floor(hypothesis.false_alarm * (count + 1))])
    else:
        level = _gumbel_level(statistics, hypothesis.false_alarm)
    return experiment.with_hypothesis(replace(hypothesis, auto_level=level))
