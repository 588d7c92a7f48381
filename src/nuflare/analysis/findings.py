"""Turn the kernels' peaks into flares as users see them."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

from nuflare.arrays import Columns
from nuflare.detector.response import SECONDS_PER_DAY
from nuflare.flares.blend import Blend
from nuflare.flares.fitter import Fitter
from nuflare.flares.intervals import intervals, surface
from nuflare.flares.model.likelihood import signal_events
from nuflare.flares.profiles.base import Peak, Range
from nuflare.flares.profiles.gaussian import Gaussian
from nuflare.results.flare import Flare


class Findings(NamedTuple):
    ts: float
    flares: tuple[Flare, ...]
    events: Columns
    surface: Columns  # TS over μ and σ around the best flare; may be empty


class Detail(NamedTuple):
    intervals: bool
    surface: bool = True


def _public(name: str) -> str:
    return "ns" if name == "nu" else name


def _bare_flare(fitter: Fitter, blend: Blend, peak: Peak, origin: float) -> Flare:
    profile = peak.profile
    # A field that the profile adds to `mu` and `sigma` has the same name in Flare.
    own = {name: value + origin * (name in profile.moments) for name, value in vars(profile).items()}
    return Flare(
        **{"mu": origin + profile.centre, "sigma": profile.deviation, **own},
        ns=signal_events(peak.nu, blend.nu, blend.series.n_total),
        ts=max(2 * peak.log_ratio, 0.0),
        shape=profile.name,
        at_bounds=tuple(map(_public, fitter.on_bounds(blend.series, peak))),
        converged=peak.converged,
    )


def _with_flux(flare: Flare, blend: Blend, peak: Peak, mean_yield: float) -> Flare:
    """ns = flux × yield × Z"""
    norm = peak.profile.odds(blend.series, blend.model, peak.nu, peak.gamma).norm
    flux = flare.ns / (norm * mean_yield)
    return replace(flare, gamma=peak.gamma, flux=flux, fluence=flux * (peak.profile.area * SECONDS_PER_DAY))


def _public_intervals(limits: dict[str, Range], peak: Peak, origin: float, n_total: float) -> dict[str, Range]:
    public = {}
    for name, (low, high) in limits.items():
        if name == "nu":
            public["ns"] = (signal_events(low, low, n_total), signal_events(high, high, n_total))
        else:
            shift = origin if name in peak.profile.moments else 0.0
            public[name] = (low + shift, high + shift)
    return public


def describe(
    fitter: Fitter, blend: Blend, origin: float, detail: Detail, mean_yield: Callable[[float], float] | None = None
) -> tuple[tuple[Flare, ...], Columns]:
    """The flares and the best one's likelihood surface. `mean_yield` gives events per day and flux, by gamma."""
    flares = []
    grid: Columns = {}
    peaks = blend.ranked()
    for number, peak in enumerate(peaks):
        flare = _bare_flare(fitter, blend, peak, origin)
        if mean_yield:
            flare = _with_flux(flare, blend, peak, mean_yield(peak.gamma))
        if detail.intervals:
            others = Blend(blend.series, blend.model, peaks[:number] + peaks[number + 1 :])
            problem = fitter.problem(others.remainder())
            own = peak._replace(nu=peak.nu / others.dilution)
            limits = intervals(problem, own, fitter.held_fields(peak.profile))
            flare = replace(flare, intervals=_public_intervals(limits, peak, origin, blend.series.n_total))
            if detail.surface and number == 0 and set(Gaussian.free) <= set(limits):
                grid = surface(problem, own, limits)
                grid["mu"] += origin
        flares.append(flare)
    return tuple(flares), grid
