"""The exposure a(t) as kernels see it, and its integrals.

Times count from the first live moment. Seasons that share an acceptance form a *group*, and each group has its own
integral. With many pieces, a wide Gaussian is integrated against a pyramid of ever smoother, ever coarser copies of the
exposure: two Gaussians convolve to a third, so some 30 nodes give the integral to 1e-6.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from nuflare.arrays import Floats, Ints, Records, record
from nuflare.compiled import simd
from nuflare.compiled.decorators import allocating, inlined, inner, kernel
from nuflare.compiled.helpers import ZERO, clamp, count_below, magnitude, normal_tail, unsigned
from nuflare.flares.model.rates import Curve, joined_pieces, merge_intervals, sum_of

ROOT_TWO_PI = math.sqrt(2 * math.pi)
PIECE = record(start=float, stop=float, height=float, before=float)  # `before`: the group's integral up to the start
LAYER = record(offset=int, first=int, count=int)  # its place among the nodes; node k lies at (first + k) spacings
_REACH = 6.5  # σ, beyond which lies 1e-10 of a Gaussian
_FAR = 10.0  # σ, beyond which not even the smoothed nodes of a group are in reach
_ROUNDING = 1e-9  # of the span, by which an event may lie outside its group
_FEW_PIECES = 8  # are summed faster one by one than through a pyramid
# From one layer to the next, whose Gaussian is twice as wide: √3 of the finer one's spacings.
_TAPS = 11
_SMOOTHING = np.exp(-(np.arange(-_TAPS, _TAPS + 1) ** 2) / 6) / math.sqrt(6 * math.pi)


class Exposure(NamedTuple):
    pieces: Records  # PIECE, group after group
    first_piece: Ints  # of each group, and one past the last
    live: Records  # PIECE: the times when any group is live
    nodes: Floats  # the pyramid's values, after the ramp 0..7 that vector loops need
    layers: Records  # LAYER [group, layer]
    node_spacing: float  # of the finest layer, and its smoothing width; infinite without a pyramid
    span: float
    livetime: float
    shortest: float  # live interval
    longest_gap: float
    lowest: float  # height, or 1 if that is less


class Moments(NamedTuple):
    """h_k = ∫ He_k(z) exp(−z²/2) a(t) dt, with z = (t − μ)/σ and the Hermite polynomials He_k."""

    h0: float
    h1: float
    h2: float
    h3: float
    h4: float


def as_pieces(curves: Sequence[Curve]) -> Records:
    pieces = np.empty(sum(len(curve.starts) for curve in curves), PIECE)
    pieces["start"] = np.concatenate([curve.starts for curve in curves])
    pieces["stop"] = np.concatenate([curve.stops for curve in curves])
    pieces["height"] = np.concatenate([curve.heights for curve in curves])
    pieces["before"] = np.concatenate([curve.amounts_before for curve in curves])
    return pieces


def group_curves(exposure: Exposure) -> list[Curve]:
    """Return each group's a(t)."""
    groups = np.split(exposure.pieces, exposure.first_piece[1:-1])
    return [Curve(own["start"], own["stop"], own["height"]) for own in groups]


def accepted_curve(exposure: Exposure, acceptances: Floats) -> Curve:
    """Return Σ A a(t) over the groups."""
    return sum_of(list(map(Curve.scaled, group_curves(exposure), acceptances)))


def build_exposure(groups: Sequence[Curve]) -> Exposure:
    """Build the exposure from each group's a(t), with a pyramid unless there are only a few pieces."""
    if len(groups) == 1:
        return exposure_of_one(groups[0].rows)
    rows = np.hstack([curve.rows for curve in groups])
    return _exposure_of(rows, np.cumsum([0] + [len(curve.starts) for curve in groups]), merge_intervals(rows[:2].T))


@kernel
def exposure_of_one(rows: Floats) -> Exposure:
    return _exposure_of(rows, np.array([0, rows.shape[1]]), joined_pieces(rows))


