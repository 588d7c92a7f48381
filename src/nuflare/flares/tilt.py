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

from nuflare.arrays import Bools, Floats, Ints, Records, Singles, record
from nuflare.compiled import simd
from nuflare.compiled.decorators import inlined, inner, kernel
from nuflare.compiled.helpers import ZERO, aligned_singles, single, unsigned
from nuflare.flares.hypothesis import Hypothesis
from nuflare.flares.model.rates import Curve
from nuflare.flares.profiles.base import Profile

LANES = simd.SINGLES
DRAWS = 3  # random numbers that choose a tilt
UNTILTED = 0.05  # the share of trials without a tilt, which keeps every weight near or below its inverse
_REACH, _STEPS_PER_SIGMA = 3, 4  # a tilt's h(t) is a staircase; 99.7% of a Gaussian lies within its reach
_FIXED_STEPS = 96
_MOST_TABULATED = 20_000  # cells of a level; narrower ones all count as fully live
_LEAST_LIVE = 0.05  # of the best cell's exposure, below which a cell is left out
# The lanes' range, in the ln Λ that is aimed at. For one free flare that is well known, and half the variance is saved.
_STRENGTHS, _STRENGTHS_OF_ONE_FLARE = (0.3, 1.5), (0.65, 1.4)
_WEIGHT_BINS = 60
_LARGEST_LOG = 600.0  # whose exponential a double still holds
_LARGE = 1e18  # from which a product is moved into its logarithm; its square still fits in single precision
_LOG_LARGE = math.log(_LARGE)
_LEVEL = record(sigma=float, cells=int, share=float, tabulated=bool, first_row=int)  # else all cells share one row
_TRIED_STRENGTHS = 60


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


class Tilts(NamedTuple):
    """One for each of several trials."""

    edges: Floats  # [trial, edge] of h(t)
    heights: Floats  # [step], which they share
    gammas: Ints
    amplitudes: Floats  # r; 0 in a trial without a tilt
    nus: Floats  # about Σ E[u_i]
    log_guesses: Floats  # ln Ẑ

    def only(self, tilted: Bools) -> "Tilts":
        return self._replace(
            amplitudes=self.amplitudes * tilted, nus=self.nus * tilted, log_guesses=self.log_guesses * tilted
        )


class Weighted(NamedTuple):
    """The events that count toward a tilt: trial after trial, each in time order."""

    times: Floats
    weights: Floats  # [event, gamma]: x
    starts: Ints  # of each trial, and one past the last


class _Grid(NamedTuple):
    levels: Records
    heights: Floats  # of the staircase, from −_REACH to _REACH σ
    nus: Floats  # [level, lane]
    log_guesses: Singles  # [level, lane]
    amplitudes: Singles  # [row, lane]: ν / ∫ h Σ E[x δ] dt, or 0 in a cell that is left out


@inlined
def _cell_product(
    grid: _Grid, index: int, cell: int, times: Floats, weights: Singles, low: int
) -> tuple[simd.Vector, simd.Vector]:
    """Π(1 + u) of each lane, as a factor and a logarithm. `low` is the first event in reach."""
    level = grid.levels[index]
    amplitude = simd.read(grid.amplitudes, (level.first_row + cell * level.tabulated) * LANES)
    start = (cell - _REACH) * level.sigma
    per_time = _STEPS_PER_SIGMA / level.sigma
    product = single(1.0)
    logs = single(0.0)
    for event in range(low, len(times)):
        step = int((times[unsigned(event)] - start) * per_time)
        if step >= len(grid.heights):
            break
        odds = simd.read(weights, event * LANES) * amplitude * grid.heights[unsigned(step)]
        product = product * (simd.minimum(odds, _LARGE) + 1.0)
        if simd.lanes_above(product, _LARGE):
            logs = logs + simd.log(product)
            product = single(1.0)
    return product, logs


