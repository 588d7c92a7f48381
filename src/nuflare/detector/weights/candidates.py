"""*Candidates* are the events that a source at one declination could reach.

Angles are radians, RAs are turns, and "hav" is the haversine, sin²(angle / 2).
"""

import math
from typing import NamedTuple

import numpy as np

from nuflare.arrays import Floats, Ints, Records, record
from nuflare.compiled.decorators import allocating, inlined, kernel
from nuflare.compiled.helpers import quick_sin, unsigned
from nuflare.detector.background.arrival_times import SIDEREAL_DAY
from nuflare.detector.background.modulation import AZIMUTH_BINS, ZONE_EDGES, Modulation
from nuflare.detector.background.rates import pile_up_at, rate_at
from nuflare.detector.data.events import Events
from nuflare.detector.data.sample import Sample
from nuflare.detector.signal.psf import EXTENSION_REACH, FARTHEST_LIMIT, HARD, SOFT, Psf, class_of, extended_limit, king
from nuflare.detector.signal.response import RECO_BINS, RECO_STEP, SignalSpectra
from nuflare.detector.weights.cuts import Cut, events_numbered, near_in_declination
from nuflare.detector.weights.haversines import on_the_sphere

CANDIDATE = record(
    time=float,
    ra=float,
    half_width=float,  # in RA, of the sources that it reaches
    hav_dec=float,  # of its distance from the source in declination
    cosines=float,  # the product of those of the two declinations
    hav_reach=float,
    peak_weight=float,  # the constant factor of its weight, for a source right at its direction
    half_inverse_variance=float,  # 1 / 2σ² of its point-spread function
    number=np.int32,  # within its season
    spectrum=np.int16,  # its row in the band's tables of energy weights
    season=np.int16,
    curve=np.int16,  # that its season and zone follow in time
    # For a tabulated point-spread function, whose hard table the fields above describe. They are this small because
    # a trial's speed is that of fetching candidates from memory.
    hard_tail=np.uint8,  # a place in TAILS
    soft_tail=np.uint8,
    soft_peak_weight=np.int16,  # ln of its ratio to the hard table's, in LOG_UNIT
    soft_half_inverse_variance=np.int16,
)
LOG_UNIT = 1e-3

KEPT_SIGMAS = 4.0  # angular errors within which every event counts: 99.97% of the signal
BRUTE_FORCE_RADIUS = math.radians(10)  # the paper's
_HEAVIEST, _SPARE_SIGMAS = 1e6, 2.0  # a generous bound on any weight, for a first cut in declination
_EDGE_ALLOWANCE = 10  # by which S/B at the threshold's γ may exceed a candidate's largest weight
_NO_PILE_UPS = np.zeros((0, 0))


class SeasonBackground(NamedTuple):
    number: int
    first_spectrum: int  # of its group
    rates: Floats  # from `background_rates`
    pile_ups: Floats  # from `polar_pile_ups`; empty away from the poles
    curves: Ints  # of each zone
    azimuth: Floats  # [zone, bin], from `find_modulation`
    sky_rate: float  # events per day, were they spread over the whole sky
    psf: Psf


def season_background(
    sample: Sample, modulation: Modulation, season: int, injected: bool, psf: Psf, sky_rate: float, near_a_pole: bool
) -> SeasonBackground:
    """Return a season's background, for the data's own events or for injected ones."""
    return SeasonBackground(
        number=season,
        first_spectrum=RECO_BINS * sample.responses.index(sample.seasons[season].response),
        rates=(sample.backgrounds_of_injected if injected else sample.backgrounds)[season],
        pile_ups=sample.pile_ups[season] if near_a_pole else _NO_PILE_UPS,
        curves=modulation.curve_of[season],
        azimuth=modulation.azimuth[season],
        sky_rate=sky_rate,
        psf=psf,
    )


class Reach(NamedTuple):
    """The limits that decide which events are kept as candidates."""

    lightest: float  # heavier ones are kept however far out they lie
    edge_weight: float  # the brute-force threshold on S/B, or infinity
    everything: bool


@inlined
def _reach_of(variance: float, heaviest: float, keep: Reach, sky_rate: float) -> float:
    """Return the distance at which the weight, heaviest × exp(−d² / 2 variance), falls to what is worth keeping."""
    heavy = heaviest > keep.lightest * math.exp(KEPT_SIGMAS**2 / 2)
    reach = math.sqrt(variance * (2 * math.log(heaviest / keep.lightest) if heavy else KEPT_SIGMAS**2))
    if keep.edge_weight < math.inf:
        log_excess = math.log(_EDGE_ALLOWANCE * heaviest * sky_rate / keep.edge_weight)
        reach = max(reach, min(math.sqrt(variance * max(2 * log_excess, 0.0)), BRUTE_FORCE_RADIUS))
    return min(reach, 0.5 * math.pi)


@inlined
def _king(psf: Psf, kind: tuple[int, int, int], error: float, limit: float) -> tuple[float, float, int]:
    """Return α², the density at the centre times the contrast, and the place of 1 / β in TAILS."""
    variance, peak_weight = king(psf.widths[kind], psf.tails[kind], error, psf.extension, limit)
    return variance, psf.contrasts[kind] * peak_weight, psf.tails[kind]