@kernel
def _exposure_of(rows: Floats, first_piece: Ints, uptime: Floats) -> Exposure:
    """Return the exposure of these starts, stops and heights, which is live in the merged intervals of `uptime`."""
    pieces, live = np.empty(rows.shape[1], PIECE), np.empty(len(uptime), PIECE)
    lowest = 1.0
    for group in range(len(first_piece) - 1):
        before = 0.0
        for index in range(first_piece[group], first_piece[group + 1]):
            piece = pieces[index]
            piece.start, piece.stop, piece.height, piece.before = rows[0, index], rows[1, index], rows[2, index], before
            before += piece.height * (piece.stop - piece.start)
            lowest = min(lowest, piece.height)
    livetime = longest_gap = 0.0
    shortest = math.inf
    for index in range(len(live)):
        piece = live[index]
        piece.start, piece.stop, piece.height, piece.before = uptime[index, 0], uptime[index, 1], 1.0, livetime
        livetime += piece.stop - piece.start
        shortest = min(shortest, piece.stop - piece.start)
        longest_gap = max(longest_gap, piece.start - uptime[max(index - 1, 0), 1])
    span = uptime[-1, 1]
    finest = 0.5 * span / len(pieces) if len(pieces) > _FEW_PIECES else math.inf
    layers, count = _layers(pieces, first_piece, span, finest)
    nodes = np.arange(float(count))
    exposure = Exposure(pieces, first_piece, live, nodes, layers, finest, span, livetime, shortest, longest_gap, lowest)
    _fill_pyramid(exposure)
    return exposure


@allocating
def _layers(pieces: Records, first_piece: Ints, span: float, finest: float) -> tuple[Records, int]:
    """Return the pyramid's layers, and the number of its nodes."""
    levels = math.ceil(math.log2(span / finest)) + 1 if finest < math.inf else 0
    layers = np.empty((len(first_piece) - 1, levels), LAYER)
    count = simd.DOUBLES
    for group in range(len(layers)):
        for level in range(levels):
            spacing = finest * 2.0**level
            first = math.floor(pieces[first_piece[group]].start / spacing - _REACH)
            last = math.ceil(pieces[first_piece[group + 1] - 1].stop / spacing + _REACH)
            layer = layers[group, level]
            layer["offset"], layer["first"], layer["count"] = count, first, last - first + 1
            count += last - first + 1
    return layers, count


@allocating
def _fill_pyramid(exposure: Exposure) -> None:
    """Set each node to a(t) convolved with a Gaussian as wide as its layer's spacing."""
    for group in range(exposure.layers.shape[0]):
        for level in range(exposure.layers.shape[1]):
            layer = exposure.layers[group, level]
            width = exposure.node_spacing * 2.0**level
            nodes = exposure.nodes[layer["offset"] : layer["offset"] + layer["count"]]
            if level == 0:
                centres = (layer["first"] + np.arange(layer["count"])) * width
                integrals = _integrals_over_pieces(exposure, group, centres, width)
                for node in range(len(nodes)):
                    nodes[node] = integrals[node] / ROOT_TWO_PI
                continue
            finer = exposure.layers[group, level - 1]
            for node in range(len(nodes)):
                middle = 2 * (layer["first"] + node) - finer["first"]
                low, high = max(middle - _TAPS, 0), finer["offset"] + min(middle + _TAPS + 1, finer["count"])
                total = simd.splat(0.0)
                for other in range(low, middle + _TAPS + 1, simd.DOUBLES):
                    taps = simd.load(_SMOOTHING, other - middle + _TAPS, len(_SMOOTHING))
                    total = total + simd.load(exposure.nodes, finer["offset"] + other, high) * taps
                nodes[node] = simd.total(total)


@inlined
def area_before(z: simd.Vector) -> simd.Vector:
    """Return ∫ exp(−x²/2) dx up to z."""
    size = simd.minimum(magnitude(z), _FAR)
    tail = normal_tail(size, simd.exp(size * size * -0.5))
    return simd.if_above(z, z * 0.0, ROOT_TWO_PI - tail, tail)


@allocating
def _integrals_over_pieces(exposure: Exposure, group: int, mus: Floats, sigma: float) -> Floats:
    """Return a group's ∫ h a dt / σ for Gaussians at each of the sorted μ, to 1e-7."""
    count, reach = len(mus), _REACH * sigma
    integrals = np.zeros(count + simd.DOUBLES)
    index, low = next_in_reach(exposure, group, exposure.first_piece[group], mus, ZERO, reach)
    while low < count:
        piece = exposure.pieces[index]
        for first in range(low, count, simd.DOUBLES):
            if mus[first] > piece.stop + reach:
                break
            area = simd.splat(ROOT_TWO_PI)
            if mus[first] < piece.start + reach or mus[min(first + simd.DOUBLES, count) - 1] > piece.stop - reach:
                centres = simd.load(mus, first, count)
                area = area_before((piece.stop - centres) * (1 / sigma)) - area_before(
                    (piece.start - centres) * (1 / sigma)
                )
            simd.store(integrals, first, simd.read(integrals, first) + area * piece.height)
        index, low = next_in_reach(exposure, group, index + 1, mus, low, reach)
    return integrals[:count]


