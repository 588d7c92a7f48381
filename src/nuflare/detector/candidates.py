"""*Candidates* are the events that a source at one declination could reach. Those that reach it at its RA are *hits*.

Angles are radians, RAs are turns, and "hav" is the haversine, sin²(angle / 2).
"""

import math
from typing import NamedTuple

import numpy as np

from nuflare.arrays import Floats, Ints, Records, record
from nuflare.compiled import simd
from nuflare.compiled.decorators import allocating, inlined, inner, kernel
from nuflare.compiled.helpers import Number, polynomial, quick_exp, quick_sin, signed, unsigned
from nuflare.detector.background import pile_up_at, rate_at
from nuflare.detector.clock import SIDEREAL_DAY
from nuflare.detector.events import Events
from nuflare.detector.modulation import AZIMUTH_BINS, ZONE_EDGES
from nuflare.detector.psf import (
    EXTENSION_REACH,
    FARTHEST_LIMIT,
    HARD,
    MIX_STEP,
    MIXES,
    SOFT,
    TAILS,
    Psf,
    class_of,
    extended_limit,
    king,
)
from nuflare.detector.response import RECO_BINS, RECO_STEP
from nuflare.detector.thinning import AHEAD

CANDIDATE = record(
    time=float,
    ra=float,
    half_width=float,  # in RA, of the sources that it reaches
    hav_dec=float,  # of its distance from the source in declination
    cosines=float,  # the product of those of the two declinations
    hav_reach=float,
    central=float,  # the constant factor of its weight, for a source right at its direction
    sharpness=float,  # 1 / 2σ² of its point-spread function
    number=np.int32,  # within its season
    spectrum=np.int16,  # its row in the band's tables of energy weights
    season=np.int16,
    curve=np.int16,  # that its season and zone follow in time
    # For a tabulated point-spread function, whose hard table the fields above describe. They are this small because
    # a trial's speed is that of fetching candidates from memory.
    hard_tail=np.uint8,  # a place in TAILS
    soft_tail=np.uint8,
    soft_central=np.int16,  # ln of its ratio to the hard table's, in _LOG_UNIT
    soft_sharpness=np.int16,
)
HIT = record(time=float, scale=float, number=np.int32, spectrum=np.int16, season=np.int16, curve=np.int16, mix=np.int16)
_LOG_UNIT = 1e-3
_SPARE_ROOM = 1.2  # for the hits of several sets, over what those so far suggest

KEPT_SIGMAS = 4.0  # angular errors within which every event counts: 99.97% of the signal
BRUTE_FORCE_RADIUS = math.radians(10)  # the paper's
_HEAVIEST, _SPARE_SIGMAS = 1e6, 2.0  # a generous bound on any weight, for a first cut in declination
_EDGE_ALLOWANCE = 10  # by which S/B at the threshold's gamma may exceed a candidate's largest weight
# With hav = x², these are asin(x) / x and asin(x) / (x √(1 − x²)). They are good to 1e-10 up to 26°.
_SMALL_HAV = 0.05
_ARC_SERIES = tuple(math.comb(2 * order, order) / (4**order * (2 * order + 1)) for order in range(7))
_CURVATURE_SERIES = tuple(4**order / (math.comb(2 * order, order) * (2 * order + 1)) for order in range(8))


class Spectra(NamedTuple):
    """For each group and bin of energy, the energy PDF times the acceptance."""

    constant: Floats  # the factor that does not depend on gamma
    largest: Floats  # over all gammas


class SeasonBackground(NamedTuple):
    number: int
    first_spectrum: int  # of its group
    rates: Floats  # from `background_rates`
    pile_ups: Floats  # from `polar_pile_ups`; empty away from the poles
    sky_rate: float  # events per day, were they spread over the whole sky
    curves: Ints  # of each zone
    azimuth: Floats  # [zone, bin], from `find_modulation`
    psf: Psf


class Reach(NamedTuple):
    """Which events to keep."""

    lightest: float  # heavier ones are kept however far out they lie
    edge_weight: float  # the brute-force threshold on S/B, or infinity
    everything: bool


class RaIndex(NamedTuple):
    first: Ints  # where each sector's members begin, and one past the last
    members: Ints


class HitSets(NamedTuple):
    """The hits of several trials or positions, one set after the other."""

    hits: Records
    starts: Ints  # of each set, and one past the last

    def of(self, number: int) -> Records:
        return self.hits[self.starts[number] : self.starts[number + 1]]


