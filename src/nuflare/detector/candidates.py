"""*Candidates* are the events that a source at one declination could reach. Those that reach it at its RA are *hits*.

Angles are radians, RAs are turns, and "hav" is the haversine, sin²(angle / 2).
"""

import math
from typing import NamedTuple

import numpy as np

from nuflare.arrays import Floats, Ints, Records, record
from nuflare.compiled import simd
from nuflare.compiled.decorators import inlined, inner, kernel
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

KEPT_SIGMAS = 4.0  # angular errors within which every event counts: 99.97% of the signal
BRUTE_FORCE_RADIUS = math.radians(10)  # the paper's
_HEAVIEST, _SPARE_SIGMAS = 1e6, 2.0  # a generous bound on any weight, for a first cut in declination
_EDGE_ALLOWANCE = 10  # by which S/B at the threshold's gamma may exceed a candidate's largest weight
_SMALL_SQUARE, _SMALL_HAV = 0.04, 0.005  # below which the series of sin and asin² are good to 1e-10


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
def _reach_of(variance: float, heaviest: float, keep: Reach, sky_rate: float) -> float:
    """The distance at which the weight, heaviest × exp(−d² / 2 variance), falls to what is worth keeping."""
    reach = math.sqrt(variance * max(KEPT_SIGMAS**2, 2 * math.log(heaviest / keep.lightest)))
    if keep.edge_weight < math.inf:
        log_excess = math.log(_EDGE_ALLOWANCE * heaviest * sky_rate / keep.edge_weight)
        reach = max(reach, min(math.sqrt(variance * max(2 * log_excess, 0.0)), BRUTE_FORCE_RADIUS))
    return min(reach, 0.5 * math.pi)


@inlined
def _king(psf: Psf, kind: tuple[int, int, int], error: float, limit: float) -> tuple[float, float, int]:
    """α², the density at the centre times the contrast, and the place of 1 / β."""
    variance, central = king(psf.widths[kind], psf.tails[kind], error, psf.extension, limit)
    return variance, psf.contrasts[kind] * central, psf.tails[kind]


@kernel
def find_candidates(
    events: Events, dec: float, origin: float, season: SeasonBackground, spectra: Spectra, keep: Reach
) -> Records:
    """One season's candidates. Their `central` is energy PDF × acceptance / (2π σ² × background rate)."""
    least_weight = min(keep.lightest, max(keep.edge_weight / season.sky_rate, 1e-300))
    most_errors = _SPARE_SIGMAS + math.sqrt(2 * max(math.log(_HEAVIEST / least_weight), KEPT_SIGMAS**2 / 2))
    least_degrees = math.degrees(BRUTE_FORCE_RADIUS) if keep.edge_weight < math.inf else 0.0
    psf = season.psf
    if len(psf.widths):
        most_errors, least_degrees = 0.0, FARTHEST_LIMIT
    least_degrees += EXTENSION_REACH * psf.extension
    spare = most_errors * psf.extension
    count = 0
    for number in range(len(events.time)):
        near = abs(events.dec[number] - dec) < max(most_errors * events.ang_err[number] + spare, least_degrees)
        count += keep.everything | near
    candidates = np.empty(count, CANDIDATE)
    cos_source = math.cos(math.radians(dec))
    count = 0
    for number in range(len(events.time)):
        offset = abs(events.dec[number] - dec)
        error = events.ang_err[number]
        if not (keep.everything or offset < max(most_errors * error + spare, least_degrees)):
            continue
        offset = math.radians(offset)
        sin_dec = math.sin(math.radians(events.dec[number]))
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
        new.hav_dec = math.sin(0.5 * offset) ** 2
        new.hav_reach = math.sin(0.5 * reach) ** 2
        new.cosines = cos_source * math.sqrt(1 - sin_dec * sin_dec)
        room = max(new.hav_reach - new.hav_dec, 0.0)
        new.half_width = math.asin(math.sqrt(room / new.cosines)) / math.pi if room < new.cosines else 0.5
        new.central = central * spectra.constant[spectrum]
        new.sharpness = 0.5 / variance
        new.hard_tail = hard_tail
        new.spectrum = spectrum
        new.season = season.number
        new.number = number
        new.curve = season.curves[zone]
        count += 1
    return candidates[:count]


@inlined
def haversine_at(candidates: Records, index: int, turns: float) -> float:
    """hav d = hav ΔDec + cos Dec₁ cos Dec₂ hav ΔRA, for a source that lies `turns` away in RA."""
    x = math.pi * turns
    square = x * x
    series = x * (1 - square * (1 / 6 - square * (1 / 120 - square * (1 / 5040))))
    sine = series if square < _SMALL_SQUARE else math.sin(x)
    return candidates[index].hav_dec + candidates[index].cosines * sine * sine


