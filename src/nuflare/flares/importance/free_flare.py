"""The proposals for a free flare; see `proposals.py`. Their grid has *levels* of σ, each with cells of μ."""

import math
from typing import NamedTuple

import numpy as np

from nuflare.arrays import Floats, Ints, Records, Singles, record
from nuflare.compiled import simd
from nuflare.compiled.decorators import inlined, inner, kernel
from nuflare.compiled.helpers import ZERO, aligned_singles, lowest_bits, signed, single, unsigned
from nuflare.flares.hypothesis import Hypothesis
from nuflare.flares.importance.proposals import (
    N_STRENGTHS,
    STRENGTHS,
    ProposedFlares,
    Supply,
    TargetLevel,
    Weighted,
    binned,
    proposal_strengths,
    strength_gammas,
)
from nuflare.flares.model.rates import Curve

_REACH, _STEPS_PER_SIGMA = 3, 4  # a proposal's h(t) is a staircase; 99.7% of a Gaussian lies within its reach
# A level of more cells has only so many rows, and its cells count as fully live. The rows still follow the seasons.
_MOST_TABULATED, _SHARED_ROWS = 20_000, 500
_LEAST_LIVE = 0.05  # of the usual cell's live time, below which a cell is left out
_STRENGTHS_OF_ONE_FLARE = (0.65, 1.4)  # Its target ln Λ is well known, and a narrower range halves the variance.
_LARGE = 1e18  # from which a product is moved into its logarithm; its square still fits in single precision
_UNCHECKED = 32  # events, which are multiplied once more, with care, if their product grew too large
_LOG_LARGE = math.log(_LARGE)
_LEVEL = record(sigma=float, cells=int, share=float, cells_per_row=int, rows=int, first_row=int)


class _Grid(NamedTuple):
    levels: Records
    heights: Singles  # of the staircase, from −_REACH to _REACH σ
    nus: Floats  # [level, strength]
    log_guesses: Singles  # [level, strength]
    amplitudes: Singles  # [row, strength]: ν / ∫ h Σ E[x δ] dt, or 0 in a cell that is left out


class _Stepped(NamedTuple):
    """One trial's events, placed on the steps of a level's staircase profile."""

    steps: Ints  # their times, in steps of one level's staircase
    weights: Singles  # [event × strengths + strength]


@inlined
def _odds_of(heights: Singles, amplitude: simd.Vector, events: _Stepped, first_step: int, event: int) -> simd.Vector:
    height = heights[unsigned(events.steps[event] - first_step)]
    return simd.read(events.weights, signed(event) * N_STRENGTHS) * amplitude * height


@inlined
def _cell_product(
    grid: _Grid, index: int, cell: int, events: _Stepped, low: int, high: int
) -> tuple[simd.Vector, simd.Vector]:
    """Return Π(1 + u) over the events `low` to `high` for each strength, as a factor and a logarithm to add."""
    level = grid.levels[index]
    row = cell if level.cells_per_row == 1 else cell // level.cells_per_row
    amplitude = simd.read(grid.amplitudes, (level.first_row + row) * N_STRENGTHS)
    first_step = (cell - _REACH) * _STEPS_PER_SIGMA
    product = single(1.0)
    logs = single(0.0)
    for start in range(low, high, _UNCHECKED):
        before = product
        for event in range(unsigned(start), unsigned(min(start + _UNCHECKED, high))):
            # Not times (1 + u), which would round alike for all the equal weights of a long list.
            product = simd.multiply_add(product, _odds_of(grid.heights, amplitude, events, first_step, event), product)
        if simd.lanes_above(_LARGE - product, 0.0) == lowest_bits(N_STRENGTHS):
            continue
        product = before
        for event in range(unsigned(start), unsigned(min(start + _UNCHECKED, high))):
            odds = _odds_of(grid.heights, amplitude, events, first_step, event)
            product = simd.multiply_add(product, simd.minimum(odds, _LARGE), product)
            if simd.lanes_above(product, _LARGE):
                logs = logs + simd.log(product)
                product = single(1.0)
    return product, logs


