"""An event that gave rise to a question is not its answer: an alert's own event is left out of the search for more."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from nuflare.detector.data.dataset import Dataset, sample_of
from nuflare.detector.data.positions import Positions
from nuflare.detector.data.sample import SAME_STAMP_DAYS, EventNumber, Sample
from nuflare.settings import Settings
from nuflare.units.names import DAYS_PER
from nuflare.units.times import MomentLike, as_mjd

_MARGIN = 5.0  # degrees: a release may reconstruct the alert's direction differently
_MOST_NAMED = 5
_STRIKING = 0.001  # days. An event further from a time that is not known to be an alert's is no reason for a warning.
_ROUNDINGS = (1.0, 0.1, 0.01, 0.001, DAYS_PER["min"])  # days, to which times get rounded or cut


class Sighting(NamedTuple):
    """A listed time and place."""

    name: str
    time: float  # MJD; NaN where none is listed
    place: Positions
    error: float = 0.0  # degrees


def times_to_exclude(given: MomentLike | Iterable[MomentLike]) -> list[float]:
    single = isinstance(given, str) or not np.iterable(given)
    return [as_mjd(time, "the time to exclude") for time in ([given] if single else given)]  # type: ignore[union-attr]


def _rounding(time: float) -> float:
    """Return the coarsest usual step in days of which an MJD is a multiple, or 0."""
    return next((step for step in _ROUNDINGS if abs(math.remainder(time, step)) < SAME_STAMP_DAYS / 10), 0.0)


def _event_there(sample: Sample, time: float, place: Positions, error: float, most_days: float) -> EventNumber | None:
    """Return the event at that time and place. A rounded time may be off by its step, up to `most_days`."""
    if not math.isfinite(time):
        return None
    radius, days = error + _MARGIN, min(_rounding(time), most_days)
    match = sample.find_event(time, place, radius)
    if match is None and days:
        return sample.find_event(time, place, radius, days, by_energy=True)
    return match


def alert_event(sample: Sample, time: float, place: Positions, error: float) -> EventNumber | None:
    """Return the alert's own event: near its time and place, or anywhere with its very time stamp."""
    has_precise_stamps = sample.time_step < SAME_STAMP_DAYS
    same_stamp = sample.find_event(time, place, days=SAME_STAMP_DAYS) if has_precise_stamps else None
    return same_stamp or _event_there(sample, time, place, error, math.inf)


def without_excluded(data: Dataset, times: Sequence[float], near: Positions) -> Dataset:
    return replace(data, seasons=sample_of(data).without_events(times, near).seasons) if times else data


def without_alerts(data: Dataset, alerts: Sequence[Sighting]) -> tuple[Dataset, int]:
    """Return the data without the alerts' own events, with a note on it; and the number of those events."""
    sample = sample_of(data)
    matches = set(filter(None, (alert_event(sample, *alert[1:]) for alert in alerts)))
    if not matches:
        return data, 0
    whose = "The alert's own event is" if len(alerts) == 1 else f"The events of {len(matches):,} of the alerts are"
    note = f"{whose} in the data, and left out of the search: an alert is no counterpart of itself."
    return replace(data, seasons=sample.without(matches).seasons, notes=(*data.notes, note)), len(matches)


class Coincidences(NamedTuple):
    """What a result says of the events at its own times and places."""

    notes: list[str]
    settings: Settings


def coincidences(sample: Sample, sightings: Iterable[Sighting]) -> Coincidences:
    """Warn of the times and places that match an event as closely as if they had been taken from it."""
    matches = ((_event_there(sample, *one[1:], _STRIKING), one.name) for one in sightings)
    names = {sample.time_of(match): name for match, name in matches if match}
    if not names:
        return Coincidences([], {})
    named = [f"MJD {time:.8f}" + f" ({name})" * bool(name) for time, name in list(names.items())[:_MOST_NAMED]]
    more = f" and {len(names) - len(named):,} more" * (len(names) > len(named))
    note = (
        f"{len(names):,} event(s) lie at a given time and place: "
        f"{', '.join(named)}{more}. If the time was taken from that event, as an alert's is, it is no counterpart and "
        "the p-value is far too small. Then leave it out with --exclude MJD."
    )
    return Coincidences([note], {"coincident_events": list(names)})