@inner
def _level_mean(grid: _Grid, index: int, times: Floats, weights: Singles) -> float:
    """Of Π(1 + u) / Ẑ. Only the cells that hold an event differ from 1 / Ẑ."""
    level = grid.levels[index]
    log_guess = simd.read(grid.log_guesses, index * LANES)
    empty = simd.exp(0.0 - log_guess)
    excess = 0.0
    cell = low = ZERO
    while cell < level.cells:
        while low < len(times) and times[low] < (cell - _REACH) * level.sigma:
            low += 1
        if low == len(times):
            break
        if times[low] >= (cell + _REACH) * level.sigma:
            cell = max(int(times[low] / level.sigma) - _REACH, cell + 1)
            continue
        product, logs = _cell_product(grid, index, cell, times, weights, low)
        if simd.lanes_above(logs + log_guess, _LOG_LARGE):
            excess += simd.total(simd.exp(logs + simd.log(product) - log_guess) - empty)
        else:
            excess += simd.total((product - 1.0) * empty)
        cell += 1
    return (simd.total(empty) + excess / level.cells) / LANES


@kernel
def _grid_means(grid: _Grid, gammas: Ints, events: Weighted) -> Floats:
    means = np.zeros(len(events.starts) - 1)
    for trial in range(len(means)):
        first = events.starts[trial]
        times = events.times[first : events.starts[trial + 1]]
        weights = aligned_singles(len(times) * LANES)
        for event in range(len(times)):
            for lane in range(LANES):
                weights[event * LANES + lane] = events.weights[first + event, gammas[lane]]
        for index in range(len(grid.levels)):
            means[trial] += grid.levels[index].share * _level_mean(grid, index, times, weights)
    return means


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
    heights, alike = np.unique(heights, return_inverse=True)
    chances = np.bincount(alike, widths) / max(duration, widths.sum())
    nus = np.geomspace(0.02, max(100 * counts.sum(), 1e3), _TRIED_STRENGTHS)
    odds = nus[:, None, None] * means[:, None] * heights / (counts @ means * (heights @ chances))
    sums = 1 + odds @ chances
    log_ratios = (((1 + odds) * np.log1p(odds)) @ chances / sums - np.log(sums)) @ counts
    log_ratios = np.maximum.accumulate(np.maximum(log_ratios, 1e-12))
    chosen = np.interp(np.log(np.minimum(needed, 0.9 * log_ratios[-1])), np.log(log_ratios), np.log(nus))
    return _Strengths(np.exp(chosen), np.exp(np.interp(chosen, np.log(nus), np.log(np.log(sums) @ counts))))


