"""The period and the epoch that the options give, with what could make them misleading."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from nuflare.analysis.pipeline.data_times import DataTimes
from nuflare.arrays import Columns
from nuflare.detector.background.arrival_times import SIDEREAL_DAY
from nuflare.errors import InputError, require
from nuflare.flares.profiles.base import Range
from nuflare.flares.profiles.periodic import USUAL_WIDTHS, WIDEST
from nuflare.flares.sigma_limits import SigmaLimits
from nuflare.options import FixedOptions
from nuflare.results.flare import Flare
from nuflare.settings import Settings
from nuflare.units.names import DAYS_PER, SECONDS_PER_DAY
from nuflare.units.times import ERA, JD_OFFSET, MJD, as_mjd, duration_in, readable_duration

_RHYTHMS = {"the solar day": 1.0, "the sidereal day": SIDEREAL_DAY, "the year": DAYS_PER["yr"]}
_RATIOS = {1.0: "", 0.5: "half of ", 2.0: "twice "}
_NEAR, _FEWEST_BEATS = 0.01, 1.5  # two periods are near within that share, or if they drift apart by fewer cycles
# Seconds: the light time across the Earth's orbit, and across the Earth with a low satellite's orbit.
_ORBIT_DELAY, _EARTH_DELAY = 998.0, 0.046
_FEWEST_EVENTS = 4  # of signal; fewer often share a cycle by chance
_SMEARED = 0.02  # of a period, twice the narrowest usual σ


class Period(NamedTuple):
    """A period in the unit of the data's times."""

    length: float
    epoch: float  # at which the phase is 0
    notes: list[str]

    def settings(self) -> Settings:
        return {"period": self.length, "epoch": self.epoch}

    def sigma_range(self, limits: SigmaLimits, unit: str) -> Range:
        """Return the range of σ, with shares of the period for the ends that were not given."""
        widest = readable_duration(WIDEST * self.length, unit)
        is_narrow = max(limits.low or 0.0, limits.high or 0.0) <= WIDEST * self.length * (1 + 1e-9)
        require(is_narrow, f"σ must be at most a quarter of the period, {widest}")
        low = limits.low or min(max(USUAL_WIDTHS[0] * self.length, limits.step), limits.high or math.inf)
        return low, limits.high or max(USUAL_WIDTHS[1] * self.length, low)


def _notes(period: float, span: float, is_barycentric: bool) -> list[str]:
    """Return the warnings for a period and a span in days."""
    notes: list[str] = []
    for name, days in _RHYTHMS.items():
        for ratio, words in _RATIOS.items():
            offset = abs(period / (ratio * days) - 1)
            if not notes and span > days and offset < max(_NEAR, min(_FEWEST_BEATS * period / span, 0.2)):
                notes.append(
                    f"The period is near {words}{name}, which the detector's own rate and acceptance follow. What the "
                    "background leaves of that would pass for a signal, and trials would not show it."
                )
    delay = _ORBIT_DELAY * math.sin(math.pi * min(span / DAYS_PER["yr"], 0.5)) + _EARTH_DELAY * min(24 * span, 1)
    if not is_barycentric and delay > _SMEARED * period * SECONDS_PER_DAY:
        notes.append(
            f"The Earth's motion shifts arrival times by up to {delay:.3g} s in these data, which smears a period of "
            f"{readable_duration(period, MJD)}. Unless the times are barycentric, correct them first: nuflare does not."
        )
    return notes


def require_in_our_era(time: float, axis: DataTimes, what: str) -> None:
    """Refuse a time of some phase that can hardly be an MJD. Any number would give a phase, and so go unnoticed."""
    require(math.isfinite(time), f"{what} must be finite")
    first = float(axis.uptime[0, 0])
    if axis.unit != MJD or not time or abs(time - first) < ERA:
        return
    is_julian = abs(time - JD_OFFSET - first) < ERA
    advice = f"If it is a Julian Date, give {time - JD_OFFSET:.12g}" if is_julian else "Give an MJD or a date"
    raise InputError(f"as an MJD, {what}, {time:.12g}, lies over a century from the data. {advice}")


def period_of(options: FixedOptions, axis: DataTimes, is_barycentric: bool = False) -> Period | None:
    """Return the period of the options, if any. Their epoch has to be an MJD, or a number in the data's unit."""
    if options["period"] is None:
        require(options["epoch"] is None, "an epoch needs a period")
        return None
    length = duration_in(options["period"], axis.unit, "the period")
    first, span = float(axis.uptime[0, 0]), float(axis.uptime[-1, 1] - axis.uptime[0, 0])
    require(length > 0, f"the period must be positive, not {length:g}")
    given, whole, step = (readable_duration(one, axis.unit) for one in (length, span, axis.step))
    require(length < span, f"the period, {given}, is longer than the data, which span {whole}")
    require(
        USUAL_WIDTHS[1] * length >= axis.step, f"the period, {given}, is too short for time stamps in steps of {step}"
    )
    resolution = math.ulp(max(abs(first), abs(first + span)))
    require(USUAL_WIDTHS[0] * length > resolution, f"the period, {given}, is too short for the digits of these times")
    epoch = first if options["epoch"] is None else as_mjd(options["epoch"], "the epoch")
    require_in_our_era(epoch, axis, "the epoch")
    notes = ["The data hold under two periods, so any one flare also fits in phase."] * (span < 2 * length)
    if days := DAYS_PER.get("d" if axis.unit == MJD else axis.unit):
        notes += _notes(length * days, span * days, is_barycentric)
    return Period(length, epoch, notes)


def one_cycle_notes(events: Columns, flares: Sequence[Flare]) -> tuple[str, ...]:
    """Warn of a flare in phase whose events are likelier if its whole signal came in a single cycle."""
    signal = events["probability"]
    if not (flares and (period := flares[0].period) and signal.sum() > _FEWEST_EVENTS):
        return ()
    cycles, own = np.unique(np.round((events["time"] - flares[0].mu) / period), return_inverse=True)
    odds = signal / np.maximum(1 - signal, 1e-12)
    in_every_cycle = np.log1p(odds).sum()
    # A single flare is as many times as bright as there are cycles, and pays for its choice among them.
    in_one_cycle = np.bincount(own, np.log1p(len(cycles) * odds)) - math.log(len(cycles))
    if in_one_cycle.max() < in_every_cycle:
        return ()
    time = flares[0].mu + period * cycles[np.argmax(in_one_cycle)]
    return (f"A single flare, at {time:.10g}, fits better than one in every cycle: this may not be periodic.",)


def with_phase(flare: Flare, settings: Settings) -> Flare:
    """Return a periodic flare with its phase from the epoch of these settings. Its interval may pass 0 or 1."""
    if flare.period is None:
        return flare
    phase = (flare.mu - settings["epoch"]) / flare.period % 1
    ends = [phase + (end - flare.mu) / flare.period for end in flare.intervals.get("mu", ())]
    return replace(flare, phase=phase, intervals=flare.intervals | ({"phase": (ends[0], ends[1])} if ends else {}))
