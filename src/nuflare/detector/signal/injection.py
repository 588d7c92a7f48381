"""Simulate signal events from a point source."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeAlias

import numpy as np

from nuflare.arrays import Floats, Ints, Records
from nuflare.compiled.decorators import kernel
from nuflare.compiled.helpers import count_below
from nuflare.detector.data.events import Events, join_events
from nuflare.detector.data.positions import Source, displace, separation
from nuflare.detector.data.season import Season
from nuflare.detector.signal.response import Response, Smeared, bin_of, with_spectrum
from nuflare.detector.signal.spectra import MODEL_GAMMA, Spectrum
from nuflare.errors import check_limit, require
from nuflare.flares.model.exposure import as_pieces
from nuflare.flares.profiles.base import Profile, Range
from nuflare.flares.profiles.box import Box, Steady
from nuflare.flares.profiles.gaussian import Gaussian
from nuflare.flares.profiles.periodic import WIDEST, Periodic
from nuflare.flares.profiles.pulse import Pulse
from nuflare.settings import Settings
from nuflare.units.times import MJD, as_mjd, duration_in, readable_duration

MOST_EVENTS = 100_000
_LEAST_SEEN = 1e-3  # of a flare; with less in the uptime, drawing its events would take too long
_CENTRES = 200  # over which a flare at a random time is averaged
_LOST = 15.0  # degrees
_TRIES = 2000  # times drawn at once
# By the fields of an Injection that are given.
_PROFILES: dict[tuple[str, ...], Callable[..., Profile]] = {
    ("sigma",): lambda sigma: Gaussian(0.0, sigma),
    ("duration",): lambda duration: Box(-0.5 * duration, 0.5 * duration),
    ("rise", "decay"): lambda rise, decay: Pulse(0.0, rise, decay),
}
_WIDTHS = [name for names in _PROFILES for name in names]


class _Unchosen(float):
    """A default, which a search may replace by its own hypothesis."""


_USUAL_GAMMA = _Unchosen(2.0)
_NEWER_FIELDS = ("rise", "decay", "energy_range", "spectrum", "cutoff", "curvature", "period")


@dataclass(frozen=True)
class Injection:
    """A flare to simulate.

    Give `sigma` for a Gaussian, `duration` for a box, `rise` and `decay` for a pulse, or none for a steady source.

    Parameters
    ----------
    n_events : float
        The number of detected signal events, or with `poisson` its mean.
    gamma : float
        The index of the power-law spectrum. By default the one that the search is fixed to, or else 2.
    mu : float or date, optional
        The centre or peak, in MJD. By default that of the search's fixed flare or box; or else each simulation draws
        its own from the live time.
    sigma, duration, rise, decay : float or duration, optional
        A number is days; "500s" or a Quantity has its own unit.
    poisson : bool
    energy_range : (float, float), optional
        In GeV. The spectrum is cut off outside.
    spectrum, cutoff, curvature : optional
        As in `FlareSearch`. By default the search's own spectrum, or else a power law.
    period : float or duration, optional
        With `sigma`, the flare comes again in every period. By default the search's own.
    """

    n_events: float = 0
    gamma: float = _USUAL_GAMMA
    mu: float | None = None
    sigma: float | None = None
    duration: float | None = None
    poisson: bool = False
    rise: float | None = None
    decay: float | None = None
    energy_range: tuple[float, float] | None = None
    spectrum: object = None
    cutoff: object = None
    curvature: float | None = None
    period: float | None = None

    def __post_init__(self) -> None:
        if any(value is not None for value in (self.spectrum, self.cutoff, self.curvature)):
            from nuflare.tables.spectra import read_spectrum  # late, since it reads tables into this package's classes

            spectrum, _ = read_spectrum(
                vars(self) | {"spectrum": "power-law" if self.spectrum is None else self.spectrum}
            )
            vars(self).update(spectrum=spectrum, cutoff=None, curvature=None)
        if self.period is not None:
            object.__setattr__(self, "period", duration_in(self.period, MJD, "the injected period"))
        widths = {name: getattr(self, name) for name in _WIDTHS if getattr(self, name) is not None}
        for name, width in widths.items():
            if not isinstance(width, int | float):
                object.__setattr__(self, name, duration_in(width, MJD, f"the injected {name}"))
            require(0 < getattr(self, name) < math.inf, "the injected flare's width must be positive")
        if self.mu is not None and not isinstance(self.mu, int | float):
            object.__setattr__(self, "mu", as_mjd(self.mu, "the injected mu"))
        require(self.n_events >= 0, "the number of injected events must be 0 or more")
        check_limit("injected events", self.n_events, MOST_EVENTS)
        require(self.poisson or self.n_events == int(self.n_events), "an exact number of events must be whole")
        require(-2 <= self.gamma <= 10, "the injected spectral index must lie between -2 and 10")
        low, high = self.energy_range or (1, 2)
        require(0 < low < high, "the injected energy range needs 0 < minimum < maximum")
        one_shape = not widths or tuple(widths) in _PROFILES
        require(one_shape, "give the injected flare a sigma or a duration, not both; or both a rise and a decay")
        require(self.mu is None or (widths and math.isfinite(self.mu)), "an injected flare with a time needs a width")
        is_in_phase = self.period is None or (self.sigma and self.sigma <= WIDEST * self.period * (1 + 1e-9))
        require(is_in_phase, "a periodic injection needs a sigma, of at most a quarter of its period")


def injection_settings(injection: Injection) -> Settings:
    """Return the injection's settings, without the unused fields that stored trials of the first release lack."""
    values = vars(injection) | ({"spectrum": own.settings()} if isinstance(own := injection.spectrum, Spectrum) else {})
    return {name: value for name, value in values.items() if value is not None or name not in _NEWER_FIELDS}


