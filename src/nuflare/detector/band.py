"""S/B weights. A `Band` holds all that sources at one declination share."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from nuflare.arrays import Floats, Ints, Records, join_records
from nuflare.compiled.decorators import allocating, kernel
from nuflare.compiled.helpers import unsigned
from nuflare.detector.candidates import Reach, SeasonBackground, Spectra, find_candidates
from nuflare.detector.events import Events
from nuflare.detector.modulation import STEP, Modulation
from nuflare.detector.psf import RAYLEIGH, log_mixtures, tabulated
from nuflare.detector.response import RECO_BINS, Response
from nuflare.detector.sample import Sample
from nuflare.flares.model.series import TERMS, Model, Series, chebyshev_nodes

LIGHTEST = 0.01  # weight over the smallest σ: a lighter event has odds below 0.004 ν even in the narrowest flare
_BUCKETS_PER_EVENT = 4  # so that few share one, and the insertion's branch is seldom taken
_FAINTEST = 1e-60  # stands for 0, which has no logarithm
_NEAR_A_POLE = 60.0  # degrees of declination, from where an event of a pile-up could reach the source
_NO_PILE_UPS = _NO_MIXES = np.zeros((0, 0))


class Blur(NamedTuple):
    """How a source's events scatter around it."""

    psf_model: str = "rayleigh"
    extension: float = 0.0  # σ of the source itself, in degrees


POINT = Blur()


class Weighing(NamedTuple):
    """What turns hits into a series."""

    terms: Floats  # [spectrum, term]
    mixes: Floats  # [mix, 1 + term], for a tabulated point-spread function
    yearly: Floats  # as in Modulation
    span: float
    n_events: int


@allocating
def time_order(hits: Records, span: float) -> tuple[Ints, Floats]:
    """The order, and the sorted times. These are near uniform, so buckets almost sort them; insertion does the rest."""
    count = unsigned(len(hits))
    order = np.empty(count, np.int64)
    times = np.empty(count)
    in_order = True
    for hit in range(count):
        order[hit] = hit
        times[hit] = hits[hit].time
        in_order = hit == 0 or times[hit - unsigned(1)] <= times[hit]
        if not in_order:
            break
    if in_order:  # as the hits of a scan's pixels and of scrambled skies are
        return order, times
    last_bucket = _BUCKETS_PER_EVENT * len(hits)
    per_time = last_bucket / span
    buckets = np.empty(count, np.uint32)
    places = np.zeros(last_bucket + 2, np.uint32)
    for hit in range(count):
        buckets[hit] = min(max(int(hits[hit].time * per_time), 0), last_bucket)
        places[buckets[hit]] += 1
    before = 0
    for bucket in range(unsigned(len(places))):
        size = places[bucket]
        places[bucket] = before
        before += size
    for hit in range(count):
        order[places[buckets[hit]]] = hit
        times[places[buckets[hit]]] = hits[hit].time
        places[buckets[hit]] += 1
    for placed in range(1, len(hits)):
        if times[placed - 1] <= times[placed]:
            continue
        hit = order[placed]
        time = times[placed]
        place = placed
        while place > 0 and times[place - 1] > time:
            order[place] = order[place - 1]
            times[place] = times[place - 1]
            place -= 1
        order[place] = hit
        times[place] = time
    return order, times


@kernel
def as_series(hits: Records, weighing: Weighing, injected: int) -> tuple[Series, Ints]:
    """The series of some hits, and which hit each of its events is. `injected` events add to N."""
    terms, mixes, yearly, span, n_events = weighing
    factor = n_events / (n_events + injected)
    order, times = time_order(hits, span)
    scale = np.empty(len(hits))
    spectra = np.empty((terms.shape[1], len(hits)))
    rows = np.empty(len(hits), np.uint32)
    for place in range(unsigned(len(hits))):
        hit = hits[unsigned(order[place])]
        rows[place] = hit.spectrum
        scale[place] = factor * hit.scale
        if len(yearly):
            scale[place] /= yearly[unsigned(hit.curve), unsigned(int(hit.time * (1 / STEP)))]
    for term in range(unsigned(terms.shape[1])):
        for place in range(unsigned(len(hits))):
            spectra[term, place] = terms[rows[place], term]
    for place in range(len(hits) if len(mixes) else 0):
        mix = hits[order[place]].mix
        scale[place] *= math.exp(mixes[mix, 0])
        for term in range(terms.shape[1]):
            spectra[term, place] += mixes[mix, term + 1]
    return Series(times, scale, spectra, float(n_events + injected)), order