@inlined
def next_in_reach(exposure: Exposure, group: int, index: int, mus: Floats, low: int, reach: float) -> tuple[int, int]:
    """Return the first piece from `index` on that one of the sorted `mus[low:]` reaches, and the first such μ.

    If there is none, that μ is one past the last.
    """
    while index < exposure.first_piece[group + 1]:
        piece = exposure.pieces[index]
        while low < len(mus) and mus[low] < piece.start - reach:
            low += 1
        if low == len(mus) or mus[low] <= piece.stop + reach:
            return index, low
        index = max(first_piece_after(exposure, group, mus[low] - reach), index + 1)
    return index, len(mus)


@inner
def first_piece_after(exposure: Exposure, group: int, time: float) -> int:
    """Return the index of the group's first piece that has not stopped before `time`."""
    first, end = exposure.first_piece[group], exposure.first_piece[group + 1]
    if time <= exposure.pieces[first].stop:  # Most groups lie wholly after or before a given time.
        return first
    if time > exposure.pieces[end - 1].stop:
        return end
    return count_below(exposure.pieces["stop"], time, first, end)


@inner
def piece_moments(exposure: Exposure, group: int, mu: float, sigma: float) -> Moments:
    """Return the moments in closed form, piece by piece, from ∫ He_k(z) exp(−z²/2) dz = −He_(k−1)(z) exp(−z²/2)."""
    h0 = h1 = h2 = h3 = h4 = 0.0
    for index in range(first_piece_after(exposure, group, mu - _REACH * sigma), exposure.first_piece[group + 1]):
        piece = exposure.pieces[index]
        if piece.start >= mu + _REACH * sigma:
            break
        for edge, sign in ((piece.start, -1), (piece.stop, 1)):
            z = (edge - mu) / sigma
            weight = sign * piece.height * sigma
            if abs(z) >= _REACH:
                h0 += weight * (0.5 * ROOT_TWO_PI if z > 0 else -0.5 * ROOT_TWO_PI)
                continue
            h0 += weight * 0.5 * ROOT_TWO_PI * math.erf(z * math.sqrt(0.5))
            height = weight * math.exp(-0.5 * z * z)
            h1 -= height
            h2 -= height * z
            h3 -= height * (z * z - 1)
            h4 -= height * z * (z * z - 3)
    return Moments(h0, h1, h2, h3, h4)


@inner
def _node_moments(exposure: Exposure, group: int, level: int, mu: float, sigma: float) -> Moments:
    """Return the moments as a sum over one layer's nodes, with a Gaussian narrowed by that layer's own smoothing."""
    layer = exposure.layers[group, level]
    offset, first = layer["offset"], layer["first"]
    spacing = exposure.node_spacing * (1 << level)
    width = math.sqrt(sigma * sigma - spacing * spacing)
    low = int(max((mu - _REACH * width) / spacing - first, 0.0))
    high = int(min((mu + _REACH * width) / spacing - first + 1, layer["count"]))
    if high <= low:
        return Moments(0.0, 0.0, 0.0, 0.0, 0.0)
    ramp = simd.load(exposure.nodes, 0, simd.DOUBLES) * (spacing / width)
    s0 = s1 = s2 = s3 = s4 = simd.splat(0.0)
    for node in range(low, high, simd.DOUBLES):
        z = ramp + ((first + node) * spacing - mu) / width
        square = z * z
        height = simd.load(exposure.nodes, offset + node, offset + high) * simd.exp(square * -0.5)
        s0 = s0 + height
        s1 = s1 + height * z
        s2 = s2 + height * (square - 1.0)
        s3 = s3 + height * z * (square - 3.0)
        s4 = s4 + height * (square * (square - 6.0) + 3.0)
    ratio = sigma / width
    unit = spacing * ratio
    twice = ratio * ratio
    return Moments(
        simd.total(s0) * unit,
        simd.total(s1) * unit * ratio,
        simd.total(s2) * unit * twice,
        simd.total(s3) * unit * twice * ratio,
        simd.total(s4) * unit * twice * twice,
    )


