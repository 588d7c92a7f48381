"""The best partition of events into blocks, by dynamic programming with functional pruning.

Event i arrives at the rate b_i + ρ s_i, where ρ ≥ 0 is its block's flux. A block of exposure x then has

    f(ρ) = Σ ln(b_i + ρ s_i) − ρ x

and the best partition has the highest Σ max f − cost × edges. Each place at which the last block may have begun is a
*start*. It gives a function of ρ: the best partition before it, less the cost, plus f. Further events add the same to
all of these, so a start that is the best for no ρ never will be, and is dropped. What remains is an *envelope* of a few
dozen pieces, which makes the search linear in the number of events (FPOP: Maidstone et al. 2017).

The sum of logarithms is kept at fixed *nodes* of y = ln ρ, and interpolated between them. That is exact for equal
weights, and else right to 1e-6 for each event, an error that rival partitions share.
"""

import math
from typing import NamedTuple

import numpy as np

from nuflare.arrays import Floats, Ints
from nuflare.compiled import simd
from nuflare.compiled.decorators import allocating, inlined, inner
from nuflare.compiled.helpers import ZERO, clamp, unsigned

_NODE_STEP = 0.4
_NODES_BELOW = 3  # of the eight that are interpolated
_NO_FLUX = 1e-5  # signal events in all the data, which stand for ρ = 0
_CLOSE_ENOUGH = 1e-7  # in ln L
_MOST_STEPS = 60
_FIRST_ROOM = 64  # for starts and for pieces; both double when they are full


def _lagrange_table() -> Floats:
    """Return [derivative, power of the offset from the fourth node, node]: what each of eight nodes contributes."""
    values = np.linalg.inv(np.vander(np.arange(simd.DOUBLES) - float(_NODES_BELOW), increasing=True))
    table = np.zeros((3, simd.DOUBLES, simd.DOUBLES))
    for order in range(3):
        table[order, : simd.DOUBLES - order] = np.polynomial.polynomial.polyder(values, order) / _NODE_STEP**order
    return table


_LAGRANGE = _lagrange_table()


class Cells(NamedTuple):
    """The stretches of time between which an edge may lie. Each holds the events of one moment."""

    first_event: Ints  # of each cell, and one past the last
    exposed: Floats  # the exposure before each cell, and that of all


class _Starts(NamedTuple):
    """The starts that are still in the envelope, each in a slot. Slot 0 is the very beginning."""

    logs: Floats  # [slot, node]: Σ ln(b + ρ s) before it
    exposed: Floats
    offset: Floats  # the best partition before it, less the cost of its edge
    summit: Floats  # the y of its last maximum
    cell: Ints
    used_until: Ints  # the last cell at which a piece was its own


class _Envelope(NamedTuple):
    """Piece j lies between the ends j and j + 1. Slopes are by y."""

    y: Floats
    rho: Floats
    value: Floats
    slope_below: Floats  # of the piece that stops at this end
    slope_above: Floats
    slot: Ints  # of the piece that begins at this end


class _Sums(NamedTuple):
    """Σ ln(b + ρ s) over all events so far."""

    logs: Floats  # [node]
    lowest: float  # y
    highest: float


class _Point(NamedTuple):
    y: float
    rho: float
    value: float
    slope: float
    curvature: float


@inlined
def _interpolated(logs: simd.Vector, order: int, offset: simd.Vector) -> float:
    first = order * simd.DOUBLES * simd.DOUBLES
    weights = simd.read(_LAGRANGE, first + (simd.DOUBLES - 1) * simd.DOUBLES)
    for power in range(simd.DOUBLES - 2, -1, -1):
        weights = simd.multiply_add(weights, offset, simd.read(_LAGRANGE, first + power * simd.DOUBLES))
    return simd.total(weights * logs)


@inlined
def _point_at(sums: _Sums, starts: _Starts, slot: int, exposed: float, y: float) -> _Point:
    """Return a start's function of y = ln ρ, with its two derivatives."""
    place = (y - sums.lowest) * (1 / _NODE_STEP)
    node = int(place)
    logs = simd.read(sums.logs, node) - simd.read(starts.logs, slot * len(sums.logs) + node)
    first = simd.first(logs)  # is taken out, which keeps the digits of a long block
    logs = logs - first
    offset = simd.splat(place - node)
    rho = math.exp(y)
    expected = rho * (exposed - starts.exposed[unsigned(slot)])
    value = starts.offset[unsigned(slot)] + first + _interpolated(logs, ZERO, offset) - expected
    slope = _interpolated(logs, ZERO + 1, offset) - expected
    return _Point(y, rho, value, slope, _interpolated(logs, ZERO + 2, offset) - expected)