@inlined
def _nearly_flat(hav: Number) -> tuple[Number, Number]:
    """`on_the_sphere`, below _SMALL_HAV."""
    arc = polynomial(hav, _ARC_SERIES)
    return hav * arc * arc * 4.0, polynomial(hav, _CURVATURE_SERIES)


@inlined
def on_the_sphere(hav: float) -> tuple[float, float]:
    """d², and d / sin d, which turns a density in the plane into one on the sphere."""
    if hav < _SMALL_HAV:
        return _nearly_flat(hav)
    distance = 2 * math.asin(math.sqrt(hav))
    return distance * distance, distance / math.sin(distance)


@inlined
def _reach_of(variance: float, heaviest: float, keep: Reach, sky_rate: float) -> float:
    """The distance at which the weight, heaviest × exp(−d² / 2 variance), falls to what is worth keeping."""
    heavy = heaviest > keep.lightest * math.exp(KEPT_SIGMAS**2 / 2)
    reach = math.sqrt(variance * (2 * math.log(heaviest / keep.lightest) if heavy else KEPT_SIGMAS**2))
    if keep.edge_weight < math.inf:
        log_excess = math.log(_EDGE_ALLOWANCE * heaviest * sky_rate / keep.edge_weight)
        reach = max(reach, min(math.sqrt(variance * max(2 * log_excess, 0.0)), BRUTE_FORCE_RADIUS))
    return min(reach, 0.5 * math.pi)


@inlined
def _king(psf: Psf, kind: tuple[int, int, int], error: float, limit: float) -> tuple[float, float, int]:
    """α², the density at the centre times the contrast, and the place of 1 / β."""
    variance, central = king(psf.widths[kind], psf.tails[kind], error, psf.extension, limit)
    return variance, psf.contrasts[kind] * central, psf.tails[kind]


@allocating
def _near_in_declination(events: Events, dec: float, season: SeasonBackground, keep: Reach) -> Ints:
    """A generous first cut."""
    least_weight = min(keep.lightest, max(keep.edge_weight / season.sky_rate, 1e-300))
    most_errors = _SPARE_SIGMAS + math.sqrt(2 * max(math.log(_HEAVIEST / least_weight), KEPT_SIGMAS**2 / 2))
    least_degrees = math.degrees(BRUTE_FORCE_RADIUS) if keep.edge_weight < math.inf else 0.0
    psf = season.psf
    if len(psf.widths):
        most_errors, least_degrees = 0.0, FARTHEST_LIMIT
    least_degrees += math.inf if keep.everything else EXTENSION_REACH * psf.extension
    spare = most_errors * psf.extension
    numbers = np.empty(len(events.time) + 1, np.uint32)
    count = unsigned(0)
    for number in range(unsigned(len(events.time))):
        limit = max(most_errors * events.ang_err[number] + spare, least_degrees)
        numbers[count] = number
        count += unsigned(abs(events.dec[number] - dec) < limit)
    return numbers[:count]


@inlined
def _fetch(events: Events, number: int) -> None:
    simd.prefetch(events.time, number)
    simd.prefetch(events.ra, number)
    simd.prefetch(events.log_e, number)