@kernel
def first_cut(season: SeasonBackground, keep: Reach) -> Cut:
    """Return a loose declination cut that keeps every event able to reach the source."""
    least_weight = min(keep.lightest, max(keep.edge_weight / season.sky_rate, 1e-300))
    most_errors = _SPARE_SIGMAS + math.sqrt(2 * max(math.log(_HEAVIEST / least_weight), KEPT_SIGMAS**2 / 2))
    least_degrees = math.degrees(BRUTE_FORCE_RADIUS) if keep.edge_weight < math.inf else 0.0
    psf = season.psf
    if len(psf.widths):
        most_errors, least_degrees = 0.0, FARTHEST_LIMIT
    least_degrees += math.inf if keep.everything else EXTENSION_REACH * psf.extension
    return Cut(most_errors, most_errors * psf.extension, least_degrees)


@inlined
def _zone_of(dec: float) -> int:
    zone = 0
    for edge in ZONE_EDGES:
        zone += dec >= edge
    return zone


@allocating
def _backgrounds(events: Events, origin: float, season: SeasonBackground) -> tuple[Floats, Floats]:
    """Return the sine of each event's declination, and the background rate at its place."""
    sines = np.empty(len(events.time))
    rates = np.empty(len(events.time))
    for place in range(unsigned(len(sines))):
        sines[place] = quick_sin(math.radians(events.dec[place]))
    for place in range(unsigned(len(sines))):
        rates[place] = rate_at(season.rates, sines[place], events.log_e[place])
    for place in range(len(sines) if len(season.pile_ups) else 0):
        rates[place] += pile_up_at(season.pile_ups, events.dec[place], events.log_e[place])
    for place in range(len(sines) if season.azimuth.size else 0):
        turns = (events.time[place] - origin) / SIDEREAL_DAY - events.ra[place] / 360
        bin_ = min(int((turns - math.floor(turns)) * AZIMUTH_BINS), AZIMUTH_BINS - 1)
        rates[place] *= season.azimuth[_zone_of(events.dec[place]), bin_]
    return sines, rates


@kernel
def find_candidates(
    every: Events, dec: float, origin: float, season: SeasonBackground, spectra: SignalSpectra, keep: Reach
) -> Records:
    """Return one season's candidates. Their `peak_weight` is energy PDF × acceptance / (2π σ² × background rate)."""
    numbers = near_in_declination(every, dec, first_cut(season, keep))
    events = events_numbered(every, numbers)
    sines, backgrounds = _backgrounds(events, origin, season)
    psf = season.psf
    candidates = np.empty(len(numbers), CANDIDATE)
    cos_source = math.cos(math.radians(dec))
    count = 0
    for place in range(unsigned(len(numbers))):
        offset = math.radians(abs(events.dec[place] - dec))
        error = events.ang_err[place]
        log_e = events.log_e[place]
        spectrum = season.first_spectrum + min(max(int(log_e / RECO_STEP + 1e-6), 0), RECO_BINS - 1)
        background = backgrounds[place]
        if len(psf.widths):
            by_energy, by_error = class_of(log_e, error)
            reach = extended_limit(error, psf.extension)
            variance, peak_weight, hard_tail = _king(psf, (HARD, by_energy, by_error), error, reach)
            soft_variance, soft_peak_weight, soft_tail = _king(psf, (SOFT, by_energy, by_error), error, reach)
            new = candidates[count]
            new.soft_tail = soft_tail
            new.soft_peak_weight = round(math.log(soft_peak_weight / peak_weight) / LOG_UNIT)
            new.soft_half_inverse_variance = round(math.log(variance / soft_variance) / LOG_UNIT)
            peak_weight /= background
        else:
            hard_tail = 0
            variance = math.radians(error) ** 2 + math.radians(psf.extension) ** 2
            peak_weight = 1 / (2 * math.pi * variance * background)
            reach = _reach_of(variance, peak_weight * spectra.largest[spectrum], keep, season.sky_rate)
        if offset >= reach and not keep.everything:
            continue
        new = candidates[count]
        new.time = events.time[place] - origin
        new.ra = events.ra[place] / 360
        new.hav_dec = quick_sin(0.5 * offset) ** 2
        new.hav_reach = quick_sin(0.5 * reach) ** 2
        new.cosines = cos_source * math.sqrt(max(1 - sines[place] ** 2, 0.0))
        room = max(new.hav_reach - new.hav_dec, 0.0)
        new.half_width = 0.5
        if room < new.cosines:
            new.half_width = math.sqrt(on_the_sphere(room / new.cosines)[0]) / (2 * math.pi)
        new.peak_weight = peak_weight * spectra.constant[spectrum]
        new.half_inverse_variance = 0.5 / variance
        new.hard_tail = hard_tail
        new.spectrum = spectrum
        new.season = season.number
        new.number = numbers[place]
        new.curve = season.curves[_zone_of(events.dec[place])]
        count += 1
    return candidates[:count]
