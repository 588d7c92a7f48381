"""The profile that the options fix, and the signal that goes with it: the same for neutrinos and for lists."""

import math
from typing import NamedTuple

import numpy as np

from nuflare.analysis.pipeline.data_times import DataTimes
from nuflare.analysis.pipeline.periods import Period, require_in_our_era
from nuflare.detector.signal.injection import Injection
from nuflare.errors import InputError, require
from nuflare.flares.hypothesis import checked_range
from nuflare.flares.model.rates import Curve
from nuflare.flares.profiles.base import Profile
from nuflare.flares.profiles.box import Box, Steady
from nuflare.flares.profiles.gaussian import Gaussian
from nuflare.flares.profiles.periodic import Periodic
from nuflare.flares.profiles.template import Templates
from nuflare.flares.sigma_limits import SigmaLimits
from nuflare.options import FixedOptions, SignalProfileOptions
from nuflare.settings import Settings
from nuflare.tables.light_curves import LightCurve, read_light_curve
from nuflare.units.times import MJD, as_mjd, duration_in, mjd_range, readable_duration

_WIDTHS = {"gaussian": ("sigma",), "box": ("duration",), "pulse": ("rise", "decay")}  # that a fixed σ gives each shape


class FixedFlare(NamedTuple):
    profile: Profile  # in the data's own times
    settings: Settings
    light_curve: LightCurve | None = None


def _followed_curve(options: FixedOptions, axis: DataTimes) -> FixedFlare:
    require(
        axis.unit in (MJD, "d", ""), f"a light curve needs dates, but the times are in {axis.unit}; give --time-epoch"
    )
    light_curve = read_light_curve(options["light_curve"], options["filter"])
    light_curve.require_flux_during(axis.uptime)
    max_lag = duration_in(options["max_lag"], MJD, "the largest lag")
    templates = Templates.of(light_curve.curve, max_lag, Curve.level(axis.uptime), light_curve.source)
    return FixedFlare(templates, {"light_curve": light_curve.fingerprint, "max_lag": max_lag}, light_curve)


def _window(options: FixedOptions, axis: DataTimes) -> FixedFlare:
    start, stop = checked_range("box", mjd_range(options["box"], "box"), positive=False)
    require(np.diff(np.clip(axis.uptime, start, stop)).sum() > 0, f"the box holds no live time; {axis.span_in_words}")
    require(math.isfinite(stop), "the box needs a finite end")
    return FixedFlare(Box(start, stop), {"box": [start, stop]})


def _gaussian(options: FixedOptions, axis: DataTimes) -> FixedFlare:
    mu = as_mjd(options["mu"], "mu")
    if options["sigma"] is None or not math.isfinite(mu):
        raise InputError("a fixed flare needs both mu and sigma")
    sigma = duration_in(options["sigma"], axis.unit, "sigma")
    require(0 < sigma < math.inf, f"sigma must be positive and finite, not {sigma:g}")
    from_live = np.abs(np.clip(mu, *axis.uptime.T) - mu).min()
    require(from_live <= 3 * sigma, f"the flare lies over 3σ from any live time; {axis.span_in_words}")
    return FixedFlare(Gaussian(mu, sigma), {"mu": mu, "sigma": sigma})


def _in_phase(options: FixedOptions, axis: DataTimes, period: Period) -> FixedFlare:
    endless = axis._replace(uptime=np.array([[-math.inf, math.inf]]))  # any of its peaks may be given
    gaussian, settings, _ = _gaussian(options, endless)
    require_in_our_era(gaussian.centre, axis, "mu")
    period.sigma_range(SigmaLimits(gaussian.deviation, gaussian.deviation), axis.unit)
    first, last = float(axis.uptime[0, 0]), float(axis.uptime[-1, 1])
    mu = first + (gaussian.centre - first) % period.length
    return FixedFlare(Periodic(mu, gaussian.deviation, period.length, first, last), settings)


def fixed_flare(
    options: FixedOptions, axis: DataTimes, steady: bool = False, period: Period | None = None
) -> FixedFlare | None:
    """Return the profile that the options fix, if any. Its times have to be MJDs, or numbers in the data's unit."""
    ways = {"mu": _gaussian, "box": _window, "light_curve": _followed_curve}
    chosen = [name for name in ways if options.get(name) is not None] + ["steady"] * steady
    require(len(chosen) <= 1, "choose one of a fixed flare, a box, a light curve and a steady source")
    require(options["sigma"] is None or chosen in ([], ["mu"]), "a box, a light curve or a steady source has no sigma")
    require(not period or chosen in ([], ["mu"]), "a box, a light curve or a steady source has no period")
    if period and chosen:
        return _in_phase(options, axis, period)
    if chosen != ["light_curve"]:
        require(not duration_in(options["max_lag"], MJD, "the largest lag"), "a lag needs a light curve")
        require(options["filter"] is None, "a filter needs a light curve")
    if not chosen:
        return None
    whole = Steady(float(axis.uptime[0, 0]), float(axis.uptime[-1, 1]))
    fixed = FixedFlare(whole, {"steady": True}) if steady else ways[chosen[0]](options, axis)
    step = readable_duration(axis.step, axis.unit)
    require(fixed.profile.area >= axis.step, f"the fixed flare is shorter than the step of the time stamps, {step}")
    return fixed


def injection_of(options: SignalProfileOptions, settings: Settings, unit: str) -> Injection | None:
    """Return the profile of the signal that the options describe; by default the one that a search's settings fix.

    Where neither gives it a shape, return None.
    """
    widths: Settings = {
        name: duration_in(width, unit, f"the injected {name}")
        for name in ("sigma", "duration", "rise", "decay")
        if (width := options.get(f"inject_{name}")) is not None
    }
    if not widths and not settings.keys() & {"steady", "light_curve"}:
        low, high = settings.get("sigma_range") or (settings.get("sigma"),) * 2
        if "box" in settings:
            widths = {"duration": settings["box"][1] - settings["box"][0]}
        elif high and low == high:
            widths = dict.fromkeys(_WIDTHS[settings.get("shape", "gaussian")], high)
        else:
            return None
    centre = sum(settings["box"]) / 2 if "box" in settings else settings.get("mu")
    if "sigma" in widths:
        widths["period"] = settings.get("period")
    return Injection(mu=centre if options["inject_mu"] is None else options["inject_mu"], **widths)  # type: ignore[arg-type]
