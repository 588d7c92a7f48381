"""From a fit to the flux of the real source.

The fit takes events to scatter as a Rayleigh distribution, over a smoothed background. A release's own simulation has
longer tails and smaller angular errors, so the fitted ns of a soft spectrum is up to a third low. With u an event's
signal odds and P = u / (1 + u), the fit ends where, over all events,

    Σ P = ns    and    Σ P ∂ln u / ∂γ = 0

Scrambles give the background's part of both sums. The real source is the one whose simulated events give the rest. Its
flux then follows from the interpolated effective area. Neither TS nor the fit's own ns and γ change.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from nuflare.analysis.neutrinos.context import SearchContext
from nuflare.analysis.pipeline.findings import Detail, FluxFactor
from nuflare.arrays import Floats, Records
from nuflare.detector.background.rates import ENERGY_BINS, ENERGY_STEP, SIN_BINS
from nuflare.detector.data.sample import Sample
from nuflare.detector.signal.response import RECO_BINS, RECO_STEP, Response, TabulatedSmearing, bin_of
from nuflare.detector.signal.simulated_signal import LATTICE, simulated_signal
from nuflare.detector.weights.stack import table_decs
from nuflare.flares.profiles.base import Range
from nuflare.results.flare import Flare
from nuflare.streams import FirstTrial

_REPRESENTATIVES = 24  # of a stack's sources, whose events are simulated
_LEAST_SHARE = 1e-3  # of the events; a true energy with fewer is left out
_GAMMA_STEP = 0.05
_GAMMA_SHIFTS = _GAMMA_STEP * np.arange(-15, 16)  # of the real index from the fitted one, that are tried
_FITTED = len(_GAMMA_SHIFTS) // 2
# Their mean adds an eighth of the fit's own error, in quadrature.
SCRAMBLES = range(FirstTrial.FLUX, FirstTrial.FLUX + 64)
# The sums are taken where the source's Σ P is at least this, near 2.5σ. For a fainter one they are mostly noise.
_FAINTEST = 6.0
_BRIGHTENING = 1.25
_GAMMA_ERROR = 0.2  # a usual one, over which the factor's slope is taken for the flux's interval
_MOSTLY_LOST = 2.5  # real events for each fitted one, from which the flux rests on the simulation's far tails
_RINGS = np.array([0.15, 0.4, 0.8, 1.5, 3.0, 6.0])  # outer radii in degrees. Sources beyond add little to heavy events.
_LEAST_SUM = 1e-300
# Scrambled events whose odds lie within 2% count as their mean, which changes a sum by less than 4e-5 of itself.
_ODDS_STEP, _LOWEST_LOG_ODDS, _ODDS_BINS = 0.02, -30.0, 3000
SUMS_SHAPE = (4, _ODDS_BINS)


class Crowd(NamedTuple):
    """The sources that shine at the times of one source's events, with that source itself. All add to their odds."""

    distances: Floats  # degrees
    fluxes: Floats  # the mean at those times

    def in_rings(self, factor: float) -> "Crowd":
        """Return one source for all in each ring of distance, with their flux times `factor`."""
        rings = _RINGS.searchsorted(self.distances)
        fluxes, squares = (np.bincount(rings, self.fluxes * self.distances**power) for power in (0, 2))
        kept = np.flatnonzero(fluxes[: len(_RINGS)])
        return Crowd(np.sqrt(squares[kept] / fluxes[kept]), factor * fluxes[kept].astype(float))


class Emission(NamedTuple):
    """How the fitted sources shine for a flux of 1. Each array has a row for each source."""

    dec: Floats
    days: Floats  # [source, group of seasons]: ∫ flux(t) a(t) dt
    brightness: Floats  # the mean flux at the times of its events
    extension: Floats  # degrees
    crowd: Callable[[int], Crowd]  # around the source of that number