def following(injection: Injection, gamma: float | None, centre: float | None, period: float | None) -> Injection:
    """Return the injection with a search's fixed index, time and period, where it leaves them open."""
    if injection.period is None and injection.sigma and period:
        injection = replace(injection, period=period)
    if isinstance(injection.gamma, _Unchosen):
        injection = replace(injection, gamma=float(injection.gamma if gamma is None else gamma))
    if injection.mu is None and centre is not None and centred_profile(injection):
        injection = replace(injection, mu=centre)
    return injection


def profile_in_words(signal: Injection, unit: str) -> str:
    widths = {"σ": signal.sigma, "length": signal.duration, "rise": signal.rise, "decay": signal.decay}
    given = " and ".join(f"{name} {readable_duration(width, unit)}" for name, width in widths.items() if width)
    shape = "a Gaussian" if signal.sigma else "a box" if signal.duration else "a pulse"
    time = "a random time" if signal.mu is None else f"{signal.mu:.10g} {unit}".strip()
    time = f"MJD {signal.mu:.10g}" if unit == MJD and signal.mu is not None else time
    time += f" and again every {readable_duration(signal.period, unit)}" if signal.period else ""
    return f"{shape} of {given}, at {time}" if given else "one that follows the whole light curve, without lag"


class DetectedEvents:
    """A sampler of the energies and angles of detected events from a source at one declination."""

    def __init__(self, response: Response, dec: float, gamma: float, energy_range: Range | None = None) -> None:
        edges = response.true_edges
        wanted = np.diff(np.clip(edges, *np.log10(energy_range))) / np.diff(edges) if energy_range else 1.0
        self.cumulative = np.concatenate([[0.0], np.cumsum(response.true_spectrum(dec, gamma) * wanted)])
        self.true_edges = response.true_edges
        self.smear = response.smearing.sampler(dec)
        yields = response.yields(dec, np.array([gamma])) * wanted
        self.per_day = float(yields.sum()) if self.cumulative[-1] > 0 else 0.0
        self.interpolated_per_day = self.per_day and float(response.events_per_day(dec, gamma, wanted))

    def __call__(self, count: int, rng: np.random.Generator) -> Smeared:
        bins = bin_of(self.cumulative, rng.uniform(0, self.cumulative[-1], count))
        return self.smear(0.5 * (self.true_edges[bins] + self.true_edges[bins + 1]), rng)


class _LikeTheData:
    """A sampler of signal for a season without a response. Its events take the angular errors of the data."""

    def __init__(self, errors: Floats) -> None:
        self.errors = errors

    def __call__(self, count: int, rng: np.random.Generator) -> Smeared:
        ang_err = rng.choice(self.errors, count)
        return Smeared(np.zeros(count), rng.rayleigh(ang_err), ang_err)


EventSampler: TypeAlias = DetectedEvents | _LikeTheData


