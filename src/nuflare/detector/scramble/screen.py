"""Screen all positions of one declination by their best *box* flare, which gives a ceiling for a Gaussian's fit.

No Gaussian flare does much better than the best box, so most positions of a scrambled sky need no fit. At a signal rate
r, a box has ln Λ = Σ ln(1 + r W_i) − r ∫ a dt. That is a sum over time, so Kadane's running maximum finds the best box
of any length. The events pass once, in time order, and each updates the positions that it reaches, at 16 rates.

The ceiling that follows is measured, not proven, and fails where even the narrowest flare is crowded with light events.
There it is not used. Elsewhere `analysis/sky/sky_maximum.py` tests it in every run, and does without it if it fails.
"""

import math
from typing import NamedTuple

import numpy as np

from nuflare.arrays import Floats, Ints, Records, Singles
from nuflare.compiled import simd
from nuflare.compiled.decorators import allocating, inlined, inner, kernel
from nuflare.compiled.helpers import ZERO, aligned_singles, count_below, quick_exp, signed, single, unsigned
from nuflare.detector.background.modulation import STEP
from nuflare.detector.scramble.thinning import AHEAD
from nuflare.detector.scramble.whole_sky import ScrambledEvents
from nuflare.detector.signal.response import RECO_BINS
from nuflare.detector.weights.declination import DeclinationWeights
from nuflare.flares.model.exposure import Exposure, group_curves
from nuflare.flares.model.rates import Curve, on_common_pieces

_LANES = simd.SINGLES
_RAMP = np.arange(_LANES, dtype=np.float32)
_GAMMA_PLACES = (0.1, 0.32, 0.52, 0.74, 0.97)  # within the range. In the south, weights change fast at its soft end.
_GAMMAS = len(_GAMMA_PLACES)
_HEAVIEST = 1e15  # weight, within single precision
_MOST_OCTAVES = 100.0  # by which a weight falls, within single precision too
_ONE = unsigned(1)
_SECTORS = 4096  # of RA, in which to look up positions
_TOGETHER = 1024  # candidates, and pairs of them with positions, which then stay in the cache
_FAINTEST, _BRIGHTEST = 0.8, 10.0  # the rates, in events per widest and per narrowest σ
_BEYOND_CHANCE = 30.0  # ln Λ. Light events of mean weight w give ln Λ = r² w σ / 2 or more, which limits r σ too.
_SAMPLED = 2000  # candidates, which tell the mean weight and the share that is left out
_FIRST_STEP = 0.55  # of ln r. Flares of many light events need fine steps; those of a few heavy ones do not.
_MOST_EVENTS = 30.0  # r σ; a flare of more is far beyond chance at a lower rate already
_SHORTEST_BOX = 0.25  # σ, which each box pays beyond the time from its first event to its last
_LIGHTEST = 0.02  # of the narrowest σ or the mean weight, whichever is less. Lighter events count by their mean.
# Background events in the narrowest σ, counted by weight. The defaults have 0.2; fits exceed the ceiling from 0.5 on.
_CROWDED = 0.3
_GAIN = 1.1  # the most that a Gaussian's ln Λ has over the box's. The `screen` part of `make validate` has the margin.


# What the screen needs of a candidate, in half a cache line. Its weights are those at its closest approach, and fall
# as exp(−sharpness hav ΔRA).
_TRANSIT = np.dtype(
    [("weights", np.float32, _GAMMAS), ("sharpness", np.float32), ("half_width", np.float32), ("curve", np.uint32)]
)
# Live time with one a(t), all relative to the acceptance of the groups that have begun and not ended by then.
_STRETCH = np.dtype(
    [("start", float), ("stop", float), ("before", float), ("height", float), ("per_acceptance", np.float32, _GAMMAS)],
    align=True,
)


class Screen(NamedTuple):
    rates: Singles
    seen_rates: Singles  # [γ, rate]: those of the events above `lightest`
    handicaps: Singles  # of each rate: what a flare has to make up for the penalty on its σ
    transits: Records  # of each candidate
    stretches: Records
    yearly: Floats
    shortest: float
    lightest: float


