"""The good-time intervals (GTIs) that a FITS event list brings along, chip by chip."""

import re
from collections.abc import Iterable
from dataclasses import replace
from functools import reduce
from typing import NamedTuple

import numpy as np

from nuflare.arrays import Bools, Floats
from nuflare.errors import first_few, require
from nuflare.flares.model.rates import intersect_intervals, is_live, merge_intervals
from nuflare.tables import names
from nuflare.tables.fits import OFFSET_KEYS
from nuflare.tables.subspace import cuts_of
from nuflare.tables.table import Table
from nuflare.tables.time_frame import keyword_unit
from nuflare.tables.times import TimeHints, Times, in_unit
from nuflare.tables.uptime import intervals_of
from nuflare.units.names import Amount
from nuflare.units.times import convert

_MOST_NAMED = 3  # files, tables or ways to read them; more would bury the line that names them
_MOSTLY = 0.98  # of the events; instruments record a few just outside their intervals
_SAME_UPTIME = 0.99  # chips that agree this well share the GTIs of the first, by which missions quote the exposure
_FEWEST_ORBITS, _LEAST_COVERED = 10, 0.1  # no burst lasts many orbits while the background is silent ten times as long


class Chip(NamedTuple):
    """A part of the detector that has good times of its own."""

    events: Bools
    uptime: Floats
    tables: tuple[str, ...] = ()  # the names of its GTIs; none where the header's span stands in for them


def _length(intervals: Floats) -> float:
    return float(np.diff(intervals).sum())


def _live_share(times: Floats, intervals: Floats) -> float:
    return float(is_live(times, intervals).mean()) if len(intervals) and len(times) else 0.0


def _intervals(gti: Table, events: Table, times: Times, hints: TimeHints) -> Floats:
    """Return a table's GTIs. Writers differ on whether the events' time offset applies, so take what fits them."""
    readings = [gti]
    if not any(key in gti.meta for key in OFFSET_KEYS) and times.frame and times.frame.offset:
        offsets = {key: events.meta.cards[key] for key in OFFSET_KEYS if key in events.meta}
        readings.insert(0, replace(gti, meta=replace(gti.meta, cards=gti.meta.cards | offsets)))
    choices = [merge_intervals(in_unit(intervals_of(table, hints), times.unit, "the GTIs")) for table in readings]
    return max(choices, key=lambda intervals: _live_share(times.values, intervals))


def _is_named(gti: Table, name: str) -> bool:
    own = gti.meta.word("EXTNAME")
    return name in (own, own + gti.meta.word("EXTVER"), gti.meta.word("HDUNAME"))


def _subspace_chip(events: Table, alternative: str) -> float | None:
    on_chips = [cut for cut in cuts_of(events.meta) if names.means(cut.column, "chip")]
    own = [cut for cut in on_chips if cut.alternative == alternative] or on_chips
    limits = set(re.findall(r"\d+", own[0].value)) if own else set()
    return float(limits.pop()) if len(limits) == 1 else None


def _own_chip(gti: Table, by_name: bool) -> float | None:
    for key in ("CCD_ID", "CCDID", "CCDNR", "TM_NR"):
        if (number := gti.meta.optional_number(key)) is not None:
            return number
    digits = re.fullmatch(r"(?:STD)?GTI(\d\d?)", gti.meta.word("EXTNAME"))
    return float(digits[1]) if digits and by_name else None


def _by_chip(events: Table, gtis: list[Table]) -> dict[float | None, list[Table]]:
    """Group the GTI tables by chip: those that the data subspace says the events passed, or else all."""
    found: dict[float | None, list[Table]] = {}
    for cut in cuts_of(events.meta):
        for gti in [gti for gti in gtis if cut.table and _is_named(gti, cut.table)][:1]:
            chip = _subspace_chip(events, cut.alternative)
            found.setdefault(_own_chip(gti, False) if chip is None else chip, []).append(gti)
    for gti in () if found else gtis:
        found.setdefault(_own_chip(gti, by_name=len(gtis) > 1), []).append(gti)
    return found


def _combined(intervals: list[Floats], times: Floats, events: Table) -> Floats:
    """Intersect the intervals of several GTI tables. Tables that hardly overlap follow each other, and are joined."""
    common = reduce(intersect_intervals, intervals)
    count = len(intervals)
    if count == 1:
        return common
    if _length(common) > 0.1 * min(map(_length, intervals)):
        if _live_share(times, common) < 1:
            events.notes.append(f"{events.source} has {count} tables of GTIs; the time that they share was used.")
        return common
    events.notes.append(f"{events.source} has {count} tables of GTIs that hardly overlap; they were joined.")
    return merge_intervals(np.concatenate(intervals))


