"""The proposals for a free flare; see `proposals.py`. Their grid has *levels* of σ, each with cells of μ."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from nuflare.arrays import Floats, Ints, Records, Singles, record
from nuflare.compiled import simd
from nuflare.compiled.decorators import inlined, inner, kernel
from nuflare.compiled.helpers import ZERO, aligned_singles, lowest_bits, signed, single, unsigned
from nuflare.flares.hypothesis import Hypothesis
from nuflare.flares.importance.proposals import (
    LARGEST_LOG,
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
_SHARED_STRENGTHS = (0.45, 1.6)  # of an equal share
SEGMENTS = 96  # of time; two flares of one proposal never touch the same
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
    segments_per_time: float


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


@inlined
def _segment(grid: _Grid, index: int, steps: int) -> int:
    """Return the segment of time in which a level is after so many σ."""
    return int(min(max(steps * grid.levels[index].sigma * grid.segments_per_time, 0.0), SEGMENTS - 1))


@inner
def _level_mean(grid: _Grid, index: int, events: _Stepped, by_segments: Floats) -> float:
    """Return the mean of Π(1 + u) / Ẑ over one level. Only the cells that hold an event differ from 1 / Ẑ.

    What each of those adds to the grid's mean also goes into `by_segments`, if that has room.
    """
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
            logs = logs + simd.log(product) - log_guess
            top = simd.largest(logs)  # taken out, since single precision ends at e^88
            own = math.exp(min(top, LARGEST_LOG)) * simd.total(simd.exp(logs - top)) - simd.total(empty)
        else:
            own = simd.total((product - 1.0) * empty)
        excess += own
        if len(by_segments):
            place = _segment(grid, index, cell - _REACH) * SEGMENTS + _segment(grid, index, cell + _REACH)
            by_segments[place] += own * level.share / (level.cells * N_STRENGTHS)
        cell += 1
    return (simd.total(empty) + excess / level.cells) / N_STRENGTHS


@kernel
def _grid_means(grid: _Grid, gammas: Ints, events: Weighted, by_segments: Floats) -> Floats:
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
            mean = _level_mean(grid, index, _Stepped(steps, weights), by_segments[trial])
            means[trial] += grid.levels[index].share * mean
    return means


def _log_ratio_needed(hypothesis: Hypothesis, target: TargetLevel, sharing: int, places: float, levels: int) -> float:
    """Return the ln Λ that each of `sharing` flares needs for the target level. Its width fits so many `places`."""
    count = hypothesis.flares if isinstance(hypothesis.flares, int) else sharing
    needed = 0.5 * (target.statistic - target.median * (count - sharing) / count) / sharing
    if hypothesis.statistic != "plain":
        needed += math.log(max(places, 1.0)) + math.log(levels) * (hypothesis.statistic == "marginal")
    if hypothesis.seeks_blocks:  # which pay for their second edge
        needed += 0.5 * (hypothesis.auto_level or 0.0)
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
    return hypothesis.shape in ("box", "blocks") or hypothesis.method == "brute-force"


def _sigmas_of(hypothesis: Hypothesis, sigmas: tuple[float, float]) -> Floats:
    return np.array(sigmas) / (3 if _seeks_boxes(hypothesis) else 1)  # the range is of a box's whole length


def _cells_in(span: float, sigmas: Floats) -> Floats:
    return np.ceil(span / sigmas) + 1


def has_narrow_proposals(hypothesis: Hypothesis, span: float) -> bool:
    """Return whether the proposals of every level use the narrow range of strengths."""
    cells = _cells_in(span, _sigmas_of(hypothesis, hypothesis.sigma_range))
    return hypothesis.flares == 1 and not hypothesis.fixed and bool(cells.max() <= _MOST_TABULATED)


class FreeProposals:
    """The grid of proposals for a flare of any time and width, which shares the statistic among `sharing` flares."""

    def __init__(
        self, supply: Supply, hypothesis: Hypothesis, sigmas: tuple[float, float], target: TargetLevel, sharing: int = 1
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
        well_known = (levels["cells_per_row"] == 1) & (hypothesis.flares == 1) & (not hypothesis.seeks_blocks)
        strengths = np.where(
            well_known[:, None], _STRENGTHS_OF_ONE_FLARE, STRENGTHS if sharing == 1 else _SHARED_STRENGTHS
        )
        nus = np.empty((len(levels), N_STRENGTHS))
        log_guesses = np.empty((len(levels), N_STRENGTHS))
        for index, sigma in enumerate(levels["sigma"]):
            widths = np.full(len(heights), min(sigma / _STEPS_PER_SIGMA, livetime / _REACH / _STEPS_PER_SIGMA))
            needed = strengths[index] * _log_ratio_needed(hypothesis, target, sharing, livetime / sigma, len(levels))
            nus[index], log_guesses[index] = proposal_strengths(weights, supply.duration, widths, heights, needed)
        amplitudes = np.repeat(nus, levels["rows"], axis=0) * inverse_norms[:, self.gammas]
        singles = np.ascontiguousarray(np.minimum(amplitudes, _LARGE), np.float32)
        self.grid = _Grid(
            levels, heights.astype(np.float32), nus, log_guesses.astype(np.float32), singles, SEGMENTS / span
        )

    def _cells(self, uniforms: Floats) -> tuple[Ints, Ints]:
        index = np.cumsum(self.grid.levels["share"][:-1]).searchsorted(uniforms[:, 0])
        return index, (uniforms[:, 1] * self.grid.levels["cells"][index]).astype(int)

    def segments_of(self, uniforms: Floats) -> tuple[Ints, Ints]:
        """Return the first and the last segment that the flares of these uniform numbers touch."""
        index, cell = self._cells(uniforms)
        ends = (cell + np.array([[-_REACH], [_REACH]])) * self.grid.levels["sigma"][index] * self.grid.segments_per_time
        first, last = np.clip(ends, 0, SEGMENTS - 1).astype(int)
        return first, last

    def _by_segments(self, values: Floats) -> Floats:
        """Return the sum of chance × value over all cells by [first, last] segment, for a value of each level."""
        table = np.zeros((SEGMENTS, SEGMENTS))
        for level, value in zip(self.grid.levels, values, strict=True):
            # Both segments stay the same between the cells at which one of them changes.
            per_cell = level["sigma"] * self.grid.segments_per_time
            changes = np.ceil(np.arange(SEGMENTS) / per_cell + np.array([[-_REACH], [_REACH]]))
            cells = np.unique(np.clip([0, *changes.ravel(), level["cells"]], 0, level["cells"]))
            middles = 0.5 * (cells[:-1] + cells[1:] - 1)
            first, last = np.clip((middles + np.array([[-_REACH], [_REACH]])) * per_cell, 0, SEGMENTS - 1).astype(int)
            np.add.at(table, (first, last), np.diff(cells) * level["share"] * value / level["cells"])
        return table

    def chances_by_segments(self) -> Floats:
        return self._by_segments(np.ones(len(self.grid.levels)))

    @cached_property
    def _empty_by_segments(self) -> Floats:
        return self._by_segments(np.exp(-self.grid.log_guesses.astype(float)).mean(axis=1)).ravel()

    def means_by_segments(self, events: Weighted) -> Floats:
        """Return the parts of each trial's `means` by the first and the last segment of their flares."""
        tables = np.tile(self._empty_by_segments, (len(events.starts) - 1, 1))
        _grid_means(self.grid, self.gammas, events, tables)
        return np.maximum(tables, 0.0)

    def draw(self, uniforms: Floats) -> ProposedFlares:
        """Choose each trial's level, cell and strength from its first three uniform numbers."""
        grid = self.grid
        index, cell = self._cells(uniforms)
        level = grid.levels.take(index)
        strength = (uniforms[:, 2] * N_STRENGTHS).astype(int)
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
        return _grid_means(self.grid, self.gammas, events, np.empty((len(events.starts) - 1, 0)))