@inner
def _summit(sums: _Sums, starts: _Starts, slot: int, exposed: float, low: float, high: float) -> _Point:
    """Return a start's maximum between two values of y, by Newton's method within a bracket."""
    point = _point_at(sums, starts, slot, exposed, clamp(starts.summit[slot], low, high))
    for _ in range(_MOST_STEPS):
        low, high = (point.y, high) if point.slope > 0 else (low, point.y)
        step = -point.slope / point.curvature if point.curvature < 0 else math.copysign(high - low, point.slope)
        if abs(step * point.slope) < _CLOSE_ENOUGH and point.curvature < 0:
            break
        if high - low < _CLOSE_ENOUGH:
            break
        y = point.y + step
        if y <= low:  # the maximum often lies at no flux
            y = low if low == sums.lowest and point.slope > -_NO_FLUX * 1e3 else 0.5 * (low + high)
        point = _point_at(sums, starts, slot, exposed, y if y < high else 0.5 * (low + high))
    starts.summit[slot] = point.y
    return point


@inner
def _crossing(
    sums: _Sums, starts: _Starts, slot: int, exposed: float, above: _Point, below: _Point, level: float
) -> _Point:
    """Return where a start's function falls to the level, between a point above that and one below."""
    inside, outside = above.y, below.y
    # A parabola through both points, with the slope of the one that is nearer to the level.
    near, far = (above, below) if above.value - level < level - below.value else (below, above)
    span = far.y - near.y
    curvature = 2 * (far.value - near.value - near.slope * span) / (span * span)
    point = _Point(near.y, near.rho, near.value, near.slope, curvature)
    falling = math.copysign(1.0, outside - inside)
    for _ in range(_MOST_STEPS):
        excess = point.value - level
        root = math.sqrt(max(point.slope * point.slope - 2 * point.curvature * excess, 0.0))
        y = point.y + 2 * excess / (falling * root - point.slope)
        is_bracketed = (y - inside) * (outside - y) >= 0
        point = _point_at(sums, starts, slot, exposed, y if is_bracketed else 0.5 * (inside + outside))
        if abs(point.value - level) < _CLOSE_ENOUGH:
            break
        inside, outside = (point.y, outside) if point.value > level else (inside, point.y)
    return point


@inlined
def _ceiling(envelope: _Envelope, piece: int) -> float:
    """Return a bound on a piece. It is concave in ρ, so it lies below the tangents at its ends."""
    low, high = unsigned(piece), unsigned(piece + 1)
    if not (envelope.slope_above[low] > 0 > envelope.slope_below[high]):
        return max(envelope.value[low], envelope.value[high])
    rising = envelope.slope_above[low] / envelope.rho[low]
    falling = envelope.slope_below[high] / envelope.rho[high]
    gap = envelope.value[high] - envelope.value[low] - falling * (envelope.rho[high] - envelope.rho[low])
    return envelope.value[low] + rising * gap / (rising - falling)


@inlined
def _end_point(envelope: _Envelope, end: int, slope: float) -> _Point:
    return _Point(envelope.y[unsigned(end)], envelope.rho[unsigned(end)], envelope.value[unsigned(end)], slope, 0.0)


@inner
def _highest(
    sums: _Sums, starts: _Starts, envelope: _Envelope, pieces: int, exposed: float, to_beat: float
) -> tuple[float, int]:
    """Return the envelope's maximum and its slot; or `to_beat` and slot 0, if it stays below that."""
    best, best_slot = to_beat, ZERO
    for piece in range(pieces):
        if _ceiling(envelope, piece) <= best:
            continue
        slot = envelope.slot[piece]
        value = max(envelope.value[piece], envelope.value[piece + 1])
        if envelope.slope_above[piece] > 0 > envelope.slope_below[piece + 1]:
            value = _summit(sums, starts, slot, exposed, envelope.y[piece], envelope.y[piece + 1]).value
        if value > best:
            best, best_slot = value, slot
    return best, best_slot