@kernel
def _transits(candidates: Records, factors: Floats) -> Records:
    """Return each candidate's _TRANSIT. Its weights err high, since d² ≥ 4 hav."""
    transits = np.empty(len(candidates), _TRANSIT)
    for index in range(unsigned(len(candidates))):
        candidate, transit = candidates[index], transits[index]
        closest = candidate.peak_weight * quick_exp(-4 * candidate.hav_dec * candidate.half_inverse_variance)
        for gamma in range(_GAMMAS):
            transit.weights[gamma] = min(closest * factors[candidate.spectrum, gamma], _HEAVIEST)
        transit.sharpness = 4 * candidate.cosines * candidate.half_inverse_variance
        transit.half_width, transit.curve = candidate.half_width, candidate.curve
    return transits


def _stretches(exposure: Exposure, acceptance: Floats) -> Records:
    """Return the _STRETCH records. Where groups overlap, a(t) depends on γ, and its lowest keeps the ceiling one."""
    groups = group_curves(exposure)
    edges, heights = on_common_pieces(groups)
    live = np.flatnonzero(np.any(heights, axis=0))
    starts, stops = edges[live], edges[live + 1]
    are_around = np.array([(starts >= group.starts[0]) & (stops <= group.stops[-1]) for group in groups])
    around, accepted = are_around.T @ acceptance, np.array(heights)[:, live].T @ acceptance
    curve = Curve(starts, stops, (accepted / around).min(axis=1))
    stretches = np.empty(len(live), _STRETCH)
    stretches["start"], stretches["stop"], stretches["height"] = starts, stops, curve.heights
    stretches["before"], stretches["per_acceptance"] = curve.amounts_before, np.minimum(1 / around, _HEAVIEST)
    return stretches


