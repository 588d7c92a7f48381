"""Flares in a plain list of times and weights."""

import copy
import hashlib
import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from nuflare.analysis.findings import Detail, Findings, describe
from nuflare.arrays import Floats, Records, record
from nuflare.compiled import simd
from nuflare.errors import InputError, require
from nuflare.flares.blend import Blend
from nuflare.flares.fitter import NO_STARTS, Fitter, Starts
from nuflare.flares.hypothesis import Hypothesis
from nuflare.flares.model.exposure import build_exposure, unbroken_exposure
from nuflare.flares.model.gaussian import OUTLIERS
from nuflare.flares.model.intake import HEAVIEST, copy_and_inspect, keep_heavy
from nuflare.flares.model.rates import Curve, is_live, merge_intervals
from nuflare.flares.model.series import NO_SPECTRA, UNIT_ACCEPTANCE, Model, Series
from nuflare.flares.profiles.base import Peak
from nuflare.trials.engine import Batch
from nuflare.trials.runner import BLOCK

# Events below this S/B are left out of the search, and put back for the final TS. EM is more sensitive to them.
LIGHTEST_WEIGHT = {"global": 1e-3, "em": 1e-7, "brute-force": -1.0}
_TIGHTEST = 5  # events whose spread sets the default smallest σ
_EVENTS_PER_CHUNK = 2_000_000


class SigmaLimits(NamedTuple):
    """A limit of None follows the data, in every trial anew."""

    low: float | None
    high: float | None


class _ListFit(NamedTuple):
    statistic: float
    fitter: Fitter
    blend: Blend
    events: slice  # that the blend holds


def _resolution(times: Floats) -> float:
    """The step of time stamps that are so coarse that many repeat, or else what a double resolves."""
    steps = np.diff(times)
    rounded = np.count_nonzero(steps == 0) > 0 and steps.any()
    return max(float(steps[steps > 0].min()) if rounded else 0.0, 16 * float(np.spacing(np.abs(times[[0, -1]]).max())))


def _in_reach(times: Floats, origin: float, peaks: list[Peak]) -> slice:
    """The events that enter the likelihood of these flares."""
    if not peaks:
        return slice(0)
    ends = [origin + end for peak in peaks for end in peak.profile.support]
    low = int(times.searchsorted(min(ends)))
    high = int(times.searchsorted(max(ends), "right"))
    spare = OUTLIERS + 1  # one for rounding
    return slice(max(low - spare, 0), high + spare)