def require_index(spectrum: Spectrum, gamma: float) -> None:
    spectrum.check_index(is_given=gamma != MODEL_GAMMA)


def sampler_for(season: Season, dec: float, gamma: float) -> EventSampler:
    if season.response:
        require_index(season.response.spectrum, gamma)
    return DetectedEvents(season.response, dec, gamma) if season.response else _LikeTheData(season.events.ang_err)


def central_energies(parts: Sequence[tuple[object, float]]) -> Range | None:
    """Return the true energies in GeV that hold the central 90% of the events, from (sampler, events) pairs."""
    logs = np.linspace(0, 12, 1201)
    below = np.zeros(len(logs))
    for sampler, events in parts:
        if isinstance(sampler, DetectedEvents) and sampler.per_day:
            below += events * np.interp(logs, sampler.true_edges, sampler.cumulative / sampler.cumulative[-1])
    if not below[-1]:
        return None
    low, high = 10 ** np.interp([0.05, 0.95], below / below[-1], logs)
    return float(low), float(high)


def centred_profile(injection: Injection) -> Profile | None:
    """Return the injection's profile around time 0; or None if it has no width."""
    widths = {name: getattr(injection, name) for name in _WIDTHS if getattr(injection, name) is not None}
    return _PROFILES[tuple(widths)](*map(float, widths.values())) if widths else None


class Signal(NamedTuple):
    """The events of several simulated flares, season after season."""

    events: Events
    flare: Ints  # of each event
    season: Ints
    centres: Floats  # of each flare

    def events_of(self, season: int) -> Events:
        return self.events.take(self.season == season)


@kernel
def _live_shares(pieces: Records, first_piece: Ints, seasons: Ints, times: Floats) -> Floats:
    """Return the live share of each given season at the time that goes with it."""
    shares = np.zeros(len(times))
    for draw, time in enumerate(times):
        first, last = first_piece[seasons[draw]], first_piece[seasons[draw] + 1] - 1
        if pieces[first].start <= time <= pieces[last].stop:
            piece = pieces[count_below(pieces["stop"], time, first, last)]
            shares[draw] = piece.height * (piece.start <= time)
    return shares


def _detected_events(response: Response, dec: float, injection: Injection) -> DetectedEvents:
    spectrum = injection.spectrum if isinstance(injection.spectrum, Spectrum) else response.spectrum
    require_index(spectrum, injection.gamma)
    return DetectedEvents(with_spectrum(response, spectrum), dec, injection.gamma, injection.energy_range)