def _sampled_transits(band: DeclinationWeights, factors: Floats, acceptance: Floats) -> tuple[Floats, Floats]:
    """Return, as [candidate, γ] for a sample, the weight at the closest approach and the share of the summed weight."""
    sampled = band.candidates[:: len(band.candidates) // _SAMPLED + 1]
    closest = sampled["peak_weight"] * np.exp(-4 * sampled["hav_dec"] * sampled["half_inverse_variance"])
    peaks = closest[:, None] * (factors / np.repeat(acceptance, RECO_BINS, axis=0))[sampled["spectrum"]]
    peaks = np.maximum(peaks, 1 / _HEAVIEST)
    amounts = peaks / np.sqrt(sampled["half_inverse_variance"])[:, None]
    return peaks, amounts / amounts.sum(axis=0)


def _rates(sigma_min: float, sigma_max: float, mean_weight: float) -> Floats:
    """Return the signal rates at which boxes are tried. The steps between their logarithms grow evenly."""
    lowest = _FAINTEST / sigma_max
    highest = max(_BRIGHTEST / sigma_min, math.sqrt(_BEYOND_CHANCE / (mean_weight * sigma_min)))
    mean_step = math.log(highest / lowest) / (_LANES - 1)
    first = min(_FIRST_STEP, mean_step)
    return lowest * np.exp(np.append(0, np.cumsum(np.linspace(first, 2 * mean_step - first, _LANES - 1))))


def screen_for(band: DeclinationWeights, sigma_range: tuple[float, float], penalty: float) -> Screen | None:
    """Return the screen of one declination for the Rayleigh point-spread function, or None where it would fail."""
    from scipy.special import erfc

    model = band.model
    sigma_min, sigma_max = sigma_range
    gammas = [model.gamma_min + place * (model.gamma_max - model.gamma_min) for place in _GAMMA_PLACES]
    factors = np.column_stack(list(map(band.spectral_factors, gammas)))
    acceptance = np.column_stack(list(map(band.acceptances, gammas)))
    peaks, shares = _sampled_transits(band, factors, acceptance)
    mean_weight = float((shares * peaks).sum(axis=0).min() / math.sqrt(2)) or _HEAVIEST  # the least Σ W² / Σ W of any γ
    if sigma_min > _CROWDED * mean_weight:
        return None
    rates = _rates(sigma_min, sigma_max, mean_weight)
    widest = np.maximum(_MOST_EVENTS / rates, _BEYOND_CHANCE / (mean_weight * rates**2))
    lightest = _LIGHTEST * min(sigma_min, mean_weight)
    excess = np.log(np.maximum(peaks.max(axis=1) / lightest, 1.0))
    kept = 1 - np.einsum("c,cg->g", erfc(np.sqrt(excess)), shares)  # a Gaussian transit has that erfc below `lightest`
    return Screen(
        rates=rates.astype(np.float32),
        seen_rates=np.outer(kept, rates).astype(np.float32),
        handicaps=(-penalty * np.log(np.clip(widest, sigma_min, sigma_max))).astype(np.float32),
        transits=_transits(band.candidates, factors),
        stretches=_stretches(model.exposure, acceptance),
        yearly=band.modulation.yearly,
        shortest=_SHORTEST_BOX * sigma_min * model.exposure.lowest * float(kept.min()),
        lightest=lightest,
    )


class _Passing(NamedTuple):
    """Some candidates of a scrambled sky in time order, without those that are too light at any position."""

    transits: Records  # with their weights at that time
    ras: Floats
    least: Singles  # the share of the weights from which each counts
    exposed: Floats  # ∫ a dt up to its time


class _Positions(NamedTuple):
    ras: Singles  # twice, the second time one turn further
    guide: Ints  # the first of them in each of _SECTORS


class _Pairs(NamedTuple):
    """Pairs of a candidate and a position that it reaches. Indices are singles, so that vectors can write them."""

    candidates: Singles
    positions: Singles
    shares: Singles  # of the candidate's weights
    room: Singles  # for two vectors


class _Boxes(NamedTuple):
    """The state of the running maximum at each position."""

    running: Singles  # [position, γ, rate]: the best box that ends on its last event
    exposed: Floats  # [position]: up to that event
    best: Singles  # [position, rate]


@inner
def _fill_passing(screen: Screen, candidate_of: Ints, placed: Records, indices: Ints, passing: _Passing) -> int:
    """Fill in the candidates among the `placed` events, and return their number."""
    for event in range(unsigned(len(placed))):
        indices[event] = candidate_of[unsigned(placed[event].event)]
    stretches, count = screen.stretches, unsigned(0)
    stretch = unsigned(max(count_below(stretches["start"], placed[0].time, ZERO, len(stretches)) - 1, 0))
    for event in range(unsigned(len(placed))):
        simd.prefetch(screen.transits, indices[unsigned(min(signed(event) + AHEAD, len(placed) - 1))])
        if indices[event] < 0:
            continue
        time = placed[event].time
        while stretch + _ONE < unsigned(len(stretches)) and stretches[stretch + _ONE].start <= time:
            stretch += _ONE
        passing.transits[count] = screen.transits[unsigned(indices[event])]
        transit, now = passing.transits[count], stretches[stretch]
        per_season = np.float32(1.0)
        if len(screen.yearly):
            per_season = np.float32(1 / screen.yearly[transit.curve, unsigned(int(time * (1 / STEP)))])
        heaviest = np.float32(0.0)
        for gamma in range(_GAMMAS):
            weight = min(transit.weights[gamma] * per_season * now.per_acceptance[gamma], np.float32(_HEAVIEST))
            transit.weights[gamma], heaviest = weight, max(heaviest, weight)
        passing.ras[count] = placed[event].ra
        passing.least[count] = np.float32(screen.lightest) / heaviest
        passing.exposed[count] = now.before + now.height * (min(time, now.stop) - now.start)
        count += unsigned(bool(heaviest > screen.lightest))
    return signed(count)


@allocating
def _positions(ras: Floats) -> _Positions:
    positions = _Positions(np.full(2 * len(ras) + 2 * _LANES, 3.0, np.float32), np.empty(_SECTORS + 1, np.int64))
    for place in range(len(ras)):
        positions.ras[place] = ras[place]
        positions.ras[len(ras) + place] = ras[place] + 1
    for sector in range(_SECTORS + 1):
        positions.guide[sector] = count_below(ras, sector / _SECTORS, ZERO, len(ras))
    return positions


@inlined
def _shares(sharpness: float, turns: simd.Vector) -> simd.Vector:
    """Return the point-spread function over its value at the closest approach, `turns` away in RA."""
    square = turns * turns * math.pi**2
    sine = 1.0 - square * (1 / 6 - square * (1 / 120 - square * (1 / 5040)))  # over its argument
    return simd.half_to_the(simd.minimum(sine * sine * square * (sharpness / math.log(2)), _MOST_OCTAVES))


@inlined
def _add_event(screen: Screen, passing: _Passing, index: int, share: float, boxes: _Boxes, position: int) -> None:
    rate = simd.read(screen.rates, 0)
    opening = rate * -screen.shortest
    scaled = rate * share
    step = single(boxes.exposed[unsigned(position)] - passing.exposed[index])  # negative
    boxes.exposed[unsigned(position)] = passing.exposed[index]
    best = simd.read(boxes.best, position * _LANES)
    for gamma in range(_GAMMAS):
        place = (position * _GAMMAS + gamma) * _LANES
        carried = simd.multiply_add(simd.read(screen.seen_rates, gamma * _LANES), step, simd.read(boxes.running, place))
        factor = simd.multiply_add(scaled, single(passing.transits[index].weights[gamma]), single(1.0))
        score = simd.maximum(carried, opening) + simd.log_from_above(factor)
        simd.store(boxes.running, place, score)
        best = simd.maximum(best, score)
    simd.store(boxes.best, position * _LANES, best)


@inner
def _list_pairs(passing: _Passing, positions: _Positions, first: int, end: int, pairs: _Pairs) -> tuple[int, int]:
    """List pairs from candidate `first` on, until there are enough. Return the next candidate and their number."""
    total = len(positions.ras) // 2 - _LANES
    count = 0
    index = first
    while index < end and count < _TOGETHER:
        transit, least = passing.transits[unsigned(index)], passing.least[unsigned(index)]
        ra = passing.ras[unsigned(index)] + (passing.ras[unsigned(index)] < transit.half_width)
        start = positions.guide[unsigned(int((ra - transit.half_width) * _SECTORS))]
        stop = start + total
        while True:
            shares = _shares(transit.sharpness, simd.minimum(simd.read(positions.ras, start) - ra, 0.5))
            heavy = simd.lanes_above(shares, least) & ((1 << min(stop - start, _LANES)) - 1)
            # The heavy lanes are neighbours, so one shifted vector holds them. No branch depends on how many they are.
            skipped = simd.lowest_bit(heavy | 1 << _LANES)
            reached = simd.count_bits(heavy)
            simd.store(pairs.room, 0, shares)
            simd.store(pairs.shares, count, simd.read(pairs.room, skipped))
            simd.store(pairs.positions, count, simd.read(_RAMP, 0) + (start + skipped))
            simd.store(pairs.candidates, count, single(index))
            count += reached
            start += _LANES
            if start >= stop or positions.ras[unsigned(start)] > ra + transit.half_width:
                break
        index += 1
    return index, count


@inner
def _add_events(
    screen: Screen, passing: _Passing, count: int, positions: _Positions, pairs: _Pairs, boxes: _Boxes
) -> None:
    total = len(boxes.exposed)
    first = ZERO
    while first < count:
        first, listed = _list_pairs(passing, positions, first, count, pairs)
        for pair in range(unsigned(listed)):
            position = int(pairs.positions[pair])
            position -= total * (position >= total)
            _add_event(screen, passing, unsigned(int(pairs.candidates[pair])), pairs.shares[pair], boxes, position)


@kernel
def upper_bounds_in_skies(screen: Screen, candidate_of: Ints, scrambled: ScrambledEvents, ras: Floats) -> Floats:
    """Return the ceiling of a Gaussian flare's ln Λ + penalty ln σ, as [sky, RA]. The RAs are sorted."""
    total = len(ras)
    positions = _positions(ras)
    boxes = _Boxes(aligned_singles(total * _GAMMAS * _LANES), np.empty(total), aligned_singles(total * _LANES))
    lists = np.zeros((4, _TOGETHER + total + 2 * _LANES), np.float32)
    pairs = _Pairs(lists[0], lists[1], lists[2], lists[3])
    indices, least = np.empty(_TOGETHER, np.int64), np.empty(_TOGETHER, np.float32)
    passing = _Passing(np.empty(_TOGETHER, _TRANSIT), np.empty(_TOGETHER), least, np.empty(_TOGETHER))
    bounds = np.empty((len(scrambled.starts) - 1, total))
    for sky in range(len(bounds)):
        boxes.running.fill(-math.inf)
        boxes.exposed.fill(0.0)
        boxes.best.fill(0.0)
        placed = scrambled.events[scrambled.starts[sky] : scrambled.starts[sky + 1]]
        for first in range(0, len(placed), _TOGETHER):
            count = _fill_passing(screen, candidate_of, placed[first : first + _TOGETHER], indices, passing)
            _add_events(screen, passing, count, positions, pairs, boxes)
        for position in range(total):
            gaussian = simd.read(boxes.best, position * _LANES) * _GAIN
            bounds[sky, position] = simd.largest(gaussian - simd.read(screen.handicaps, 0))
    return bounds
