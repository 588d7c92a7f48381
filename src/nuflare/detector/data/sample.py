"""The seasons of a data set, with all that is worked out from them once. The public `Dataset` wraps it."""

import hashlib
import math
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from nuflare.arrays import Columns, Floats, Records
from nuflare.detector.background.modulation import Modulation, find_modulation
from nuflare.detector.background.rates import SIN_BINS, background_rates, polar_pile_ups, sky_histogram
from nuflare.detector.data.events import Events
from nuflare.detector.data.positions import Cone, Positions, separation
from nuflare.detector.data.season import Season
from nuflare.detector.signal.response import Response, SignalSpectra, with_spectrum
from nuflare.detector.signal.spectra import Spectrum
from nuflare.errors import InputError, require
from nuflare.flares.model.exposure import Exposure, build_exposure
from nuflare.flares.model.rates import merge_intervals, sum_of
from nuflare.flares.model.series import Model

MATCH_DAYS = 1e-4  # how closely a given MJD must match an event: 9 seconds
SAME_STAMP_DAYS = 1e-7  # 9 ms, within which an unrelated event arrives once in 10,000 times
# A declination is not covered if no event lies within so many degrees of it, where an even sky would have so many.
_UNCOVERED_DEGREES, _MISSING_EVENTS = 2.0, 20
_PILE_UP_REACH = 5.0  # degrees from the pole


class EventNumber(NamedTuple):
    season: int
    number: int