class Band:
    """`edge_weight` also keeps the events that may pass a brute-force threshold on S/B."""

    def __init__(
        self,
        sample: Sample,
        modulation: Modulation,
        dec: float,
        gammas: tuple[float, float],
        sigma_min: float,
        edge_weight: float = math.inf,
        blur: Blur = POINT,
    ) -> None:
        self.sample = sample
        self.modulation = modulation
        self.dec = float(dec)
        self.n_events = sample.n_events
        self._yields: dict[float, float] = {}
        self.responses = sample.responses  # for the events that the fit can see
        psfs = [RAYLEIGH] * len(sample.responses)
        if blur.psf_model == "table":
            fitted = [tabulated(response, sample.seasons, dec) for response in sample.responses if response]
            psfs = [one.psf for one in fitted]
            self.responses = [one.response for one in fitted]
        self.psfs = [psf._replace(extension=blur.extension) for psf in psfs]
        # A cone's scrambles move events in declination too, so any of them may come near.
        self.reach = Reach(LIGHTEST * sigma_min, float(edge_weight), everything=bool(sample.cone))
        self.groups = [sample.responses.index(season.response) for season in sample.seasons]
        livetimes = np.array([season.livetime for season in sample.seasons])
        self.livetimes = np.bincount(self.groups, livetimes)
        # S/B is quoted against background spread over the whole sky, whatever part of it the data cover.
        sky_share = sample.cone.solid_angle / (4 * math.pi) if sample.cone else 1.0
        self.sky_rates = np.array([max(season.events.size, 1) for season in sample.seasons]) / livetimes / sky_share

        nodes, transform = chebyshev_nodes(*gammas)
        acceptances = self.yields(nodes) / self.mean_yields(nodes)
        densities = [r.energy_pdf(dec, nodes) if r else np.ones((len(nodes), RECO_BINS)) for r in self.responses]
        logs = np.log(np.maximum(np.hstack(list(np.array(densities) * acceptances[:, :, None])), _FAINTEST))
        series = np.einsum("gr,gk->rk", logs, transform)
        self.spectra = Spectra(constant=np.exp(series[:, 0].copy()), largest=np.exp(logs.max(axis=0)))
        self.terms = np.ascontiguousarray(series[:, 1:] if gammas[0] < gammas[1] else series[:, :0])
        self.mixes = (
            np.einsum("mg,gk->mk", log_mixtures(nodes), transform, order="C")
            if blur.psf_model == "table"
            else _NO_MIXES
        )
        acceptance_terms = np.einsum("cg,gk->ck", np.log(acceptances), transform, order="C")
        self.model = Model(sample.exposure, acceptance_terms, *gammas)
        self.weighing = Weighing(self.terms, self.mixes, modulation.yearly, sample.exposure.span, self.n_events)

    def yields(self, gammas: Floats, responses: list[Response | None] | None = None) -> Floats:
        """[group, gamma]: events per day from a flux of 1 / (GeV cm² s) at 1 TeV."""
        rates = [
            r.yields(self.dec, gammas).sum(axis=1) if r else np.ones(len(gammas)) for r in responses or self.responses
        ]
        return np.maximum(rates, _FAINTEST)

    def mean_yields(self, gammas: Floats) -> Floats:
        """The yield to which the model's acceptances are relative."""
        return (self.livetimes[:, None] * self.yields(gammas)).sum(axis=0) / self.livetimes.sum()

    def mean_yield(self, gamma: float) -> float:
        if gamma not in self._yields:
            self._yields[gamma] = float(self.mean_yields(np.array([gamma]))[0])
        return self._yields[gamma]

    def seen_shares(self, gammas: Floats) -> Floats:
        """Of a source's events: those that its point-spread function holds."""
        if self.responses is self.sample.responses:
            return np.ones(len(gammas))
        return self.livetimes @ self.yields(gammas) / (self.livetimes @ self.yields(gammas, self.sample.responses))

    def seen_share(self, gamma: float) -> float:
        return float(self.seen_shares(np.array([gamma]))[0])

    def candidates_among(self, season: int, events: Events, injected: bool = False) -> Records:
        sample = self.sample
        background = SeasonBackground(
            number=season,
            first_spectrum=RECO_BINS * self.groups[season],
            rates=(sample.backgrounds_of_injected if injected else sample.backgrounds)[season],
            pile_ups=sample.pile_ups[season] if abs(self.dec) > _NEAR_A_POLE else _NO_PILE_UPS,
            sky_rate=float(self.sky_rates[season]),
            curves=self.modulation.curve_of[season],
            azimuth=self.modulation.azimuth[season],
            psf=self.psfs[self.groups[season]],
        )
        reach = self.reach._replace(everything=True) if injected else self.reach
        return find_candidates(events, self.dec, sample.origin, background, self.spectra, reach)

    @cached_property
    def candidates(self) -> Records:
        return join_records([self.candidates_among(n, season.events) for n, season in enumerate(self.sample.seasons)])

    def series(self, hits: Records, injected: int = 0) -> tuple[Series, Ints]:
        return as_series(hits, self.weighing, injected)

    def _basis(self, gamma: float) -> Floats:
        width = self.model.gamma_max - self.model.gamma_min
        place = np.clip(2 * (gamma - self.model.gamma_min) / width - 1, -1, 1) if width else 0.0
        return np.cos(np.arange(TERMS + 1) * np.arccos(place))

    def spectral_factors(self, gamma: float) -> Floats:
        """For each spectrum, a hit's weight over its scale."""
        return np.exp((self.terms * self._basis(gamma)[1 : 1 + self.terms.shape[1]]).sum(axis=1))

    def acceptances(self, gamma: float) -> Floats:
        """A(γ) of each group."""
        return np.exp((self.model.acceptance * self._basis(gamma)).sum(axis=1))

    def signal_over_background(self, hits: Records, gamma: float) -> Floats:
        """The paper's S/B, from direction and energy alone."""
        factors = self.spectral_factors(gamma)
        per_season = self.sky_rates / self.acceptances(gamma)[self.groups]
        weights = hits["scale"] * factors[hits["spectrum"]] * per_season[hits["season"]]
        if len(self.mixes):
            weights *= np.exp(self.mixes @ self._basis(gamma))[hits["mix"]]
        if len(yearly := self.modulation.yearly):
            weights /= yearly[hits["curve"], (hits["time"] / STEP).astype(int)]
        return weights
