"""Trials that are tilted toward a flare, and the weights that undo the tilt.

In a trial each event lands on its own, with a density p_i. A *tilt* θ gives it the odds u_i = r x_i h(t_i) of being a
flare's, where x is its weight, and makes the density p_i (1 + u_i) / Z_i, with Z_i = 1 + E[u_i]. A trial draws θ from
a fixed finite grid, or with a small chance none, and gets the weight

    (Z / Ẑ)(θ) / mean over the grid of Π_i (1 + u_i) / Ẑ,    Z = Π_i Z_i

Ẑ may be any guess at Z that is fixed beforehand. The weighted share of trials above a level is then an unbiased
p-value, whatever the statistic and the grid; those only set its error.

The grid has *levels* of σ, each with cells of μ, and in each cell 16 *lanes* of strength and gamma.
"""

import math
from typing import NamedTuple

import numpy as np

from nuflare.arrays import Floats, Ints, Records, record
from nuflare.compiled import simd
from nuflare.compiled.decorators import inner, kernel
from nuflare.compiled.helpers import ZERO, count_below
from nuflare.flares.hypothesis import Hypothesis
from nuflare.flares.model.rates import Curve
from nuflare.flares.profiles.base import Profile

LANES = 2 * simd.DOUBLES
UNTILTED = 0.05  # the share of trials without a tilt, which keeps every weight near or below its inverse
_REACH, _STEPS_PER_SIGMA = 3, 4  # a tilt's h(t) is a staircase; 99.7% of a Gaussian lies within its reach
_FIXED_STEPS = 96
_MOST_TABULATED = 20_000  # cells of a level; narrower ones all count as fully live
_LEAST_LIVE = 0.05  # of the best cell's exposure, below which a cell is left out
_STRENGTHS = (0.3, 1.5)  # of the ln Λ that is aimed at. A fit gains some by itself, so most lanes lie below 1.
_WEIGHT_BINS = 60
_LARGEST_LOG = 600.0  # whose exponential a double still holds
_FLUSH_EVERY, _LARGE = 8, 1e100  # events after which a product is checked, and moved into its logarithm if that large
_LEVEL = record(sigma=float, cells=int, first_cell=int, share=float)  # `first_cell` is -1 where not tabulated


class Aim(NamedTuple):
    """The part of the statistic's distribution that is wanted."""

    statistic: float
    median: float  # of plain trials


class Supply(NamedTuple):
    """The events that a flare can be made of, for each gamma."""

    rates: list[Curve]  # Σ E[x_i δ(t − t_i)]
    weights: Floats  # [gamma, landing]: x
    duration: float  # each of those landings happens once in that time


class Steps(NamedTuple):
    """h(t)"""

    edges: Floats
    heights: Floats


class Tilt(NamedTuple):
    steps: Steps
    gamma: int
    amplitude: float  # r
    nu: float  # about Σ E[u_i]
    log_guess: float  # ln Ẑ


class _Grid(NamedTuple):
    levels: Records
    heights: Floats  # of the staircase, from −_REACH to _REACH σ
    nus: Floats  # [level, lane]
    log_guesses: Floats  # [level, lane]
    inverse_norms: Floats  # [cell, lane]: 1 / ∫ h Σ E[x δ] dt, or 0 in a cell that is left out
    usual: Floats  # [level, lane]: the same for a level that is not tabulated


@inner
def _cell_mean(grid: _Grid, index: int, cell: int, times: Floats, weights: Floats, low: int, room: Floats) -> float:
    """The sum over lanes of (Π(1 + u) − 1) / Ẑ. `low` is the first event in reach."""
    level = grid.levels[index]
    norms = grid.usual[index] if level.first_cell < 0 else grid.inverse_norms[level.first_cell + cell]
    start = (cell - _REACH) * level.sigma
    total = 0.0
    for lane in range(0, LANES, simd.DOUBLES):
        amplitude = simd.read(grid.nus[index], lane) * simd.read(norms, lane)
        log_guess = simd.read(grid.log_guesses[index], lane)
        product = simd.splat(1.0)
        logs = simd.splat(0.0)
        for event in range(low, len(times)):
            step = int((times[event] - start) * (_STEPS_PER_SIGMA / level.sigma))
            if step >= len(grid.heights):
                break
            product = product * (simd.read(weights, event * LANES + lane) * amplitude * grid.heights[step] + 1.0)
            if event % _FLUSH_EVERY == 0 and simd.lanes_above(product, _LARGE):
                logs = logs + simd.log(product)
                product = simd.splat(1.0)
        empty = simd.read(room, lane)
        if simd.lanes_above(logs + log_guess, math.log(_LARGE)):
            total += simd.total(simd.exp(simd.minimum(logs + simd.log(product) - log_guess, _LARGEST_LOG)) - empty)
        else:
            total += simd.total((product - 1.0) * empty)
    return total