class Injector:
    def __init__(
        self,
        seasons: Sequence[Season],
        source: Source,
        injection: Injection,
        extension: float = 0.0,
        usual: Profile | None = None,
    ) -> None:
        """Prepare to draw flares. `usual` is the profile in MJD of an injection without a width; by default steady."""
        self.extension = extension
        self.stays = centred_profile(injection) is None
        self.source = source
        self.injection = injection
        self.cone = seasons[0].cone
        self.uptimes = [season.uptime for season in seasons]
        self.exposures = [season.exposure for season in seasons]
        self.pieces = as_pieces(self.exposures)
        self.first_piece = np.cumsum([0] + [len(live.starts) for live in self.exposures])
        self.with_dead_time = [number for number, live in enumerate(self.exposures) if (live.heights < 1).any()]
        runs = np.concatenate(self.uptimes)
        self.profile = centred_profile(injection) or usual or Steady(runs.min(), runs.max())
        if injection.period and injection.sigma:
            self.profile = Periodic(0.0, injection.sigma, injection.period, runs.min(), runs.max())

        responses = {season.response for season in seasons if season.response}
        spectra = {one: _detected_events(one, source.dec, injection) for one in responses}
        self.samplers = [spectra[s.response] if s.response else _LikeTheData(s.events.ang_err) for s in seasons]
        self.yields = np.array([spectra[s.response].per_day if s.response else 1.0 for s in seasons])
        # As in the likelihood, the seasons share the events by the area's own bins. Only the flux is interpolated.
        self.per_flux = np.array([spectra[s.response].interpolated_per_day if s.response else 1.0 for s in seasons])
        require(self.yields.any(), f"the detector has no effective area at Dec {source.dec:g} for this spectrum")
        if injection.mu is not None:
            is_seen = self.events_per_fluence() / self.per_flux.max() > _LEAST_SEEN
            require(is_seen, f"the injected flare at MJD {injection.mu:g} lies outside the detector's uptime")

    def _shifts(self, centres: Floats) -> Floats:
        """Return by how much the profile moves for a flare at each centre."""
        if self.injection.period:
            return centres % self.injection.period
        return np.zeros_like(centres) if self.stays else centres

    def events_per_fluence(self) -> float:
        """Return the events from a day of a flux of 1 / (GeV cm² s) at 1 TeV, averaged over μ where that is drawn."""
        return float(self._events_by_season().sum())

    def _events_by_season(self) -> Floats:
        mu = self.injection.mu
        centres = self._live_times((np.arange(_CENTRES) + 0.5) / _CENTRES) if mu is None else np.array([mu], float)
        shifts = self._shifts(centres)[:, None]
        shares = []
        for live in self.exposures:
            in_runs = self.profile.share_before(live.stops - shifts) - self.profile.share_before(live.starts - shifts)
            shares.append((in_runs * live.heights).sum() / len(centres))
        return self.per_flux * shares

    def lost_share(self) -> float:
        """Return the share of injected events that lie too far from the source to be told from background."""
        rng = np.random.default_rng(0)
        events = self._events_by_season()
        lost = [
            float(np.mean(sampler(_TRIES, rng).distance > _LOST)) if own else 0.0
            for sampler, own in zip(self.samplers, events, strict=True)
        ]
        return float(np.average(lost, weights=events))

    def central_energies(self) -> Range | None:
        return central_energies(list(zip(self.samplers, self._events_by_season(), strict=True)))

    def _live_times(self, quantiles: Floats) -> Floats:
        runs = np.concatenate([uptime for uptime, seen in zip(self.uptimes, self.yields, strict=True) if seen])
        elapsed = np.concatenate([[0.0], np.cumsum(np.diff(runs))])
        run = bin_of(elapsed, quantiles * elapsed[-1])
        return runs[run, 0] + quantiles * elapsed[-1] - elapsed[run]

    def _times(self, shifts: Floats, rng: np.random.Generator) -> tuple[Floats, Ints]:
        """Draw times from the profile and seasons by their acceptance, and reject the pairs that are not live."""
        times = np.empty(len(shifts))
        seasons = np.full(len(shifts), -1)
        waiting = np.arange(len(shifts))
        while len(waiting):
            tries = np.repeat(waiting, max(2 * len(self.uptimes), _TRIES // len(waiting)))
            drawn = shifts[tries] + self.profile.draw(len(tries), rng)
            season = rng.choice(len(self.yields), len(tries), p=self.yields / self.yields.sum())
            shares = _live_shares(self.pieces, self.first_piece, season, drawn)
            for number in self.with_dead_time:
                own = season == number
                shares[own] -= rng.random(np.count_nonzero(own))
            live = np.flatnonzero(shares > 0)
            times[tries[live]] = drawn[live]
            seasons[tries[live]] = season[live]
            waiting = waiting[seasons[waiting] < 0]
        return times, seasons

    def draw(self, flares: int, rng: np.random.Generator) -> Signal:
        injection = self.injection
        source = self.source
        mean = injection.n_events
        counts = rng.poisson(mean, flares) if injection.poisson else np.full(flares, int(mean))
        centres = self._live_times(rng.random(flares)) if injection.mu is None else np.full(flares, injection.mu)
        owners = np.repeat(np.arange(flares), counts)
        times, seasons = self._times(self._shifts(centres)[owners], rng)
        parts = []
        for number, sampler in enumerate(self.samplers):
            smeared = sampler(int((seasons == number).sum()), rng)
            distance = smeared.distance
            if self.extension:  # two steps in random directions, added as in a plane
                distance = np.hypot(*rng.normal([distance, 0 * distance], self.extension))
            ra, dec = displace(source.ra, source.dec, distance, rng)
            parts.append(Events(times[seasons == number], ra, dec, smeared.log_e, smeared.ang_err))
        events = join_events(parts)
        order = np.argsort(seasons, kind="stable")
        kept = np.ones(len(order), bool)
        if self.cone:
            kept = separation(events.ra, events.dec, self.cone.ra, self.cone.dec) <= self.cone.radius
        return Signal(events.take(kept), owners[order][kept], seasons[order][kept], centres)