def _lanes(weights: list[_Binned], duration: float, widths: Floats, heights: Floats, needed: Floats) -> _Strengths:
    """`needed` is the ln Λ of the weakest and of the strongest."""
    aims = np.geomspace(needed[0], needed[1], LANES // len(weights))
    parts = [_strengths(own, duration, widths, heights, aims) for own in weights]
    return _Strengths(*map(np.concatenate, zip(*parts, strict=True)))


def _lane_gammas(supply: Supply) -> Ints:
    return np.arange(LANES) * len(supply.rates) // LANES


def _inverse_norms(supply: Supply, level: np.void, heights: Floats, livetime: float) -> Floats:
    """[row, gamma]: 1 / ∫ h Σ E[x δ] dt, or 0 in a cell that is left out."""
    if not level["tabulated"]:
        area = level["sigma"] * heights.sum() / _STEPS_PER_SIGMA
        return np.array([[livetime / (area * rate.total) for rate in supply.rates]])
    steps = np.arange((level["cells"] + 2 * _REACH) * _STEPS_PER_SIGMA)
    edges = (steps / _STEPS_PER_SIGMA - _REACH) * level["sigma"]
    norms = np.array([np.correlate(np.diff(rate.before(edges)), heights) for rate in supply.rates])
    norms = norms[:, ::_STEPS_PER_SIGMA][:, : level["cells"]].T
    usable = norms > _LEAST_LIVE * np.median(norms[norms > 0])
    return usable / np.maximum(norms, 1e-300)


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
        levels["tabulated"] = levels["cells"] <= _MOST_TABULATED
        rows = np.where(levels["tabulated"], levels["cells"], 1)
        levels["first_row"] = np.cumsum(rows) - rows
        inverse_norms = np.vstack([_inverse_norms(supply, level, heights, livetime) for level in levels])
        weights = list(map(_binned, supply.weights))
        strengths = np.array(_STRENGTHS_OF_ONE_FLARE if hypothesis.flares == 1 else _STRENGTHS)
        lanes = [
            _lanes(
                weights,
                supply.duration,
                np.full(len(heights), min(sigma / _STEPS_PER_SIGMA, livetime / _REACH / _STEPS_PER_SIGMA)),
                heights,
                strengths * _log_ratio_needed(hypothesis, aim, sigma, livetime, len(levels)),
            )
            for sigma in levels["sigma"]
        ]
        nus, log_guesses = map(np.array, zip(*lanes, strict=True))
        amplitudes = np.repeat(nus, rows, axis=0) * inverse_norms[:, self.gammas]
        amplitudes = np.ascontiguousarray(np.minimum(amplitudes, _LARGE), np.float32)
        self.grid = _Grid(levels, heights, nus, log_guesses.astype(np.float32), amplitudes)

    def draw(self, luck: Floats) -> Tilts:
        """From the [trial, DRAWS] uniform numbers."""
        grid = self.grid
        level_luck, cell_luck, lane_luck = luck.T
        index = np.cumsum(grid.levels["share"][:-1]).searchsorted(level_luck)
        level = grid.levels.take(index)
        cell = (cell_luck * level["cells"]).astype(int)
        lane = (lane_luck * LANES).astype(int)
        offsets = np.arange(len(grid.heights) + 1) / _STEPS_PER_SIGMA - _REACH
        return Tilts(
            edges=(cell[:, None] + offsets) * level["sigma"][:, None],
            heights=grid.heights,
            gammas=self.gammas[lane],
            amplitudes=grid.amplitudes[level["first_row"] + cell * level["tabulated"], lane].astype(float),
            nus=grid.nus[index, lane],
            log_guesses=grid.log_guesses[index, lane].astype(float),
        )

    def means(self, events: Weighted) -> Floats:
        """Of Π(1 + u) / Ẑ over the grid, for each trial."""
        return _grid_means(self.grid, self.gammas, events)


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
        self.nus, self.log_guesses = _lanes(
            weights, supply.duration, widths, steps.heights, needed * np.array(_STRENGTHS)
        )
        self.amplitudes = self.nus / norms[self.gammas]

    def in_lanes(self, lanes: Ints) -> Tilts:
        return Tilts(
            edges=np.tile(self.steps.edges, (len(lanes), 1)),
            heights=self.steps.heights,
            gammas=self.gammas[lanes],
            amplitudes=self.amplitudes[lanes],
            nus=self.nus[lanes],
            log_guesses=self.log_guesses[lanes],
        )

    def draw(self, luck: Floats) -> Tilts:
        return self.in_lanes((luck[:, 0] * LANES).astype(int))

    def means(self, events: Weighted) -> Floats:
        heights = np.pad(self.steps.heights, 1)[self.steps.edges.searchsorted(events.times, "right")]
        inside = np.flatnonzero(heights)
        odds = events.weights[inside][:, self.gammas] * heights[inside, None] * self.amplitudes
        sums = np.cumsum(np.log1p(np.pad(odds, ((1, 0), (0, 0)))), axis=0)
        return lane_means(np.diff(sums[inside.searchsorted(events.starts)], axis=0), self.log_guesses)


def lane_means(log_products: Floats, log_guesses: Floats) -> Floats:
    """Of Π(1 + u) / Ẑ, from the [trial, lane] Σ ln(1 + u)."""
    return np.exp(np.minimum(log_products - log_guesses, _LARGEST_LOG)).mean(axis=1)


def trial_weights(log_norms_over_guesses: Floats, means: Floats) -> Floats:
    """From ln(Z / Ẑ) of each trial's own tilt, and the grid's mean."""
    return np.exp(np.minimum(log_norms_over_guesses, _LARGEST_LOG)) / (UNTILTED + (1 - UNTILTED) * means)
