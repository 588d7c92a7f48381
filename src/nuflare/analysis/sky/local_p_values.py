"""The local p-values of the positions that a catalogue or a scan lists."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from nuflare.analysis.neutrinos.context import SearchContext
from nuflare.analysis.pipeline.engine import WEIGHTED_COST, TailRun, weighted_trials_due, with_auto_level
from nuflare.analysis.pipeline.experiment import Experiment
from nuflare.analysis.pipeline.findings import Detail
from nuflare.analysis.pipeline.model_check import distrust
from nuflare.analysis.pipeline.sampler import Request
from nuflare.analysis.position.sampler import PointSource, revised_trials
from nuflare.analysis.sky.catalog import context_for
from nuflare.arrays import Records, join_records
from nuflare.detector.data.positions import Source
from nuflare.flares.importance.free_flare import has_narrow_proposals
from nuflare.results.records import Hotspot
from nuflare.tables.source_lists import Target
from nuflare.trials.runner import Execution, Runner, Stage
from nuflare.trials.significance import Calibration, PValue
from nuflare.trials.tail import WEIGHTED_TRIAL, Estimate, NoProposal

_SPOT_EFFORT = 100_000  # as if its trials were that slow, so that each of many spots gets its level from a fit to 300
# Importance-sampled trials for each of the few best positions, and for the others. They give p to 20% and 40%.
_FOR_THE_BEST, _BEST, _FOR_THE_REST = 2000, 5, 500
_PROPOSAL_SET_UP = 250  # in fits
# A position whose first were too few gets so many times as many again, which halves the error of a rough p-value.
# One that has none yet gets at least what nearly always reaches 1e-21.
_MORE, _FEWEST_MORE = 4, 5000
_FAR_BELOW = 0.5  # of the level that all positions share: a position's own is never that low
_DETAIL = Detail(intervals=True, surface=False)
_WITH_NARROW_PROPOSALS = 0.7  # the share of trials that is as good where `has_narrow_proposals`


class TailTask(NamedTuple):
    source: Source
    request: Request
    target: Target | None = None  # of a catalogue


class Place(NamedTuple):
    spot: Hotspot
    calibration: Calibration
    no_proposal: str = ""  # why importance sampling is not possible here
    target: Target | None = None

    @property
    def rank(self) -> float:
        """How rare its TS is, on a scale that compares places; see `Calibration.rank`."""
        return float(self.calibration.rank(np.array([self.spot.ts]))[0])

    @property
    def counted(self) -> PValue:
        return PValue(int(self.calibration.exceedances(self.spot.ts)), len(self.calibration.sorted))


def tail_cost(trials: float) -> float:
    """Return the cost of so many importance-sampled trials and their set-up, in fits."""
    return _PROPOSAL_SET_UP + WEIGHTED_COST * trials


def share_of_trials(context: SearchContext) -> float:
    """Return the share of the usual number of importance-sampled trials that this search needs."""
    return _WITH_NARROW_PROPOSALS if has_narrow_proposals(context.hypothesis, context.sample.exposure.span) else 1.0


def _most_trials(context: SearchContext, rank: int) -> int:
    return round(share_of_trials(context) * (_FOR_THE_BEST if rank < _BEST else _FOR_THE_REST))


def work_for(context: SearchContext, places: int) -> float:
    """Return the cost of `with_local_p_values`, in fits."""
    return sum(tail_cost(_most_trials(context, rank)) for rank in range(places))


def _weighted_trials_at(context: SearchContext, task: TailTask) -> Records:
    """Return a position's importance-sampled trials; none if it has no proposal."""
    try:
        return Experiment(PointSource(context_for(context, task.target), task.source)).weighted_trials(task.request)
    except NoProposal:
        return np.empty(0, WEIGHTED_TRIAL)


def run_tails(runner: Runner[SearchContext], name: str, tasks: Sequence[TailTask]) -> Iterator[Records]:
    """Yield the importance-sampled trials of each position."""
    stage = Stage(name, WEIGHTED_TRIAL, "importance sampling", revised=bool(revised_trials(runner.shared.hypothesis)))
    return runner.map(stage, _weighted_trials_at, tasks, [tail_cost(len(task.request.numbers)) for task in tasks])


