"""Run an experiment's trials on threads or a cluster: for a p-value, for storing, and for the level of auto flares."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple, TypeVar

import numpy as np

from nuflare.analysis.pipeline.experiment import STATISTIC, TRIAL, Experiment
from nuflare.analysis.pipeline.sampler import Request, Sampler, SignalModel
from nuflare.arrays import Columns, Floats, Records, join_records
from nuflare.errors import require
from nuflare.flares.hypothesis import Hypothesis
from nuflare.flares.importance.proposals import TargetLevel
from nuflare.options import TrialOptions
from nuflare.results.trials import TrialTable
from nuflare.settings import Settings
from nuflare.streams import FirstTrial
from nuflare.trials.runner import BLOCK, Execution, Runner, Stage, check_trials, chunks
from nuflare.trials.significance import ENOUGH_TO_COUNT, PValue, count_trials, median_of
from nuflare.trials.tail import WEIGHTED_TRIAL, Estimate, NoProposal, Tail, sampled_reach

WEIGHTED_TRIALS = 10_000  # the most that run unasked; they give 5σ to about 10%
WEIGHTED_COST = 2.5  # in plain trials
_FALSE_ALARMS = 100  # among the trials that set a level, which gives its rate to 10%
_MOST_EFFORT = 50_000  # of a trial, up to which that many take no more than a minute
_FITTED_EFFORT, _FEWEST_FITTED = 30_000_000, 50  # in all, and trials, for a level from a fit
_FEWEST_FOR_A_TAIL = 200  # plain trials; who asks for fewer wants a quick look
_FARTHEST = 120.0  # above the median statistic, where p is near 1e-25. Beyond, a grid's cells are too coarse.
_KEPT_TRIALS = 20_000  # of those for a p-value, which set the levels of the limits too
_Sampler = TypeVar("_Sampler", bound=Sampler)


def check_trial_options(options: TrialOptions) -> None:
    check_trials(options["trials"], options["seed"])
    check_trials(options["tail_trials"] or 0, options["seed"])
    has_target = options["trials"] or options.get("stored_trials") or not options["tail_trials"]
    require(has_target, "importance sampling is aimed by plain trials, so give those too")


def weighted_trials_due(counted: PValue) -> int:
    """Return how many importance-sampled trials a counted p-value gets unasked."""
    is_due = counted.exceedances < ENOUGH_TO_COUNT and counted.trials >= _FEWEST_FOR_A_TAIL
    return min(counted.trials, WEIGHTED_TRIALS) * is_due


class TailRun(NamedTuple):
    """Importance sampling of one search, aimed at a statistic or at the highest one that so many trials can reach."""

    hypothesis: Hypothesis
    statistic: float
    median: float  # of plain trials
    trials: int

    @property
    def target(self) -> TargetLevel:
        reach = sampled_reach(self.hypothesis, self.median, self.trials)
        return TargetLevel(min(self.statistic, self.median + _FARTHEST, reach), self.median)

    def request(self, seed: int) -> Request:
        return Request(seed, range(FirstTrial.IMPORTANCE, FirstTrial.IMPORTANCE + self.trials), target=self.target)

    def tail(self, trials: Records) -> Tail:
        return Tail(trials, sampled_reach(self.hypothesis, self.median, len(trials)))

    def estimate(self, trials: Records, counted: PValue) -> Estimate:
        """Return the p-value of the statistic; or, where that is out of reach, of the one aimed at, as a limit."""
        tail = self.tail(trials)
        estimate = tail.estimate(self.statistic, counted.exceedances, counted.trials)
        is_out_of_reach = estimate.withheld and self.target.statistic < self.statistic
        if is_out_of_reach and (limit := tail.estimate(self.target.statistic)).value:
            return limit._replace(is_limit=True)
        return estimate


class Engine(Runner[Experiment]):
    def __init__(self, sampler: Sampler, execution: Execution, identity: Callable[[], Settings] = dict) -> None:
        sampler.prepare()
        self.sampler = sampler
        self.first_statistics = np.empty(0)  # of the trials for a p-value
        super().__init__(Experiment(sampler), execution, identity)

    def run(
        self, stage: Stage, function: Callable[[Experiment, Request], Records], request: Request
    ) -> Iterator[Records]:
        """Yield the function's result for the requested trials, chunk by chunk."""
        is_plain = not (request.signal or request.target)
        block = self.sampler.block if is_plain else min(self.sampler.block, BLOCK)
        stage = stage._replace(
            revised=not is_plain and ("importance" if request.target else "signal") in self.sampler.revised
        )
        parts = chunks(request.numbers, block, self.checkpoint.chunk_size(stage.saved_as) if self.checkpoint else None)
        sizes = [len(part) * (WEIGHTED_COST if request.target else 1) for part in parts]
        return self.map(stage, function, [request._replace(numbers=part) for part in parts], sizes)

    def statistics(self, name: str, request: Request) -> Floats:
        return join_records(list(self.run(Stage(name, STATISTIC), Experiment.statistics, request)))["ts"]

    def table(self, seed: int, numbers: range, signal: SignalModel | None, settings: Settings) -> TrialTable:
        # A checkpoint knows chunks by their place alone, so trials from another number on are another stage.
        stage = Stage(f"trials-from-{numbers.start}" if numbers.start else "trials", TRIAL, "trials")
        fits = join_records(list(self.run(stage, Experiment.trials, Request(seed, numbers, signal))))
        columns = {name: fits[name] for name in TRIAL.names or ()}
        return TrialTable.from_columns({"seed": np.full(len(fits), seed), "trial": numbers, **columns}, settings)

    def weighted_trials(self, run: TailRun, seed: int) -> Records:
        """Return the statistics and weights of importance-sampled trials. Raises NoProposal."""
        stage = Stage(f"tilted-{run.trials}-{run.target.statistic:.2f}", WEIGHTED_TRIAL, "importance sampling")
        return join_records(list(self.run(stage, Experiment.weighted_trials, run.request(seed))))

    def _noted(self, statistics: Floats) -> Floats:
        if len(self.first_statistics) < _KEPT_TRIALS:
            self.first_statistics = np.append(self.first_statistics, statistics)[:_KEPT_TRIALS]
        return statistics

    def p_value(
        self, observed: float, options: TrialOptions, distrust: str = "", stored: TrialTable | None = None
    ) -> tuple[PValue, Columns]:
        """Return the p-value and the trials' histogram. Only the first trials are kept, so memory stays constant.

        `distrust` is a reason to give no estimate from importance sampling.
        """
        if stored is None:
            request = Request(options["seed"], range(int(options["trials"])))
            results = self.run(Stage("trials", STATISTIC), Experiment.statistics, request)
            parts: Iterable[Floats] = (result["ts"] for result in results)
        else:
            parts = [stored.ts]
        counted, histogram = count_trials(observed, map(self._noted, parts))
        count = weighted_trials_due(counted) if options["tail_trials"] is None else int(options["tail_trials"])
        if not count:
            return counted, histogram
        run = TailRun(self.sampler.hypothesis, observed, median_of(histogram), count)
        if distrust:
            return counted.with_tail(Estimate(withheld=distrust)), histogram
        try:
            estimate = run.estimate(self.weighted_trials(run, options["seed"]), counted)
        except NoProposal as reason:
            estimate = Estimate(withheld=str(reason))
        return counted.with_tail(estimate), histogram


