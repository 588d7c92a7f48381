"""How the background varies over the year and with the detector's azimuth, by zone of declination.

Both come from the data of the whole zone, in which one source's events are a trifle. A variation is modelled only where
the data show it beyond doubt, so that no noise is added to a constant rate.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from nuflare.arrays import Floats, Ints
from nuflare.detector.background.arrival_times import SIDEREAL_DAY, background_curve
from nuflare.detector.data.season import Season
from nuflare.flares.model.log_linear import log_linear_rates
from nuflare.flares.model.rates import Curve, between_edges, product_of

# Muons, which follow the Antarctic air, fill the first two zones; neutrinos from ever further north the others.
ZONE_EDGES = np.array([-30.0, -5.0, 30.0])
ZONES = len(ZONE_EDGES) + 1
STEP = 2.0  # days, over which a yearly wave of 10% changes by 0.3%
AZIMUTH_BINS = 36
_YEAR = 365.25
_HARMONICS = 2  # the Antarctic summer is shorter than the winter
_LEAST_GAIN = 6.9  # of ln L from one more harmonic: chance gives that once in 1,000
_SHORTEST_SEASON = 100.0  # days; in less, a wave of a year cannot be told from a wide flare
_AZIMUTH_CHI_SQUARED = 66.6  # that chance exceeds once in 1,000, for 35 degrees of freedom
_PRIOR_WIDTH = 1.0  # of each harmonic, for seasons too short to tell them apart


class Modulation(NamedTuple):
    """Seasons and zones that share their b(t) share a *curve*. The first curves are the seasons' own."""

    curve_of: Ints  # [season, zone]
    curves: list[Curve]  # relative to their peaks, and counted from the origin
    season_of: list[int]  # each curve's
    yearly: Floats  # [curve, step since the origin]: the rate over its mean; no rows where none varies
    azimuth: Floats  # [season, zone, bin]: the same over the local direction; no bins where none varies

    @property
    def name(self) -> str:
        parts = ["seasonal"] * bool(len(self.yearly)) + ["by azimuth"] * bool(self.azimuth.size)
        return ", ".join(parts) or "constant"


def _yearly_wave(counts: Floats, livetimes: Floats, phases: Floats) -> Floats | None:
    """Fit exp of a Fourier series, with a mean of 1 over the live time. Return None if a constant does as well."""
    best = None
    to_beat = _LEAST_GAIN
    for harmonics in range(1, _HARMONICS + 1):
        angles = np.outer(phases, np.arange(1, harmonics + 1))
        terms = np.hstack([np.cos(angles), np.sin(angles)])
        wave = log_linear_rates(counts, livetimes, terms, _PRIOR_WIDTH)
        wave *= livetimes.sum() / (livetimes @ wave)
        if (gain := float(counts @ np.log(wave))) > to_beat:
            best = wave
            to_beat = gain
        to_beat += _LEAST_GAIN
    return best


def _azimuth_rates(season: Season, zones: Ints, origin: float) -> Floats:
    """Return the relative rate as [zone, azimuth]. At the Pole, azimuth is sidereal time − RA, which scrambles keep."""
    turns = (season.events.time - origin) / SIDEREAL_DAY - season.events.ra / 360
    bins = np.minimum(((turns - np.floor(turns)) * AZIMUTH_BINS).astype(int), AZIMUTH_BINS - 1)
    counts = np.bincount(zones * AZIMUTH_BINS + bins, minlength=ZONES * AZIMUTH_BINS).reshape(ZONES, -1)
    means = np.maximum(counts.mean(axis=1, keepdims=True), 1e-9)
    varies = (np.square(counts - means) / means).sum(axis=1, keepdims=True) > _AZIMUTH_CHI_SQUARED
    return np.where(varies, (counts + 1) / (means + 1), 1.0)


def _peaking_at_one(curve: Curve) -> Curve:
    return curve.scaled(1 / curve.heights.max())


def find_modulation(seasons: Sequence[Season], origin: float, yearly: bool, azimuth: bool) -> Modulation:
    curves = [_peaking_at_one(background_curve(season).counted_from(origin)) for season in seasons]
    season_of = list(range(len(seasons)))
    curve_of = np.repeat(np.arange(len(seasons), dtype=np.int32)[:, None], ZONES, axis=1)
    edges = STEP * np.arange(math.floor(max(curve.stops[-1] for curve in curves) / STEP) + 2)
    waves = [np.ones(len(edges) - 1)] * len(seasons)
    by_azimuth = np.ones((len(seasons), ZONES, AZIMUTH_BINS))
    for number, season in enumerate(seasons):
        if season.cone or not (yearly or azimuth):  # in a cone, a flare would be a part of its own background
            continue
        zones = np.searchsorted(ZONE_EDGES, season.events.dec, side="right")
        if azimuth and not season.time_step > SIDEREAL_DAY / AZIMUTH_BINS:
            by_azimuth[number] = _azimuth_rates(season, zones, origin)
        if not yearly or np.ptp(season.uptime) < _SHORTEST_SEASON:
            continue
        steps = ((season.events.time - origin) / STEP).astype(int)
        counts = np.bincount(zones * (len(edges) - 1) + steps, minlength=ZONES * (len(edges) - 1)).reshape(ZONES, -1)
        livetimes = np.diff(season.exposure.counted_from(origin).before(edges))
        own = slice(*(np.flatnonzero(livetimes)[[0, -1]] + [0, 1]))
        phases = 2 * math.pi * (edges[:-1] + STEP / 2) / _YEAR
        found = np.ones(counts.shape)
        for zone in range(ZONES):
            if (wave := _yearly_wave(counts[zone, own].astype(float), livetimes[own], phases[own])) is not None:
                found[zone, own] = wave
        # Without uptime, the season's curve follows the whole sky's own rate, and so has their mean wave already.
        common = np.average(found, axis=0, weights=counts.sum(axis=1) + 1) if season.uptime_is_inferred else 1.0
        for zone in np.flatnonzero((found != 1).any(axis=1) | np.any(common != 1)).tolist():
            curve_of[number, zone] = len(curves)
            curves.append(_peaking_at_one(product_of(curves[number], between_edges(edges, found[zone] / common))))
            season_of.append(number)
            waves.append(found[zone])
    return Modulation(
        curve_of=curve_of,
        curves=curves,
        season_of=season_of,
        yearly=np.array(waves) if len(waves) > len(seasons) else np.empty((0, 0)),
        azimuth=by_azimuth if (by_azimuth != 1).any() else by_azimuth[:, :, :0].copy(),
    )