def hotspot_at(context: SearchContext, source: Source) -> Hotspot:
    """Fit one position, and return it without a p-value."""
    point = PointSource(context, source)
    fit, described, check = Experiment(point).findings(_DETAIL)
    polar = context.sample.has_pile_up_near(source.dec)
    spot = Hotspot(source.name, source.ra, source.dec, fit.statistic, described.flares, None, False, polar, check)
    return replace(spot, steady=point.steady_summary(fit))


def with_further_flares(context: SearchContext, place: Place, execution: Execution) -> Place:
    """Return the place with all the flares that are significant there, as flares="auto" and blocks ask."""
    spot = place.spot
    context = context_for(context, place.target)
    hypothesis = context.hypothesis
    if hypothesis.seeks_blocks and spot.ts < _FAR_BELOW * (hypothesis.auto_level or 0.0):
        return place
    context = replace(context, hypothesis=replace(hypothesis, flares="auto", auto_level=None))
    point = with_auto_level(PointSource(context, Source(spot.ra, spot.dec), _SPOT_EFFORT), execution, 0)
    _, described, check = Experiment(point).findings(_DETAIL)
    if len(described.flares) <= 1 and not hypothesis.seeks_blocks:
        return place
    return place._replace(spot=replace(spot, flares=described.flares, model_check=check))


def _with_p_value(place: Place, estimate: Estimate) -> Place:
    is_estimated = estimate.value is not None
    found = estimate if is_estimated else place.counted
    spot = replace(
        place.spot,
        p_value=found.value,
        p_value_error=found.error,
        p_value_is_limit=found.is_limit,
        extrapolated=is_estimated,
        tail_withheld="" if is_estimated else estimate.withheld,
    )
    return place._replace(spot=spot)


def _continued(task: TailTask, estimate: Estimate) -> TailTask:
    numbers = task.request.numbers
    is_only_rough = estimate.value is not None and not estimate.is_limit
    more = max(_MORE * len(numbers), 0 if is_only_rough else _FEWEST_MORE)
    return task._replace(request=task.request._replace(numbers=range(numbers.stop, numbers.stop + more)))


def with_local_p_values(runner: Runner[SearchContext], places: Sequence[Place], seed: int) -> list[Place]:
    """Give each place its p-value: counted, or where that runs out from importance sampling at the place."""
    hypothesis = runner.shared.hypothesis
    estimates = [Estimate()] * len(places)
    tasks, runs = {}, {}
    for rank, number in enumerate(sorted(range(len(places)), key=lambda number: places[number].rank)):
        place = places[number]
        if not (count := min(weighted_trials_due(place.counted), _most_trials(runner.shared, rank))):
            continue
        if reason := place.no_proposal or distrust(place.spot.model_check):
            estimates[number] = Estimate(withheld=reason)
            continue
        runs[number] = TailRun(hypothesis, place.spot.ts, place.calibration.median, count)
        tasks[number] = TailTask(Source(place.spot.ra, place.spot.dec), runs[number].request(seed), place.target)
    found = {number: np.empty(0, WEIGHTED_TRIAL) for number in tasks}
    for stage in ("tilted-spots", "tilted-spots-again"):
        for number, weighted in zip(tasks, run_tails(runner, stage, list(tasks.values())), strict=True):
            found[number] = join_records([found[number], weighted])
            estimates[number] = runs[number].estimate(found[number], places[number].counted)
        tasks = {
            number: _continued(task, estimates[number])
            for number, task in tasks.items()
            if runs[number].wants_more(estimates[number]) and len(found[number])
        }
    return list(map(_with_p_value, places, estimates))


def best_first(places: Sequence[Place]) -> list[Hotspot]:
    """Sort by p-value. One that is only a limit must not put its spot behind those that are less extreme."""

    def order(place: Place) -> tuple[float, float]:
        p = place.spot.p_value or 1.0
        return min(p, place.rank) if place.spot.p_value_is_limit else p, -place.spot.ts

    return [place.spot for place in sorted(places, key=order)]