@inlined
def gaussian_moments(exposure: Exposure, group: int, mu: float, sigma: float) -> Moments:
    """Return a group's moments from the coarsest layer that has two nodes per σ, or else from its pieces."""
    before = mu + _FAR * sigma < exposure.pieces[exposure.first_piece[group]].start
    after = mu - _FAR * sigma > exposure.pieces[exposure.first_piece[group + 1] - 1].stop
    if before or after:
        return Moments(0.0, 0.0, 0.0, 0.0, 0.0)
    if sigma < 2 * exposure.node_spacing:
        return piece_moments(exposure, group, mu, sigma)
    level = 0
    while level + 1 < exposure.layers.shape[1] and sigma >= exposure.node_spacing * (4 << level):
        level += 1
    return _node_moments(exposure, group, level, mu, sigma)


@inner
def exposure_before(exposure: Exposure, group: int, time: float) -> float:
    """Return a group's ∫ a(t) dt up to `time`."""
    first = exposure.first_piece[group]
    index = count_below(exposure.pieces["start"], time, first, exposure.first_piece[group + 1]) - 1
    if index < first:
        return 0.0
    piece = exposure.pieces[index]
    return piece.before + piece.height * (min(time, piece.stop) - piece.start)


@inner
def accepted_before(exposure: Exposure, acceptances: Floats, time: float) -> float:
    """Return Σ A ∫ a(t) dt up to `time`, summed over the groups."""
    total = 0.0
    for group in range(len(acceptances)):
        total += acceptances[group] * exposure_before(exposure, group, time)
    return total


@inner
def _add_exposure_steps(exposure: Exposure, group: int, times: Floats, factors: Floats, steps: Floats) -> None:
    """Add factors[row] times the group's exposure since the previous event to steps[row, event]."""
    pieces = exposure.pieces
    index = exposure.first_piece[group]
    last = exposure.first_piece[group + 1] - 1
    before = 0.0
    for event in range(count_below(times, pieces[index].start, ZERO, len(times)), len(times)):
        while index < last and pieces[index + 1].start <= times[event]:
            index += 1
        piece = pieces[index]
        now = piece.before + piece.height * (min(times[event], piece.stop) - piece.start)
        for row in range(len(factors)):
            steps[row, event] += factors[row] * (now - before)
        before = now
        if times[event] > pieces[last].stop:
            break


@allocating
def exposure_steps(exposure: Exposure, times: Floats, acceptance: Floats) -> Floats:
    """Return ∫ A a dt since the previous event for each [γ, event], given the [group, γ] acceptance."""
    steps = np.zeros((acceptance.shape[1], len(times)))
    for group in range(len(acceptance)):
        _add_exposure_steps(exposure, group, times, acceptance[group], steps)
    return steps


@allocating
def acceptances_around(exposure: Exposure, times: Floats, acceptance: Floats) -> Floats:
    """Return, for each [γ, event], the summed acceptance of the groups that have begun and not ended by then.

    An early season may see a fiftieth of a soft flux. Its events are that much lighter, and its flares' Z is too.
    """
    summed = np.full((acceptance.shape[1], len(times)), 1e-30)
    for group in range(len(acceptance)):
        start = exposure.pieces[exposure.first_piece[group]].start - _ROUNDING * exposure.span
        stop = exposure.pieces[exposure.first_piece[group + 1] - 1].stop + _ROUNDING * exposure.span
        low = count_below(times, start, ZERO, len(times))
        high = count_below(times, stop, low, len(times))
        for gamma in range(len(summed)):
            for event in range(unsigned(low), unsigned(high)):
                summed[gamma, event] += acceptance[group, gamma]
    return summed


@inner
def offset_from_live(exposure: Exposure, time: float) -> float:
    """Return how far a time within the span lies after (positive) or before (negative) the nearest live moment."""
    live = exposure.live
    index = count_below(live["stop"], time, ZERO, len(live) - 1)
    if time >= live[index].start:
        return max(time - live[index].stop, 0.0)
    if index == 0:
        return time - live[index].start
    after = time - live[index - 1].stop
    before = live[index].start - time
    return after if after <= before else -before


@inner
def nearest_allowed(exposure: Exposure, mu: float, sigma: float) -> float:
    """Return the centre closest to `mu` that lies inside the span and within `sigma` of live time."""
    mu = clamp(mu, 0.0, exposure.span)
    if 2 * sigma >= exposure.longest_gap:
        return mu
    offset = offset_from_live(exposure, mu)
    return mu - offset + clamp(offset, -sigma, sigma)
