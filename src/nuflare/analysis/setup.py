"""What all fits of one neutrino data set under one hypothesis share, wherever on the sky they are."""

import math
from dataclasses import dataclass

import numpy as np

from nuflare.detector.clock import Clock, background_curve, build_clock
from nuflare.detector.sample import Sample
from nuflare.errors import InputError, require
from nuflare.flares.fitter import Grids, shared_grids
from nuflare.flares.hypothesis import Hypothesis, checked_range
from nuflare.flares.profiles.base import Profile, Range
from nuflare.flares.profiles.box import Box, Steady
from nuflare.flares.profiles.gaussian import Gaussian
from nuflare.settings import Settings

SIGMA_RANGE, GAMMA_RANGE = (5.0, 300.0), (1.0, 4.0)  # the paper's
_FINEST_SIGMA = 1e-9  # days; a hundred steps of a double near an MJD
_NO_GAMMA = (2.0, 2.0)  # where there are no energies


@dataclass(frozen=True, kw_only=True)
class Question:
    """What the user asks of neutrino data: the arguments of `FlareSearch`."""

    sigma_range: Range = SIGMA_RANGE
    gamma_range: Range = GAMMA_RANGE
    method: str = "global"
    flares: int | str = 1
    statistic: str = "plain"
    threshold: float = 1.0
    false_alarm: float = 0.01
    gamma: float | None = None
    mu: float | None = None
    sigma: float | None = None
    box: Range | None = None
    steady: bool = False


@dataclass(frozen=True)
class Setup:
    sample: Sample
    hypothesis: Hypothesis
    gammas: Range
    settings: Settings  # as the user gave them, for results
    grids: Grids
    clock: Clock

    def identity(self, job: Settings) -> Settings:
        """All that results depend on. The data count by their content, not by their path."""
        return {**self.settings, "data": self.sample.fingerprint, **job}


def _fixed_profile(sample: Sample, question: Question) -> tuple[Profile, Settings] | None:
    """With the settings that describe it."""
    mu, sigma = question.mu, question.sigma
    chosen = (mu is not None) + (question.box is not None) + question.steady
    require(chosen <= 1, "choose one of a fixed flare, a box and a steady source")
    require(sigma is None or not (question.box is not None or question.steady), "a box or a steady source has no sigma")
    uptime = sample.uptime
    span = f"the data run from MJD {uptime[0, 0]:.1f} to {uptime[-1, 1]:.1f}"
    if question.steady:
        return Steady(0.0, sample.exposure.span), {"steady": True}
    if question.box is not None:
        start, stop = checked_range("box", question.box, positive=False)
        require(np.diff(np.clip(uptime, start, stop)).sum() > 0, f"the box holds no live time; {span}")
        require(math.isfinite(stop), "the box needs a finite end")
        return Box(start - sample.origin, stop - sample.origin), {"box": [start, stop]}
    if mu is None:
        return None
    if sigma is None or not math.isfinite(mu):
        raise InputError("a fixed flare needs both mu and sigma")
    from_live = np.abs(np.clip(mu, *uptime.T) - mu).min()
    require(from_live <= 3 * sigma, f"the flare lies over 3σ from any live time; {span}")
    return Gaussian(mu - sample.origin, float(sigma)), {"mu": mu, "sigma": sigma}


def _range_or_value(name: str, limits: Range, value: float | None, positive: bool) -> Range:
    return checked_range(name, limits if value is None else (value, value), positive)


def make_setup(sample: Sample, question: Question) -> Setup:
    sigmas = _range_or_value("sigma", question.sigma_range, question.sigma, positive=True)
    require(sigmas[0] >= _FINEST_SIGMA, f"sigma must be at least {_FINEST_SIGMA:g} days")
    gammas = _range_or_value("gamma", question.gamma_range, question.gamma, positive=False)
    require(gammas[0] >= 0 and gammas[1] <= 6, "gamma must lie between 0 and 6")
    fixed, fixed_settings = _fixed_profile(sample, question) or (None, {})
    if fixed:  # the lower limit then only says how light an event may be
        sigmas = (min(fixed.half_width, SIGMA_RANGE[0]), fixed.half_width)
    hypothesis = Hypothesis(
        sigma_range=sigmas,
        method=question.method,
        flares=question.flares,
        statistic=question.statistic,
        threshold=question.threshold,
        false_alarm=question.false_alarm,
        fixed=fixed,
    )
    settings: Settings = {"data": sample.name, "seasons": [season.name for season in sample.seasons]}
    settings |= fixed_settings or hypothesis.settings()
    if sample.has_energies:
        settings["gamma_range"] = list(gammas)
    return Setup(
        sample=sample,
        hypothesis=hypothesis,
        gammas=gammas if sample.has_energies else _NO_GAMMA,
        settings=settings,
        grids=shared_grids(sample.exposure, hypothesis),
        clock=build_clock([background_curve(season).counted_from(sample.origin) for season in sample.seasons]),
    )
