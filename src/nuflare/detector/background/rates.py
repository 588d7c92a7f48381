"""Estimate the background rate from the data, by declination and energy."""

import math
from collections.abc import Sequence

import numpy as np

from nuflare.arrays import Floats
from nuflare.compiled.decorators import inner
from nuflare.compiled.helpers import ZERO, count_below
from nuflare.detector.data.season import Season

SIN_BINS = 200
ENERGY_BINS = 200
ENERGY_STEP = 0.05
_SIN_CENTRES = (np.arange(SIN_BINS) + 0.5) * 2 / SIN_BINS - 1
_ENERGY_CENTRES = (np.arange(ENERGY_BINS) + 0.5) * ENERGY_STEP
_FROM_POLE = np.array([0, 0.125, 0.25, 0.5, 1, 2, 4])
_POLAR_EDGES = np.concatenate([_FROM_POLE - 90, 90 - _FROM_POLE[::-1]])
# Smoothing widths: as narrow as a full season of tracks allows, and wider for smaller samples.
_ENERGY_WIDTH = 0.11  # decades
_SPECTRUM_SPREAD = 0.35  # decades; times n^(-1/5), that is the usual width of a kernel estimate
_NARROWEST_SKY, _WIDEST_SKY, _SKY_EVENTS = 0.012, 0.1, 200  # in sin(Dec); between them it holds about so many events
_WIDEST_SPECTRUM, _SPECTRUM_EVENTS = 0.2, 300
# The spectrum changes fast just south of the horizon, where muons set in, and slowly elsewhere.
_SPECTRUM_WIDTHS = np.interp(_SIN_CENTRES, (-0.5, -0.25, 0.0, 0.2), (0.02, 0.01, 0.01, 0.025))
_PILE_UP_WIDTH = 0.3  # decades, for the few events of one annulus
_PILE_UP_SIGMAS, _PILE_UP_EVENTS = 5, 12  # an excess that chance cannot explain, even where few are expected
_OWN_STATISTICS = 20.0  # events under the kernel from which a season's own spectrum outweighs its siblings'


def _kernel(centres: Floats, widths: Floats | float) -> Floats:
    """Return Gaussian weights as [at, from]. They are 1 on the diagonal, so that smoothed values count events."""
    return np.exp(-0.5 * ((centres[None, :] - centres[:, None]) / np.reshape(widths, (-1, 1))) ** 2)


def sky_histogram(season: Season) -> Floats:
    """Count the events in bins of [sin dec, log10 energy]. A cone is one declination band."""
    energy = np.clip((season.events.log_e / ENERGY_STEP + 1e-6).astype(np.int32), 0, ENERGY_BINS - 1)
    if season.cone:
        return np.bincount(energy, minlength=ENERGY_BINS)[None, :].astype(float)
    sin_dec = np.sin(np.radians(season.events.dec, dtype=np.float32))
    band = np.minimum(((sin_dec + 1) * (SIN_BINS / 2)).astype(np.int32), SIN_BINS - 1)
    counts = np.bincount(band * ENERGY_BINS + energy, minlength=SIN_BINS * ENERGY_BINS)
    return counts.reshape(SIN_BINS, -1).astype(float)


def _sky_density(season: Season, counts: Floats) -> Floats:
    """Return the events per steradian in each declination band."""
    if season.cone:
        return np.array([max(counts.sum(), 1.0) / season.cone.solid_angle])
    weights = _kernel(_SIN_CENTRES, min(max(_NARROWEST_SKY, _SKY_EVENTS / max(counts.sum(), 1.0)), _WIDEST_SKY))
    return np.maximum((weights * counts).sum(axis=1), 1.0) / weights.sum(axis=1) / (4 * math.pi / SIN_BINS)