@inlined
def _append(new: _Envelope, pieces: int, slot: int, low: _Point, high: _Point) -> int:
    """Add a piece to the envelope, or lengthen the last one if it has the same start. Return the number of pieces."""
    if pieces == 0 or new.slot[unsigned(pieces - 1)] != slot:
        end = unsigned(pieces)
        new.y[end], new.rho[end], new.value[end] = low.y, low.rho, low.value
        new.slope_above[end], new.slot[end] = low.slope, slot
        pieces += 1
    end = unsigned(pieces)
    new.y[end], new.rho[end], new.value[end], new.slope_below[end] = high.y, high.rho, high.value, high.slope
    return pieces


@inlined
def _level_with(point: _Point, level: float) -> _Point:
    return _Point(point.y, point.rho, level, 0.0, 0.0)


@inner
def _raised(sums: _Sums, starts: _Starts, old: _Envelope, count: int, new: _Envelope, fresh: int, level: float) -> int:
    """Write to `new` the higher of the old envelope and a fresh start's level. Return its number of pieces."""
    exposed = starts.exposed[fresh]
    pieces = ZERO
    for piece in range(count):
        slot = old.slot[piece]
        low = _end_point(old, piece, old.slope_above[piece])
        high = _end_point(old, piece + 1, old.slope_below[piece + 1])
        top = low if low.value > high.value else high
        # An end that only ties with the level would pass for the crossing, and hide the summit beyond it.
        if top.value <= level + 2 * _CLOSE_ENOUGH and _ceiling(old, piece) > max(level, top.value):
            top = _summit(sums, starts, slot, exposed, low.y, high.y)
        if top.value <= level:
            pieces = _append(new, pieces, fresh, _level_with(low, level), _level_with(high, level))
            continue
        first = low if low.value >= level else _crossing(sums, starts, slot, exposed, top, low, level)
        last = high if high.value >= level else _crossing(sums, starts, slot, exposed, top, high, level)
        if first.y > low.y:
            pieces = _append(new, pieces, fresh, _level_with(low, level), _level_with(first, level))
        if last.y > first.y:
            pieces = _append(new, pieces, slot, first, last)
            starts.used_until[slot] = starts.cell[fresh]
        if last.y < high.y:
            pieces = _append(new, pieces, fresh, _level_with(last, level), _level_with(high, level))
    return pieces


@inlined
def _add_event(sums: _Sums, rhos: Floats, envelope: _Envelope, pieces: int, b: float, s: float, x: float) -> None:
    """Add an event, and the exposure x, to the sums at all nodes and to the envelope at its ends."""
    for node in range(0, len(rhos), simd.DOUBLES):
        simd.store(sums.logs, node, simd.read(sums.logs, node) + simd.log(simd.read(rhos, node) * s + b))
    for end in range(0, pieces + 1, simd.DOUBLES):
        rho = simd.read(envelope.rho, end)
        signal = rho * s
        slope = signal / (signal + b) - rho * x
        simd.store(envelope.value, end, simd.read(envelope.value, end) + simd.log(signal + b) - rho * x)
        simd.store(envelope.slope_below, end, simd.read(envelope.slope_below, end) + slope)
        simd.store(envelope.slope_above, end, simd.read(envelope.slope_above, end) + slope)


@allocating
def _new_envelope(room: int) -> _Envelope:
    rows = np.ones((5, room + simd.DOUBLES))
    return _Envelope(rows[0], rows[1], rows[2], rows[3], rows[4], np.zeros(room + simd.DOUBLES, np.int64))


@allocating
def _with_more_slots(starts: _Starts, slots: int) -> _Starts:
    rows, numbers = np.zeros((3, slots)), np.full((2, slots), -1)
    more = _Starts(np.zeros((slots, starts.logs.shape[1])), rows[0], rows[1], rows[2], numbers[0], numbers[1])
    for slot in range(len(starts.cell)):
        more.exposed[slot], more.offset[slot] = starts.exposed[slot], starts.offset[slot]
        more.summit[slot], more.cell[slot] = starts.summit[slot], starts.cell[slot]
        more.used_until[slot] = starts.used_until[slot]
        for node in range(starts.logs.shape[1]):
            more.logs[slot, node] = starts.logs[slot, node]
    return more


