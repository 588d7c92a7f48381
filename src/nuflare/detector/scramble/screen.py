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
from nuflare.compiled.helpers import ZERO, aligned_singles, count_below, single, unsigned
from nuflare.detector.background.modulation import STEP
from nuflare.detector.scramble.whole_sky import ScrambledEvents, as_scrambled
from nuflare.detector.signal.response import RECO_BINS
from nuflare.detector.weights.declination import DeclinationWeights
from nuflare.flares.model.exposure import Exposure, acceptances_around, exposure_steps

_LANES = simd.SINGLES
_RAMP = np.arange(_LANES, dtype=np.float32)
_GAMMA_PLACES = (0.1, 0.32, 0.52, 0.74, 0.97)  # within the range. In the south, weights change fast at its soft end.
_GAMMAS = len(_GAMMA_PLACES)
_HEAVIEST = 1e15  # weight, within single precision
_SECTORS = 4096  # of RA, in which to look up positions
_PAIRS_TOGETHER = 1024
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


class Screen(NamedTuple):
    rates: Singles
    handicaps: Singles  # of each rate: what a flare has to make up for the penalty on its σ
    factors: Floats  # [spectrum, γ]: a source event's weight over its scale
    acceptance: Floats  # [group, γ]
    yearly: Floats
    shortest: float
    lightest: float
    kept: Floats  # [γ]: the share of the weight in events above `lightest`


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
        handicaps=(-penalty * np.log(np.clip(widest, sigma_min, sigma_max))).astype(np.float32),
        factors=factors,
        acceptance=acceptance,
        yearly=band.modulation.yearly,
        shortest=_SHORTEST_BOX * sigma_min * model.exposure.lowest * float(kept.min()),
        lightest=lightest,
        kept=kept,
    )


class _Passing(NamedTuple):
    """Each candidate's weights and exposure, relative to the acceptance at its time."""

    weights: Singles  # [candidate, γ], for a source right at its direction
    least: Singles  # the share of those from which it counts
    exposed: Floats  # [candidate, γ]: ∫ a dt up to its time


class _Positions(NamedTuple):
    ras: Singles  # twice, the second time one turn further
    guide: Ints  # the first of them in each of _SECTORS


class _Pairs(NamedTuple):
    """Pairs of a candidate and a position that it reaches. Indices are singles, so that vectors can write them."""

    candidates: Singles  # counted from the first of the list
    positions: Singles
    shares: Singles  # of the candidate's weights
    room: Singles  # for two vectors


class _Boxes(NamedTuple):
    """The state of the running maximum at each position."""

    running: Singles  # [position, γ, rate]: the best box that ends on its last event
    exposed: Floats  # [position, γ]: up to that event
    best: Singles  # [position, rate]


@allocating
def _passing(screen: Screen, candidates: Records, exposure: Exposure) -> _Passing:
    count = len(candidates)
    times = candidates["time"].copy()
    steps = exposure_steps(exposure, times, screen.acceptance)
    acceptances = acceptances_around(exposure, times, screen.acceptance)
    passing = _Passing(np.empty((count, _GAMMAS), np.float32), np.empty(count, np.float32), np.empty((count, _GAMMAS)))
    exposed = np.zeros(_GAMMAS)
    for index in range(unsigned(count)):
        candidate = candidates[index]
        peak_weight = candidate.peak_weight
        if len(screen.yearly):
            peak_weight /= screen.yearly[candidate.curve, int(candidate.time * (1 / STEP))]
        heaviest = 0.0
        for gamma in range(_GAMMAS):
            inverse = 1 / acceptances[gamma, index]
            weight = min(peak_weight * screen.factors[candidate.spectrum, gamma] * inverse, _HEAVIEST)
            heaviest = max(heaviest, weight)
            exposed[gamma] += steps[gamma, index] * inverse * screen.kept[gamma]
            passing.weights[index, gamma] = weight
            passing.exposed[index, gamma] = exposed[gamma]
        passing.least[index] = screen.lightest / heaviest
    return passing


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
def _shares(candidates: Records, index: int, turns: simd.Vector) -> simd.Vector:
    """Return the point-spread function over its peak, `turns` away in RA. It errs high, since d² ≥ 4 hav."""
    candidate = candidates[index]
    square = turns * turns * math.pi**2
    sine = 1.0 - square * (1 / 6 - square * (1 / 120 - square * (1 / 5040)))  # over its argument
    hav = sine * sine * square * candidate.cosines + candidate.hav_dec
    return simd.exp(hav * (-4 * candidate.half_inverse_variance))


