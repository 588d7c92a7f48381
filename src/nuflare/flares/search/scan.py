"""Score the grid level by level, and list the cells worth climbing from.

A *wide* level bins every event. A *narrow* one would have far more cells than there are events, so it scans only
around clusters, and only among the events of the best boxes.
"""

import math
from typing import NamedTuple

import numpy as np

from nuflare.arrays import Bools, Floats, Ints, Records, Singles
from nuflare.compiled.decorators import allocating, inner
from nuflare.compiled.helpers import ZERO, aligned_singles, whole_vectors
from nuflare.flares.model.exposure import Exposure
from nuflare.flares.search import sparse
from nuflare.flares.search.bins import fill_bins, merge_pairs, new_queue
from nuflare.flares.search.grid import Grid, Level, describe_cells, last_cell, look_up_cells
from nuflare.flares.search.isolated_events import describe_isolated, part_isolated
from nuflare.flares.search.listing import ScanTask, Tally, list_level
from nuflare.flares.search.scores import SCRATCH, Scores, score_cells

_NARROW_BELOW = 4  # events per σ
_FEWEST_NARROW_LEVELS = 4  # from which it pays to look for boxes first
_CELLS_PER_EVENT, _CHEAP_CELLS = 4, 64  # up to which it is faster to score all cells than to look for clusters
_MOST_PER_BIN = 256  # sums in single precision stay accurate if they start from few events each
_CLUSTER_GAP = 5  # σ, across which two events cannot both matter to one flare
_EDGE_LOSS = 1.53  # σ / Z of a Gaussian that lies half a σ into a gap, as far as an isolated event draws it
_LEAST_REACH, _CROWD = 10, 50  # z², and the events per σ from which more of the Gaussian's tail matters


class _Scan(NamedTuple):
    exposure: Exposure
    grid: Grid
    task: ScanTask
    rate: float  # of events; weights are multiplied by it, which brings them near 1
    least_acceptance: float
    found: Records
    queue: Singles
    scratch: Singles


@inner
def _reach(scan: _Scan, index: int) -> int:
    """Return how many bins a cell sees on each side. Many events resolve a small excess, so they need more tail."""
    sigma = scan.grid.sigmas[index]
    events = scan.rate * min(sigma, scan.exposure.livetime)
    return math.ceil(math.sqrt(_LEAST_REACH + math.log1p(events / _CROWD)) * sigma / scan.grid.widths[index])


@allocating
def _score_level(scan: _Scan, index: int, numbers: Ints, bins: Singles, tally: Tally) -> Tally:
    grid = scan.grid
    task = scan.task
    level = Level(grid.sigmas[index], grid.widths[index], grid.priors[index], scan.exposure.span)
    count = len(numbers)
    cells = grid.table
    first_cell = grid.first_cell[index]
    if first_cell < 0:
        cells = describe_cells(scan.exposure, level.sigma, level.width, numbers)
        first_cell = 0
    elif count <= last_cell(level.span, level.width):
        cells = look_up_cells(grid.table, first_cell, numbers)
        first_cell = 0
    acceptance = np.empty(task.acceptance.shape, np.float32)
    for group in range(len(acceptance)):
        for gamma in range(len(task.gammas)):
            acceptance[group, gamma] = task.acceptance[group, gamma] * level.sigma * scan.rate + 1e-20
    room = aligned_singles(3 * whole_vectors(count)).reshape(3, -1)
    scores = Scores(room[0], room[1], room[2])
    width = level.width / level.sigma
    reach = _reach(scan, index)
    top = score_cells(bins, count, cells, first_cell, acceptance, width, reach, task.n_total, scores, scan.scratch)
    return list_level(level, numbers, cells.shifts[first_cell:], scores, np.float64(top), task, scan.found, tally)


@allocating
def _score_around(scan: _Scan, index: int, times: Floats, weights: Floats, chosen: Bools, tally: Tally) -> Tally:
    """Score the cells of one level that are near the chosen events."""
    times, weights = sparse.subset(times, weights, chosen)
    if len(times) == 0:
        return tally
    width = scan.grid.widths[index]
    numbers, places = sparse.close_gaps(times, width, _reach(scan, index) + 1, last_cell(scan.exposure.span, width))
    bins = fill_bins(places, 1.0, weights, scan.rate, len(numbers), scan.queue)
    return _score_level(scan, index, numbers, bins, tally)


@allocating
def _average_clusters(scan: _Scan, levels: int, times: Floats, weights: Floats, tally: Tally) -> Tally:
    """Add the narrowest levels to an average, with cells for the clusters and a closed form for isolated events."""
    isolated = describe_isolated(times, weights, scan.exposure, scan.task.acceptance)
    isolated_area = 0.0
    for index in range(levels):
        sigma = scan.grid.sigmas[index]
        chosen, area = part_isolated(times, isolated, scan.exposure, sigma, _CLUSTER_GAP * sigma)
        isolated_area += scan.grid.priors[index] * area
        tally = _score_around(scan, index, times, weights, chosen, tally)
    unit = tally.best if tally.best > -math.inf else 0.0
    return Tally(tally.listed, unit, tally.floor, tally.area + isolated_area * math.exp(-unit))


