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
from nuflare.compiled.helpers import ZERO, clamp, count_below, unsigned
from nuflare.flares.model.rates import Curve, merge_intervals, sum_of

ROOT_TWO_PI = math.sqrt(2 * math.pi)
PIECE = record(start=float, stop=float, height=float, before=float)  # `before`: the group's integral up to the start
LAYER = record(offset=int, first=int, count=int)  # its place among the nodes; node k lies at (first + k) spacings
_REACH = 6.5  # σ, beyond which lies 1e-10 of a Gaussian
_FAR = 10.0  # σ, beyond which not even the smoothed nodes of a group are in reach
_ROUNDING = 1e-9  # of the span, by which an event may lie outside its group
_FEW_PIECES = 8  # are summed faster one by one than through a pyramid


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


@kernel
def unbroken_exposure(span: float) -> Exposure:
    pieces = np.empty(1, PIECE)
    pieces[0].start = pieces[0].before = 0.0
    pieces[0].stop = span
    pieces[0].height = 1.0
    no_nodes = np.zeros(simd.DOUBLES)
    no_layers = np.empty((1, 0), LAYER)
    return Exposure(pieces, np.arange(2), pieces, no_nodes, no_layers, math.inf, span, span, span, 0.0, 1.0)


def as_pieces(curves: Sequence[Curve]) -> Records:
    pieces = np.empty(sum(len(curve.starts) for curve in curves), PIECE)
    pieces["start"] = np.concatenate([curve.starts for curve in curves])
    pieces["stop"] = np.concatenate([curve.stops for curve in curves])
    pieces["height"] = np.concatenate([curve.heights for curve in curves])
    pieces["before"] = np.concatenate([curve.amounts_before for curve in curves])
    return pieces


def accepted_curve(exposure: Exposure, acceptances: Floats) -> Curve:
    """Return Σ A a(t) over the groups."""
    groups = zip(np.split(exposure.pieces, exposure.first_piece[1:-1]), acceptances, strict=True)
    return sum_of([Curve(own["start"], own["stop"], own["height"] * acceptance) for own, acceptance in groups])


def build_exposure(groups: Sequence[Curve]) -> Exposure:
    """Build the exposure from each group's a(t), with a pyramid unless there are only a few pieces."""
    pieces = as_pieces(groups)
    live = groups[0]
    if len(groups) > 1 or (live.heights != 1).any() or (live.starts[1:] <= live.stops[:-1]).any():
        live = Curve.level(merge_intervals(np.column_stack([pieces["start"], pieces["stop"]])))
    exposure = Exposure(
        pieces=pieces,
        first_piece=np.cumsum([0] + [len(curve.starts) for curve in groups]),
        live=pieces if live is groups[0] else as_pieces([live]),
        nodes=np.zeros(simd.DOUBLES),
        layers=np.zeros((1, 0), LAYER),
        node_spacing=math.inf,
        span=float(live.stops[-1]),
        livetime=live.total,
        shortest=float(live.amounts.min()),
        longest_gap=float((live.starts[1:] - live.stops[:-1]).max(initial=0.0)),
        lowest=min(float(pieces["height"].min()), 1.0),
    )
    if len(pieces) <= _FEW_PIECES:
        return exposure
    finest = 0.5 * exposure.span / len(pieces)
    spacings = finest * 2.0 ** np.arange(math.ceil(math.log2(exposure.span / finest)) + 1)
    first = np.floor(np.array([[curve.starts[0]] for curve in groups]) / spacings - _REACH)
    last = np.ceil(np.array([[curve.stops[-1]] for curve in groups]) / spacings + _REACH)
    counts = last - first + 1
    layers = np.empty(counts.shape, LAYER)
    layers["offset"] = simd.DOUBLES + np.cumsum(counts).reshape(counts.shape) - counts
    layers["first"] = first
    layers["count"] = counts
    exposure = exposure._replace(nodes=np.arange(simd.DOUBLES + counts.sum()), layers=layers, node_spacing=finest)
    _fill_pyramid(exposure)
    return exposure


@kernel
def _fill_pyramid(exposure: Exposure) -> None:
    """Set each node to a(t) convolved with a Gaussian as wide as its layer's spacing."""
    for group in range(exposure.layers.shape[0]):
        for level in range(exposure.layers.shape[1]):
            layer = exposure.layers[group, level]
            width = exposure.node_spacing * 2.0**level
            for node in range(layer["count"]):
                time = (layer["first"] + node) * width
                if level == 0:
                    value = _piece_moments(exposure, group, time, width).h0
                else:
                    value = _node_moments(exposure, group, level - 1, time, width).h0
                exposure.nodes[layer["offset"] + node] = value / (ROOT_TWO_PI * width)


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
def _piece_moments(exposure: Exposure, group: int, mu: float, sigma: float) -> Moments:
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
        return _piece_moments(exposure, group, mu, sigma)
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
def steady_until(exposure: Exposure, time: float) -> float:
    """Return the first moment from `time` on at which any group's exposure changes."""
    until = math.inf
    for group in range(len(exposure.first_piece) - 1):
        index = first_piece_after(exposure, group, time)
        if index < exposure.first_piece[group + 1]:
            piece = exposure.pieces[index]
            until = min(until, piece.start if piece.start >= time else piece.stop)
    return until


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
