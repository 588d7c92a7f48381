"""The point-spread function of a release, by reconstructed energy and angular error.

It is King's function, (1 + d² / 2α²β)^−β, fitted to events drawn from the smearing table or the simulation, out to a
*limit* that grows with the angular error. Some events land far beyond any limit, where they cannot be told from
background. They are taken out of the effective area for the fit, and put back into ns.

At the same energy, signal has smaller angular errors than background. Without that *contrast*, ns would come out high.
And a soft spectrum's events scatter more. So there is a table for a hard and one for a soft spectrum, mixed by gamma.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from nuflare.arrays import Floats, Ints
from nuflare.compiled.decorators import inlined
from nuflare.compiled.helpers import clamp
from nuflare.detector.data.season import Season
from nuflare.detector.signal.injection import DetectedEvents
from nuflare.detector.signal.response import Response, Smeared, bin_of

PSF_MODELS = ("rayleigh", "table")
LIMIT_ERRORS, NEAREST_LIMIT, FARTHEST_LIMIT = 5.0, 3.0, 12.0  # the limit in angular errors, and its range in degrees
EXTENSION_REACH = 3.0  # σ of an extended source, by which the limit grows
ENERGY_STEP, ENERGY_CLASSES = 0.33, 24  # decades
ERROR_CLASSES, _FIRST_ERROR, _CLASSES_PER_DECADE = 10, 0.15, 6
HARD, SOFT = 0, 1
_GAMMAS = (2.0, 3.0)  # of the two tables
_MIXING = 6.0  # the slope of the mixture's log odds in γ; at its own γ, a table has 95%
MIXES, MIX_STEP = 161, 0.05  # values of ln(soft / hard) at a source event, around 0
_EVENTS, _EVENTS_PER_TRUE_BIN, _MOST_PER_CLASS = 40_000, 3000, 600
_POOLED_EVENTS = 15  # the weight, in events, with which a class leans on all of its angular error
_BACKGROUND_BAND = 4.0  # degrees of declination
_WIDTHS = np.geomspace(0.25, 5, 20)  # α over the angular error
TAILS = np.array([0.0, 0.02, 0.15, 0.3, 0.42, 0.53, 0.63, 0.73, 0.83, 0.94, 1.1, 1.4])  # 1 / β; 0 is the Gaussian
_TAILS = TAILS[1:]


class Psf(NamedTuple):
    """King's functions as [hard or soft, class of energy, class of error]. The tables are empty for the Rayleigh."""

    widths: Floats  # α over the angular error
    tails: Ints  # places in TAILS
    contrasts: Floats  # P(angular error | energy) of signal over that of background
    extension: float = 0.0  # σ of the source itself, in degrees


RAYLEIGH = Psf(np.empty((0, 0, 0)), np.empty((0, 0, 0), np.int64), np.empty((0, 0, 0)))


def join_psfs(psfs: Sequence[Psf]) -> Psf:
    """Join the tables along a new first axis."""
    widths, tails, contrasts, _ = map(np.array, zip(*psfs, strict=True))
    return Psf(widths, tails, contrasts)


@inlined
def class_of(log_e: float, error: float) -> tuple[int, int]:
    by_energy = min(max(int(log_e / ENERGY_STEP), 0), ENERGY_CLASSES - 1)
    by_error = min(max(int(math.log10(error / _FIRST_ERROR) * _CLASSES_PER_DECADE), 0), ERROR_CLASSES - 1)
    return by_energy, by_error


@inlined
def king_area(variance: float, tail: float, limit: float) -> float:
    """Return ∫ (1 + tail d² / 2α²)^(−1 / tail) 2π d dd, from 0 to the limit."""
    return 2 * math.pi * variance / (1 - tail) * (1 - (1 + tail * limit**2 / (2 * variance)) ** (1 - 1 / tail))


@inlined
def king(width: float, tail: int, error: float, extension: float, limit: float) -> tuple[float, float]:
    """Return α² and the density at the centre. `error` and `extension` are degrees, and the limit is radians."""
    variance = math.radians(width * error) ** 2 + math.radians(extension) ** 2
    return variance, 1 / king_area(variance, TAILS[tail], limit)


@inlined
def extended_limit(error: float, extension: float) -> float:
    """Return the limit in radians, for an angular error and a source's extension in degrees."""
    limit = clamp(LIMIT_ERRORS * error, NEAREST_LIMIT, FARTHEST_LIMIT)
    return math.radians(math.hypot(limit, EXTENSION_REACH * extension))


def limits_of(errors: Floats) -> Floats:
    return np.clip(LIMIT_ERRORS * errors, NEAREST_LIMIT, FARTHEST_LIMIT)


def _mean_log_likelihoods(distances: Floats, errors: Floats) -> Floats:
    """Return the events' mean ln L under each King's function, as [width, tail]."""
    variances = (_WIDTHS[:, None, None] * errors) ** 2
    tails = _TAILS[:, None]
    areas = king_area.py_func(variances, tails, limits_of(errors))  # type: ignore[attr-defined]
    return (-np.log1p(tails * distances**2 / (2 * variances)) / tails - np.log(areas)).mean(axis=2)