@kernel
def _grid_mean(grid: _Grid, times: Floats, weights: Floats) -> float:
    """Of Π(1 + u) / Ẑ. Only the cells that hold an event differ from 1 / Ẑ."""
    mean = 0.0
    empty = np.empty(LANES)
    for index in range(len(grid.levels)):
        level = grid.levels[index]
        for lane in range(LANES):
            empty[lane] = math.exp(-grid.log_guesses[index, lane])
        excess = 0.0
        cell = low = ZERO
        while cell < level.cells:
            low = count_below(times, (cell - _REACH) * level.sigma, low, min(low + 2, len(times)))
            while low < len(times) and times[low] < (cell - _REACH) * level.sigma:
                low += 1
            if low == len(times):
                break
            if times[low] >= (cell + _REACH) * level.sigma:
                cell = max(int(times[low] / level.sigma) - _REACH, cell + 1)
                continue
            excess += _cell_mean(grid, index, cell, times, weights, low, empty)
            cell += 1
        mean += level.share * (empty.sum() + excess / level.cells) / LANES
    return mean


def _staircase(shape: str) -> Floats:
    middles = (np.arange(2 * _REACH * _STEPS_PER_SIGMA) + 0.5) / _STEPS_PER_SIGMA - _REACH
    return (np.abs(middles) < 1.5).astype(float) if shape == "box" else np.exp(-0.5 * middles**2)


def _log_ratio_needed(hypothesis: Hypothesis, aim: Aim, sigma: float, livetime: float, levels: int) -> float:
    """Of one flare of that width, for the statistic to reach the aim."""
    count = hypothesis.flares if isinstance(hypothesis.flares, int) else 1
    needed = 0.5 * (aim.statistic - aim.median * (count - 1) / count)
    if hypothesis.statistic != "plain":
        needed += math.log(max(livetime / sigma, 1.0)) + math.log(levels) * (hypothesis.statistic == "marginal")
    return max(needed, 1.0)


class _Strengths(NamedTuple):
    nus: Floats
    log_guesses: Floats


class _Binned(NamedTuple):
    """One gamma's weights, in bins of their logarithm."""

    counts: Floats
    means: Floats


def _binned(weights: Floats) -> _Binned:
    weights = weights[weights > 0]
    logs = np.log(weights)
    bins = ((logs - logs.min()) * (_WEIGHT_BINS / (np.ptp(logs) + 1e-3))).astype(int)
    counts = np.bincount(bins)
    filled = counts > 0
    return _Binned(counts[filled].astype(float), np.bincount(bins, weights)[filled] / counts[filled])


def _strengths(weights: _Binned, duration: float, widths: Floats, heights: Floats, needed: Floats) -> _Strengths:
    """The ν whose trials have on average those ln Λ: Σ_i E[(1 + u) ln(1 + u)] / Z_i − ln Z_i."""
    counts, means = weights
    chances = widths / max(duration, widths.sum())
    nus = np.geomspace(0.02, max(100 * counts.sum(), 1e3), 120)
    odds = nus[:, None, None] * means[:, None] * heights / (counts @ means * (heights @ chances))
    sums = 1 + odds @ chances
    log_ratios = (((1 + odds) * np.log1p(odds)) @ chances / sums - np.log(sums)) @ counts
    log_ratios = np.maximum.accumulate(np.maximum(log_ratios, 1e-12))
    chosen = np.interp(np.log(np.minimum(needed, 0.9 * log_ratios[-1])), np.log(log_ratios), np.log(nus))
    return _Strengths(np.exp(chosen), np.exp(np.interp(chosen, np.log(nus), np.log(np.log(sums) @ counts))))