class EventList:
    """Keeps copies of `times` and `weights`."""

    trial_dtype = record(ts=float)

    def __init__(
        self,
        times: Floats,
        weights: Floats,
        uptime: Floats | None,
        n_total: float | None,
        sigma_limits: SigmaLimits,
        hypothesis: Hypothesis,
    ) -> None:
        count = len(times)
        copies = np.empty((2, count + simd.DOUBLES))
        inspection = copy_and_inspect(times, weights, copies[0], copies[1])
        times = copies[0, :count]
        weights = copies[1, :count]
        if not inspection.usable:
            finite = np.isfinite(times)
            require(finite.all(), f"times[{np.argmin(finite)}] is {times[np.argmin(finite)]}")
            index = np.argmin((weights >= 0) & (weights < HEAVIEST))
            raise InputError(f"weights[{index}] is {weights[index]}; a weight must be finite and 0 or more")
        self.given = {"time": times, "weight": weights}
        self.order = None if inspection.is_sorted else np.argsort(times, kind="stable")
        self.times = times if self.order is None else times[self.order]
        self.weights = weights if self.order is None else weights[self.order]
        self.n_total = float(count if n_total is None else n_total)
        require(count <= self.n_total < math.inf, "n_total must be finite and at least the number of events")
        self.hypothesis = hypothesis
        self.sigma_limits = sigma_limits
        self.has_uptime = uptime is not None
        if uptime is None:
            first, last = (float(self.times[0]), float(self.times[-1])) if count else (0.0, 1.0)
            require(first < last, "the events span no time, so the background rate is unknown; give the uptime")
            self.uptime = np.array([[first, last]])
            exposure = unbroken_exposure(last - first)
        else:
            self.uptime = merge_intervals(uptime)
            if not (live := is_live(times, self.uptime)).all():
                index = np.argmin(live)
                raise InputError(
                    f"{(~live).sum()} event(s) lie outside the uptime, first times[{index}] = {times[index]}"
                )
            exposure = build_exposure([Curve.level(self.uptime - self.uptime[0, 0])])
        self.origin = float(self.uptime[0, 0])
        self.model = Model(exposure, UNIT_ACCEPTANCE, 0.0, 0.0)
        self.resolution = _resolution(self.times) if sigma_limits.low is None and count else 0.0
        if (sigma_limits.low or math.inf) < (finest := 1e-14 * exposure.span):
            raise InputError(f"the smallest σ must be at least {finest:.1g} for these times")

    @property
    def block(self) -> int:
        return max(1, min(BLOCK, _EVENTS_PER_CHUNK // max(len(self.times), 1)))

    def with_hypothesis(self, hypothesis: Hypothesis) -> "EventList":
        other = copy.copy(self)
        other.hypothesis = hypothesis
        return other

    def prepare(self) -> None:
        """Trials share nothing that a fit of the data does not need."""

    def fingerprint(self) -> str:
        return hashlib.sha256(
            b"".join(array.tobytes() for array in (self.times, self.weights, self.uptime))
        ).hexdigest()

    def _fitter(self, times: Floats, weights: Floats) -> Fitter:
        low, high = self.sigma_limits
        if low is not None and high is not None:
            return Fitter(self.model, self.hypothesis)
        span = self.model.exposure.span
        if low is None:
            weighty = times[weights >= 0.1 * weights.mean()] if len(times) else times
            tightest = (weighty[_TIGHTEST - 1 :] - weighty[: 1 - _TIGHTEST]).min(initial=0.1 * span)
            low = min(max(0.25 * float(tightest), self.resolution, 1e-13 * span), high or math.inf)
        return Fitter(self.model, replace(self.hypothesis, sigma_range=(low, high or max(0.5 * span, low))))

    def _starts(self, times: Floats, weights: Floats) -> Starts:
        if self.hypothesis.method == "brute-force":
            return Starts(edges=np.flatnonzero(weights >= self.hypothesis.threshold))
        if self.hypothesis.method == "em" and len(times) > 1 and times[-1] > times[0]:
            return Starts(ends=(times[0] - self.origin, times[-1] - self.origin))
        return NO_STARTS

    def _fit(self, times: Floats, weights: Floats, whole: bool = False) -> _ListFit:
        """The blend holds the events that the flares reach, or with `whole` all."""
        fitter = self._fitter(times, weights)
        n_total = max(self.n_total, 1.0)
        factor = self.model.exposure.livetime / n_total
        cut = LIGHTEST_WEIGHT[self.hypothesis.method] * min(1.0, fitter.sigma_range[0] / factor)
        searched = Series(*keep_heavy(times, weights, self.origin, factor, cut), NO_SPECTRA, n_total)
        statistic, peaks = fitter.fit(searched, self._starts(times, weights))

        reached = slice(None) if whole else _in_reach(times, self.origin, peaks)
        series = Series(times[reached] - self.origin, weights[reached] * factor, NO_SPECTRA, n_total)
        blend = Blend(series, self.model, peaks)
        if peaks and statistic != 0:
            found = peaks[0].log_ratio if len(peaks) == 1 else Blend(searched, self.model, peaks).log_ratio()
            statistic += 2 * (blend.log_ratio() - found)
        return _ListFit(statistic, fitter, blend, reached)

    def findings(self, detail: Detail) -> tuple[Findings, tuple[float, float]]:
        """The fit of the data, with events in the order given, and the σ range that it used."""
        fit = self._fit(self.times, self.weights, whole=detail.intervals)
        flares, surface = describe(fit.fitter, fit.blend, self.origin, detail)
        probabilities = np.zeros(len(self.times))
        probabilities[fit.events if self.order is None else self.order[fit.events]] = fit.blend.probabilities()
        events = {**self.given, "probability": probabilities}
        return Findings(fit.statistic, flares, events, surface), fit.fitter.sigma_range

    def trials(self, batch: Batch) -> Records:
        """The weights are dealt out to times that follow the background."""
        background = Curve.level(self.uptime)
        results = np.empty(len(batch.numbers), self.trial_dtype)
        for index, number in enumerate(batch.numbers):
            rng = np.random.default_rng([batch.seed, number])
            amounts = np.sort(rng.random(len(self.times))) * background.total
            if not self.has_uptime and len(amounts):  # as in the data, whose first and last event define the span
                amounts[[0, -1]] = 0.0, background.total
            results["ts"][index] = self._fit(background.time_of(amounts), rng.permutation(self.weights)).statistic
        return results
