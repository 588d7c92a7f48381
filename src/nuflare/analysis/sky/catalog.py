"""A list of sources. Every trial scrambles one sky for the whole list, so neighbours stay as correlated as they are."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from nuflare.analysis.neutrinos.context import SearchContext
from nuflare.analysis.neutrinos.own_events import alert_event
from nuflare.analysis.pipeline.experiment import Experiment
from nuflare.analysis.pipeline.sampler import Request
from nuflare.analysis.position.likelihood import SET_UP_COST, DeclinationLikelihood
from nuflare.analysis.position.sampler import PointSource
from nuflare.analysis.sky.kept_sources import steady_events_in
from nuflare.analysis.sky.sky_maximum import Row, chunk_factor, cost_in_a_sky, has_revised_ceiling, highest_in_skies
from nuflare.arrays import Floats, Records, join_records, record
from nuflare.detector.data.sample import EventNumber
from nuflare.settings import Settings
from nuflare.streams import trial_numbers
from nuflare.tables.source_lists import ErrorBox, Target
from nuflare.trials.runner import Runner, Stage, chunks
from nuflare.trials.significance import Calibration, PValue

BEST = record(ts=float, ra=float, dec=float)
# Skies of one chunk: enough to pay for its set-up, and few enough to take only seconds.
_FEWEST_SKIES, _SKIES_OF_A_POINT, _FITS_OF_A_REGION = 8, 500, 4000
_SKIES_OF_A_WINDOW = 50_000
_SCRAMBLE_COST, _WINDOW_COST = 8, 0.05  # in fits: of a sky's events near a declination, and of a window's trial


class Task(NamedTuple):
    target: Target
    step: float
    seed: int
    skies: range | None  # None for the data
    number: int = 0  # of the target
    is_alone: bool = False  # whether no other target can share its events, so that it may have trials of its own


def own_event(context: SearchContext, target: Target) -> EventNumber | None:
    """Return the event that made the target an alert, if the data hold it."""
    if target.alert_time is None:
        return None
    return alert_event(context.sample, target.alert_time, target.source, max(target.region or [0.0]))


def context_for(context: SearchContext, target: Target | None) -> SearchContext:
    """Return the search in the source's own window, and without an alert's own event."""
    if target is None:
        return context
    if target.window:
        context = context.with_window(*target.window)
    own = own_event(context, target)
    return context if own is None else replace(context, sample=context.sample.without([own]))


def _around(centre: float, below: float, above: float, spacing: float) -> Floats:
    steps_down = math.floor(below / spacing + 1e-9)
    steps_up = math.floor(above / spacing + 1e-9)
    return centre + spacing * np.arange(-steps_down, steps_up + 1)


def positions(target: Target, step: float) -> list[Row]:
    """Return a grid over the error region, through its best position."""
    region = target.region or ErrorBox()
    rows = []
    for dec in _around(target.source.dec, region.dec_minus, region.dec_plus, step).tolist():
        if abs(dec) <= 90:
            spacing = step / math.cos(math.radians(dec))
            ras = _around(target.source.ra, min(region.ra_minus, 180), min(region.ra_plus, 180), spacing)
            rows.append(Row(dec, ras % 360))
    return rows


def _alone_in_time(targets: list[Target]) -> list[bool]:
    """Return which targets are points whose window overlaps no other. Their own trials are far quicker than skies."""
    starts, stops = np.transpose([target.window or (-math.inf, math.inf) for target in targets])
    overlapping = np.sort(starts).searchsorted(stops) - np.sort(stops).searchsorted(starts, "right")  # with itself
    pairs = zip(targets, np.ravel(overlapping).tolist(), strict=True)
    return [bool(target.window) and not target.region and count == 1 for target, count in pairs]


def best_in_region(context: SearchContext, task: Task) -> Records:
    """Return the BEST position of the data; or of each scrambled sky, with its `ts` alone."""
    context = context_for(context, task.target)
    rows = positions(task.target, task.step)
    if task.skies is None:
        best = np.full(1, -np.inf, BEST)
        for dec, ras in rows:
            statistics = DeclinationLikelihood(context, dec).fits(ras)["ts"]
            if statistics.max() > best["ts"][0]:
                best[0] = statistics.max(), ras[np.argmax(statistics)], dec
        return best
    best = np.zeros(len(task.skies), BEST)
    if task.is_alone:
        request = Request(task.seed, trial_numbers(task.number + 1, task.skies.stop)[task.skies.start :])
        best["ts"] = Experiment(PointSource(context, task.target.source)).statistics(request)["ts"]
    else:
        steady = steady_events_in(context, rows, task.seed, task.skies) if context.hypothesis.beside_steady else None
        best["ts"] = highest_in_skies(context, rows, task.seed, task.skies, added=steady)
    return best


def _work(context: SearchContext, target: Target, rows: list[Row], skies: int) -> float:
    """Return the cost of so many skies and their set-up, in fits."""
    if target.window and not target.region:
        return SET_UP_COST + skies * _WINDOW_COST
    in_a_sky = sum(len(row.ras) for row in rows) * cost_in_a_sky(context) + _SCRAMBLE_COST
    return len(rows) * SET_UP_COST + skies * in_a_sky


def _chunks_of_skies(runner: Runner[SearchContext], target: Target, rows: list[Row], trials: int) -> list[range]:
    size = sum(len(row.ras) for row in rows)
    most = _SKIES_OF_A_WINDOW if target.window else _SKIES_OF_A_POINT
    if size > 1:
        most = _FITS_OF_A_REGION * chunk_factor(runner) // size
    return chunks(range(trials), block=max(min(trials, most), _FEWEST_SKIES))


def run_catalog(
    runner: Runner[SearchContext], targets: list[Target], step: float, trials: int, seed: int
) -> tuple[Records, Floats]:
    """Return each source's BEST position in the data, and its [source, trial] statistics in scrambled skies."""
    in_data, data_work = [], []
    in_skies, sky_work = [], []
    alone = _alone_in_time(targets)
    for number, target in enumerate(targets):
        rows = positions(target, step)
        in_data.append(Task(target, step, seed, None))
        data_work.append(sum(SET_UP_COST + len(row.ras) for row in rows))
        for skies in _chunks_of_skies(runner, target, rows, trials):
            in_skies.append(Task(target, step, seed, skies, number, alone[number]))
            sky_work.append(_work(runner.shared, target, rows, len(skies)))
    runner.expect(sum(data_work) + sum(sky_work))
    observed = join_records(list(runner.map(Stage("sources", BEST), best_in_region, in_data, data_work)))
    overlaps = any(target.window and not (target.region or own) for target, own in zip(targets, alone, strict=True))
    stage = Stage("trials", BEST, revised=overlaps or has_revised_ceiling(runner.shared))
    scrambled = [best["ts"] for best in runner.map(stage, best_in_region, in_skies, sky_work)]
    return observed, np.concatenate(scrambled or [np.empty(0)]).reshape(len(targets), trials)


def _rank_among_trials(p_values: Floats) -> PValue:
    """Return the rank of the first sky, which is the data, among the scrambled ones."""
    return PValue(int((p_values[1:] <= p_values[0]).sum()), len(p_values) - 1)


def list_tests(observed: Floats, scrambled: Floats, local_p_values: list[float]) -> tuple[PValue, Settings]:
    """Return the post-trial p-value of the best source, and the binomial test of the best few together."""
    from scipy.stats import binom

    # The data join the trials in the calibration. All skies then go through the same map, which keeps the count exact.
    skies = np.column_stack([observed, scrambled])
    local = np.sort([Calibration(statistics).rank(statistics) for statistics in skies], axis=0)  # [rank, sky]
    binomial = binom.sf(np.arange(len(observed))[:, None], len(observed), local)
    best = int(np.argmin(binomial[:, 0])) + 1  # so many sources together are the least likely in the data
    chance = float(binom.sf(best - 1, len(observed), sorted(local_p_values)[best - 1]))
    post_trial = _rank_among_trials(binomial.min(axis=0))
    return _rank_among_trials(local[0]), {"sources": best, "local_p_value": chance, **post_trial.to_dict()}