class Scrambles(NamedTuple):
    """Scrambled events in bins of the odds that the fit gives them."""

    odds: Floats  # [harder, fitted or softer γ, bin]: the mean u for ns = 1
    background: Floats  # [bin]: the events, each with the probability that in the data it was not the source's
    number: int

    @classmethod
    def of(cls, sums: Floats, number: int) -> "Scrambles":
        """Return the events of so many scrambles, from the total of their `binned_sums`."""
        filled = sums[:, sums[0] > 0]
        return cls(filled[1:] / filled[0], filled[0], number)


def binned_sums(odds: list[Floats], background: Floats) -> Floats:
    """Return each bin's Σ background, and Σ background × u for the three γ. So millions of events take no memory."""
    places = (np.log(np.maximum(odds[1], _LEAST_SUM)) - _LOWEST_LOG_ODDS) / _ODDS_STEP
    bins = np.clip(places, 0, _ODDS_BINS - 1).astype(int)
    return np.array([np.bincount(bins, weights, _ODDS_BINS) for weights in (background, *(background * odds))])


class RealSource(NamedTuple):
    """What gives a fit, on average."""

    ns: float
    gamma: float
    flux_factor: FluxFactor


class _Wanted(NamedTuple):
    """What background leaves of the two sums, in a fit that ends on this ns."""

    ns: float
    probability: float
    slope: float


class _PerEvent(NamedTuple):
    """Means over the events of a real source, for each of _GAMMA_SHIFTS."""

    probability: Floats  # of P
    slope: Floats  # of P ∂ln u / ∂γ, at a fixed flux
    events: Floats  # from one flux, over those at the fitted index


class FittedEvents(NamedTuple):
    """The data's events near the source. Scrambles move the source's own too, which must not count as background."""

    events: Records  # with a season and a number
    probabilities: Floats

    def background_shares(self, scrambled: Records) -> Floats:
        """Return for each scrambled event the probability that in the data it was not the source's."""
        own, others = ((one["season"].astype(np.int64) << 32) + one["number"] for one in (self.events, scrambled))
        order = np.argsort(own)
        places = own.searchsorted(others, sorter=order)
        is_own = np.append(own[order], -1)[places] == others
        return 1 - is_own * np.append(self.probabilities[order], 0.0)[places]


def _around(gamma: float, gamma_range: Range) -> Floats:
    return np.clip(gamma + _GAMMA_STEP * np.array([-1, 0, 1]), *gamma_range)


def _wanted(binned: Scrambles, ns: float, gammas: Floats) -> _Wanted:
    (harder, odds, softer), background, scrambles = binned
    ns = max(ns, _FAINTEST)
    while (probability := ns - float(np.sum(background * ns * odds / (1 + ns * odds))) / scrambles) < _FAINTEST:
        ns *= _BRIGHTENING
    change = float(np.sum(background * (softer - harder) * ns / (1 + ns * odds))) / scrambles
    return _Wanted(ns, probability, change and -change / float(np.ptp(gammas)))


def _background(sample: Sample, response: Response, dec: float) -> Floats:
    """Return the events per day, steradian and decade in each bin of energy, over the seasons of that response."""
    band = min(int((math.sin(math.radians(dec)) + 1) * SIN_BINS / 2), SIN_BINS - 1)
    own = [index for index, season in enumerate(sample.seasons) if season.response is response]
    livetimes = [sample.seasons[index].livetime for index in own]
    return np.average([sample.backgrounds[index][band] for index in own], axis=0, weights=livetimes)


