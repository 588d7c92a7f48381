"""Profile likelihood: 68% intervals, where TS has fallen by 1 with all else refitted, and the (μ, σ) surface."""

import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from nuflare.arrays import Columns, Floats
from nuflare.flares.model.fixed_profile import FixedProfileTerms
from nuflare.flares.model.likelihood import NU_FLOOR
from nuflare.flares.profiles.base import Peak, Problem, Range
from nuflare.flares.search.climb import likelihood_surface

# The walk's first step is about a third of the error that n events give, and it grows until it has crossed.
_FIRST_STEP, _FIRST_STEP_OF_WIDTH, _GROWTH = 0.3, 0.2, 1.3
_HALVINGS, _SECANT_STEPS = 12, 3
_SURFACE_REACH = 3.5  # intervals, which holds the 95% contour
_WIDEST_FACTOR = 30.0
_SURFACE_POINTS = (25, 21)


class _Walk(NamedTuple):
    problem: Problem
    held: tuple[str, ...]  # the fields that the hypothesis fixes
    heights: FixedProfileTerms | None  # of a profile that has no fields to move, and so is worked out once

    def climb(self, start: Peak, *also_held: str) -> tuple[float, Peak]:
        if self.heights:
            peak = start.profile.climb_fixed(self.problem, self.heights, start.nu, start.gamma, also_held)
        else:
            peak = start.profile.climb(self.problem, start.nu, start.gamma, self.held + also_held)
        return peak.log_ratio + self.problem.penalty * math.log(peak.profile.half_width), peak

    def crossing(self, inside: Peak, name: str, step: float, bound: float, level: float) -> Peak:
        """Return where ln Λ falls to `level` along a parameter: step out from the maximum, refitting, then bisect."""
        additive = _is_additive(inside, name)
        crossed = False
        halvings = 0
        while halvings < _HALVINGS and (here := inside.value_of(name)) != bound:
            moved = here + step if additive else here * math.exp(step)
            moved = min(moved, bound) if step > 0 else max(moved, bound)
            value, peak = self.climb(inside.with_values(**{name: moved}), name)
            if value >= level:
                inside = peak
            else:
                crossed = True
            halvings += crossed
            step *= 0.5 if crossed else _GROWTH
        return inside


def _is_additive(peak: Peak, name: str) -> bool:
    return name == "gamma" or name in peak.profile.moments


class _Region(NamedTuple):
    """The region where ln Λ exceeds a level. It is nearly an ellipsoid, so its extremes lie on straight lines."""

    walk: _Walk
    maximum: Peak
    top: float
    level: float
    ends: dict[str, tuple[Peak, Peak]]  # the extremes in each parameter

    def offset_of(self, peak: Peak) -> Floats:
        pairs = ((name, peak.value_of(name), self.maximum.value_of(name)) for name in self.ends)
        return np.array([new - old if _is_additive(peak, name) else math.log(new / old) for name, new, old in pairs])

    def _at(self, offset: Floats) -> Peak:
        values = {}
        for (name, (low, high)), step in zip(self.ends.items(), offset.tolist(), strict=True):
            value = self.maximum.value_of(name)
            value = value + step if _is_additive(self.maximum, name) else value * math.exp(min(step, 50))
            values[name] = min(max(value, low.value_of(name)), high.value_of(name))
        return self.maximum.with_values(**values)

    def range_of(self, quantity: Callable[[Peak], float], offsets: Floats) -> Range:
        """Return the range of a positive function of the parameters over the region.

        Its extremes lie along the covariance times its gradient. `offsets` leads from the maximum to each of the
        `ends`, and is indexed [parameter, side, coordinate].
        """
        own = np.einsum("isi->is", offsets)
        middle = quantity(self.maximum)
        values = [middle, *(quantity(end) for ends in self.ends.values() for end in ends)]
        # What each parameter alone does to the logarithm, from one of its ends to the other.
        changes = [
            quantity(self._at(high * unit)) / quantity(self._at(low * unit))
            for (low, high), unit in zip(own, np.eye(len(own)), strict=True)
        ]
        slopes = np.log(changes) / np.maximum(own[:, 1] - own[:, 0], 1e-300)
        for sign in (-1, 1):
            sides = (sign * slopes > 0).astype(int)
            chosen = np.arange(len(own)), sides
            direction = np.abs(slopes * own[chosen]) @ offsets[chosen]
            if (gain := sign * slopes @ direction) <= 0:
                continue
            direction /= math.sqrt(gain)
            for _ in range(_SECANT_STEPS):
                fall = self.top - self.walk.climb(self._at(direction), *self.ends)[0]
                direction *= min(max(math.sqrt(max(self.top - self.level, 0) / max(fall, 1e-9)), 0.3), 1.5)
            values.append(quantity(self._at(direction)))
        return min(values), max(values)


