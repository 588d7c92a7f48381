"""Choose seasons by name, and build one from its events and uptime."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from nuflare.arrays import Floats
from nuflare.detector.data.events import Events, repair_doubles
from nuflare.detector.data.positions import Cone
from nuflare.detector.data.season import Season, infer_uptime
from nuflare.detector.signal.response import Response
from nuflare.errors import InputError, require
from nuflare.flares.model.rates import Curve, is_live
from nuflare.flares.model.rounding import is_crowded, span_of_stamps, spread, written_step
from nuflare.tables.event_lists import MOST_STRAYS
from nuflare.tables.event_selection import spreading_note
from nuflare.tables.table import Table
from nuflare.tables.uptime import Uptime
from nuflare.units.times import CLOCK_STEPS, MJD

Wanted = str | Sequence[str] | None
_FINEST_ROUNDING = 1e-6  # days
# Live time before or after all events is refused if it should hold this many, and exceeds this share of the total.
_MISSING_EVENTS, _MISSING_SHARE = 50, 0.002


def choose_seasons(available: Sequence[str], wanted: Wanted) -> list[str]:
    """Return the seasons that names and ranges such as "IC79,IC86_II-VII" select. `available` is in time order."""
    if wanted is None:
        return list(available)
    index = {name.lower(): number for number, name in enumerate(available)}
    chosen: set[int] = set()
    for item in re.split(r"[,\s]+", (wanted if isinstance(wanted, str) else ",".join(wanted)).strip()):
        name = item.lower().replace("–", "-")
        first, _, last = (name, "", "") if name in index else name.partition("-")
        last = next((end for end in (last or first, f"{first.split('_')[0]}_{last}") if end in index), "")
        if first not in index or not last or index[first] > index[last]:
            raise InputError(f"no season {item!r} in this data set; it has {', '.join(available)}")
        chosen.update(range(index[first], index[last] + 1))
    return [available[number] for number in sorted(chosen)]


def checked_events(table: Table, columns: Sequence[int]) -> Floats:
    """Check the columns of MJD, RA, Dec, log energy and angular error, and return them as [5, event] in time order."""
    require(len(table), f"{table.source} holds no events")
    _, ra, dec, log_e, ang_err = columns
    events = Events(*map(table.numbers, columns))
    table.check((events.ra >= 0) & (events.ra <= 360), ra, "is not a right ascension in degrees")
    table.check(np.abs(events.dec) <= 90, dec, "is not a declination in degrees")
    table.check((events.log_e > -2) & (events.log_e < 13), log_e, "is not the log10 of an energy in GeV")
    table.check(events.ang_err > 0, ang_err, "is not a positive angular error")
    return np.array(events._replace(ra=events.ra % 360).in_time_order())


@dataclass
class SeasonBuilder:
    """The seasons of one data set as they are read, with a record of what was repaired in them."""

    keep_doubles: bool
    seasons: list[Season] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    inputs: dict[str, str] = field(default_factory=dict)
    duplicates: int = 0
    splits: int = 0
    strays: int = 0

    def add(
        self,
        name: str,
        events: Events,
        uptime: Uptime | None,
        response: Response | None,
        files: tuple[object, object],
        cone: Cone | None = None,
    ) -> None:
        """Add a season, and infer its uptime if it has none. `files` names the events and the uptime in errors."""
        step = written_step(events.time, CLOCK_STEPS)
        if not self.keep_doubles:
            # Where time stamps are coarse, neighbours share one by chance.
            precise = bool(np.any(np.abs(events.time[:1000] * 1e6 - np.round(events.time[:1000] * 1e6)) > 1e-3))
            events, duplicates, splits = repair_doubles(events, merge_splits=precise and step < _FINEST_ROUNDING)
            self.duplicates += duplicates
            self.splits += splits
        if step and is_crowded(events.time):
            live = uptime.curve() if uptime else Curve.level(span_of_stamps(events.time, step))
            events = events._replace(time=spread(events.time, step, live, events.ra).times).in_time_order()
            self.notes.append(spreading_note(step, MJD))
        if uptime is None:
            require(events.size > 1 and np.ptp(events.time) > 0, f"{files[0]}: too few events to tell the live time")
            self.seasons.append(Season(name, events, infer_uptime(events.time), response, cone, True, time_step=step))
            return
        self.notes += uptime.notes
        live = uptime.curve()
        if len(bad_runs := uptime.bad_runs()):
            kept = ~is_live(events.time, bad_runs) | (live.at(events.time) > 0)
            self.notes.append(f"{files[0]}: {(~kept).sum():,} events of bad runs were left out.")
            events = events.take(kept)
            require(events.size, f"{files[0]} has no events in good runs")
        shares = None if uptime.live_shares is None else live
        events = self._within(events, live.uptime, files)
        self.seasons.append(Season(name, events, live.uptime, response, cone, live_share=shares, time_step=step))

    def _within(self, events: Events, uptime: Floats, files: tuple[object, object]) -> Events:
        first = np.searchsorted(events.time, uptime[:, 0], side="left")
        counts = np.searchsorted(events.time, uptime[:, 1], side="right") - first
        strays = events.size - int(counts.sum())
        if strays > max(MOST_STRAYS * events.size, 2) or strays == events.size:
            raise InputError(
                f"{strays:,} of the {events.size:,} events in {files[0]} lie outside the uptime in {files[1]}: "
                "the files do not belong together, or the uptime is truncated"
            )
        lengths = np.diff(uptime)[:, 0]
        for side, unused in (("after", uptime[:, 1] - events.time[-1]), ("before", events.time[0] - uptime[:, 0])):
            silent = np.clip(unused, 0, lengths).sum()
            if silent * events.size / lengths.sum() > _MISSING_EVENTS and silent > _MISSING_SHARE * lengths.sum():
                raise InputError(
                    f"{files[0]} has no events in {silent:.1f} live days of {files[1]}, {side} all of its own: "
                    "it is truncated, or the files do not belong together"
                )
        self.strays += strays
        if not strays:
            return events
        return events.take(np.repeat(first - (np.cumsum(counts) - counts), counts) + np.arange(counts.sum()))

    def summary(self) -> tuple[str, ...]:
        notes = list(dict.fromkeys(self.notes))
        if self.duplicates or self.splits:
            notes.append(
                f"Merged {self.splits} split muon(s) and dropped {self.duplicates} duplicate event(s); "
                "--keep-duplicates keeps them."
            )
        if self.strays:
            notes.append(f"Left out {self.strays} event(s) that lie outside the uptime.")
        if inferred := [season for season in self.seasons if season.uptime_is_inferred]:
            gaps = sum(len(season.uptime) - 1 for season in inferred)
            notes.append(
                f"The data have no uptime. It was taken from the first to the last event, without {gaps} long gap(s), "
                "and trials follow the events' own rate."
            )
        return tuple(notes)