def psf_classes(log_e: Floats, errors: Floats) -> Ints:
    by_energy = np.clip((log_e / ENERGY_STEP).astype(int), 0, ENERGY_CLASSES - 1)
    by_error = (np.log10(errors / _FIRST_ERROR) * _CLASSES_PER_DECADE).astype(int).clip(0, ERROR_CLASSES - 1)
    return by_energy * ERROR_CLASSES + by_error


def _class_counts(log_e: Floats, errors: Floats) -> Floats:
    counts = np.bincount(psf_classes(log_e, errors), minlength=ENERGY_CLASSES * ERROR_CLASSES)
    return counts.reshape(ENERGY_CLASSES, ERROR_CLASSES).astype(float)


def _contrasts(signal: Floats, background: Floats) -> Floats:
    """Return the contrasts from the counts in each class. Sparse classes of the data are taken to be like signal."""
    of_signal = (signal + 0.1) / (signal + 0.1).sum(axis=-1, keepdims=True)
    of_background = background + _POOLED_EVENTS * of_signal
    return of_signal / of_background * of_background.sum(axis=-1, keepdims=True)


def _fit_kings(events: Smeared) -> Psf:
    """Fit a King's function in each class. The result's `contrasts` hold the signal's counts."""
    classes = psf_classes(events.log_e, events.ang_err)
    sums = np.zeros((ENERGY_CLASSES * ERROR_CLASSES, len(_WIDTHS), len(_TAILS)))
    counts = np.minimum(np.bincount(classes, minlength=len(sums)), _MOST_PER_CLASS)
    for number in np.flatnonzero(counts):
        own = np.flatnonzero(classes == number)[:_MOST_PER_CLASS]
        sums[number] = len(own) * _mean_log_likelihoods(events.distance[own], events.ang_err[own])
    sums = sums.reshape(ENERGY_CLASSES, ERROR_CLASSES, -1)
    overall = sums.sum(axis=(0, 1)) / counts.sum()
    pooled = (sums.sum(axis=0) + overall) / (counts.reshape(ENERGY_CLASSES, -1).sum(axis=0)[:, None] + 1)
    width, tail = np.divmod(np.argmax(sums + _POOLED_EVENTS * pooled, axis=2), len(_TAILS))
    return Psf(_WIDTHS[width], tail + 1, _class_counts(events.log_e, events.ang_err))


def _within_the_limit(response: Response, dec: float, rng: np.random.Generator) -> Response:
    smearing = response.smearing
    sampler = smearing.sampler(dec)
    shares = np.ones(len(smearing.true_edges) - 1)
    for number in np.flatnonzero(smearing.migration(dec).sum(axis=1) > 0):
        events = sampler(np.full(_EVENTS_PER_TRUE_BIN, smearing.true_edges[number : number + 2].mean()), rng)
        shares[number] = max(float(np.mean(events.distance <= limits_of(events.ang_err))), 1 / _EVENTS_PER_TRUE_BIN)
    table = response.effective_area
    middles = 0.5 * (table.energy_edges[1:] + table.energy_edges[:-1])
    area = table.area * shares[bin_of(smearing.true_edges, middles), None]
    return replace(response, effective_area=table._replace(area=area))


@lru_cache(maxsize=512)
def _tabulated(response: Response, dec: float) -> tuple[Psf, Response]:
    rng = np.random.default_rng(0)
    tables = []
    for gamma in _GAMMAS:
        sampler = DetectedEvents(response, dec, gamma)
        if not sampler.per_day:
            return RAYLEIGH, response
        events = sampler(_EVENTS, rng)
        near = Smeared(*np.array(events)[:, events.distance <= limits_of(events.ang_err)])
        if not len(near.distance):
            return RAYLEIGH, response
        tables.append(_fit_kings(near))
    return join_psfs(tables), _within_the_limit(response, dec, rng)


def soft_shares(gammas: Floats) -> Floats:
    """Return the soft table's share of the mixture at each γ."""
    return 1 / (1 + np.exp(-_MIXING * (gammas - np.mean(_GAMMAS))))


def log_mixtures(gammas: Floats) -> Floats:
    """Return ln of the point-spread function over the mean of the two tables, as [mix, γ]."""
    ratios = np.exp(MIX_STEP * (np.arange(MIXES) - MIXES // 2))[:, None]
    soft = soft_shares(gammas)
    return np.log((1 - soft + soft * ratios) / (0.5 + 0.5 * ratios))


def tabulated(response: Response, seasons: Sequence[Season], dec: float) -> tuple[Psf, Response]:
    """Return the point-spread function, and the response for events within its limit. Fits are cached by degree."""
    psf, seen = _tabulated(response, min(math.floor(dec) + 0.5, 89.5))
    if not len(psf.widths):
        return psf, seen
    background = np.zeros((ENERGY_CLASSES, ERROR_CLASSES))
    for events in (season.events for season in seasons if season.response is response):
        near = np.abs(events.dec - dec) < _BACKGROUND_BAND
        background += _class_counts(events.log_e[near], events.ang_err[near])
    return psf._replace(contrasts=_contrasts(psf.contrasts, background)), seen
