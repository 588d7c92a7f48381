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
from nuflare.units.times import CLOCK_STEPS, MJD, as_moment, as_pair, convert, readable_duration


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


@dataclass(frozen=True)
class Listed:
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

    def with_copies(self, rows: Ints, times: Floats, detector: Ints) -> "Listed":
        """Return the list with further events, which are like those rows but for their times and detectors."""
        longer = self.take(np.append(np.arange(len(self.times)), rows))
        longer.stamps[len(self.times) :] = longer.times[len(self.times) :] = times
        longer.detector[len(self.times) :] = detector
        return longer

    def take(self, kept: Bools | Ints) -> "Listed":
        directions = self.directions and Directions(*(column[kept] for column in self.directions))
        columns = {name: getattr(self, name)[kept] for name in ("stamps", "times", "values", "detector")}
        return replace(self, directions=directions, **columns)

    def noting(self, note: str) -> "Listed":
        return replace(self, notes=[*self.notes, note])

    def also_read(self, sentence: str) -> "Listed":
        """Add to the line on how the files were read, which stays the first note."""
        first, *others = self.notes if self.says_reading else ["", *self.notes]
        return replace(self, notes=[f"{first} {sentence}".strip(), *others], says_reading=True)


def spreading_note(step: float, unit: str) -> str:
    return (
        f"Many events share a time stamp, in steps of {readable_duration(step, unit)}. They were spread at random "
        "within their steps, and no flare is fitted narrower than a step."
    )


def with_rounding_undone(listed: Listed) -> Listed:
    """Find the step of the time stamps; and where many events share a stamp, spread each over its step."""
    times = listed.stamps.copy()
    detectors = list(listed.detectors)
    largest = spread_over = 0.0
    for number, detector in enumerate(detectors):
        own = listed.detector == number
        stamps = np.sort(listed.stamps[own])
        step = max(written_step(stamps, CLOCK_STEPS if listed.unit == MJD else ()), detector.frame_time)
        largest = max(largest, step)
        if not step or not is_crowded(stamps):
            continue
        uptime = detector.uptime or Curve.level(span_of_stamps(stamps, step))
        times[own] = spread(listed.stamps[own], step, uptime, listed.values[own]).times
        spread_over = max(spread_over, step)
        if len(detectors) == 1:
            detectors[number] = detector._replace(uptime=uptime)
    listed = replace(listed, times=times, detectors=detectors, step=largest)
    return listed.noting(spreading_note(spread_over, listed.unit)) if spread_over else listed


def live_events(listed: Listed) -> Bools:
    live = np.ones(len(listed.times), bool)
    for number, detector in enumerate(listed.detectors):
        if detector.uptime:
            own = listed.detector == number
            live[own] = detector.uptime.at(listed.times[own]) > 0
    return live


def _readings(ends: list[Amount], listed: Listed, what: str) -> dict[str, Floats]:
    """List what the times may mean, the likeliest first, each under the words for the note that it needs."""
    numbers = np.array([end.number for end in ends])
    frame = listed.frame
    if not any(end.unit in DAYS_PER for end in ends):
        if any(end.unit == MJD for end in ends):
            is_dated = listed.unit in (MJD, "d", "")
            require(is_dated, f"the events' times in {listed.unit} have no date; give --time-epoch")
        if frame and not any(end.unit for end in ends) and np.isfinite(numbers).all():
            return {"": numbers, f"the file's own times, in {frame.unit}": frame.convert(numbers)}
        return {"": numbers}
    unit = next(end.unit for end in ends if end.unit in DAYS_PER)
    require(all(end.unit != MJD for end in ends), f"the {what} mixes a date with a duration")
    lengths = np.array([convert(Amount(end.number, end.unit or unit), listed.unit, f"the {what}") for end in ends])
    if listed.unit != MJD:
        return {"": lengths}
    readings = {} if listed.trigger is None else {"counting from the trigger": listed.trigger + lengths}
    if frame and np.isfinite(lengths).all():
        readings["the file's own times"] = frame.convert(lengths / DAYS_PER[frame.unit])
    return readings | {"MJDs": lengths, "counting from the start of the data": listed.uptime[0, 0] + lengths}


def read_times(listed: Listed, given: Sequence[object], what: str) -> tuple[Listed, list[float]]:
    """Return a time or a range in the events' own unit, and the list with a note on how that was read."""
    uptime = listed.uptime
    readings = _readings([as_moment(end, f"the {what}") for end in given], listed, what)
    for meaning, times in readings.items():
        start, stop = times[[0, -1]]
        require(len(times) == 1 or start < stop, f"the {what} must start before it stops, but is {start:g} to {stop:g}")
        if np.diff(np.clip(uptime, start, stop)).any() or uptime[0, 0] <= start == stop <= uptime[-1, 1]:
            return listed.noting(f"The {what} was read as {meaning}.") if meaning else listed, times.tolist()
    require(len(given) == 1, f"the {what} holds no live time; {listed.span_in_words}")
    return listed, next(iter(readings.values())).tolist()  # a flare may well peak beyond the data


def within_time_range(listed: Listed, time_range: object) -> tuple[Listed, list[float]]:
    """Return the events and the uptime in a range, and that range in the events' unit."""
    listed, (start, stop) = read_times(listed, as_pair(time_range, "time range"), "time range")
    cut = [(one.uptime or Curve.level(listed.uptime)).between(start, stop) for one in listed.detectors]
    live = np.array([len(curve.starts) > 0 for curve in cut])
    inside = listed.take((listed.times >= start) & (listed.times <= stop) & live[listed.detector])
    detectors = [listed.detectors[number]._replace(uptime=cut[number]) for number in np.flatnonzero(live)]
    return replace(inside, detectors=detectors, detector=(np.cumsum(live) - 1)[inside.detector]), [start, stop]