@kernel
def find_candidates(
    events: Events, dec: float, origin: float, season: SeasonBackground, spectra: Spectra, keep: Reach
) -> Records:
    """One season's candidates. Their `central` is energy PDF × acceptance / (2π σ² × background rate)."""
    numbers = _near_in_declination(events, dec, season, keep)
    psf = season.psf
    candidates = np.empty(len(numbers), CANDIDATE)
    cos_source = math.cos(math.radians(dec))
    count = 0
    for turn, number in enumerate(numbers):
        _fetch(events, numbers[unsigned(min(turn + AHEAD, len(numbers) - 1))])
        offset = math.radians(abs(events.dec[number] - dec))
        error = events.ang_err[number]
        sin_dec = quick_sin(math.radians(events.dec[number]))
        log_e = events.log_e[number]
        spectrum = season.first_spectrum + min(max(int(log_e / RECO_STEP + 1e-6), 0), RECO_BINS - 1)
        background = rate_at(season.rates, sin_dec, log_e)
        if len(season.pile_ups):
            background += pile_up_at(season.pile_ups, events.dec[number], log_e)
        zone = 0
        for edge in ZONE_EDGES:
            zone += events.dec[number] >= edge
        if season.azimuth.size:
            turns = (events.time[number] - origin) / SIDEREAL_DAY - events.ra[number] / 360
            background *= season.azimuth[zone, min(int((turns - math.floor(turns)) * AZIMUTH_BINS), AZIMUTH_BINS - 1)]
        if len(psf.widths):
            by_energy, by_error = class_of(log_e, error)
            reach = extended_limit(error, psf.extension)
            variance, central, hard_tail = _king(psf, (HARD, by_energy, by_error), error, reach)
            soft_variance, soft_central, soft_tail = _king(psf, (SOFT, by_energy, by_error), error, reach)
            new = candidates[count]
            new.soft_tail = soft_tail
            new.soft_central = round(math.log(soft_central / central) / _LOG_UNIT)
            new.soft_sharpness = round(math.log(variance / soft_variance) / _LOG_UNIT)
            central /= background
        else:
            hard_tail = 0
            variance = math.radians(error) ** 2 + math.radians(psf.extension) ** 2
            central = 1 / (2 * math.pi * variance * background)
            reach = _reach_of(variance, central * spectra.largest[spectrum], keep, season.sky_rate)
        if offset >= reach and not keep.everything:
            continue
        new = candidates[count]
        new.time = events.time[number] - origin
        new.ra = events.ra[number] / 360
        new.hav_dec = quick_sin(0.5 * offset) ** 2
        new.hav_reach = quick_sin(0.5 * reach) ** 2
        new.cosines = cos_source * math.sqrt(max(1 - sin_dec * sin_dec, 0.0))
        room = max(new.hav_reach - new.hav_dec, 0.0)
        new.half_width = 0.5
        if room < new.cosines:
            new.half_width = math.sqrt(on_the_sphere(room / new.cosines)[0]) / (2 * math.pi)
        new.central = central * spectra.constant[spectrum]
        new.sharpness = 0.5 / variance
        new.hard_tail = hard_tail
        new.spectrum = spectrum
        new.season = season.number
        new.number = number
        new.curve = season.curves[zone]
        count += 1
    return candidates[:count]


@allocating
def with_room(hits: Records, starts: Ints, number: int, size: int) -> Records:
    """Of sets that are being filled: `hits` or a larger copy, with room for set `number`. Notes where that ends."""
    starts[number + 1] = starts[number] + size
    if starts[number + 1] <= len(hits):
        return hits
    larger = np.empty(int(_SPARE_ROOM * starts[number + 1] * (len(starts) - 1) / (number + 1)), HIT)
    for place in range(starts[number]):
        larger[place] = hits[place]
    return larger


@allocating
def with_set(hits: Records, starts: Ints, number: int, new: Records) -> Records:
    """The same, with the set itself."""
    hits = with_room(hits, starts, number, len(new))
    first = unsigned(starts[number])
    for place in range(unsigned(len(new))):
        hits[first + place] = new[place]
    return hits


@inlined
def haversine_at(candidates: Records, index: int, turns: float) -> float:
    """hav d = hav ΔDec + cos Dec₁ cos Dec₂ hav ΔRA, for a source that lies `turns` away in RA."""
    sine = quick_sin(math.pi * (turns - np.rint(turns)))
    return candidates[index].hav_dec + candidates[index].cosines * (sine * sine)


@inlined
def _label(hits: Records, place: int, candidates: Records, index: int, time: float) -> None:
    """Fill in all of a hit but its scale."""
    candidate = candidates[index]
    hit = hits[place]
    hit.time = time
    hit.spectrum = candidate.spectrum
    hit.season = candidate.season
    hit.number = candidate.number
    hit.curve = candidate.curve
    hit.mix = MIXES // 2