@allocating
def _score_clusters(scan: _Scan, low: int, high: int, times: Floats, weights: Floats, tally: Tally) -> Tally:
    """Score the levels `low` to `high` around the clusters that could beat the best so far."""
    if low == high:
        return tally
    average = scan.task.average
    closest = math.inf
    for event in range(1, len(times)):
        closest = min(closest, times[event] - times[event - 1])
    # An isolated event does best at one end of the range of σ; with a penalty, at the wide one.
    narrow_end = -1 if scan.task.penalty else 0
    for index in range(low, high):
        sigma = scan.grid.sigmas[index]
        # Z is smallest at the edge of a gap, or in a short interval.
        least_norm = scan.least_acceptance / (_EDGE_LOSS / sigma + 1 / scan.exposure.shortest)
        floor = -1.0 if average else tally.best - scan.task.penalty * math.log(sigma)
        fewest = 1 if average or index == narrow_end or index == len(scan.grid.sigmas) - 1 else 2
        if fewest > 1 and closest > _CLUSTER_GAP * sigma:
            continue
        chosen = sparse.in_heavy_clusters(times, weights, _CLUSTER_GAP * sigma, least_norm, floor, fewest)
        tally = _score_around(scan, index, times, weights, chosen, tally)
    return tally


@allocating
def _score_whole_levels(scan: _Scan, first: int, times: Floats, weights: Floats, tally: Tally) -> Tally:
    """Score every cell of the levels from `first` on. Each level's bins come from merging the previous level's."""
    span = scan.exposure.span
    widths = scan.grid.widths
    binned_width = widths[first]
    while binned_width * len(times) > _MOST_PER_BIN * span:
        binned_width /= 2
    bins = fill_bins(times, 1 / binned_width, weights, scan.rate, last_cell(span, binned_width) + 1, scan.queue)
    numbers = np.empty(last_cell(span, widths[first]) + 1, np.int64)
    for number in range(len(numbers)):
        numbers[number] = number
    for index in range(first, len(widths)):
        while binned_width < widths[index]:
            merge_pairs(bins, last_cell(span, binned_width) + 1, len(weights))
            binned_width *= 2
        tally = _score_level(scan, index, numbers[: last_cell(span, widths[index]) + 1], bins, tally)
    return tally


@allocating
def _score_narrow_levels(scan: _Scan, narrow: int, times: Floats, weights: Floats, tally: Tally) -> Tally:
    """Score the narrow levels among the events of the best boxes, and with more boxes if no Gaussian came close."""
    sigmas = scan.grid.sigmas[:narrow]
    relative, steps = sparse.walk_through(times, weights, scan.exposure, scan.task.acceptance)
    offset = scan.task.penalty * math.log(sigmas[-1])
    # Under a penalty, the wide levels already say how good a box must be to make up for it.
    penalty = scan.task.penalty if tally.listed else 0.0
    floor = sparse.BOX_SHARE * (tally.best - offset) if penalty else math.nan
    for _ in range(2):
        chosen, floor = sparse.in_good_boxes(relative, steps, scan.exposure, sigmas, floor, penalty)
        kept_times, kept_weights = sparse.subset(times, weights, chosen)
        tally = _score_clusters(scan, ZERO, narrow, kept_times, kept_weights, tally)
        needed = sparse.BOX_SHARE * (tally.best - offset)
        if max(needed, 0.0) >= floor:
            break
        floor = needed
    return tally


@allocating
def scan(times: Floats, weights: Floats, exposure: Exposure, grid: Grid, task: ScanTask, found: Records) -> Tally:
    """Fill `found` with starts for the climb. `weights` is [γ, event]."""
    tally = Tally(ZERO, -math.inf, -math.inf, 0.0)
    if len(times) == 0:
        return tally
    levels = len(grid.sigmas)
    rate = task.rate
    least_acceptance = math.inf
    for group in range(len(task.acceptance)):
        for gamma in range(len(weights)):
            least_acceptance = min(least_acceptance, task.acceptance[group, gamma] * exposure.lowest)
    state = _Scan(exposure, grid, task, rate, least_acceptance, found, new_queue(), aligned_singles(SCRATCH))

    narrow = ZERO
    while narrow < levels and grid.sigmas[narrow] * rate < _NARROW_BELOW:
        narrow += 1
    if narrow < _FEWEST_NARROW_LEVELS or task.average:
        narrow = ZERO
    whole = narrow
    most_cells = _CELLS_PER_EVENT * len(times) + _CHEAP_CELLS
    while whole < levels and last_cell(exposure.span, grid.widths[whole]) >= most_cells:
        whole += 1

    closed_form = task.average and whole > 0
    if not closed_form:
        tally = _score_clusters(state, narrow, whole, times, weights, tally)
    if whole < levels:
        tally = _score_whole_levels(state, whole, times, weights, tally)
    if closed_form:
        tally = _average_clusters(state, whole, times, weights, tally)
    elif narrow:
        tally = _score_narrow_levels(state, narrow, times, weights, tally)
    return tally