@inlined
def on_the_sphere(hav: float) -> tuple[float, float]:
    """d², and d / sin d, which turns a density in the plane into one on the sphere."""
    if hav < _SMALL_HAV:
        square = 4 * hav * (1 + hav * (1 / 3 + hav * (8 / 45 + hav * (4 / 35))))
        return square, 1 + square * (1 / 6 + square * (7 / 360))
    distance = 2 * math.asin(math.sqrt(hav))
    return distance * distance, distance / math.sin(distance)


@inlined
def record_hit(hits: Records, count: int, candidates: Records, index: int, time: float, hav: float) -> None:
    """With the point-spread function at that distance; the Rayleigh's is exp(−d²/2σ²) d / sin d."""
    square, curvature = on_the_sphere(hav)
    candidate = candidates[index]
    hit = hits[count]
    hit.time = time
    exponent = square * candidate.sharpness
    if candidate.hard_tail:
        hard = -math.log1p(TAILS[candidate.hard_tail] * exponent) / TAILS[candidate.hard_tail]
        exponent *= math.exp(candidate.soft_sharpness * _LOG_UNIT)
        soft = -math.log1p(TAILS[candidate.soft_tail] * exponent) / TAILS[candidate.soft_tail]
        soft += candidate.soft_central * _LOG_UNIT
        hit.scale = candidate.central * curvature * 0.5 * (math.exp(hard) + math.exp(soft))
        hit.mix = min(max(round((soft - hard) / MIX_STEP) + MIXES // 2, 0), MIXES - 1)
    else:
        hit.scale = candidate.central * curvature * math.exp(-exponent)
        hit.mix = MIXES // 2
    hit.spectrum = candidate.spectrum
    hit.season = candidate.season
    hit.number = candidate.number
    hit.curve = candidate.curve


@inner
def _record_hits(candidates: Records, members: Ints, ra: float, hits: Records) -> int:
    count = 0
    for turn in range(len(members)):
        simd.prefetch(candidates, members[min(turn + AHEAD, len(members) - 1)])
        index = members[turn]
        candidate = candidates[index]
        turns = abs(candidate.ra - ra)
        turns = min(turns, abs(1 - turns))
        if turns <= candidate.half_width:
            hav = haversine_at(candidates, index, turns)
            if hav <= candidate.hav_reach:
                record_hit(hits, count, candidates, index, candidate.time, hav)
                count += 1
    return count


@kernel
def hits_at(candidates: Records, members: Ints, ra: float) -> Records:
    """The candidates among `members` that reach a source at `ra`."""
    hits = np.empty(len(members), HIT)
    return hits[: _record_hits(candidates, members, ra, hits)]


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
        starts[number + 1] = starts[number] + _record_hits(candidates, members, ra, hits[starts[number] :])
    return HitSets(hits, starts)


@kernel
def hits_of_all(candidates: Records, ras: Floats) -> HitSets:
    """The same without an index."""
    return hits_along(candidates, RaIndex(np.arange(2) * len(candidates), np.arange(len(candidates))), ras)


@inlined
def _sectors_reached(ra: float, half_width: float, sectors: int) -> tuple[int, int]:
    """The first, and how many."""
    low = math.floor((ra - half_width - 1e-12) * sectors)
    high = math.floor((ra + half_width + 1e-12) * sectors)
    return low % sectors, min(high - low + 1, sectors)


@kernel
def index_by_ra(candidates: Records, sectors: int) -> RaIndex:
    """For each sector of RA, the candidates that reach into it. A counting sort."""
    first = np.zeros(sectors + 2, np.int64)
    for index in range(len(candidates)):
        sector, count = _sectors_reached(candidates[index].ra, candidates[index].half_width, sectors)
        for _ in range(count):
            first[sector + 2] += 1
            sector = sector + 1 if sector + 1 < sectors else 0
    for sector in range(sectors):
        first[sector + 2] += first[sector + 1]
    members = np.empty(first[sectors + 1], np.int64)
    for index in range(len(candidates)):
        sector, count = _sectors_reached(candidates[index].ra, candidates[index].half_width, sectors)
        for _ in range(count):
            members[first[sector + 1]] = index
            first[sector + 1] += 1
            sector = sector + 1 if sector + 1 < sectors else 0
    return RaIndex(first[: sectors + 1], members)