@dataclass(frozen=True, eq=False)
class Sample:
    name: str
    seasons: tuple[Season, ...]
    origin: float  # the first live MJD, from which the kernels' times count
    responses: list[Response | None]  # one for each group of the exposure
    exposure: Exposure
    recent_spectra: dict[object, tuple[SignalSpectra, Model, Floats, Floats]] = field(
        default_factory=dict
    )  # for `DeclinationWeights`
    _modulations: dict[tuple[bool, bool], Modulation] = field(default_factory=dict)

    @classmethod
    def of(cls, name: str, seasons: tuple[Season, ...]) -> "Sample":
        origin = min(float(season.uptime[0, 0]) for season in seasons)
        responses = list(dict.fromkeys(season.response for season in seasons))
        groups = [
            sum_of([season.exposure.counted_from(origin) for season in seasons if season.response is response])
            for response in responses
        ]
        return cls(name, seasons, origin, responses, build_exposure(groups))

    @property
    def n_events(self) -> int:
        return sum(season.events.size for season in self.seasons)

    @property
    def cone(self) -> Cone | None:
        return self.seasons[0].cone

    @property
    def has_energies(self) -> bool:
        return self.seasons[0].response is not None

    @property
    def time_step(self) -> float:
        return max(season.time_step for season in self.seasons)

    @cached_property
    def livetime(self) -> float:
        """The live time in days. Time in which two seasons are live counts once."""
        if not any(season.live_share for season in self.seasons):
            return self.exposure.livetime
        live = sum_of([season.exposure for season in self.seasons])
        return float(np.minimum(live.heights, 1) @ (live.stops - live.starts))

    @cached_property
    def uptime(self) -> Floats:
        """The (start, stop) rows in MJD during which any season is live."""
        return merge_intervals(np.concatenate([season.uptime for season in self.seasons]))

    @property
    def span_in_words(self) -> str:
        return f"the data run from MJD {self.uptime[0, 0]:.1f} to {self.uptime[-1, 1]:.1f}"

    @cached_property
    def histograms(self) -> list[Floats]:
        return [sky_histogram(season) for season in self.seasons]

    @cached_property
    def backgrounds(self) -> list[Floats]:
        return background_rates(self.seasons, self.histograms, own_count=1.0)

    @cached_property
    def backgrounds_of_injected(self) -> list[Floats]:
        return background_rates(self.seasons, self.histograms, own_count=0.0)

    @cached_property
    def pile_ups(self) -> list[Floats]:
        return list(map(polar_pile_ups, self.seasons, self.histograms))

    @cached_property
    def fingerprint(self) -> str:
        """A hash of the events, uptime and response, whatever files they came from."""
        digest = hashlib.sha256()
        for season in self.seasons:
            shares = [season.live_share.heights] if season.live_share else []
            for array in (*season.events, season.uptime, *shares):
                digest.update(np.ascontiguousarray(array).data)
        for response in filter(None, self.responses):
            digest.update(response.effective_area.area.tobytes())
            for dec in range(-85, 90, 10):
                digest.update(response.smearing.migration(dec).astype(np.float16).tobytes())
        return digest.hexdigest()

    @cached_property
    def _filled_bands(self) -> Floats:
        """The edges in sin(Dec) of the bands that hold events."""
        filled = np.flatnonzero(sum(histogram.sum(axis=1) for histogram in self.histograms))
        return np.array([filled, filled + 1]) * 2 / SIN_BINS - 1

    def modulation(self, yearly: bool, azimuth: bool) -> Modulation:
        """Return the background's variation in time and azimuth. Samples made by `without` share it."""
        if (yearly, azimuth) not in self._modulations:
            self._modulations[yearly, azimuth] = find_modulation(self.seasons, self.origin, yearly, azimuth)
        return self._modulations[yearly, azimuth]

    def covers(self, dec: float) -> bool:
        if self.cone:
            return True
        sine = math.sin(math.radians(dec))
        nearest = np.clip(sine, *self._filled_bands)
        gap = float(nearest[np.argmin(np.abs(nearest - sine))])
        far = abs(math.degrees(math.asin(gap)) - dec) > _UNCOVERED_DEGREES
        return not (far and self.n_events * abs(gap - sine) / 2 > _MISSING_EVENTS)

    def has_pile_up_near(self, dec: float) -> bool:
        if abs(dec) < 90 - _PILE_UP_REACH:
            return False
        half = len(self.pile_ups[0]) // 2
        return any((rates[half:] if dec > 0 else rates[:half]).any() for rates in self.pile_ups)

    def columns_of(self, events: Records) -> Columns:
        """Return the seasons' own columns for records that have a `season` and a `number`."""
        columns = {name: np.empty(len(events)) for name in Events._fields if self.has_energies or name != "log_e"}
        for index, season in enumerate(self.seasons):
            own = np.flatnonzero(events["season"] == index)
            numbers = events["number"][own].astype(np.int64)
            for name, column in columns.items():
                column[own] = getattr(season.events, name)[numbers]
        return columns

    def time_of(self, match: EventNumber) -> float:
        return float(self.seasons[match.season].events.time[match.number])

    def find_event(
        self, time: float, near: Positions, radius: float = 180.0, days: float = MATCH_DAYS, by_energy: bool = False
    ) -> EventNumber | None:
        """Return the event within so many days of an MJD. Of several, it is the most energetic, or else the closest."""
        ranks = {}
        for index, season in enumerate(self.seasons):
            events = season.events
            slack = max(days, season.time_step)
            for number in range(*np.searchsorted(events.time, (time - slack, time + slack))):
                distance = separation(events.ra[number], events.dec[number], near.ra, near.dec).min()
                if distance <= radius:
                    ranks[EventNumber(index, number)] = -events.log_e[number] * by_energy, distance
        return min(ranks, key=ranks.__getitem__, default=None)

    def for_spectrum(self, spectrum: Spectrum) -> "Sample":
        """Return the sample as it sees a source of that spectrum. Its background is the same, and is not redone."""
        responses = [response and with_spectrum(response, spectrum) for response in self.responses]
        if responses == self.responses:
            return self
        seasons = (replace(one, response=responses[self.responses.index(one.response)]) for one in self.seasons)
        other = replace(self, seasons=tuple(seasons), responses=responses)
        vars(other).update(backgrounds=self.backgrounds, histograms=self.histograms)
        return other

    def without(self, matches: Collection[EventNumber]) -> "Sample":
        """Return the sample without these events, in its background estimate too."""
        if not matches:
            return self
        seasons = list(self.seasons)
        for index in {match.season for match in matches}:
            numbers = [match.number for match in matches if match.season == index]
            fewer = Events(*(np.delete(column, numbers) for column in seasons[index].events))
            seasons[index] = replace(seasons[index], events=fewer)
        return replace(self, seasons=tuple(seasons))

    def without_events(self, times: Iterable[float], near: Positions) -> "Sample":
        """Return the sample without the event at each of these MJDs."""
        sample = self
        for time in times:
            match = sample.find_event(time, near, days=SAME_STAMP_DAYS) or sample.find_event(time, near)
            if match is None:
                raise InputError(f"{self.name} has no event within {MATCH_DAYS:g} days of MJD {time} to exclude")
            sample = sample.without([match])
        require(sample.n_events, f"{self.name} has no events")
        return sample


def seasons_between(seasons: tuple[Season, ...], start: float, stop: float) -> tuple[Season, ...]:
    require(start < stop, f"the time range must start before it stops, but is MJD {start:.10g} to {stop:.10g}")
    cut = filter(None, (season.between(start, stop) for season in seasons))
    # Without a response, signal is modelled on the season's own events.
    kept = tuple(season for season in cut if season.response or season.events.size)
    if not any(season.events.size for season in kept):
        first, last = min(season.uptime[0, 0] for season in seasons), max(season.uptime[-1, 1] for season in seasons)
        raise InputError(f"the time range holds no events; the data run from MJD {first:.1f} to {last:.1f}")
    return kept


def range_note(start: float, stop: float) -> str:
    return f"Only the data from MJD {start:.10g} to {stop:.10g} are used, also for the background estimate."
