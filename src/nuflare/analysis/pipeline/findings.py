"""Turn the kernels' peaks into flares as users see them."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple, Protocol

import numpy as np

from nuflare.analysis.pipeline.spectrum_scan import Scan, scan_of
from nuflare.arrays import Columns
from nuflare.flares.intervals import intervals, surface
from nuflare.flares.maximizers.base import Fit
from nuflare.flares.model.likelihood import signal_events
from nuflare.flares.model.series import NO_SPECTRA, Model, Series
from nuflare.flares.multi_flare import MultiFlareLikelihood
from nuflare.flares.profiles.base import Peak, Range
from nuflare.flares.profiles.gaussian import Gaussian
from nuflare.results.flare import Flare
from nuflare.settings import Settings
from nuflare.units.names import SECONDS_PER_DAY

_GOOD_PART = 0.1  # of all events; for a smaller flare, what this allows for changes a number by under 5%


class Description(NamedTuple):
    """A fit as users see it."""

    flares: tuple[Flare, ...]
    surface: Columns  # TS over μ and σ around the best flare; may be empty
    settings: Settings  # for the result's
    notes: list[str]
    scan: Scan | None = None  # of the best flare's flux and γ


class Detail(NamedTuple):
    """What is worked out beyond the fit itself."""

    intervals: bool
    surface: bool = True
    model_check: bool = True


def _bare_flare(fit: Fit, peak: Peak, origin: float) -> Flare:
    likelihood, profile = fit.likelihood, peak.profile
    return Flare(
        **{"mu": origin + profile.centre, "sigma": profile.deviation, **profile.values(origin)},
        ns=signal_events(peak.nu, likelihood.nu, likelihood.series.n_total),
        ts=max(2 * peak.log_ratio, 0.0),
        shape=profile.name,
        at_bounds=fit.maximizer.on_bounds(likelihood.series, peak),
        converged=peak.converged,
    )


class Yields(Protocol):
    def mean_yield(self, gamma: float) -> float:
        """Return the events per day that the fit sees from a unit of flux."""

    def seen_share(self, gamma: float) -> float: ...


class FluxFactor(NamedTuple):
    """The real flux over the fit's own, near the fitted index; see `fluxes.py`."""

    factor: float = 1.0
    gamma: float = 0.0
    slope: float = 0.0  # of its logarithm

    def at(self, gamma: float) -> float:
        return self.factor * math.exp(self.slope * (gamma - self.gamma))


class _Fluxes(NamedTuple):
    """The flux of one flare, whose ν counts beside the other flares'. ns = flux × yield × Z."""

    no_events: Series  # Z needs none
    model: Model
    yields: Yields
    factor: FluxFactor

    def flux(self, peak: Peak) -> float:
        norm = peak.profile.odds(self.no_events, self.model, peak.nu, peak.gamma).norm
        ns = signal_events(peak.nu, peak.nu, self.no_events.n_total)
        return ns * self.factor.at(peak.gamma) / max(norm * self.yields.mean_yield(peak.gamma), 1e-300)

    def fluence(self, peak: Peak) -> float:
        return self.flux(peak) * peak.profile.area * SECONDS_PER_DAY


def with_more_events(flare: Flare, factor: float) -> Flare:
    """Return the flare with the events that the fit cannot see: reconstructed too far away, or lost to dead time."""
    ends = {"ns": (factor * flare.intervals["ns"][0], factor * flare.intervals["ns"][1])} if flare.intervals else {}
    return replace(flare, ns=factor * flare.ns, intervals=flare.intervals | ends)


def _with_poisson_spread(limits: Range, ns: float, n_total: float) -> Range:
    """Widen the interval of a flare that is a good part of all events by the scatter of N, which the fit holds."""
    if ns < _GOOD_PART * n_total:
        return limits
    spread = ns / math.sqrt(n_total)
    skew = ns / (3 * n_total)  # a Poisson count's interval is N ± √N + 1/3
    return ns - math.hypot(ns - limits[0], spread - skew), ns + math.hypot(limits[1] - ns, spread + skew)


