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
from nuflare.flares.blocks.costs import cost_for
from nuflare.flares.hypothesis import Hypothesis
from nuflare.flares.importance.proposals import TargetLevel
from nuflare.flares.profiles.template import Steps
from nuflare.options import TrialOptions
from nuflare.results.trials import TrialTable
from nuflare.settings import Settings
from nuflare.streams import FirstTrial
from nuflare.trials.runner import BLOCK, Execution, Runner, Stage, check_trials, chunks
from nuflare.trials.significance import ENOUGH_TO_COUNT, PValue, count_trials, median_of
from nuflare.trials.tail import CONTRADICTED, WEIGHTED_TRIAL, Estimate, NoProposal, Tail, sampled_reach

WEIGHTED_TRIALS = 10_000  # the most that run at first; they give 5σ to about 10%
# While an estimate is missing or rougher than that, its trials are tripled: up to so many times the first, and in all.
_ROUGH, _MORE_TRIALS, _BUDGET, _MOST_WEIGHTED = 0.4, 3, 27, 50_000
_DIPS = 0.25  # of the p-value of blocks, about what dips add. They are not proposed, so that counts as an error.
WEIGHTED_COST = 2.5  # in plain trials
_FALSE_ALARMS = 100  # among the trials that set a level, which gives its rate to 10%
_FIRST_LOOK, _DOUBT = 8, 0.002  # an eighth of those trials put it within ±3 of TS
_MOST_EFFORT = 50_000  # of a trial, up to which that many take no more than a minute
_FITTED_EFFORT, _FEWEST_FITTED = 30_000_000, 50  # in all, and trials, for a level from a fit
# For blocks: the effort in all; the fewest and most trials; and those above the counted level, for its rate to 13%.
_BLOCKS_EFFORT, _BLOCKS_TRIALS, _FALSE_EDGES = 20_000_000, (400, 3000), 60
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
        """Return the p-value of the statistic; or, where that is out of reach, that of a lower one as a limit."""
        tail = self.tail(trials)
        estimate = tail.estimate(self.statistic, counted.exceedances, counted.trials)
        if estimate.value and self.hypothesis.seeks_blocks:
            return estimate._replace(error=math.hypot(estimate.error or 0.0, _DIPS * estimate.value))
        if not estimate.withheld or estimate.withheld == CONTRADICTED:
            return estimate
        limit = tail.estimate(self.target.statistic)
        limit = limit._replace(is_limit=True) if limit.value else tail.bound(self.statistic)
        return limit if limit.value and limit.value + 2 * (limit.error or 0.0) < counted.value else estimate

    def wants_more(self, estimate: Estimate) -> bool:
        """Return whether more trials would turn this into an estimate that is good enough."""
        if estimate.value is None:
            return estimate.withheld != CONTRADICTED
        if estimate.is_limit:
            return self.target.statistic >= self.statistic
        return (estimate.error or 0.0) > _ROUGH * estimate.value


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
        return TrialTable.from_columns(
            {"seed": np.full(len(fits), seed), "trial": np.arange(numbers.start, numbers.stop), **columns}, settings
        )

    def weighted_trials(self, run: TailRun, seed: int, done: int = 0) -> Records:
        """Return the statistics and weights of importance-sampled trials, after those `done`. Raises NoProposal."""
        name = f"tilted-{run.trials}-{run.target.statistic:.2f}" + f"-from-{done}" * bool(done)
        request = run.request(seed)
        request = request._replace(numbers=request.numbers[done:])
        stage = Stage(name, WEIGHTED_TRIAL, "importance sampling")
        return join_records(list(self.run(stage, Experiment.weighted_trials, request)))

    def _estimate(self, run: TailRun, seed: int, counted: PValue, most: int) -> Estimate:
        """Run importance-sampled trials, and ever more up to the `most` while they are too few."""
        trials = self.weighted_trials(run, seed)
        while run.wants_more(estimate := run.estimate(trials, counted)) and len(trials) < most:
            longer = run._replace(trials=min(_MORE_TRIALS * len(trials), most))
            trials = join_records([trials, self.weighted_trials(longer, seed, len(trials))])
        return estimate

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
            most = min(_BUDGET * count, _MOST_WEIGHTED) if options["tail_trials"] is None else count
            estimate = self._estimate(run, options["seed"], counted, most)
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


def _edge_level(statistics: Floats, false_alarm: float, events: float) -> float:
    """Return twice the cost of an edge: counted as far as the trials reach, and from there on as for equal weights."""
    counted = min(max(false_alarm, _FALSE_EDGES / len(statistics)), 0.5)
    further = cost_for(false_alarm, events) - cost_for(counted, events)
    return float(np.quantile(statistics, 1 - counted)) + 2 * further


def _counted_level(statistics: Floats, false_alarm: float) -> float:
    return float(np.sort(statistics)[-math.floor(false_alarm * (len(statistics) + 1))])


def _levels_in_doubt(statistics: Floats, false_alarm: float) -> tuple[float, float]:
    """Return the levels between which that of many more trials lies, but for a chance of _DOUBT on either side."""
    from scipy.special import pdtrik

    fewest, most = pdtrik([_DOUBT, 1 - _DOUBT], false_alarm * len(statistics))
    falling = np.sort(statistics)[::-1]
    return float(falling[min(math.ceil(most), len(falling) - 1)]), float(falling[int(fewest)])


def with_auto_level(
    sampler: _Sampler, execution: Execution, seed: int, agree: Callable[[float, float], bool] | None = None
) -> _Sampler:
    """Return the sampler with the level for flares="auto" or blocks, which trials exceed at the false-alarm rate.

    The first few trials are enough, if the data's fits `agree` at both ends of the levels that those leave in doubt.
    """
    hypothesis = sampler.hypothesis
    if not hypothesis.needs_level:
        return sampler
    count = math.ceil(_FALSE_ALARMS / hypothesis.false_alarm)
    counted = sampler.effort <= _MOST_EFFORT
    if hypothesis.seeks_blocks:
        count = int(np.clip(_BLOCKS_EFFORT // max(sampler.effort, 1), *_BLOCKS_TRIALS))
    elif not counted:
        count = min(count, max(_FITTED_EFFORT // sampler.effort, _FEWEST_FITTED))
    request = Request(seed, range(FirstTrial.AUTO_LEVEL, FirstTrial.AUTO_LEVEL + count))
    with Engine(sampler.with_hypothesis(hypothesis.with_flares(1)), replace(execution, checkpoint=None)) as engine:
        first = count // _FIRST_LOOK if agree and counted and not hypothesis.seeks_blocks else count
        statistics = engine.statistics("calibration", request._replace(numbers=request.numbers[:first]))
        if first < count and agree and not agree(*_levels_in_doubt(statistics, hypothesis.false_alarm)):
            rest = engine.statistics("calibration", request._replace(numbers=request.numbers[first:]))
            statistics = np.append(statistics, rest)
    if hypothesis.seeks_blocks:
        level = _edge_level(statistics, hypothesis.false_alarm, sampler.effort / Steps.effort)
    elif counted:
        level = _counted_level(statistics, hypothesis.false_alarm)
    else:
        level = _gumbel_level(statistics, hypothesis.false_alarm)
    return sampler.with_hypothesis(replace(hypothesis, auto_level=level))