def _per_event(
    sample: Sample, response: Response, dec: float, extension: float, crowd: Crowd, gamma: float
) -> _PerEvent:
    """Return the means for one source and one response. The crowd has the fit's fluxes."""
    from scipy.special import i0e

    smearing = response.smearing
    assert isinstance(smearing, TabulatedSmearing)
    gammas = gamma + _GAMMA_SHIFTS
    yields = response.yields(dec, gammas)
    cell_of = bin_of(smearing.true_edges, 0.5 * (response.true_edges[1:] + response.true_edges[:-1]))
    filled = smearing.migration(dec).sum(axis=1) > 0
    shares = np.einsum("gt,tc->gc", yields, np.eye(len(filled))[cell_of] * filled)  # [gamma, true energy]
    shares /= np.maximum(shares.sum(axis=1, keepdims=True), _LEAST_SUM)
    cells = np.flatnonzero(shares.max(axis=0) > _LEAST_SHARE)
    log_e, distance, ang_err = (column[cells] for column in simulated_signal(smearing, smearing.band_of(dec)))

    around = slice(_FITTED - 1, _FITTED + 2)
    spectra = response.energy_pdf(dec, gammas[around]) * yields[around].sum(axis=1, keepdims=True)
    harder, middle, softer = np.maximum(spectra, _LEAST_SUM)
    energies = RECO_STEP * (np.arange(RECO_BINS) + 0.5)
    background = np.interp(energies, ENERGY_STEP * (np.arange(ENERGY_BINS) + 0.5), _background(sample, response, dec))
    bins = np.clip((log_e / RECO_STEP).astype(int), 0, RECO_BINS - 1)
    slopes = ((np.log(softer) - np.log(harder)) / (2 * _GAMMA_STEP))[bins]  # ∂ln u / ∂γ
    strengths = (middle / background / (2 * math.pi * math.radians(1) ** 2))[bins]  # u × σ² at a source of flux 1

    origins = extension * np.sqrt(-2 * np.log(LATTICE.origin_distance))
    squares = distance**2 + origins**2 + 2 * distance * origins * np.cos(2 * math.pi * LATTICE.origin_angle)
    variances = ang_err**2 + extension**2
    radii = np.sqrt(np.maximum(squares, 0))
    odds = np.zeros(radii.shape)
    for ring, flux in zip(*crowd, strict=True):  # a Gaussian's mean around a ring is Rice's distribution
        around_ring = i0e(radii * ring / variances) if ring else 1.0
        odds += flux * strengths / variances * np.exp(-0.5 * (radii - ring) ** 2 / variances) * around_ring
    probabilities = odds / (1 + odds)
    return _PerEvent(
        probability=shares[:, cells] @ probabilities.mean(axis=1),
        slope=shares[:, cells] @ (probabilities * slopes).mean(axis=1),
        events=yields.sum(axis=1) / yields[_FITTED].sum(),
    )


def _shift_of_gamma(mismatch: Floats) -> float:
    """Return the root nearest to 0 of a function at _GAMMA_SHIFTS; or without one, where it comes closest."""
    crossings = np.flatnonzero(mismatch[:-1] * mismatch[1:] < 0)
    if not len(crossings):
        return float(_GAMMA_SHIFTS[np.argmin(np.abs(mismatch))])
    roots = _GAMMA_SHIFTS[crossings] - _GAMMA_STEP * mismatch[crossings] / np.diff(mismatch)[crossings]
    return float(roots[np.argmin(np.abs(roots))])


def _representatives(events: Floats, brightness: Floats) -> Floats:
    """Return for how many sources each one stands: for most none. Bright ones weigh most in the sums."""
    if len(events) <= _REPRESENTATIVES:
        return np.ones(len(events))
    chances = events * np.sqrt(brightness)
    chances *= _REPRESENTATIVES / chances.sum()
    picks = np.cumsum(chances).searchsorted(np.arange(_REPRESENTATIVES) + 0.5)
    return np.bincount(picks, 1 / chances[picks], len(events)).astype(float)


