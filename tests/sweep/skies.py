"""Neutrino skies and their sources, drawn in plain NumPy as nature would draw them."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from samples import is_live, live_times

from nuflare.detector.data.positions import Cone
from sweep import detector

_SIDEREAL_DAY = 0.99726956634
_CONE_RADIUS = 12.0


def moved(ra, dec, distances, rng):
    """Return the points at those distances from a centre, in random directions. All angles are degrees."""
    dec, distances = np.radians(dec), np.radians(distances)
    bearings = rng.uniform(0, 2 * np.pi, np.shape(distances))
    sines = np.sin(dec) * np.cos(distances) + np.cos(dec) * np.sin(distances) * np.cos(bearings)
    east = np.sin(bearings) * np.sin(distances)
    outward = np.cos(dec) * np.cos(distances) - np.sin(dec) * np.sin(distances) * np.cos(bearings)
    return (ra + np.degrees(np.arctan2(east, outward))) % 360, np.degrees(np.arcsin(np.clip(sines, -1, 1)))


def separation(ra, dec, other_ra, other_dec):
    ra, dec, other_ra, other_dec = map(np.radians, (ra, dec, other_ra, other_dec))
    cosine = np.sin(dec) * np.sin(other_dec) + np.cos(dec) * np.cos(other_dec) * np.cos(ra - other_ra)
    return np.degrees(np.arccos(np.clip(cosine, -1, 1)))


class Emitter(NamedTuple):
    """A source whose flux at 1 TeV is `flux` × height(t), between `start` and `stop`."""

    ra: float
    dec: float
    flux: float
    gamma: float
    start: float
    stop: float
    height: Callable = np.ones_like
    extension: float = 0.0


@dataclass(frozen=True)
class Sky:
    """A kind of data set, around one position of interest."""

    kind: str  # constant, seasonal, cone, or bare, which has no detector response
    seasons: tuple[str, ...]
    per_day: int
    ra: float
    dec: float
    bend: Callable = field(default=np.ones_like, repr=False)  # of its sources' spectra, by GeV

    @classmethod
    def draw(cls, rng, kinds=("constant", "seasonal", "seasonal", "cone", "bare")):
        kind = str(rng.choice(kinds))
        at_a_pole = kind != "cone" and rng.random() < 0.15
        dec = rng.choice([-90, -88, 85, 89.5]) if at_a_pole else round(np.degrees(np.arcsin(rng.uniform(-0.9, 0.9))), 1)
        seasons = tuple(detector.SEASONS)[rng.integers(2) :]
        return cls(kind, seasons, int(rng.choice([40, 120])), float(rng.choice([0.2, 77.0, 200.0])), float(dec))

    @property
    def uptime(self):
        return np.concatenate(list(map(detector.uptime_of, self.seasons)))

    def live_moment(self, rng):
        """Draw a time that lies well inside a run, and 60 days or more from the data's ends."""
        return round(float(rng.choice(self.uptime[24:-24, 0]) + rng.uniform(0.6, 1.7)), 3)

    def _background(self, season, rng):
        uptime = detector.uptime_of(season)
        expected = self.per_day * np.diff(uptime).sum()
        if self.kind == "cone":
            count = rng.poisson(0.03 * expected)
            distances = np.degrees(np.arccos(rng.uniform(np.cos(np.radians(_CONE_RADIUS)), 1, count)))
            ra, dec = moved(self.ra, self.dec, distances, rng)
            log_e, _, errors = detector.smeared(np.full(count, self.dec), 3.7, rng)
            return np.array([live_times(rng, count, uptime), ra, dec, log_e, 1.2 * errors])
        count = rng.poisson(2 * expected)
        times, turns, sines = live_times(rng, count, uptime), rng.random(count), rng.uniform(-1, 1, count)
        rates = 0.5 + 0.1 * sines
        if self.kind == "seasonal":
            rates *= 1 + np.where(sines < -0.5, 0.25, 0.12) * np.cos(2 * np.pi * times / 365.25)
            rates *= 1 + 0.3 * np.cos(4 * np.pi * turns)
        kept = rng.random(count) < rates
        times, dec = times[kept], np.degrees(np.arcsin(sines[kept]))
        log_e, _, errors = detector.smeared(dec, 3.7, rng)
        return np.array([times, 360 * ((times / _SIDEREAL_DAY - turns[kept]) % 1), dec, log_e, 1.2 * errors])

    def _rate(self, emitter, season):
        """Return the events per day at the emitter's peak. Without a response, a flux is that rate itself."""
        if self.kind == "bare":
            return emitter.flux
        return (
            emitter.flux
            * detector.SEASONS[season][1]
            * detector.events_per_day(emitter.dec, emitter.gamma, self.bend).sum()
        )

    def expected(self, emitter):
        """Return the mean number of the emitter's events."""
        times = emitter.start + (emitter.stop - emitter.start) * (np.arange(2000) + 0.5) / 2000
        rates = sum(self._rate(emitter, one) * is_live(times, detector.uptime_of(one)) for one in self.seasons)
        return float(np.mean(rates * emitter.height(times)) * (emitter.stop - emitter.start))

    def _signal(self, emitter, season, rng):
        count = rng.poisson(self._rate(emitter, season) * (emitter.stop - emitter.start))
        times = rng.uniform(emitter.start, emitter.stop, count)
        times = times[is_live(times, detector.uptime_of(season)) & (rng.random(count) < emitter.height(times))]
        is_bare = self.kind == "bare"
        log_e, distances, errors = detector.smeared(
            np.full(len(times), emitter.dec), 3.7 if is_bare else emitter.gamma, rng, self.bend
        )
        if is_bare:  # all that nuflare can assume of such data
            errors = 1.2 * errors
            distances = rng.rayleigh(errors)
        origins = moved(emitter.ra, emitter.dec, rng.rayleigh(emitter.extension, len(times)), rng)
        return np.array([times, *moved(*origins, distances, rng), log_e, errors])

    def data(self, rng, emitters=(), alerts=()):
        """Draw a data set. `alerts` are the (time, RA, Dec) of energetic events that it holds too."""
        release = detector.release()
        seasons = []
        for season in (season for season in release.seasons if season.name in self.seasons):
            parts = [self._background(season.name, rng), *(self._signal(one, season.name, rng) for one in emitters)]
            own = [[*alert, 4.5, 0.4] for alert in alerts if is_live(np.array(alert[:1]), season.uptime)[0]]
            events = np.hstack([*parts, np.reshape(own, (-1, 5)).T])
            if self.kind == "cone":
                events = events[:, separation(events[1], events[2], self.ra, self.dec) <= _CONE_RADIUS]
                season = replace(season, cone=Cone(self.ra, self.dec, _CONE_RADIUS))
            if self.kind == "bare":
                events[3] = 0
                season = replace(season, response=None)
            events = np.ascontiguousarray(events[:, np.argsort(events[0])])
            seasons.append(replace(season, events=season.events._make(events)))
        return replace(release, seasons=tuple(seasons))