def _lanes(weights: list[_Binned], duration: float, widths: Floats, heights: Floats, needed: float) -> _Strengths:
    aims = needed * np.geomspace(*_STRENGTHS, LANES // len(weights))
    parts = [_strengths(own, duration, widths, heights, aims) for own in weights]
    return _Strengths(*map(np.concatenate, zip(*parts, strict=True)))


def _lane_gammas(supply: Supply) -> Ints:
    return np.arange(LANES) * len(supply.rates) // LANES


class FreeTilts:
    """Flares of any time and width."""

    def __init__(self, supply: Supply, hypothesis: Hypothesis, sigmas: tuple[float, float], aim: Aim) -> None:
        self.gammas = _lane_gammas(supply)
        span = float(supply.rates[0].stops[-1])
        livetime = float(np.diff(supply.rates[0].uptime).sum())
        boxes = hypothesis.shape == "box" or hypothesis.method == "brute-force"
        heights = _staircase("box" if boxes else "gaussian")
        low, high = np.array(sigmas) / (3 if boxes else 1)  # the range is of a box's whole length
        high = max(min(high, span), low)
        levels = np.zeros(math.ceil(math.log2(high / low)) + 1, _LEVEL)
        levels["sigma"] = np.geomspace(low, high, len(levels))
        levels["cells"] = np.ceil(span / levels["sigma"]) + 1
        # Without a penalty, the levels with more cells give more of the false flares.
        by_cells = levels["cells"] / levels["cells"].sum() * (hypothesis.statistic == "plain")
        levels["share"] = (by_cells + 1 / len(levels)) / (by_cells.sum() + 1)
        tabulated = levels["cells"] <= _MOST_TABULATED
        levels["first_cell"] = np.where(tabulated, np.cumsum(levels["cells"] * tabulated) - levels["cells"], -1)
        tables = [self._inverse_norms(supply, level, heights) for level in levels[tabulated]]
        areas = levels["sigma"] * heights.sum() / _STEPS_PER_SIGMA
        usual = livetime / np.outer(areas, [rate.total for rate in supply.rates])
        weights = list(map(_binned, supply.weights))
        lanes = [
            _lanes(
                weights,
                supply.duration,
                np.full(len(heights), min(sigma / _STEPS_PER_SIGMA, livetime / _REACH / _STEPS_PER_SIGMA)),
                heights,
                _log_ratio_needed(hypothesis, aim, sigma, livetime, len(levels)),
            )
            for sigma in levels["sigma"]
        ]
        nus, log_guesses = map(np.array, zip(*lanes, strict=True))
        norms = np.vstack([np.empty((0, LANES)), *tables])
        self.grid = _Grid(levels, heights, nus, log_guesses, norms, np.ascontiguousarray(usual[:, self.gammas]))

    def _inverse_norms(self, supply: Supply, level: np.void, heights: Floats) -> Floats:
        edges = (np.arange((level["cells"] + 2 * _REACH) * _STEPS_PER_SIGMA) / _STEPS_PER_SIGMA - _REACH) * level[
            "sigma"
        ]
        norms = np.array([np.correlate(np.diff(rate.before(edges)), heights) for rate in supply.rates])
        norms = norms[:, ::_STEPS_PER_SIGMA][:, : level["cells"]].T
        usable = norms > _LEAST_LIVE * np.median(norms[norms > 0])
        return np.ascontiguousarray((usable / np.maximum(norms, 1e-300))[:, self.gammas])

    def draw(self, rng: np.random.Generator) -> Tilt:
        grid = self.grid
        index = min(int(np.cumsum(grid.levels["share"]).searchsorted(rng.random())), len(grid.levels) - 1)
        level = grid.levels[index]
        cell = rng.integers(level["cells"])
        lane = rng.integers(LANES)
        norms = grid.usual[index] if level["first_cell"] < 0 else grid.inverse_norms[level["first_cell"] + cell]
        edges = (cell - _REACH + np.arange(len(grid.heights) + 1) / _STEPS_PER_SIGMA) * level["sigma"]
        nu = grid.nus[index, lane]
        return Tilt(Steps(edges, grid.heights), self.gammas[lane], nu * norms[lane], nu, grid.log_guesses[index, lane])

    def mean(self, times: Floats, weights: Floats) -> float:
        """`weights` is [event, gamma], for events in time order."""
        return _grid_mean(self.grid, times, weights.take(self.gammas, axis=1).ravel())


def steps_of(profile: Profile, span: float) -> Steps:
    start, stop = np.clip(profile.support, 0, span)
    edges = np.linspace(start, stop, _FIXED_STEPS + 1)
    return Steps(edges, np.diff(profile.share_before(edges)) * profile.area / (edges[1] - edges[0]))


class FixedTilts:
    """Flares of one profile, whose ln Λ is about the one needed."""

    def __init__(self, supply: Supply, steps: Steps, needed: float) -> None:
        self.gammas = _lane_gammas(supply)
        self.steps = steps
        norms = np.array([np.diff(rate.before(steps.edges)) @ steps.heights for rate in supply.rates])
        widths = np.diff(Curve.level(supply.rates[0].uptime).before(steps.edges))
        weights = list(map(_binned, supply.weights))
        self.nus, self.log_guesses = _lanes(weights, supply.duration, widths, steps.heights, needed)
        self.amplitudes = self.nus / norms[self.gammas]

    def lane(self, lane: int) -> Tilt:
        return Tilt(self.steps, self.gammas[lane], self.amplitudes[lane], self.nus[lane], self.log_guesses[lane])

    def draw(self, rng: np.random.Generator) -> Tilt:
        return self.lane(int(rng.integers(LANES)))

    def mean(self, times: Floats, weights: Floats) -> float:
        inside = slice(*times.searchsorted(self.steps.edges[[0, -1]]))
        heights = self.steps.heights[self.steps.edges.searchsorted(times[inside], "right") - 1]
        return lane_mean(
            weights[inside].take(self.gammas, axis=1) * heights[:, None] * self.amplitudes, self.log_guesses
        )


def lane_mean(odds: Floats, log_guesses: Floats) -> float:
    """Of Π(1 + u) / Ẑ, from the [event, lane] odds."""
    return float(np.exp(np.minimum(np.log1p(odds).sum(axis=0) - log_guesses, _LARGEST_LOG)).mean())


def trial_weight(log_norm_over_guess: float, mean: float) -> float:
    """From ln(Z / Ẑ) of the trial's own tilt, and the grid's mean."""
    return math.exp(min(log_norm_over_guess, _LARGEST_LOG)) / (UNTILTED + (1 - UNTILTED) * mean)
