"""The S/B weights that all sources at one declination share."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from nuflare.arrays import Floats, Records, join_records
from nuflare.detector.background.modulation import STEP, Modulation
from nuflare.detector.data.events import Events
from nuflare.detector.data.sample import Sample
from nuflare.detector.signal.psf import RAYLEIGH, log_mixtures, tabulated
from nuflare.detector.signal.response import RECO_BINS, Response, SignalSpectra
from nuflare.detector.weights.batches import Weighing
from nuflare.detector.weights.candidates import Reach, SeasonBackground, find_candidates, first_cut, season_background
from nuflare.detector.weights.cuts import events_around
from nuflare.flares.batch import SPECTRUM_COLUMNS
from nuflare.flares.model.series import TERMS, Model, chebyshev_nodes
from nuflare.flares.search.sampling import scanned_gammas

LIGHTEST = 0.01  # weight over the smallest σ: a lighter event has odds below 0.004 ν even in the narrowest flare
_FAINTEST = 1e-60  # stands for 0, which has no logarithm
_NEAR_A_POLE = 60.0  # degrees of declination, from where an event of a pile-up could reach the source
_MOST_REMEMBERED = 8  # spectra, of half a megabyte each
_NO_MIXES = np.zeros((0, 0))


class SpatialModel(NamedTuple):
    """How a source's events scatter around it."""

    psf_model: str = "rayleigh"
    extension: float = 0.0  # σ of the source itself, in degrees


POINT = SpatialModel()


def _basis(model: Model, gamma: float) -> Floats:
    width = model.gamma_max - model.gamma_min
    place = np.clip(2 * (gamma - model.gamma_min) / width - 1, -1, 1) if width else 0.0
    return np.cos(np.arange(TERMS + 1) * np.arccos(place))


def _factors_at(table: Floats, model: Model, gamma: float) -> Floats:
    """Return the factor from a source event's scale to its weight at this γ, for each row of the table."""
    terms = table[:, :TERMS]
    return np.exp((terms * _basis(model, gamma)[1 : 1 + terms.shape[1]]).sum(axis=1))


