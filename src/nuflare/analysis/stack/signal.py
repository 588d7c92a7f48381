"""The signal events of a stack or a follow-up.

A source has one true position in each trial, within its error or its map. All its events come from there, and their
number follows the acceptance there.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from nuflare.arrays import Floats, Ints
from nuflare.detector.data.events import Events
from nuflare.detector.data.positions import displace, separation
from nuflare.detector.data.sample import Sample
from nuflare.detector.signal.injection import EventSampler, Injection, central_energies, sampler_for
from nuflare.detector.signal.response import bin_of
from nuflare.detector.weights.stack import table_edges
from nuflare.flares.model.rates import Curve
from nuflare.streams import SERIES_LENGTH, Stream, generator
from nuflare.tables.stack_lists import Members


class Emitting(NamedTuple):
    """The sources that shine in one trial, at their true positions."""

    members: Ints
    ra: Floats
    dec: Floats
    expected: Floats  # [source, season]: events from a unit of fluence


class StackSignal:
    """All the members shine, each with its weight. `integrals` is their [member, season] ∫ h a dt."""

    def __init__(self, sample: Sample, members: Members, integrals: Floats) -> None:
        self.sample = sample
        self.members = members
        self.integrals = integrals
        self.dec_edges = table_edges(sample)
        self._samplers: dict[tuple[int, object, float], EventSampler] = {}
        self._listed: dict[float, Floats] = {}

    def _expected(self, integrals: Floats, decs: Floats, gamma: float) -> Floats:
        rates = {one: one.events_per_day(decs, gamma) if one else np.ones(len(decs)) for one in self.sample.responses}
        return integrals * np.column_stack([rates[season.response] for season in self.sample.seasons])

    def as_listed(self, gamma: float) -> Floats:
        """Return the [member, season] events from a unit of fluence, if the listed positions are right."""
        if gamma not in self._listed:
            members = self.members
            self._listed[gamma] = members.weight[:, None] * self._expected(self.integrals, members.dec, gamma)
        return self._listed[gamma]

    @property
    def is_uncertain(self) -> bool:
        """Return whether the true positions differ from trial to trial."""
        return bool(self.members.position_error.any())

    def emitting(self, gamma: float, rng: np.random.Generator) -> Emitting:
        members = self.members
        everyone = np.arange(len(members.ra))
        if not self.is_uncertain:
            return Emitting(everyone, members.ra, members.dec, self.as_listed(gamma))
        ra, dec = displace(members.ra, members.dec, rng.rayleigh(members.position_error), rng)
        return Emitting(everyone, ra, dec, members.weight[:, None] * self._expected(self.integrals, dec, gamma))

    def emitting_in(self, trial: int, gamma: float, seed: int) -> Emitting:
        """Return a trial's true sources. They are the same for every number of events, which the high bits hold."""
        return self.emitting(gamma, generator(seed, Stream.TRUE_POSITIONS, trial % SERIES_LENGTH))

    def emitting_in_each(self, numbers: range, gamma: float, seed: int) -> Iterator[tuple[Emitting, range]]:
        """Yield the true sources of these trials, each with the places of the trials that have them."""
        together = 1 if self.is_uncertain else len(numbers)
        for place in range(0, len(numbers), together):
            yield self.emitting_in(numbers[place], gamma, seed), range(place, place + together)

    def relative_yields(self, gamma: float, seed: int, trials: int) -> Floats | None:
        """Return each trial's events from one fluence, over those `as_listed`; or None if that is always 1."""
        if not self.is_uncertain:
            return None
        totals = [self.emitting_in(trial, gamma, seed).expected.sum() for trial in range(trials)]
        return np.array(totals) / self.as_listed(gamma).sum()

    def _sampler(self, band: int, season: int, gamma: float) -> EventSampler:
        """Return the sampler of a season's signal events, in the band between two of `dec_edges`."""
        own = self.sample.seasons[season]
        key = band, own.response or own, gamma
        if key not in self._samplers:
            self._samplers[key] = sampler_for(own, float(self.dec_edges[band : band + 2].mean()), gamma)
        return self._samplers[key]

    def _times(self, sources: Ints, live: Curve, rng: np.random.Generator) -> Floats:
        """Draw times evenly in each window's live time, and thin them by the decay."""
        members = self.members
        low, high = live.before(members.start[sources]), live.before(members.stop[sources])
        first = live.time_of(low)
        times = np.empty(len(sources))
        waiting = np.arange(len(sources))
        while len(waiting):
            times[waiting] = live.time_of(rng.uniform(low[waiting], high[waiting]))
            heights = np.exp((first[waiting] - times[waiting]) / members.decay[sources[waiting]])
            waiting = waiting[rng.random(len(waiting)) > heights]
        return times

    def _origins(
        self, signal: Injection, emitting: Emitting, trials: range, rng: np.random.Generator
    ) -> tuple[Ints, Ints, Ints, Floats, Floats]:
        """Draw the trial, the season, the member and the true position of each event of these trials."""
        before = np.cumsum(emitting.expected)
        counts = np.full(len(trials), int(signal.n_events))
        if signal.poisson:  # its mean holds for the listed positions
            counts = rng.poisson(signal.n_events * before[-1] / self.as_listed(signal.gamma).sum(), len(trials))
        trial = np.repeat(np.array(trials), counts * (before[-1] > 0))
        drawn = before.searchsorted(rng.random(len(trial)) * before[-1], "right")
        sources, seasons = np.divmod(drawn, len(self.sample.seasons))
        return trial, seasons, emitting.members[sources], emitting.ra[sources], emitting.dec[sources]

    def events(
        self, signal: Injection, emitting: Iterable[tuple[Emitting, range]], rng: np.random.Generator
    ) -> list[tuple[Events, Ints]]:
        """Draw each season's events with the trial of each, from the sources that are `emitting` in some trials.

        Where the detector sees none of the sources, there are none.
        """
        sample = self.sample
        parts = [(Events(*np.empty((5, 0))), np.empty(0, int))] * len(sample.seasons)
        origins = zip(*(self._origins(signal, sources, trials, rng) for sources, trials in emitting), strict=True)
        trial, seasons, all_members, true_ra, true_dec = map(np.concatenate, origins)
        for season in np.unique(seasons).tolist():
            own = np.flatnonzero(seasons == season)
            members = all_members[own]
            bands = bin_of(self.dec_edges, true_dec[own])
            smeared = np.empty((3, len(own)))
            for band in np.unique(bands).tolist():
                smeared[:, bands == band] = self._sampler(band, season, signal.gamma)((bands == band).sum(), rng)
            log_e, distance, ang_err = smeared
            distance = np.hypot(*rng.normal([distance, 0 * distance], self.members.extension[members]))
            ra, dec = displace(true_ra[own], true_dec[own], distance, rng)
            events = Events(self._times(members, sample.seasons[season].exposure, rng), ra, dec, log_e, ang_err)
            cone = sample.cone
            seen = separation(ra, dec, cone.ra, cone.dec) <= cone.radius if cone else slice(None)
            parts[season] = events.take(seen), trial[own][seen]
        return parts

    def profile_in_words(self, is_steady: bool) -> str:
        profile = "steady" if is_steady else "in each source's own window or decay"
        return f"{profile}, and summed over all {len(self.members.ra):,} sources"

    def central_energies(self, gamma: float) -> tuple[float, float] | None:
        """Return the true energies in GeV that hold the central 90% of the events."""
        events = np.zeros((len(self.dec_edges) - 1, len(self.sample.seasons)))
        np.add.at(events, bin_of(self.dec_edges, self.members.dec), self.as_listed(gamma))
        places = np.argwhere(events).tolist()
        return central_energies([(self._sampler(band, season, gamma), events[band, season]) for band, season in places])


class MapSignal(StackSignal):
    """The members are a map's pixels, of which one shines with the whole fluence."""

    is_uncertain = True

    def profile_in_words(self, is_steady: bool) -> str:
        return "constant in the window, at a position drawn from the map"

    def emitting(self, gamma: float, rng: np.random.Generator) -> Emitting:
        members = self.members
        before = np.cumsum(members.weight)
        pixel = before.searchsorted(rng.random(1) * before[-1], "right")
        expected = self.as_listed(gamma)[pixel] * before[-1] / members.weight[pixel]
        return Emitting(pixel, members.ra[pixel], members.dec[pixel], expected)