def _gumbel_level(statistics: Floats, false_alarm: float) -> float:
    """Return the quantile of Gumbel's distribution with these trials' mean and spread, plus one standard error.

    A long list's statistic follows that distribution, since it is the highest of many that are independent.
    """
    factor = -math.sqrt(6) / math.pi * (np.euler_gamma + math.log(-math.log1p(-false_alarm)))
    error = math.sqrt((1 + 1.14 * factor + 1.1 * factor**2) / len(statistics))  # from its skewness and kurtosis
    return float(statistics.mean() + (factor + error) * statistics.std(ddof=1))


def with_auto_level(sampler: _Sampler, execution: Execution, seed: int) -> _Sampler:
    """Return the sampler with the level for flares="auto", which background exceeds at the false-alarm rate."""
    hypothesis = sampler.hypothesis
    if not hypothesis.needs_level:
        return sampler
    count = math.ceil(_FALSE_ALARMS / hypothesis.false_alarm)
    counted = sampler.effort <= _MOST_EFFORT
    if not counted:
        count = min(count, max(_FITTED_EFFORT // sampler.effort, _FEWEST_FITTED))
    request = Request(seed, range(FirstTrial.AUTO_LEVEL, FirstTrial.AUTO_LEVEL + count))
    with Engine(sampler.with_hypothesis(hypothesis.with_flares(1)), replace(execution, checkpoint=None)) as engine:
        statistics = engine.statistics("calibration", request)
    if counted:
        level = float(np.sort(statistics)[-math.floor(hypothesis.false_alarm * (count + 1))])
    else:
        level = _gumbel_level(statistics, hypothesis.false_alarm)
    return sampler.with_hypothesis(replace(hypothesis, auto_level=level))
