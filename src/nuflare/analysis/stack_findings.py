"""What a stack or a follow-up finds in the data, and the signal that it needs."""

import math
from typing import NamedTuple

import numpy as np

from nuflare.analysis.findings import Detail, describe
from nuflare.analysis.limits import MEDIAN_ONLY, Limits
from nuflare.analysis.model_check import ModelCheck, Observed, check_count, check_times
from nuflare.analysis.sensitivity import GOALS, Background, Scale, find_thresholds
from nuflare.analysis.stack import Fitted, Signal, Stack
from nuflare.analysis.verdicts import stack_verdict
from nuflare.arrays import Columns, Floats, Records
from nuflare.detector.psf import soft_shares
from nuflare.detector.stack_sums import apportion
from nuflare.detector.stacking import NODES
from nuflare.flares.blend import Blend
from nuflare.flares.model.rates import Curve, Rates, is_live, product_of
from nuflare.results.flare import Flare
from nuflare.results.threshold import Threshold
from nuflare.settings import Settings
from nuflare.units.names import SECONDS_PER_DAY

_MOST_KEPT = 3000  # events in a result and in its check: about those that a search at one position has
_SCOUTS, _SCOUTED_FROM = 16, 1 << 54  # trials for each doubling of the signal, to find where passing sets in
_HARDLY_PASSING = 0.7
_LADDER_STEP = 1.35


class _Yields(NamedTuple):
    """Interpolated between the nodes of gamma."""

    stack: Stack
    norms: Floats
    seen_shares: Floats

    def at(self, values: Floats, gamma: float) -> Floats:
        low, high = self.stack.setup.gammas
        place = np.clip(2 * (gamma - low) / (high - low) - 1, -1, 1) if low < high else 0.0
        basis = np.cos(np.arange(NODES) * np.arccos(place))
        return np.exp(np.log(np.maximum(values, 1e-300)) @ (self.stack.fitting.transform @ basis))

    def mean_yield(self, gamma: float) -> float:
        return float(self.at(self.norms, gamma))

    def seen_share(self, gamma: float) -> float:
        return float(self.at(self.seen_shares, gamma))


class StackFindings(NamedTuple):
    fitted: Fitted
    flare: Flare  # a steady one, of which the strength counts
    events: Columns
    expected: Floats  # each source's share of a signal
    found: Floats  # and its part of ns
    model_check: Settings


def _check(stack: Stack, events: Records, weights: Floats, probabilities: Floats) -> ModelCheck:
    """The whole sky's count in the windows, and the times of the events near the sources that are not signal."""
    setup = stack.setup
    windows = Curve.level(stack.windows)
    pool = stack.pool
    shares = np.diff(pool.before[pool.first_stretch])
    count = check_count(
        int(is_live(pool.events["time"], stack.windows).sum()),
        float(shares @ np.diff(pool.first_event)),
        float(probabilities.sum()),
    )
    if (
        len(stack.windows) > 1 or np.ptp(stack.members.start) > 0
    ):  # which sources an event is near then varies with time
        return count
    parts = []
    for number in np.unique(events["curve"]):
        own = (events["curve"] == number) & (probabilities < 0.5)
        curve = product_of(setup.modulation.curves[number], windows)
        parts.append(Observed(events["time"][own], weights[own], np.empty((0, own.sum())), Rates(curve, curve)))
    both = min(count, check_times(parts, []))
    return both._replace(p_value=min(2 * both.p_value, 1.0))


def stack_findings(stack: Stack) -> StackFindings:
    sample = stack.setup.sample
    in_windows = stack.pool.events[is_live(stack.pool.events["time"], stack.windows)]
    fitted = stack.solve(in_windows)
    blend = Blend(fitted.series, stack.fitter.model, fitted.solution.peaks)
    own = slice(None) if fitted.source < 0 else [fitted.source]
    seen, whole = (stack.members.weight[own] @ yields[own] for yields in (stack.yields, stack.whole_yields))
    yields = _Yields(stack, fitted.norms, seen / whole)
    (flare,), _ = describe(stack.fitter, blend, 0.0, Detail(True, False), yields if sample.has_energies else None)
    peak = fitted.solution.peaks[0]
    gamma = peak.gamma if peak.nu else float(np.clip(2.0, *stack.setup.gammas))
    events = in_windows[fitted.reached]
    probabilities = blend.probabilities()
    products = yields.at(stack.stacked.tables.products, gamma)
    found, likeliest = apportion(fitted.stacked, events, probabilities, products, soft_shares(np.array([gamma]))[0])
    weights = peak.profile.odds(fitted.series, stack.fitter.model, 1.0, gamma).values
    kept = np.sort(np.argsort(-weights)[:_MOST_KEPT])
    columns = sample.columns_of(events[kept]) | {
        "weight": weights[kept],
        "probability": probabilities[kept],
    }
    if fitted.source < 0:
        columns["source"] = stack.order[likeliest[kept]]  # type: ignore[assignment]
    expected = stack.members.weight * yields.at(stack.whole_yields, gamma)
    verdict = stack_verdict(_check(stack, events[kept], weights[kept], probabilities[kept]))
    return StackFindings(fitted, flare, columns, expected / expected.sum(), found, verdict)


def stack_thresholds(
    stack: Stack, limits: Limits, null: Floats, observed: float, gamma: float, discovery: bool
) -> tuple[dict[str, Threshold], Columns, list[str]]:
    """With the passing rates, and warnings."""
    background, reason = limits.with_tail(null) if discovery else (Background(null), "")
    first = 1
    while first < 10_000:
        scouts = limits.engine.statistics(
            f"scouts-{first}", _SCOUTS, limits.seed, _SCOUTED_FROM, Signal(4 * first, gamma)
        )
        if np.mean(scouts > np.median(null)) > _HARDLY_PASSING:
            break
        first *= 2
    scale = Scale(None)
    if limits.has_energies:
        fluence = SECONDS_PER_DAY / float(stack.members.weight @ stack.expected(gamma).sum(axis=1))
        span = stack.setup.sample.exposure.span
        steady = np.isinf(stack.members.decay).all() and math.isclose(
            np.min(stack.members.stop - stack.members.start), span
        )
        scale = Scale(fluence, fluence / (span * SECONDS_PER_DAY) if steady else None, stack.relative_yields(gamma))
    goals = GOALS if discovery else MEDIAN_ONLY
    run = limits.signal(Signal(0, gamma), limits.signal_trials)
    thresholds, curves = find_thresholds(background, run, observed, scale, limits.seed, goals, _LADDER_STEP, first)
    return (
        thresholds,
        curves,
        [f"The level of {name} is withheld: {reason}." for name in goals if name not in thresholds],
    )