@inlined
def _free_slot(starts: _Starts, cell: int) -> int:
    """Return a slot that no piece has used since the cell before; or one past the last."""
    slot = 1
    while slot < len(starts.cell) and starts.used_until[unsigned(slot)] >= cell - 1:
        slot += 1
    return slot


@allocating
def _nodes_for(cells: Cells) -> tuple[_Sums, Floats]:
    """Return empty sums, and ρ at their nodes. No block's flux exceeds that of the densest cell."""
    densest = 0.0
    for cell in range(len(cells.exposed) - 1):
        events = cells.first_event[cell + 1] - cells.first_event[cell]
        densest = max(densest, events / (cells.exposed[cell + 1] - cells.exposed[cell]))
    lowest = math.log(_NO_FLUX / cells.exposed[-1])
    highest = math.log(densest) + _NODE_STEP
    rhos = np.empty((int((highest - lowest) / _NODE_STEP) // simd.DOUBLES + 2) * simd.DOUBLES)
    for node in range(len(rhos)):
        rhos[node] = math.exp(lowest + (node - _NODES_BELOW) * _NODE_STEP)
    return _Sums(np.zeros(len(rhos)), lowest, highest), rhos


@allocating
def best_partition(cells: Cells, backgrounds: Floats, signals: Floats, cost: float) -> Ints:
    """Return the first cell of each block, and one past the last, in the best partition that has any edge.

    It needs two cells or more. Whether it beats a single block is left to the caller.
    """
    count = len(cells.exposed) - 1
    sums, rhos = _nodes_for(cells)
    none, no_numbers = np.empty(0), np.empty(0, np.int64)
    starts = _Starts(np.empty((0, len(rhos))), none, none, none, no_numbers, no_numbers)
    starts = _with_more_slots(starts, ZERO + _FIRST_ROOM)
    starts.cell[0] = 0
    envelope, spare = _new_envelope(ZERO + _FIRST_ROOM), _new_envelope(ZERO + _FIRST_ROOM)
    pieces = ZERO
    last_start = np.zeros(count + 1, np.int64)  # in the best partition of the cells before each
    for cell in range(1, count + 1):
        exposed = cells.exposed[cell]
        x = exposed - cells.exposed[cell - 1]
        for event in range(cells.first_event[cell - 1], cells.first_event[cell]):
            _add_event(sums, rhos, envelope, pieces, backgrounds[event], signals[event], x)
            x = 0.0
        # The single block stays out of the envelope, where it would hide the best partition that has an edge.
        unbroken = _summit(sums, starts, ZERO, exposed, sums.lowest, sums.highest).value if cell < count else -math.inf
        best, slot = _highest(sums, starts, envelope, pieces, exposed, unbroken)
        last_start[cell] = starts.cell[slot]

        fresh = _free_slot(starts, cell)
        if fresh == len(starts.cell):
            starts = _with_more_slots(starts, 2 * fresh)
        level = best - cost
        starts.exposed[fresh], starts.offset[fresh], starts.summit[fresh] = exposed, level, starts.summit[slot]
        starts.cell[fresh] = starts.used_until[fresh] = cell
        for node in range(0, len(rhos), simd.DOUBLES):
            simd.store(starts.logs, fresh * len(rhos) + node, simd.read(sums.logs, node))
        if 2 * pieces + 2 > len(spare.slot) - simd.DOUBLES:
            spare = _new_envelope(4 * pieces)
        if pieces:
            pieces = _raised(sums, starts, envelope, pieces, spare, fresh, level)
        else:
            low = _Point(sums.lowest, math.exp(sums.lowest), level, 0.0, 0.0)
            pieces = _append(spare, pieces, fresh, low, _Point(sums.highest, math.exp(sums.highest), level, 0.0, 0.0))
        envelope, spare = spare, envelope

    blocks, cell = 0, count
    while cell:
        blocks, cell = blocks + 1, last_start[cell]
    edges = np.full(blocks + 1, count)
    for block in range(blocks - 1, -1, -1):
        edges[block] = last_start[edges[block + 1]]
    return edges