def _ranked(likelihood: MultiFlareLikelihood) -> list[Peak]:
    """Return the flares, best first, each with the ln Λ that is lost without it, up to that of all."""
    peaks = likelihood.ranked()
    if len(peaks) > 1 and likelihood.dilution > 1 + _GOOD_PART:
        # The background then depends on the flares, so the others must be free to make up for the one that goes.
        ordered = MultiFlareLikelihood(likelihood.series, likelihood.model, peaks)
        gains = [max(ordered.gain_without(number), 0.0) for number in range(len(peaks))]
        peaks = [peak._replace(log_ratio=peak.log_ratio - gain) for peak, gain in zip(peaks, gains, strict=True)]
        peaks.sort(key=lambda peak: peak.log_ratio, reverse=True)
    total = likelihood.log_ratio()
    return [peak if peak.log_ratio <= total else peak._replace(log_ratio=total) for peak in peaks]


def _public_intervals(
    limits: dict[str, Range], peak: Peak, origin: float, likelihood: MultiFlareLikelihood
) -> dict[str, Range]:
    n_total = likelihood.series.n_total
    public = {}
    for name, (low, high) in limits.items():
        if name == "nu":
            given_all = (signal_events(low, low, n_total), signal_events(high, high, n_total))
            public["ns"] = _with_poisson_spread(given_all, signal_events(peak.nu, likelihood.nu, n_total), n_total)
        else:
            shift = origin if name in peak.profile.moments else 0.0
            public[name] = (low + shift, high + shift)
    return public


def widened(flare: Flare, errors: dict[str, float]) -> Flare:
    """Return the flare with further errors added in quadrature. All intervals but a time's stay positive."""
    intervals = {}
    for name, (low, high) in flare.intervals.items():
        value = getattr(flare, name)
        low = value - math.hypot(value - low, errors.get(name, 0.0))
        high = value + math.hypot(high - value, errors.get(name, 0.0))
        intervals[name] = (low if name == "mu" else max(low, 0.0), high)
    return replace(flare, intervals=intervals)


def describe(
    fit: Fit, origin: float, detail: Detail, yields: Yields | None = None, flux_factors: Sequence[FluxFactor] = ()
) -> Description:
    """Return the flares and the best one's likelihood surface. With `yields`, they have a γ and fluxes."""
    likelihood, maximizer = fit.likelihood, fit.maximizer
    flares = []
    grid: Columns = {}
    scan = None
    peaks = fit.ranked or _ranked(likelihood)
    for number, peak in enumerate(peaks):
        flare = _bare_flare(fit, peak, origin)
        derived = {}
        if yields or detail.intervals:
            others = MultiFlareLikelihood(likelihood.series, likelihood.model, peaks[:number] + peaks[number + 1 :])
            own = peak._replace(nu=peak.nu / others.dilution)
        if yields:
            no_events = Series(np.empty(0), np.empty(0), NO_SPECTRA, likelihood.series.n_total)
            fluxes = _Fluxes(
                no_events, likelihood.model, yields, flux_factors[number] if flux_factors else FluxFactor()
            )
            moves = len(maximizer.fixed_fields(peak.profile)) < len(peak.profile.free)
            derived = {"flux": fluxes.flux, "fluence": fluxes.fluence} if moves else {"flux": fluxes.flux}
            flare = replace(flare, gamma=peak.gamma, flux=fluxes.flux(own), fluence=fluxes.fluence(own))
        if detail.intervals:
            problem = maximizer.problem(others.remainder())
            limits = intervals(problem, own, maximizer.fixed_fields(peak.profile), derived)
            if derived and "fluence" not in derived:  # it is the flux times a constant
                seconds = peak.profile.area * SECONDS_PER_DAY
                limits["fluence"] = (limits["flux"][0] * seconds, limits["flux"][1] * seconds)
            flare = replace(flare, intervals=_public_intervals(limits, peak, origin, likelihood))
            is_free_gaussian = isinstance(peak.profile, Gaussian) and set(Gaussian.free) <= set(limits)
            if detail.surface and number == 0 and is_free_gaussian:
                grid = surface(problem, own, limits)
                grid["mu"] += origin
            if detail.surface and number == 0 and yields and own.nu:
                scan = scan_of(problem, own, maximizer.fixed_fields(peak.profile), limits, fluxes.fluence)
        flares.append(with_more_events(flare, 1 / yields.seen_share(peak.gamma)) if yields else flare)
    return Description(tuple(flares), grid, {}, [], scan)
