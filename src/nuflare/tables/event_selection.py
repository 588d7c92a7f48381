"""An event list as it was given, and the steps that settle which events count and when."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from nuflare.arrays import Bools, Floats, Ints
from nuflare.detector.data.positions import Source
from nuflare.errors import require
from nuflare.flares.model.rates import Curve, merge_intervals
from nuflare.flares.model.rounding import is_crowded, span_of_stamps, spread, written_step
from nuflare.tables.spacecraft import LatView
from nuflare.tables.time_frame import TimeFrame
from nuflare.units.names import DAYS_PER, Amount
from nuflare.units.times import CLOCK_STEPS, ERA, JD_OFFSET, MJD, as_moment, as_pair, convert, readable_duration


class Directions(NamedTuple):
    ra: Floats
    dec: Floats
    width: Floats  # σ of the point-spread function, degrees


class Detector(NamedTuple):
    """A file, or one of its chips."""

    name: str
    uptime: Curve | None
    frame_time: float = 0.0  # as the header states it
    pointing: Source | None = None
    whole_uptime: Curve | None = None  # before its dead time was taken out


@dataclass(frozen=True)
class EventList:
    """One array element per event, in the order given."""

    stamps: Floats
    times: Floats  # the stamps, spread over their step if they are rounded
    values: Floats  # S/B or source probabilities
    detector: Ints
    detectors: list[Detector]
    directions: Directions | None = None
    unit: str = ""
    kept: str = ""  # as in TimeFrame
    frame: TimeFrame | None = None  # of the first file
    trigger: float | None = None
    step: float = 0.0
    spike_events: int = 0  # that were set aside
    dead_time: float = 0.0  # that the uptimes allow for
    notes: list[str] = field(default_factory=list)
    says_reading: bool = False  # whether the first note is the line on how the files were read
    view: LatView = field(default_factory=LatView)  # for the exposure from Fermi's spacecraft file

    @property
    def has_uptime(self) -> bool:
        return self.detectors[0].uptime is not None

    @property
    def uptime(self) -> Floats:
        """Return when any detector is live; where that is not known, from the first event to the last."""
        if not self.has_uptime:
            spans_time = len(self.times) and np.ptp(self.times) > 0
            name = self.detectors[0].name
            require(spans_time, f"{name}: the events span no time, so the background rate is unknown; give the uptime")
            return np.array([[self.times.min(), self.times.max()]])
        return merge_intervals(np.concatenate([one.uptime.uptime for one in self.detectors if one.uptime]))

    @property
    def span_in_words(self) -> str:
        span = f"{self.uptime[0, 0]:.10g} to {self.uptime[-1, 1]:.10g}"
        return f"the data run from MJD {span}" if self.unit == MJD else f"the data run from {span} {self.unit}".strip()

    def with_copies(self, rows: Ints, times: Floats, detector: Ints) -> "EventList":
        """Return the list with further events, which are like those rows but for their times and detectors."""
        longer = self.take(np.append(np.arange(len(self.times)), rows))
        longer.stamps[len(self.times) :] = longer.times[len(self.times) :] = times
        longer.detector[len(self.times) :] = detector
        return longer

    def take(self, kept: Bools | Ints) -> "EventList":
        directions = self.directions and Directions(*(column[kept] for column in self.directions))
        columns = {name: getattr(self, name)[kept] for name in ("stamps", "times", "values", "detector")}
        return replace(self, directions=directions, **columns)

    def noting(self, note: str) -> "EventList":
        return replace(self, notes=[*self.notes, note])

    def also_read(self, sentence: str) -> "EventList":
        """Add to the line on how the files were read, which stays the first note."""
        first, *others = self.notes if self.says_reading else ["", *self.notes]
        return replace(self, notes=[f"{first} {sentence}".strip(), *others], says_reading=True)


def spreading_note(step: float, unit: str) -> str:
    return (
        f"Many events share a time stamp, in steps of {readable_duration(step, unit)}. They were spread at random "
        "within their steps, and no flare is fitted narrower than a step."
    )


def with_rounding_undone(event_list: EventList) -> EventList:
    """Find the step of the time stamps; and where many events share a stamp, spread each over its step."""
    times = event_list.stamps.copy()
    detectors = list(event_list.detectors)
    largest = spread_over = 0.0
    for number, detector in enumerate(detectors):
        own = event_list.detector == number
        stamps = np.sort(event_list.stamps[own])
        step = max(written_step(stamps, CLOCK_STEPS if event_list.unit == MJD else ()), detector.frame_time)
        largest = max(largest, step)
        if not step or not is_crowded(stamps):
            continue
        uptime = detector.uptime or Curve.level(span_of_stamps(stamps, step))
        times[own] = spread(event_list.stamps[own], step, uptime, event_list.values[own]).times
        spread_over = max(spread_over, step)
        if len(detectors) == 1:
            detectors[number] = detector._replace(uptime=uptime)
    event_list = replace(event_list, times=times, detectors=detectors, step=largest)
    return event_list.noting(spreading_note(spread_over, event_list.unit)) if spread_over else event_list


def live_events(event_list: EventList) -> Bools:
    live = np.ones(len(event_list.times), bool)
    for number, detector in enumerate(event_list.detectors):
        if detector.uptime:
            own = event_list.detector == number
            live[own] = detector.uptime.at(event_list.times[own]) > 0
    return live


def _readings(ends: list[Amount], event_list: EventList, what: str) -> dict[str, Floats]:
    """List what the times may mean, the likeliest first, each under the words for the note that it needs."""
    numbers = np.array([end.number for end in ends])
    frame = event_list.frame
    if not any(end.unit in DAYS_PER for end in ends):
        if any(end.unit == MJD for end in ends):
            is_dated = event_list.unit in (MJD, "d", "")
            require(is_dated, f"the events' times in {event_list.unit} have no date; give --time-epoch")
        readings = {"": numbers}
        if any(end.unit for end in ends) or not np.isfinite(numbers).all():
            return readings
        if event_list.unit == MJD:
            readings["a Julian Date" if len(ends) == 1 else "Julian Dates"] = numbers - JD_OFFSET
        if frame:
            readings[f"the file's own times, in {frame.unit}"] = frame.convert(numbers)
        return readings
    unit = next(end.unit for end in ends if end.unit in DAYS_PER)
    require(all(end.unit != MJD for end in ends), f"the {what} mixes a date with a duration")
    lengths = np.array([convert(Amount(end.number, end.unit or unit), event_list.unit, f"the {what}") for end in ends])
    if event_list.unit != MJD:
        return {"": lengths}
    readings = {} if event_list.trigger is None else {"counting from the trigger": event_list.trigger + lengths}
    if frame and np.isfinite(lengths).all():
        readings["the file's own times"] = frame.convert(lengths / DAYS_PER[frame.unit])
    return readings | {"MJDs": lengths, "counting from the start of the data": event_list.uptime[0, 0] + lengths}


def read_times(event_list: EventList, given: Sequence[object], what: str) -> tuple[EventList, list[float]]:
    """Return a time or a range in the events' own unit, and the list with a note on how that was read."""
    uptime = event_list.uptime
    readings = _readings([as_moment(end, f"the {what}") for end in given], event_list, what)
    for meaning, times in readings.items():
        start, stop = times[[0, -1]]
        require(len(times) == 1 or start < stop, f"the {what} must start before it stops, but is {start:g} to {stop:g}")
        if np.diff(np.clip(uptime, start, stop)).any() or uptime[0, 0] <= start == stop <= uptime[-1, 1]:
            return event_list.noting(f"The {what} was read as {meaning}.") if meaning else event_list, times.tolist()
    require(len(given) == 1, f"the {what} holds no live time; {event_list.span_in_words}")
    # A flare may well peak beyond the data, and a period's epoch mostly lies there.
    likeliest = next(iter(readings))
    meaning = next((meaning for meaning, (time,) in readings.items() if abs(time - uptime[0, 0]) < ERA), likeliest)
    if meaning != likeliest and event_list.unit == MJD:
        return event_list.noting(f"The {what} was read as {meaning}."), readings[meaning].tolist()
    return event_list, readings[likeliest].tolist()


def within_time_range(event_list: EventList, time_range: object) -> tuple[EventList, list[float]]:
    """Return the events and the uptime in a range, and that range in the events' unit."""
    event_list, (start, stop) = read_times(event_list, as_pair(time_range, "time range"), "time range")
    cut = [(one.uptime or Curve.level(event_list.uptime)).between(start, stop) for one in event_list.detectors]
    live = np.array([len(curve.starts) > 0 for curve in cut])
    inside = event_list.take((event_list.times >= start) & (event_list.times <= stop) & live[event_list.detector])
    detectors = [event_list.detectors[number]._replace(uptime=cut[number]) for number in np.flatnonzero(live)]
    return replace(inside, detectors=detectors, detector=(np.cumsum(live) - 1)[inside.detector]), [start, stop]
