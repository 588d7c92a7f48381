"""The likelihood of several flares at once: ln Λ = Σ_i ln(1 + Σ_k u_ik) − N ln(1 + Σ_k ν_k / N).

With the other flares held fixed, one flare's likelihood has the one-flare form again, with smaller weights. So the
one-flare kernels fit any number, each in turn.
"""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from nuflare.arrays import Floats
from nuflare.compiled import simd
from nuflare.compiled.decorators import allocating, kernel
from nuflare.compiled.helpers import unsigned
from nuflare.flares.model.likelihood import NU_CEILING, no_logs, total_of, with_odds
from nuflare.flares.model.series import Model, Series
from nuflare.flares.profiles.base import Peak

VANISHED_NS = 0.01
SWEEPS = 60  # over all flares, after which refitting them in turns gives up
FEW_FLARES, QUICK_SWEEPS = 5, 2  # among more flares, a new one's neighbours adjust only roughly until the end
NEIGHBOURS = 3  # summed half widths, within which two flares share events
SETTLED = 1e-4  # change of ln Λ over a sweep
_RESCALINGS = 30


@kernel
def log_ratio_of(odds: Floats, nu: float, n_total: float) -> float:
    """Return ln Λ = Σ ln(1 + u) − N ln(1 + ν / N) from the events' signal odds u."""
    logs = no_logs()
    for start in range(0, len(odds), simd.DOUBLES):
        logs = with_odds(logs, simd.load(odds, start, len(odds)))
    return total_of(logs) - n_total * math.log1p(nu / n_total)


@allocating
def remainder_of(series: Series, first_event: int, odds: Floats, nu: float) -> Series:
    """Do `MultiFlareLikelihood.remainder`, for flares of that summed ν and these odds from the `first_event` on."""
    scale = series.scale * (1 + nu / series.n_total)
    reached = scale[first_event:]
    for event in range(unsigned(len(odds))):
        reached[event] /= 1 + odds[event]
    return Series(series.times, scale, series.spectra, series.n_total, series.sampled)


@kernel
def fill_probabilities(odds: Floats, probabilities: Floats) -> None:
    for event in range(unsigned(len(odds))):
        probabilities[event] = odds[event] / (1 + odds[event])


class _Part(NamedTuple):
    events: slice
    odds: Floats


class MultiFlareLikelihood:
    """The multi-flare likelihood of a series of events, in which flares can be added and removed."""

    def __init__(self, series: Series, model: Model, peaks: Iterable[Peak] = ()) -> None:
        self.series = series
        self.model = model
        self.peaks: list[Peak] = []
        self.nu = 0.0
        self._parts: list[_Part] = []
        self._odds: Floats | None = None
        self._log_ratio: float | None = None
        for peak in peaks:
            self.add(peak)

    @property
    def odds(self) -> Floats:
        """Each event's Σ_k u_ik. It is summed on first use, since a single flare can mostly do without."""
        if self._odds is None:
            odds = np.zeros(len(self.series.times))
            for part in self._parts:
                odds[part.events] += part.odds
            self._odds = odds
        return self._odds

    def add(self, peak: Peak, index: int | None = None) -> None:
        first, odds, _ = peak.profile.odds(self.series, self.model, peak.nu, peak.gamma)
        self.add_with_odds(peak, first, odds, index)

    def add_with_odds(self, peak: Peak, first_event: int, odds: Floats, index: int | None = None) -> None:
        part = _Part(slice(first_event, first_event + len(odds)), odds)
        index = len(self.peaks) if index is None else index
        if self._odds is not None:
            self._odds[part.events] += odds
        self.peaks.insert(index, peak)
        self._parts.insert(index, part)
        self.nu += peak.nu
        self._log_ratio = None

    def remove(self, index: int) -> Peak:
        peak = self.peaks.pop(index)
        part = self._parts.pop(index)
        if self._odds is not None:
            self._odds[part.events] = np.maximum(self._odds[part.events] - part.odds, 0.0)
        self.nu = sum(other.nu for other in self.peaks)
        self._log_ratio = None
        return peak

    def _reached(self) -> _Part:
        """Return the summed odds from the first to the last event that any flare reaches."""
        if len(self._parts) == 1:
            return self._parts[0]
        ends = [end for part in self._parts for end in (part.events.start, part.events.stop)]
        events = slice(min(ends, default=0), max(ends, default=0))
        return _Part(events, self.odds[events])

    @property
    def dilution(self) -> float:
        """The ratio ν / ns. It also converts the ν of a flare fitted to `remainder` into its ν among all flares."""
        return 1 + self.nu / self.series.n_total

    def remainder(self) -> Series:
        """Return the series reweighted so that the present flares count as background."""
        if not self.peaks:
            return self.series
        return self.series._replace(scale=self.series.scale * self.dilution / (1 + self.odds))

    def log_ratio(self) -> float:
        if self._log_ratio is None:
            self._log_ratio = log_ratio_of(self._reached().odds, self.nu, self.series.n_total)
        return self._log_ratio

    def ranked(self) -> list[Peak]:
        """Return the flares, best first, each with the ln Λ that is lost without it."""
        if len(self.peaks) == 1:
            return [Peak(self.log_ratio(), *self.peaks[0][1:])]
        scored = [peak._replace(log_ratio=self._lost_without(index)) for index, peak in enumerate(self.peaks)]
        return sorted(scored, key=lambda peak: peak.log_ratio, reverse=True)

    def weakest_first(self) -> list[int]:
        return sorted(range(len(self.peaks)), key=self._lost_without)

    def _lost_without(self, index: int) -> float:
        """Return the ln Λ that is lost without a flare, while the others stay as they are."""
        n_total = self.series.n_total
        nu, part = self.peaks[index].nu, self._parts[index]
        others = np.maximum(self.odds[part.events] - part.odds, 0.0)
        gain = np.log1p(part.odds / (1 + others)).sum()
        return float(gain) - n_total * math.log1p(nu / (n_total + self.nu - nu))

    def without(self, index: int) -> "MultiFlareLikelihood":
        return MultiFlareLikelihood(self.series, self.model, self.peaks[:index] + self.peaks[index + 1 :])

    def gain_without(self, index: int) -> float:
        """Return the ln Λ that the other flares regain without this one, if their ν share one free factor."""
        part = self._parts[index]
        others = self.odds.copy()
        others[part.events] = np.maximum(others[part.events] - part.odds, 0.0)
        n_total = self.series.n_total
        nu = self.nu - self.peaks[index].nu
        factor = 1.0
        for _ in range(_RESCALINGS):  # EM's steps
            signal = float(np.sum(factor * others / (1 + factor * others)))
            factor = signal / max(1 - signal / n_total, 1 / NU_CEILING) / nu
        return log_ratio_of(factor * others, factor * nu, n_total) - log_ratio_of(others, nu, n_total)

    def shares(self) -> Floats:
        """Return the [flare, event] probabilities that each event belongs to each flare."""
        shares = np.zeros((len(self.peaks), len(self.odds)))
        for row, part in zip(shares, self._parts, strict=True):
            row[part.events] = part.odds
        return shares / (1 + self.odds)

    def probabilities(self) -> Floats:
        """Return each event's probability of being signal."""
        events, odds = self._reached()
        probabilities = np.zeros(len(self.series.times))
        fill_probabilities(odds, probabilities[events])
        return probabilities