def intervals(
    problem: Problem, peak: Peak, held: tuple[str, ...], derived: Mapping[str, Callable[[Peak], float]]
) -> dict[str, Range]:
    """Return the 68% interval of each free parameter and `derived` quantity, cut at the parameters' bounds."""
    walk = _Walk(problem, held, None if peak.profile.free else peak.profile.fixed_terms(problem.series, problem.model))
    # EM does not end on the exact maximum, from which the fall in TS has to count.
    top, maximum = walk.climb(peak)
    level = (top if peak.nu > 0 or top > 0 else 0.0) - 0.5
    root_events = math.sqrt(max(min(maximum.nu, problem.series.n_total), 1.0))
    found = {}
    ends = {}
    for name, (lowest, highest) in peak.profile.bounds(problem, peak.nu, peak.gamma, held).items():
        if lowest == highest:
            continue
        if name in peak.profile.moments:
            step = _FIRST_STEP * maximum.profile.half_width / root_events
        else:
            step = (_FIRST_STEP_OF_WIDTH if name in peak.profile.free else _FIRST_STEP) / root_events
        ends[name] = (
            walk.crossing(maximum, name, -step, lowest, level),
            walk.crossing(maximum, name, step, highest, level),
        )
        low, high = (end.value_of(name) for end in ends[name])
        if name == "nu" and low <= NU_FLOOR:
            low = 0.0
        found[name] = (min(low, peak.value_of(name)), max(high, peak.value_of(name)))
    region = _Region(walk, maximum, top, level, ends)
    offsets = np.array([[region.offset_of(end) for end in pair] for pair in ends.values()] if derived else [])
    for name, quantity in derived.items():
        low, high = region.range_of(quantity, offsets)
        value = quantity(peak)
        found[name] = (min(low, value) if found["nu"][0] else 0.0, max(high, value))
    return found


def surface(problem: Problem, peak: Peak, limits: dict[str, Range]) -> Columns:
    """Return TS on a grid of μ and σ around a Gaussian flare, with ns and γ refitted."""
    mu, sigma = peak.profile.centre, peak.profile.deviation
    mu_low, mu_high = limits["mu"]
    sigma_low, sigma_high = limits["sigma"]
    reach = _SURFACE_REACH * max(mu - mu_low, mu_high - mu)
    factor = min(max(sigma_high / sigma, sigma / sigma_low) ** _SURFACE_REACH, _WIDEST_FACTOR)
    sigma_min, sigma_max = problem.sigma_range
    mus = np.linspace(max(mu - reach, 0.0), min(mu + reach, problem.model.exposure.span), _SURFACE_POINTS[0])
    sigmas = np.geomspace(max(sigma / factor, sigma_min), min(sigma * factor, sigma_max), _SURFACE_POINTS[1])
    log_ratios = likelihood_surface(problem.series, problem.model, peak.nu, peak.gamma, mus, sigmas)
    return {"mu": mus, "sigma": sigmas, "ts": np.maximum(2 * log_ratios, 0.0)}