def _events_and_index(
    context: SearchContext, emission: Emission, by_the_fit: Floats, wanted: _Wanted, gamma: float
) -> tuple[float, float]:
    """Return the real events for each fitted one, and the real index. `by_the_fit` is from `_expected_by_the_fit`."""
    sample = context.sample
    per_flux = float(by_the_fit.sum())
    expected = by_the_fit * _representatives(by_the_fit.sum(axis=1), emission.brightness)[:, None]
    parts = []
    for source, group in np.argwhere(expected):
        response = sample.responses[group]
        assert response
        crowd = emission.crowd(source).in_rings(wanted.ns / per_flux)
        parts.append(_per_event(sample, response, emission.dec[source], emission.extension[source], crowd, gamma))
    weights = expected[expected > 0, None] * [part.events for part in parts]
    probability = np.average([part.probability for part in parts], axis=0, weights=weights)
    if not (probability > 0).all():
        return 1.0, gamma
    shift = 0.0
    if context.gammas[0] < context.gammas[1]:
        slopes = np.average([part.slope for part in parts], axis=0, weights=weights) / probability
        of_the_yield = np.gradient(np.log(weights.sum(axis=0)), _GAMMA_STEP)[_FITTED]  # by which ns is not the flux
        shift = _shift_of_gamma(slopes - of_the_yield - wanted.slope / wanted.probability)
    return wanted.probability / wanted.ns / float(np.interp(shift, _GAMMA_SHIFTS, probability)), gamma + shift


def _expected_by_the_fit(sample: Sample, emission: Emission, gamma: float) -> Floats:
    """Return the [source, group] events from a flux of 1, by the effective area's own bins."""
    decs, table = table_decs(sample, emission.dec)
    responses = list(filter(None, sample.responses))
    yields = np.array([[one.yields(dec, np.array([gamma])).sum() for one in responses] for dec in decs])
    return emission.days * yields[table]


def _real_at(
    context: SearchContext, emission: Emission, scrambles: Scrambles | None, ns: float, gamma: float
) -> tuple[float, float, float]:
    """Return the real ns and gamma of such a fit, and the real flux over the fit's own."""
    responses = list(filter(None, context.sample.responses))
    by_the_fit = _expected_by_the_fit(context.sample, emission, gamma)
    if not by_the_fit.any():
        return ns, gamma, 1.0
    per_fitted, real_gamma = 1.0, gamma
    if scrambles:
        wanted = _wanted(scrambles, ns, _around(gamma, context.gammas))
        per_fitted, real_gamma = _events_and_index(context, emission, by_the_fit, wanted, gamma)
    real = emission.days * np.column_stack([one.events_per_day(emission.dec, real_gamma) for one in responses])
    return per_fitted * ns, real_gamma, per_fitted * float(by_the_fit.sum()) / float(real.sum())


def _misses_events(context: SearchContext) -> bool:
    """Return whether the fit's point-spread function is another than that of the release's simulation."""
    are_tabulated = all(isinstance(one.smearing, TabulatedSmearing) for one in filter(None, context.sample.responses))
    return context.spatial.psf_model == "rayleigh" and are_tabulated


def real_source(
    context: SearchContext,
    emission: Emission,
    scrambles_at: Callable[[Floats], list[Scrambles]],
    flare: Flare,
    detail: Detail,
) -> RealSource:
    """Return the source whose fits give that flare. `scrambles_at` takes rows of three γ. The data need a response."""
    assert flare.gamma is not None
    harder, softer = np.clip(flare.gamma + np.array([-_GAMMA_ERROR, _GAMMA_ERROR]), *context.gammas).tolist()
    gammas = [flare.gamma, harder, softer] if detail.intervals and harder < softer else [flare.gamma]
    triples = np.array([_around(gamma, context.gammas) for gamma in gammas])
    scrambles = scrambles_at(triples) if _misses_events(context) else [None] * len(gammas)
    (ns, gamma, factor), *ends = (
        _real_at(context, emission, own, flare.ns, gamma) for own, gamma in zip(scrambles, gammas, strict=True)
    )
    slope = math.log(ends[1][2] / ends[0][2]) / (softer - harder) if ends else 0.0
    return RealSource(ns, gamma, FluxFactor(factor, flare.gamma, slope))


def flux_notes(flare: Flare, real: RealSource) -> list[str]:
    if real.ns <= _MOSTLY_LOST * flare.ns:
        return []
    return [
        f"By the release's simulation, the fit sees only {flare.ns / real.ns:.0%} of such a source's events: the rest "
        "fall too far away. The flux allows for them, but rests on few simulated events, and is unreliable."
    ]