class DeclinationWeights:
    """The weights of one declination. `edge_weight` also keeps events that may pass a brute-force threshold on S/B."""

    def __init__(
        self,
        sample: Sample,
        modulation: Modulation,
        dec: float,
        gammas: tuple[float, float],
        sigma_min: float,
        edge_weight: float = math.inf,
        spatial: SpatialModel = POINT,
    ) -> None:
        self.sample = sample
        self.modulation = modulation
        self.dec = float(dec)
        self._yields: dict[float, float] = {}
        self.responses = sample.responses  # for the events that the fit can see
        psfs = [RAYLEIGH] * len(sample.responses)
        if spatial.psf_model == "table":
            fitted = [tabulated(response, sample.seasons, dec) for response in sample.responses if response]
            psfs = [psf for psf, _ in fitted]
            self.responses = [response for _, response in fitted]
        self.psfs = [psf._replace(extension=spatial.extension) for psf in psfs]
        # A cone's scrambles move events in declination too, so any of them may come near.
        self.reach = Reach(LIGHTEST * sigma_min, float(edge_weight), everything=bool(sample.cone))
        self.groups = [sample.responses.index(season.response) for season in sample.seasons]
        livetimes = np.array([season.livetime for season in sample.seasons])
        self.livetimes = np.bincount(self.groups, livetimes)
        # S/B is quoted against background spread over the whole sky, whatever part of it the data cover.
        sky_share = sample.cone.solid_angle / (4 * math.pi) if sample.cone else 1.0
        self.sky_rates = np.array([max(season.events.size, 1) for season in sample.seasons]) / livetimes / sky_share

        # A scan has many declinations in each bin of the responses, and these share all that depends on γ.
        key = (gammas, spatial.psf_model, *((one, one.bands_of(self.dec)) for one in self.responses if one))
        if (spectral := sample.recent_spectra.get(key)) is None:
            if len(sample.recent_spectra) >= _MOST_REMEMBERED:
                sample.recent_spectra.clear()
            spectral = sample.recent_spectra[key] = self._spectral(gammas, spatial.psf_model)
        self.spectra, self.model, table, self.mixes = spectral
        self.weighing = Weighing(table, self.mixes, modulation.yearly, sample.exposure.span, sample.n_events)

    def _spectral(self, gammas: tuple[float, float], psf_model: str) -> tuple[SignalSpectra, Model, Floats, Floats]:
        """Return all that depends on γ: the spectra, the model, and the `table` and `mixes` of `Weighing`."""
        nodes, transform = chebyshev_nodes(*gammas)
        acceptances = self.yields(nodes) / self.mean_yields(nodes)
        densities = [r.energy_pdf(self.dec, nodes) if r else np.ones((len(nodes), RECO_BINS)) for r in self.responses]
        logs = np.log(np.maximum(np.hstack(list(np.array(densities) * acceptances[:, :, None])), _FAINTEST))
        series = np.einsum("gr,gk->rk", logs, transform)
        mixes = np.einsum("mg,gk->mk", log_mixtures(nodes), transform, order="C") if psf_model == "table" else _NO_MIXES
        model = Model(self.sample.exposure, np.einsum("cg,gk->ck", np.log(acceptances), transform, order="C"), *gammas)
        table = np.zeros((len(series), SPECTRUM_COLUMNS if gammas[0] < gammas[1] else 0))
        if table.size:
            table[:, :TERMS] = series[:, 1:]
            for column, gamma in enumerate(scanned_gammas(*gammas), TERMS):
                table[:, column] = _factors_at(table, model, gamma)
        spectra = SignalSpectra(constant=np.exp(series[:, 0].copy()), largest=np.exp(logs.max(axis=0)))
        return spectra, model, table, mixes

    def yields(self, gammas: Floats, responses: list[Response | None] | None = None) -> Floats:
        """Return the events per day from a flux of 1 / (GeV cm² s) at 1 TeV, as [group, γ]."""
        rates = [
            r.yields(self.dec, gammas).sum(axis=1) if r else np.ones(len(gammas)) for r in responses or self.responses
        ]
        return np.maximum(rates, _FAINTEST)

    def mean_yields(self, gammas: Floats) -> Floats:
        """Return the yield averaged over the live time, to which the model's acceptances are relative."""
        return (self.livetimes[:, None] * self.yields(gammas)).sum(axis=0) / self.livetimes.sum()

    def mean_yield(self, gamma: float) -> float:
        if gamma not in self._yields:
            self._yields[gamma] = float(self.mean_yields(np.array([gamma]))[0])
        return self._yields[gamma]

    def seen_shares(self, gammas: Floats) -> Floats:
        """Return the share of a source's events that its point-spread function holds, at each γ."""
        if self.responses is self.sample.responses:
            return np.ones(len(gammas))
        return self.livetimes @ self.yields(gammas) / (self.livetimes @ self.yields(gammas, self.sample.responses))

    def seen_share(self, gamma: float) -> float:
        return float(self.seen_shares(np.array([gamma]))[0])

    def _background(self, season: int, injected: bool = False) -> SeasonBackground:
        psf = self.psfs[self.groups[season]]
        is_polar = abs(self.dec) > _NEAR_A_POLE
        return season_background(self.sample, self.modulation, season, injected, psf, self.sky_rates[season], is_polar)

    def events_around(self, ra: float, radius: float) -> list[Events]:
        """Return each season's events that may reach a source within `radius` degrees of that RA at this Dec."""
        return [
            events_around(season.events, ra, self.dec, radius, first_cut(self._background(number), self.reach))
            for number, season in enumerate(self.sample.seasons)
        ]

    def candidates_among(self, season: int, events: Events, injected: bool = False) -> Records:
        reach = self.reach._replace(everything=True) if injected else self.reach
        background = self._background(season, injected)
        return find_candidates(events, self.dec, self.sample.origin, background, self.spectra, reach)

    @cached_property
    def candidates(self) -> Records:
        return join_records([self.candidates_among(n, season.events) for n, season in enumerate(self.sample.seasons)])

    def spectral_factors(self, gamma: float) -> Floats:
        return _factors_at(self.weighing.table, self.model, gamma)

    def acceptances(self, gamma: float) -> Floats:
        """Return A(γ) for each group of seasons."""
        return np.exp((self.model.acceptance * _basis(self.model, gamma)).sum(axis=1))

    def signal_over_background(self, nearby: Records, gamma: float) -> Floats:
        """Return the paper's S/B for each source event, from its direction and energy alone."""
        factors = self.spectral_factors(gamma)
        per_season = self.sky_rates / self.acceptances(gamma)[self.groups]
        weights = nearby["scale"] * factors[nearby["spectrum"]] * per_season[nearby["season"]]
        if len(self.mixes):
            weights *= np.exp(self.mixes @ _basis(self.model, gamma))[nearby["mix"]]
        if len(yearly := self.modulation.yearly):
            weights /= yearly[nearby["curve"], (nearby["time"] / STEP).astype(int)]
        return weights