@inner
def _level_mean(grid: _Grid, index: int, events: _Stepped) -> float:
    """Return the mean of Π(1 + u) / Ẑ over one level. Only the cells that hold an event differ from 1 / Ẑ."""
    level = grid.levels[index]
    log_guess = simd.read(grid.log_guesses, index * N_STRENGTHS)
    empty = simd.exp(0.0 - log_guess)
    steps = events.steps
    excess = 0.0
    cell = low = high = ZERO
    while cell < level.cells:
        while low < len(steps) and steps[unsigned(low)] < (cell - _REACH) * _STEPS_PER_SIGMA:
            low += 1
        while high < len(steps) and steps[unsigned(high)] < (cell + _REACH) * _STEPS_PER_SIGMA:
            high += 1
        if low == len(steps):
            break
        if low == high:
            cell = max(steps[low] // _STEPS_PER_SIGMA - _REACH, cell + 1)
            continue
        product, logs = _cell_product(grid, index, cell, events, low, high)
        if simd.lanes_above(logs + log_guess, _LOG_LARGE):
            excess += simd.total(simd.exp(logs + simd.log(product) - log_guess) - empty)
        else:
            excess += simd.total((product - 1.0) * empty)
        cell += 1
    return (simd.total(empty) + excess / level.cells) / N_STRENGTHS


@kernel
def _grid_means(grid: _Grid, gammas: Ints, events: Weighted) -> Floats:
    means = np.zeros(len(events.starts) - 1)
    for trial in range(len(means)):
        first = events.starts[trial]
        times = events.times[first : events.starts[trial + 1]]
        weights = aligned_singles(len(times) * N_STRENGTHS)
        for event in range(len(times)):
            for strength in range(N_STRENGTHS):
                weights[event * N_STRENGTHS + strength] = events.weights[first + event, gammas[strength]]
        steps = np.empty(len(times), np.int64)
        for index in range(len(grid.levels)):
            per_time = _STEPS_PER_SIGMA / grid.levels[index].sigma
            for event in range(unsigned(len(times))):
                steps[event] = times[event] * per_time
            means[trial] += grid.levels[index].share * _level_mean(grid, index, _Stepped(steps, weights))
    return means


def _log_ratio_needed(hypothesis: Hypothesis, target: TargetLevel, sigma: float, livetime: float, levels: int) -> float:
    """Return the ln Λ that one flare of that width needs for the statistic to reach the target level."""
    count = hypothesis.flares if isinstance(hypothesis.flares, int) else 1
    needed = 0.5 * (target.statistic - target.median * (count - 1) / count)
    if hypothesis.statistic != "plain":
        needed += math.log(max(livetime / sigma, 1.0)) + math.log(levels) * (hypothesis.statistic == "marginal")
    return max(needed, 1.0)


def _inverse_norms(supply: Supply, live: Curve, level: np.void, heights: Floats) -> Floats:
    """Return 1 / ∫ h Σ E[x δ] dt for each [row, γ] of a level, or 0 in a cell that is left out."""
    if level["cells_per_row"] > 1:
        edges = np.arange(level["rows"] + 1) * (level["cells_per_row"] * level["sigma"])
        amounts = np.column_stack([np.diff(rate.before(edges)) for rate in supply.rates])
        area = level["sigma"] * heights.sum() / _STEPS_PER_SIGMA
        return (amounts > 0) * np.diff(live.before(edges))[:, None] / np.maximum(area * amounts, 1e-300)
    steps = np.arange((level["cells"] + 2 * _REACH) * _STEPS_PER_SIGMA)
    edges = (steps / _STEPS_PER_SIGMA - _REACH) * level["sigma"]
    integrals = np.array([np.correlate(np.diff(rate.before(edges)), heights) for rate in (live, *supply.rates)])
    livetimes, *norms = integrals[:, ::_STEPS_PER_SIGMA][:, : level["cells"]]
    # By live time, and not by acceptance: background makes as good flares in a season that sees little of a source.
    usable = livetimes > _LEAST_LIVE * np.median(livetimes[livetimes > 0])
    return (usable / np.maximum(norms, 1e-300)).T


def _seeks_boxes(hypothesis: Hypothesis) -> bool:
    return hypothesis.shape == "box" or hypothesis.method == "brute-force"


def _sigmas_of(hypothesis: Hypothesis, sigmas: tuple[float, float]) -> Floats:
    return np.array(sigmas) / (3 if _seeks_boxes(hypothesis) else 1)  # the range is of a box's whole length


def _cells_in(span: float, sigmas: Floats) -> Floats:
    return np.ceil(span / sigmas) + 1


def has_narrow_proposals(hypothesis: Hypothesis, span: float) -> bool:
    """Return whether the proposals of every level use the narrow range of strengths."""
    cells = _cells_in(span, _sigmas_of(hypothesis, hypothesis.sigma_range))
    return hypothesis.flares == 1 and not hypothesis.fixed and bool(cells.max() <= _MOST_TABULATED)


class FreeProposals:
    """The grid of proposals for a flare of any time and width."""

    def __init__(
        self, supply: Supply, hypothesis: Hypothesis, sigmas: tuple[float, float], target: TargetLevel
    ) -> None:
        self.gammas = strength_gammas(supply)
        span = float(supply.rates[0].stops[-1])
        live = Curve.level(supply.rates[0].uptime)
        livetime = live.total
        middles = (np.arange(2 * _REACH * _STEPS_PER_SIGMA) + 0.5) / _STEPS_PER_SIGMA - _REACH
        heights = (np.abs(middles) < 1.5).astype(float) if _seeks_boxes(hypothesis) else np.exp(-0.5 * middles**2)
        low, high = _sigmas_of(hypothesis, sigmas)
        high = max(min(high, span), low)
        levels = np.zeros(math.ceil(math.log2(high / low)) + 1, _LEVEL)
        levels["sigma"] = np.geomspace(low, high, len(levels))
        levels["cells"] = _cells_in(span, levels["sigma"])
        # Without a penalty, the levels with more cells give more of the false flares.
        by_cells = levels["cells"] / levels["cells"].sum() * (hypothesis.statistic == "plain")
        levels["share"] = (by_cells + 1 / len(levels)) / (by_cells.sum() + 1)
        levels["cells_per_row"] = np.where(levels["cells"] <= _MOST_TABULATED, 1, levels["cells"] // _SHARED_ROWS)
        levels["rows"] = (levels["cells"] - 1) // levels["cells_per_row"] + 1
        levels["first_row"] = np.cumsum(levels["rows"]) - levels["rows"]
        inverse_norms = np.vstack([_inverse_norms(supply, live, level, heights) for level in levels])
        weights = list(map(binned, supply.weights))
        # In a cell that shares its row, a few heavy events may make a proposal far stronger than it is meant to be.
        well_known = (levels["cells_per_row"] == 1) & (hypothesis.flares == 1)
        strengths = np.where(well_known[:, None], _STRENGTHS_OF_ONE_FLARE, STRENGTHS)
        nus = np.empty((len(levels), N_STRENGTHS))
        log_guesses = np.empty((len(levels), N_STRENGTHS))
        for index, sigma in enumerate(levels["sigma"]):
            widths = np.full(len(heights), min(sigma / _STEPS_PER_SIGMA, livetime / _REACH / _STEPS_PER_SIGMA))
            needed = strengths[index] * _log_ratio_needed(hypothesis, target, sigma, livetime, len(levels))
            nus[index], log_guesses[index] = proposal_strengths(weights, supply.duration, widths, heights, needed)
        amplitudes = np.repeat(nus, levels["rows"], axis=0) * inverse_norms[:, self.gammas]
        singles = np.ascontiguousarray(np.minimum(amplitudes, _LARGE), np.float32)
        self.grid = _Grid(levels, heights.astype(np.float32), nus, log_guesses.astype(np.float32), singles)

    def draw(self, uniforms: Floats) -> ProposedFlares:
        """Choose each trial's level, cell and strength from its three uniform numbers."""
        grid = self.grid
        level_uniforms, cell_uniforms, strength_uniforms = uniforms.T
        index = np.cumsum(grid.levels["share"][:-1]).searchsorted(level_uniforms)
        level = grid.levels.take(index)
        cell = (cell_uniforms * level["cells"]).astype(int)
        strength = (strength_uniforms * N_STRENGTHS).astype(int)
        offsets = np.arange(len(grid.heights) + 1) / _STEPS_PER_SIGMA - _REACH
        return ProposedFlares(
            edges=(cell[:, None] + offsets) * level["sigma"][:, None],
            heights=grid.heights.astype(float),
            gammas=self.gammas[strength],
            amplitudes=grid.amplitudes[level["first_row"] + cell // level["cells_per_row"], strength].astype(float),
            nus=grid.nus[index, strength],
            log_guesses=grid.log_guesses[index, strength].astype(float),
        )

    def means(self, events: Weighted) -> Floats:
        """Return each trial's mean of Π(1 + u) / Ẑ over the grid."""
        return _grid_means(self.grid, self.gammas, events)