def _energy_densities(histograms: Sequence[Floats], own_count: float) -> list[Floats]:
    """Return each season's density in log10 energy, per band. Sparse bins lean on seasons with the same selection."""
    total = max(sum(histogram.sum() for histogram in histograms), 1.0)
    over_energy = _kernel(_ENERGY_CENTRES, max(_ENERGY_WIDTH, _SPECTRUM_SPREAD * total**-0.2))
    over_sky = np.ones((1, 1))
    if len(histograms[0]) > 1:
        over_sky = _kernel(_SIN_CENTRES, np.maximum(_SPECTRUM_WIDTHS, min(_SPECTRUM_EVENTS / total, _WIDEST_SPECTRUM)))
    smooth = [over_sky @ histogram @ over_energy for histogram in histograms]
    pooled = np.sum(smooth, axis=0)
    pooled_total = np.maximum(pooled.sum(axis=1, keepdims=True), over_energy[ENERGY_BINS // 2].sum())
    # Never less than one event's worth, so that an empty bin gives no huge weight.
    shared = np.maximum(pooled - own_count, 1.0) / (pooled_total * ENERGY_STEP)
    densities = []
    for own in smooth:
        expected = pooled * own.sum(axis=1, keepdims=True) / pooled_total
        adjustment = (own + _OWN_STATISTICS) / (expected + _OWN_STATISTICS)
        normalisation = np.maximum((pooled * adjustment).sum(axis=1, keepdims=True), 1e-9) / pooled_total
        densities.append(shared * adjustment / np.where(normalisation > 1e-3, normalisation, 1.0))
    return densities


def background_rates(seasons: Sequence[Season], histograms: Sequence[Floats], own_count: float) -> list[Floats]:
    """Return each season's events per day, steradian and (given a response) decade, as [sin dec, log10 energy].

    `own_count` is 1 for events of the data, which must not count as their own background, and 0 for added ones.
    """
    spectra: dict[int, Floats] = {}
    for response in {season.response for season in seasons} - {None}:
        siblings = [index for index, season in enumerate(seasons) if season.response is response]
        densities = _energy_densities([histograms[index] for index in siblings], own_count)
        spectra.update(zip(siblings, densities, strict=True))
    rates = []
    for index, (season, histogram) in enumerate(zip(seasons, histograms, strict=True)):
        rate = _sky_density(season, histogram.sum(axis=1))[:, None] / season.livetime * spectra.get(index, 1.0)
        rates.append(np.broadcast_to(rate, (SIN_BINS, ENERGY_BINS)).copy())
    return rates


def polar_pile_ups(season: Season, histogram: Floats) -> Floats:
    """Return the rate of an excess too sharp for `background_rates`, as [annulus around a pole, log10 energy].

    Track fits collect near-vertical events within a degree of the zenith, and those have a spectrum of their own.
    """
    rates = np.zeros((len(_POLAR_EDGES) - 1, ENERGY_BINS))
    events = season.events
    if season.cone:
        return rates
    density = _sky_density(season, histogram.sum(axis=1))
    areas = 2 * math.pi * np.diff(np.sin(np.radians(_POLAR_EDGES)))
    expected = areas * np.where(_POLAR_EDGES[1:] < 0, density[0], density[-1])
    excess = np.histogram(events.dec, _POLAR_EDGES)[0] - expected
    # One annulus with such an excess marks its whole cap.
    caps = np.sign(_POLAR_EDGES[1:] + _POLAR_EDGES[:-1])
    marked = caps[(excess > _PILE_UP_SIGMAS * np.sqrt(expected) + _PILE_UP_EVENTS) & (caps != 0)]
    for ring in np.flatnonzero(np.isin(caps, marked) & (excess > 0)):
        own = events.log_e[(events.dec >= _POLAR_EDGES[ring]) & (events.dec <= _POLAR_EDGES[ring + 1])]
        spectrum = np.exp(-0.5 * ((_ENERGY_CENTRES - own[:, None]) / _PILE_UP_WIDTH) ** 2).sum(axis=0)
        spectrum = spectrum / (spectrum.sum() * ENERGY_STEP) if season.response else 1.0
        rates[ring] = excess[ring] / (areas[ring] * season.livetime) * spectrum
    return rates


@inner
def pile_up_at(pile_ups: Floats, dec: float, log_e: float) -> float:
    ring = count_below(_POLAR_EDGES, dec, ZERO + 1, len(pile_ups)) - 1
    return pile_ups[ring, min(max(int(log_e / ENERGY_STEP), 0), ENERGY_BINS - 1)]


@inner
def rate_at(rates: Floats, sin_dec: float, log_e: float) -> float:
    """Interpolate a table of `background_rates` bilinearly."""
    x = min(max((sin_dec + 1) * (SIN_BINS / 2) - 0.5, 0.0), SIN_BINS - 1.000001)
    y = min(max(log_e / ENERGY_STEP - 0.5, 0.0), ENERGY_BINS - 1.000001)
    i, j = int(x), int(y)
    lower = rates[i, j] + (y - j) * (rates[i, j + 1] - rates[i, j])
    upper = rates[i + 1, j] + (y - j) * (rates[i + 1, j + 1] - rates[i + 1, j])
    return lower + (x - i) * (upper - lower)
