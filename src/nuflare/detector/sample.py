"""The seasons of a data set, with all that is worked out from them once. The public `Dataset` wraps it."""

import hashlib
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from nuflare.arrays import Floats
from nuflare.detector.background import background_rates, polar_pile_ups, sky_histogram
from nuflare.detector.events import Events
from nuflare.detector.response import Response
from nuflare.detector.season import Season
from nuflare.detector.sky import Cone, Source, separation
from nuflare.errors import InputError, require
from nuflare.flares.model.exposure import Exposure, build_exposure
from nuflare.flares.model.rates import Curve, merge_intervals, sum_of

MATCH_DAYS = 1e-4  # how closely a given MJD must match an event: 9 seconds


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

    @classmethod
    def of(cls, name: str, seasons: tuple[Season, ...]) -> "Sample":
        origin = min(float(season.uptime[0, 0]) for season in seasons)
        responses = list(dict.fromkeys(season.response for season in seasons))
        groups = [
            sum_of([Curve.level(season.uptime - origin) for season in seasons if season.response is response])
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

    @cached_property
    def uptime(self) -> Floats:
        """When any season is live, in MJD."""
        return merge_intervals(np.concatenate([season.uptime for season in self.seasons]))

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
            for array in (*season.events, season.uptime):
                digest.update(np.ascontiguousarray(array).data)
        for response in filter(None, self.responses):
            digest.update(response.effective_area.area.tobytes())
            for dec in range(-85, 90, 10):
                digest.update(response.smearing.migration(dec).astype(np.float16).tobytes())
        return digest.hexdigest()

    def find_event(self, time: float, near: Source, radius: float = 180.0) -> EventNumber | None:
        """The event at an MJD. Of several, the one that lies closest to `near`."""
        distances = {}
        for index, season in enumerate(self.seasons):
            events = season.events
            for number in range(*np.searchsorted(events.time, (time - MATCH_DAYS, time + MATCH_DAYS))):
                distance = separation(events.ra[number], events.dec[number], near.ra, near.dec)
                if distance <= radius:
                    distances[EventNumber(index, number)] = distance
        return min(distances, key=distances.__getitem__, default=None)

    def without_events(self, times: Iterable[float], near: Source) -> "Sample":
        """Without the events at these MJDs, in the background estimate too."""
        sample = self
        for time in times:
            match = sample.find_event(time, near)
            if match is None:
                raise InputError(f"{self.name} has no event within {MATCH_DAYS:g} days of MJD {time} to exclude")
            seasons = list(sample.seasons)
            fewer = Events(*(np.delete(column, match.number) for column in seasons[match.season].events))
            seasons[match.season] = replace(seasons[match.season], events=fewer)
            sample = replace(sample, seasons=tuple(seasons))
        require(sample.n_events, f"{self.name} has no events")
        return sample
