"""Profile likelihood: 68% intervals, where TS has fallen by 1 with all else refitted, and the (μ, σ) surface."""

import math
from typing import NamedTuple

import numpy as np

from nuflare.arrays import Columns
from nuflare.flares.model.likelihood import NU_FLOOR
from nuflare.flares.profiles.base import Peak, Problem, Range
from nuflare.flares.search.climb import held_surface

# The walk's first step is about a third of the error that n events give, and it grows until it has crossed.
_FIRST_STEP, _FIRST_STEP_OF_WIDTH, _GROWTH = 0.3, 0.2, 1.3
_HALVINGS = 12
_SURFACE_REACH = 3.5  # intervals, which holds the 95% contour
_WIDEST_FACTOR = 30.0
_SURFACE_POINTS = (25, 21)


class _Walk(NamedTuple):
    problem: Problem
    held: tuple[str, ...]  # the fields that the hypothesis fixes

    def climb(self, start: Peak, *also_held: str) -> tuple[float, Peak]:
        peak = start.profile.climb(self.problem, start.nu, start.gamma, self.held + also_held)
        return peak.log_ratio + self.problem.penalty * math.log(peak.profile.half_width), peak

    def crossing(self, inside: Peak, name: str, step: float, bound: float, level: float) -> float:
        """Walk out from the summit, each fit starting from the last, then bisect."""
        additive = name == "gamma" or name in inside.profile.moments
        crossed = False
        halvings = 0
        while halvings < _HALVINGS and (here := inside.value_of(name)) != bound:
            moved = here + step if additive else here * math.exp(step)
            moved = min(moved, bound) if step > 0 else max(moved, bound)
            value, peak = self.climb(inside.with_value(name, moved), name)
            if value >= level:
                inside = peak
            else:
                crossed = True
            halvings += crossed
            step *= 0.5 if crossed else _GROWTH
        return inside.value_of(name)


def intervals(problem: Problem, peak: Peak, held: tuple[str, ...]) -> dict[str, Range]:
    """Each free parameter's interval. It ends on the parameter's bound where TS has not fallen by then."""
    walk = _Walk(problem, held)
    # EM does not end on the exact maximum, from which the fall in TS has to count.
    top, summit = walk.climb(peak)
    level = (top if peak.nu > 0 or top > 0 else 0.0) - 0.5
    root_events = math.sqrt(max(min(summit.nu, problem.series.n_total), 1.0))
    found = {}
    for name, (lowest, highest) in peak.profile.bounds(problem, peak.nu, peak.gamma, held).items():
        if lowest == highest:
            continue
        if name in peak.profile.moments:
            step = _FIRST_STEP * summit.profile.half_width / root_events
        else:
            step = (_FIRST_STEP_OF_WIDTH if name in peak.profile.free else _FIRST_STEP) / root_events
        low = walk.crossing(summit, name, -step, lowest, level)
        high = walk.crossing(summit, name, step, highest, level)
        if name == "nu" and low <= NU_FLOOR:
            low = 0.0
        found[name] = (min(low, peak.value_of(name)), max(high, peak.value_of(name)))
    return found


def surface(problem: Problem, peak: Peak, limits: dict[str, Range]) -> Columns:
    """TS around a Gaussian on a grid of μ and σ, with ns and gamma refitted."""
    mu, sigma = peak.profile.centre, peak.profile.deviation
    mu_low, mu_high = limits["mu"]
    sigma_low, sigma_high = limits["sigma"]
    reach = _SURFACE_REACH * max(mu - mu_low, mu_high - mu)
    factor = min(max(sigma_high / sigma, sigma / sigma_low) ** _SURFACE_REACH, _WIDEST_FACTOR)
    sigma_min, sigma_max = problem.sigma_range
    mus = np.linspace(max(mu - reach, 0.0), min(mu + reach, problem.model.exposure.span), _SURFACE_POINTS[0])
    sigmas = np.geomspace(max(sigma / factor, sigma_min), min(sigma * factor, sigma_max), _SURFACE_POINTS[1])
    log_ratios = held_surface(problem.series, problem.model, peak.nu, peak.gamma, mus, sigmas)
    return {"mu": mus, "sigma": sigmas, "ts": np.maximum(2 * log_ratios, 0.0)}
