"""Keep the list of scored cells that are worth climbing from."""

import math
from typing import NamedTuple

import numpy as np

from nuflare.arrays import Floats, Ints, Records, Singles, record
from nuflare.compiled import simd
from nuflare.compiled.decorators import inner
from nuflare.compiled.helpers import single
from nuflare.flares.search.grid import Level, cell_length
from nuflare.flares.search.scores import Scores

CELL = record(nu=float, mu=float, sigma=float, gamma=float, score=float, share=float)  # its share of the prior, over σ
AVERAGED_BELOW = 4.0  # how far below the best ln Λ a cell is still listed for the average

# What a cell can lose against the maximum that it hides. The `maximum` part of `make validate` checks these.
_LOSS, _LOSS_WITH_GAMMA = 0.7, 1.0  # from the coarse ν, and the coarse γ
_LOST_SHARE = 0.22  # of ln Λ, half a step away in μ and ln σ
_LOSS_PER_EVENT, _LOSS_OF_ANY = 0.5, 0.3  # but a few heavy events lose no more than their own heights do
_SLACK_OF_ANY = 3.0  # ln Λ; a few events may lie just as another profile likes them


class ScanTask(NamedTuple):
    gammas: Floats
    acceptance: Floats  # [group, γ]
    n_total: float
    rate: float  # of events, with any that are too light to be scanned
    penalty: float  # scores are ln Λ + penalty ln σ
    average: bool  # list every good cell and not just the highest along μ, and sum their area
    slack: float  # list lower cells too, as starts for another profile: by this share of the best ln Λ


class Tally(NamedTuple):
    """A scan's progress. `area` sums (Λ − 1) times each cell's share of the prior, in units of exp(best)."""

    listed: int
    best: float
    floor: float  # raised when the list of cells overflows
    area: float


Listing = tuple[Records, Tally]  # room for CELL records, and the tally that says how many are filled


@inner
def margin(best: float, nu: float, spectral: bool) -> float:
    """Return how far below the best ln Λ a cell may score and still hide a better maximum."""
    off_grid = min(_LOST_SHARE * max(best, 0.0), _LOSS_PER_EVENT * nu + _LOSS_OF_ANY)
    return (_LOSS_WITH_GAMMA if spectral else _LOSS) + off_grid


@inner
def slack_below(best: float, slack: float) -> float:
    return slack * (max(best, 0.0) + _SLACK_OF_ANY)


@inner
def _make_room(found: Records, floor: float) -> tuple[int, float]:
    """Drop the listed cells that score below the mean. Return how many are left, and the new floor."""
    mean = 0.0
    for index in range(len(found)):
        mean += found[index].score / len(found)
    kept = 0
    for index in range(len(found)):
        if found[index].score > mean and kept < len(found) - 2:
            found[kept] = found[index]
            kept += 1
    return kept, max(floor, mean)


@inner
def _excess(scores: Singles, numbers: Ints, top: float, level: Level) -> float:
    """Return ∫ (Λ − 1) dμ over one level's cells, in units of exp(top)."""
    count = len(numbers)
    null = simd.exp(single(-top))
    total = 0.0
    for start in range(0, count, simd.SINGLES):
        score = simd.maximum(simd.load(scores, start, count), 0.0)
        total += level.width * simd.total(simd.exp(score - top) - null)
    for cell in range(count):
        if cell == 0 or cell >= count - 2:  # the cells at the ends of the span are shorter
            missing = level.width - cell_length(numbers[cell], level)
            total -= missing * (math.exp(max(scores[cell], 0.0) - top) - math.exp(-top))
    return total


@inner
def list_level(
    level: Level,
    numbers: Ints,
    shifts: Singles,
    scores: Scores,
    top: float,
    task: ScanTask,
    found: Records,
    tally: Tally,
) -> Tally:
    """Add a level's good cells to `found`. `top` is its highest ln Λ."""
    listed, best, floor, area = tally
    offset = task.penalty * math.log(level.sigma)
    own = scores.log_ratio
    count = len(numbers)
    spectral = len(task.gammas) > 1
    if top + offset > best:
        area *= math.exp(best - top - offset)
        best = top + offset
    if task.average and top > 0:
        area += level.prior / level.sigma * _excess(own, numbers, top, level) * math.exp(top + offset - best)
    slack = slack_below(best, task.slack)
    cutoff = best - slack - (AVERAGED_BELOW if task.average else margin(best - offset, math.inf, spectral))
    for start in range(0, count, simd.SINGLES):
        if not simd.lanes_above(simd.read(own, start), cutoff - offset):
            continue
        for cell in range(start, min(start + simd.SINGLES, count)):
            score = own[cell] + offset
            if score <= max(cutoff, floor):
                continue
            above_previous = cell == 0 or own[cell] > own[cell - 1]
            above_next = cell == count - 1 or own[cell] >= own[cell + 1]
            near_best = score > best - slack - margin(best - offset, scores.nu[cell], spectral)
            if not (task.average or (above_previous and above_next and near_best)):
                continue
            if listed == len(found):
                listed, floor = _make_room(found, floor)
            entry = found[listed]
            entry.nu = scores.nu[cell]
            entry.mu = (numbers[cell] + np.float64(shifts[cell])) * level.width
            entry.sigma = level.sigma
            entry.gamma = task.gammas[int(scores.gamma_index[cell])]
            entry.score = score
            entry.share = level.prior * cell_length(numbers[cell], level) / level.sigma
            listed += 1
    return Tally(listed, best, floor, area)