@inlined
def _add_event(screen: Screen, passing: _Passing, index: int, share: float, boxes: _Boxes, position: int) -> None:
    rate = simd.read(screen.rates, 0)
    opening = rate * -screen.shortest
    scaled = rate * share
    best = simd.read(boxes.best, position * _LANES)
    for gamma in range(_GAMMAS):
        place = position * _GAMMAS + gamma
        step = passing.exposed[index, gamma] - boxes.exposed[unsigned(place)]
        boxes.exposed[unsigned(place)] = passing.exposed[index, gamma]
        carried = simd.read(boxes.running, place * _LANES) - rate * step
        score = simd.maximum(carried, opening) + simd.log(scaled * passing.weights[index, gamma] + 1.0)
        simd.store(boxes.running, place * _LANES, score)
        best = simd.maximum(best, score)
    simd.store(boxes.best, position * _LANES, best)


@inner
def _list_pairs(
    candidates: Records, passing: _Passing, positions: _Positions, first: int, pairs: _Pairs
) -> tuple[int, int]:
    """List pairs from candidate `first` on, until there are enough. Return the next candidate and their number."""
    total = len(positions.ras) // 2 - _LANES
    count = 0
    index = first
    while index < len(candidates) and count < _PAIRS_TOGETHER:
        candidate = candidates[unsigned(index)]
        ra = candidate.ra + (candidate.ra < candidate.half_width)
        start = positions.guide[unsigned(int((ra - candidate.half_width) * _SECTORS))]
        end = start + total
        while True:
            shares = _shares(candidates, unsigned(index), simd.minimum(simd.read(positions.ras, start) - ra, 0.5))
            heavy = simd.lanes_above(shares, passing.least[unsigned(index)]) & ((1 << min(end - start, _LANES)) - 1)
            # The heavy lanes are neighbours, so one shifted vector holds them. No branch depends on how many they are.
            skipped = simd.lowest_bit(heavy | 1 << _LANES)
            reached = simd.count_bits(heavy)
            simd.store(pairs.room, 0, shares)
            simd.store(pairs.shares, count, simd.read(pairs.room, skipped))
            simd.store(pairs.positions, count, simd.read(_RAMP, 0) + (start + skipped))
            simd.store(pairs.candidates, count, single(index - first))
            count += reached
            start += _LANES
            if start >= end or positions.ras[unsigned(start)] > ra + candidate.half_width:
                break
        index += 1
    return index, count


@inner
def _run(
    screen: Screen, candidates: Records, passing: _Passing, positions: _Positions, pairs: _Pairs, boxes: _Boxes
) -> None:
    total = len(boxes.best) // _LANES
    boxes.running.fill(-math.inf)
    boxes.exposed.fill(0.0)
    boxes.best.fill(0.0)
    first = ZERO
    while first < len(candidates):
        following, count = _list_pairs(candidates, passing, positions, first, pairs)
        for pair in range(unsigned(count)):
            position = int(pairs.positions[pair])
            position -= total * (position >= total)
            index = unsigned(first + int(pairs.candidates[pair]))
            _add_event(screen, passing, index, pairs.shares[pair], boxes, position)
        first = following


@kernel
def upper_bounds_in_skies(
    screen: Screen, candidates: Records, candidate_of: Ints, scrambled: ScrambledEvents, exposure: Exposure, ras: Floats
) -> Floats:
    """Return the ceiling of a Gaussian flare's ln Λ + penalty ln σ, as [sky, RA]. The RAs are sorted."""
    total = len(ras)
    positions = _positions(ras)
    running = aligned_singles(total * _GAMMAS * _LANES)
    boxes = _Boxes(running, np.empty(total * _GAMMAS), aligned_singles(total * _LANES))
    lists = np.zeros((4, _PAIRS_TOGETHER + total + 2 * _LANES), np.float32)
    pairs = _Pairs(lists[0], lists[1], lists[2], lists[3])
    bounds = np.empty((len(scrambled.starts) - 1, total))
    for sky in range(len(bounds)):
        moved = as_scrambled(
            candidates, candidate_of, scrambled.events[scrambled.starts[sky] : scrambled.starts[sky + 1]]
        )
        _run(screen, moved, _passing(screen, moved, exposure), positions, pairs, boxes)
        for position in range(total):
            gaussian = simd.read(boxes.best, position * _LANES) * _GAIN
            bounds[sky, position] = simd.largest(gaussian - simd.read(screen.handicaps, 0))
    return bounds
