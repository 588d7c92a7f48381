"""*Source events* are the candidates that reach a source at its RA. Units are as in `candidates.py`."""

import math
from typing import NamedTuple

import numpy as np

from nuflare.arrays import Floats, Ints, Records, record
from nuflare.compiled import simd
from nuflare.compiled.decorators import allocating, inlined, inner, kernel
from nuflare.compiled.helpers import Number, quick_exp, signed, unsigned
from nuflare.detector.scramble.thinning import AHEAD
from nuflare.detector.signal.psf import MIX_STEP, MIXES, TAILS
from nuflare.detector.weights.candidates import LOG_UNIT
from nuflare.detector.weights.haversines import SMALL_HAV, hav_of_turns, nearly_flat, on_the_sphere

SOURCE_EVENT = record(
    time=float, scale=float, number=np.int32, spectrum=np.int16, season=np.int16, curve=np.int16, mix=np.int16
)
_SPARE_ROOM = 1.2  # for the source events of several sets, over what those so far suggest


class SourceEvents(NamedTuple):
    """The source events of several trials or positions, one set after the other."""

    nearby: Records
    starts: Ints  # of each set, and one past the last

    def of(self, number: int) -> Records:
        return self.nearby[self.starts[number] : self.starts[number + 1]]


@allocating
def with_room(nearby: Records, starts: Ints, number: int, size: int) -> Records:
    """Return `nearby` or a larger copy, with room for `size` events in set `number`. Note its end in `starts`."""
    starts[number + 1] = starts[number] + size
    if starts[number + 1] <= len(nearby):
        return nearby
    larger = np.empty(int(_SPARE_ROOM * starts[number + 1] * (len(starts) - 1) / (number + 1)), SOURCE_EVENT)
    for place in range(starts[number]):
        larger[place] = nearby[place]
    return larger


@allocating
def with_set(nearby: Records, starts: Ints, number: int, new: Records) -> Records:
    """Return `nearby` or a larger copy, with `new` as set `number`. Note that set's end in `starts`."""
    nearby = with_room(nearby, starts, number, len(new))
    first = unsigned(starts[number])
    for place in range(unsigned(len(new))):
        nearby[first + place] = new[place]
    return nearby


@inlined
def haversine_at(candidates: Records, index: int, turns: Number) -> Number:
    """Return hav d = hav ΔDec + cos Dec₁ cos Dec₂ hav ΔRA, for a source that lies `turns` away in RA."""
    return hav_of_turns(turns) * candidates[index].cosines + candidates[index].hav_dec


@inlined
def label_event(nearby: Records, place: int, candidates: Records, index: int, time: float) -> None:
    """Fill in all fields of a source event but its scale."""
    candidate = candidates[index]
    near_event = nearby[place]
    near_event.time = time
    near_event.spectrum = candidate.spectrum
    near_event.season = candidate.season
    near_event.number = candidate.number
    near_event.curve = candidate.curve
    near_event.mix = MIXES // 2


@inner
def record_event(nearby: Records, place: int, candidates: Records, index: int, time: float, hav: float) -> None:
    """Fill in a source event, with the point-spread function at `hav`. The Rayleigh's is exp(−d²/2σ²) d / sin d."""
    label_event(nearby, place, candidates, index, time)
    square, curvature = on_the_sphere(hav)
    candidate = candidates[index]
    near_event = nearby[place]
    exponent = square * candidate.half_inverse_variance
    if candidate.hard_tail:
        hard = -math.log1p(TAILS[candidate.hard_tail] * exponent) / TAILS[candidate.hard_tail]
        exponent *= math.exp(candidate.soft_half_inverse_variance * LOG_UNIT)
        soft = -math.log1p(TAILS[candidate.soft_tail] * exponent) / TAILS[candidate.soft_tail]
        soft += candidate.soft_peak_weight * LOG_UNIT
        near_event.scale = candidate.peak_weight * curvature * 0.5 * (math.exp(hard) + math.exp(soft))
        near_event.mix = min(max(round((soft - hard) / MIX_STEP) + MIXES // 2, 0), MIXES - 1)
    else:
        near_event.scale = candidate.peak_weight * curvature * quick_exp(-exponent)


@inlined
def is_usual(candidates: Records, index: int) -> bool:
    """Return whether `rayleigh_share` holds as far as the candidate reaches."""
    return (candidates[index].hard_tail == 0) & (candidates[index].hav_reach < SMALL_HAV)


@inlined
def rayleigh_share(hav: simd.Vector, half_inverse_variance: simd.Vector) -> simd.Vector:
    """Return the Rayleigh point-spread function over its central value, below SMALL_HAV."""
    square, curvature = nearly_flat(hav)
    return curvature * simd.exp(0.0 - square * half_inverse_variance)


@allocating
def record_events(nearby: Records, candidates: Records, indices: Ints, times: Floats, havs: Floats) -> None:
    """Apply `record_event` to each index. Those that are near and follow the Rayleigh are done a vector at a time."""
    count = len(indices)
    packed_havs, half_inverse_variances = np.empty(count), np.empty(count)
    are_rayleigh = True
    for place in range(unsigned(count)):
        simd.prefetch(candidates, indices[unsigned(min(signed(place) + AHEAD, count - 1))])
        index = unsigned(indices[place])
        label_event(nearby, place, candidates, index, times[place])
        nearby[place].scale = candidates[index].peak_weight
        packed_havs[place] = havs[place]
        half_inverse_variances[place] = candidates[index].half_inverse_variance
        are_rayleigh &= candidates[index].hard_tail == 0
    shares = np.empty(count + simd.DOUBLES)  # of the central weight
    for start in range(0, count, simd.DOUBLES):
        share = rayleigh_share(simd.load(packed_havs, start, count), simd.load(half_inverse_variances, start, count))
        simd.store(shares, start, share)
    for place in range(unsigned(count)):
        if packed_havs[place] < SMALL_HAV and (are_rayleigh or not candidates[indices[place]].hard_tail):
            nearby[place].scale *= shares[place]
        else:
            record_event(nearby, place, candidates, indices[place], times[place], havs[place])


@allocating
def _havs_of_ra(candidates: Records, members: Ints, ra: float) -> Floats:
    """Return hav ΔRA for each member, computed a vector at a time."""
    turns = np.empty(len(members))
    for turn in range(len(members)):
        simd.prefetch(candidates, members[unsigned(min(turn + AHEAD, len(members) - 1))])
        turns[turn] = candidates[unsigned(members[turn])].ra - ra
    havs = np.empty(len(members) + simd.DOUBLES)
    for start in range(0, len(members), simd.DOUBLES):
        simd.store(havs, start, hav_of_turns(simd.load(turns, start, len(members))))
    return havs


@kernel
def events_at_ra(candidates: Records, members: Ints, ra: float) -> Records:
    """Return the source events among `members` for a source at `ra`. Separate passes avoid unpredictable branches."""
    havs_of_ra = _havs_of_ra(candidates, members, ra)
    havs = np.empty(len(members))
    indices = np.empty(len(members), np.uint64)
    times = np.empty(len(members))
    count = unsigned(0)
    for turn in range(len(members)):
        index = unsigned(members[turn])
        candidate = candidates[index]
        indices[count] = index
        times[count] = candidate.time
        havs[count] = candidate.hav_dec + candidate.cosines * havs_of_ra[turn]
        count += unsigned(havs[count] <= candidate.hav_reach)
    nearby = np.empty(signed(count), SOURCE_EVENT)
    record_events(nearby, candidates, indices[:count], times, havs)
    return nearby