def _header_span(events: Table, times: Times) -> Floats | None:
    """Return TSTART to TSTOP, if the events lie there. Those may or may not include the offset."""
    start, stop = map(events.meta.split_number, ("TSTART", "TSTOP"))
    if start is None or stop is None or not times.unit:
        return None
    frame = times.frame
    per_keyword = convert(Amount(1.0, keyword_unit(events.meta)), frame.unit if frame else times.unit, "TSTART")
    span = np.array([sum(start), sum(stop)]) * per_keyword
    for choice in (frame.convert(span), replace(frame, offset=0.0).convert(span)) if frame else (span,):
        if choice[0] < choice[1] and _live_share(times.values, choice[None]) >= _MOSTLY:
            return choice[None]
    events.notes.append(f"{events.source} has no GTIs, and its events do not lie between TSTART and TSTOP.")
    return None


def _covered_part(uptime: Floats, times: Floats, events: Table) -> Floats:
    if len(times) < 2:
        return uptime
    covered = uptime[(uptime[:, 1] >= times.min()) & (uptime[:, 0] <= times.max())]
    if len(covered) < _FEWEST_ORBITS or _length(covered) >= _LEAST_COVERED * _length(uptime):
        return uptime
    events.note(
        "the events cover under a tenth of its GTIs, as in a file cut in time afterwards. "
        "Only the GTIs that they cover were used; give the file as --uptime to use all."
    )
    return covered


def _is_only_proposed(gti: Table, events: Table) -> bool:
    """Return whether this is a FLAREGTI table that eROSITA's pipeline added without applying it to the events."""
    is_applied = any(cut.table and _is_named(gti, cut.table) for cut in cuts_of(events.meta))
    return gti.meta.word("EXTNAME").startswith("FLAREGTI") and not is_applied


def has_gtis(events: Table) -> list[Table]:
    tables = [table for table in events.companions if table.meta.word("EXTNAME") != "EBOUNDS"]
    return [table for table in tables if not _is_only_proposed(table, events)]


def some_of(phrases: Iterable[str], between: str = ", ") -> str:
    """Join the first few distinct phrases, and count the rest."""
    return first_few(list(dict.fromkeys(filter(None, phrases))), _MOST_NAMED, between)


def describe_chips(events: Table, chips: list[Chip]) -> str:
    """Say where a file's own live time came from."""
    if not chips:
        return "from the first event to the last"
    if not (used := some_of(name for chip in chips for name in chip.tables)):
        return "from TSTART to TSTOP"
    proposed = any(_is_only_proposed(table, events) for table in events.companions)
    return f"by the good times in {used}" + ", without FLAREGTI" * proposed


def own_chips(events: Table, times: Times, hints: TimeHints) -> list[Chip]:
    """Return the chips with their good times; none if the file says nothing of its live time."""
    everything = np.ones(len(events), bool)
    if not (gtis := has_gtis(events)):
        span = _header_span(events, times)
        return [] if span is None else [Chip(everything, span)]
    by_chip = _by_chip(events, gtis)
    chip_column = events.find("chip")
    if chip_column is None or set(by_chip) == {None}:
        groups = [(everything, [gti for tables in by_chip.values() for gti in tables])]
    else:
        numbers = events.numbers(chip_column)
        for_all = by_chip.pop(None, [])
        groups = [(numbers == chip, tables + for_all) for chip, tables in by_chip.items() if (numbers == chip).any()]
        if (others := ~np.isin(numbers, list(by_chip))).any():  # type: ignore[arg-type]
            groups.append((others, for_all or next(iter(by_chip.values()))))
            if not for_all:
                events.note("chips without GTIs of their own were given those of the first.")
    chips = []
    for own, tables in groups:
        intervals = [_intervals(gti, events, times, hints) for gti in tables]
        uptime = _covered_part(_combined(intervals, times.values[own], events), times.values, events)
        chips.append(Chip(own, uptime, tuple(gti.meta.word("HDUNAME", "EXTNAME") or "GTI" for gti in tables)))
    any_live = merge_intervals(np.concatenate([chip.uptime for chip in chips] or [np.empty((0, 2))]))
    require(len(any_live), f"{events.source}: its GTIs hold no live time")
    if _length(chips[0].uptime) >= _SAME_UPTIME * _length(any_live):
        chips = [chip._replace(uptime=intersect_intervals(chip.uptime, chips[0].uptime)) for chip in chips]
    return [chip for chip in chips if len(chip.uptime)]