@inner
def record_hit(hits: Records, place: int, candidates: Records, index: int, time: float, hav: float) -> None:
    """With the point-spread function at that distance; the Rayleigh's is exp(−d²/2σ²) d / sin d."""
    _label(hits, place, candidates, index, time)
    square, curvature = on_the_sphere(hav)
    candidate = candidates[index]
    hit = hits[place]
    exponent = square * candidate.sharpness
    if candidate.hard_tail:
        hard = -math.log1p(TAILS[candidate.hard_tail] * exponent) / TAILS[candidate.hard_tail]
        exponent *= math.exp(candidate.soft_sharpness * _LOG_UNIT)
        soft = -math.log1p(TAILS[candidate.soft_tail] * exponent) / TAILS[candidate.soft_tail]
        soft += candidate.soft_central * _LOG_UNIT
        hit.scale = candidate.central * curvature * 0.5 * (math.exp(hard) + math.exp(soft))
        hit.mix = min(max(round((soft - hard) / MIX_STEP) + MIXES // 2, 0), MIXES - 1)
    else:
        hit.scale = candidate.central * curvature * quick_exp(-exponent)


@allocating
def record_hits(hits: Records, candidates: Records, indices: Ints, times: Floats, havs: Floats) -> None:
    """`record_hit` of each; but the usual ones, which are near and follow the Rayleigh, a vector at a time."""
    count = len(indices)
    shares = np.empty(count + simd.DOUBLES)  # of the central weight; at first, the sharpness
    nearness = np.empty(count)
    for place in range(unsigned(count)):
        shares[place] = candidates[indices[place]].sharpness
        nearness[place] = havs[place]
    for start in range(0, count, simd.DOUBLES):
        square, curvature = _nearly_flat(simd.load(nearness, start, count))
        simd.store(shares, start, curvature * simd.exp(0.0 - square * simd.load(shares, start, count)))
    for place in range(unsigned(count)):
        index = indices[place]
        if candidates[index].hard_tail or havs[place] >= _SMALL_HAV:
            record_hit(hits, place, candidates, index, times[place], havs[place])
        else:
            _label(hits, place, candidates, index, times[place])
            hits[place].scale = candidates[index].central * shares[place]


@allocating
def _record_near(candidates: Records, members: Ints, ra: float, hits: Records) -> int:
    """In passes, so that no branch depends on which members reach the source. Returns how many do."""
    havs = np.empty(len(members) + simd.DOUBLES)  # at first of ΔRA alone, and before that ΔRA / 2
    for turn in range(len(members)):
        simd.prefetch(candidates, members[unsigned(min(turn + AHEAD, len(members) - 1))])
        turns = candidates[unsigned(members[turn])].ra - ra
        havs[turn] = math.pi * (turns - np.rint(turns))
    for start in range(0, len(members), simd.DOUBLES):
        sine = quick_sin(simd.load(havs, start, len(members)))
        simd.store(havs, start, sine * sine)
    indices = np.empty(len(members), np.uint64)
    times = np.empty(len(members))
    count = unsigned(0)
    for turn in range(len(members)):
        index = unsigned(members[turn])
        candidate = candidates[index]
        indices[count] = index
        times[count] = candidate.time
        havs[count] = candidate.hav_dec + candidate.cosines * havs[turn]
        count += unsigned(havs[count] <= candidate.hav_reach)
    record_hits(hits, candidates, indices[:count], times, havs)
    return signed(count)


@kernel
def hits_at(candidates: Records, members: Ints, ra: float) -> Records:
    """The candidates among `members` that reach a source at `ra`."""
    hits = np.empty(len(members), HIT)
    return hits[: _record_near(candidates, members, ra, hits)]


@kernel
def hits_along(candidates: Records, index: RaIndex, ras: Floats) -> HitSets:
    """The same for sources at each of the RAs."""
    sectors = len(index.first) - 1
    room = 0
    for ra in ras:
        sector = int(ra * sectors) % sectors
        room += index.first[sector + 1] - index.first[sector]
    hits = np.empty(room, HIT)
    starts = np.zeros(len(ras) + 1, np.int64)
    for number, ra in enumerate(ras):
        sector = int(ra * sectors) % sectors
        members = index.members[index.first[sector] : index.first[sector + 1]]
        starts[number + 1] = starts[number] + _record_near(candidates, members, ra, hits[starts[number] :])
    return HitSets(hits, starts)


@kernel
def hits_of_all(candidates: Records, ras: Floats) -> HitSets:
    """The same without an index."""
    return hits_along(
        candidates, RaIndex(np.arange(2) * len(candidates), np.arange(len(candidates), dtype=np.int32)), ras
    )


@inlined
def _sectors_reached(ra: float, half_width: float, sectors: int) -> tuple[int, int]:
    """The first, and how many."""
    low = math.floor((ra - half_width - 1e-12) * sectors)
    high = math.floor((ra + half_width + 1e-12) * sectors)
    return low % sectors, min(high - low + 1, sectors)


@kernel
def index_by_ra(candidates: Records, order: Ints, sectors: int) -> RaIndex:
    """For each sector of RA, the candidates that reach into it, in the given order. A counting sort."""
    first = np.zeros(sectors + 2, np.int64)
    for index in range(len(candidates)):
        sector, count = _sectors_reached(candidates[index].ra, candidates[index].half_width, sectors)
        for _ in range(count):
            first[sector + 2] += 1
            sector = sector + 1 if sector + 1 < sectors else 0
    for sector in range(sectors):
        first[sector + 2] += first[sector + 1]
    members = np.empty(first[sectors + 1], np.int32)
    for index in order:
        sector, count = _sectors_reached(candidates[index].ra, candidates[index].half_width, sectors)
        for _ in range(count):
            members[first[sector + 1]] = index
            first[sector + 1] += 1
            sector = sector + 1 if sector + 1 < sectors else 0
    return RaIndex(first[: sectors + 1], members)
