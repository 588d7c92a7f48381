"""A case is a number, from which a check, an analysis, its options and all of its data follow."""

import time
import traceback
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

import nuflare
from sweep import coverage, event_lists, shortcuts, tails, uniformity
from sweep.analyses import Catalog, Fit, FollowUp, Scan, Search, Stack, Trials
from sweep.verdicts import Verdict

SUSPECT, FAILED = 0.02, 1e-3  # chances: of a first attempt, and of its repeat on fresh data
_REPEAT_EFFORT = 4
_KNOWN_RATES = tuple(kind for kind in event_lists.KINDS if kind not in (*event_lists.ESTIMATED, "transits"))
_ANY_RATES = (*_KNOWN_RATES, *event_lists.ESTIMATED, "smooth")


class Check(NamedTuple):
    function: Callable
    draw: Callable
    share: int  # of the cases. The exact checks are the cheapest, and get the most.
    in_tests: bool = True  # whether its first case is quick enough for `make test`


CHECKS = (
    Check(shortcuts.fits_at_a_position, Search.draw, 14),
    Check(shortcuts.best_of_a_scrambled_sky, Search.draw, 14),
    Check(shortcuts.trials_at_a_position, Search.draw, 5),
    Check(shortcuts.trials_of_a_stack, Stack.draw, 4),
    Check(shortcuts.trials_of_a_stack, FollowUp.draw, 1),
    Check(shortcuts.best_pixel_of_a_map, FollowUp.draw, 3),
    Check(shortcuts.fit_of_a_list, partial(Fit.draw, kinds=_KNOWN_RATES), 6),
    Check(shortcuts.trials_of_a_list, Fit.draw, 10),
    Check(uniformity.p_values, Search.draw, 5),
    Check(uniformity.p_values, Trials.draw, 1),
    Check(uniformity.p_values, Catalog.draw, 6),
    Check(uniformity.p_values, Scan.draw, 2, in_tests=False),
    Check(uniformity.p_values, Stack.draw, 4),
    Check(uniformity.p_values, FollowUp.draw, 2),
    Check(uniformity.p_values, Fit.draw, 7),
    Check(tails.against_counting, Search.draw, 3),
    Check(tails.against_counting, Stack.draw, 1, in_tests=False),
    Check(tails.against_counting, FollowUp.draw, 1, in_tests=False),
    Check(tails.against_counting, partial(Fit.draw, kinds=_ANY_RATES), 1, in_tests=False),
    Check(tails.every_lag, Search.draw, 1, in_tests=False),
    Check(tails.every_time, Search.draw, 1),
    Check(tails.every_place, FollowUp.draw, 1, in_tests=False),
    Check(tails.every_share, Search.draw, 1),
    Check(coverage.limit_at_a_position, Search.draw, 1),
    Check(coverage.limit_of_many, Stack.draw, 2),
    Check(coverage.limit_of_many, FollowUp.draw, 1, in_tests=False),
    Check(coverage.intervals_at_a_position, Search.draw, 4),
    Check(coverage.intervals_of_a_stack, Stack.draw, 2),
    Check(coverage.intervals_of_a_list, partial(Fit.draw, kinds=_ANY_RATES), 2),
    Check(coverage.further_flares, Search.draw, 1, in_tests=False),
    Check(coverage.further_flares, partial(Fit.draw, kinds=_ANY_RATES), 3),
    Check(coverage.limit_of_a_list, partial(Fit.draw, kinds=_ANY_RATES), 2),
)
# Cases take the checks in turns, each spread evenly over a round.
ROUND = [
    check
    for _, check in sorted(
        (((turn + (0.618 * place) % 1) / check.share, place), check)
        for place, check in enumerate(CHECKS)
        for turn in range(check.share)
    )
]


class Outcome(NamedTuple):
    number: int
    check: str
    description: str
    features: tuple[str, ...]  # the kind of data and each option's value, by which tallies are pooled
    verdicts: list
    repeated: bool
    failures: list
    seconds: float


def _accepted(draw, rng):
    """Draw analyses until nuflare takes one. It refuses options that contradict each other."""
    refusals = []
    while len(refusals) < 50:
        analysis = draw(rng)
        try:
            analysis.check_options(rng)
        except nuflare.InputError as refusal:
            refusals.append(refusal)
        else:
            return analysis
    raise refusals[-1]


def _features(analysis):
    values = {name: value for name, value in analysis.options.items() if name not in ("mu", "box", "exclude")}
    named = (f"{name}={value}" for name, value in values.items() if not isinstance(value, dict))
    return (f"{analysis.kind.kind} data", *named, *analysis.options)


def _verdicts(check, analysis, number, attempt, effort):
    """What a check draws with `choose` is a part of the case, and stays in a repeat. Its data come from `rng`."""
    choose, rng = np.random.default_rng([number, 1]), np.random.default_rng([number, 2, attempt])
    return list(check.function(analysis, choose, rng, effort))


def run_case(number, attempt=0):
    """Run a case, and once more on fresh data if it looks suspect. Another `attempt` has other data throughout."""
    start = time.perf_counter()
    check = ROUND[number % len(ROUND)]
    analysis, verdicts, repeated = None, [], False
    try:
        analysis = _accepted(check.draw, np.random.default_rng(number))
        verdicts = _verdicts(check, analysis, number, 2 * attempt, 1)
        failures = [verdict for verdict in verdicts if verdict.chance == 0]
        suspects = {verdict.what for verdict in verdicts if verdict.chance < SUSPECT}
        if repeated := bool(suspects and not failures):
            again = _verdicts(check, analysis, number, 2 * attempt + 1, _REPEAT_EFFORT)
            failures = [verdict for verdict in again if verdict.what in suspects and verdict.chance < FAILED]
    except Exception:
        failures = [Verdict("an error", 0.0, traceback.format_exc(limit=-3))]
    features = _features(analysis) if analysis else ()
    seconds = time.perf_counter() - start
    return Outcome(number, check.function.__name__, str(analysis), features, verdicts, repeated, failures, seconds)
