"""A flare as users see it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

from nuflare.flares.profiles.base import Profile, central_duration
from nuflare.flares.profiles.choices import PROFILES
from nuflare.flares.profiles.gaussian import Gaussian


@dataclass(frozen=True)
class Flare:
    """One fitted flare.

    Attributes
    ----------
    mu, sigma : float
        Centre and standard deviation in time. A box's `sigma` is its length over √12; a pulse's `mu` is its peak.
    ns : float
        Number of signal events.
    ts : float
        Twice the log-likelihood that is lost without this flare.
    gamma : float or None
        Spectral index, where energies were used.
    shape : {"gaussian", "box", "pulse", "blocks", "steady", "light-curve", "periodic"}
    start, stop : float or None
        The edges of a box, or of a flare's blocks.
    rise, decay : float or None
        A pulse's σ before its peak, and its e-folding time after.
    threshold, lag : float or None
        Of a light curve: the flux above which it counts, and the days by which the events follow it.
    period, phase : float or None
        Of a flare that comes again. Its phase counts in cycles from the epoch, and its `mu` is one of its peaks.
    steps : tuple or None
        The profile of a light curve or of blocks, as (start, stop, height) rows.
    peak, t50, t90 : float
        The time of the highest rate, and the lengths of time that hold the central 50% and 90% of the flare.
    flux, fluence : float or None
        dN/dE of muon neutrinos and antineutrinos at 1 TeV: at the peak, in 1 / (GeV cm² s), and integrated over
        time, in 1 / (GeV cm²).
    model_multiple : float or None
        For a tabulated spectrum, the flux over the model's; or the fluence, if the model is one.
    intervals : dict
        68% profile-likelihood (low, high) of each fitted parameter.
    at_bounds : tuple of str
        The parameters that sit on a limit of their range.
    converged : bool
    """

    mu: float
    sigma: float
    ns: float
    ts: float
    gamma: float | None = None
    shape: str = "gaussian"
    start: float | None = None
    stop: float | None = None
    flux: float | None = None
    fluence: float | None = None
    intervals: dict[str, tuple[float, float]] = field(default_factory=dict)
    at_bounds: tuple[str, ...] = ()
    converged: bool = True
    rise: float | None = None
    decay: float | None = None
    threshold: float | None = None
    lag: float | None = None
    steps: tuple[tuple[float, float, float], ...] | None = field(default=None, repr=False)
    period: float | None = None
    phase: float | None = None
    model_multiple: float | None = None

    @property
    def peak(self) -> float:
        if self.steps:
            start, stop, _ = max(self.steps, key=lambda step: step[2])
            return 0.5 * (start + stop)
        return self.mu

    @property
    def t50(self) -> float:
        return duration_of([self], 0.5)

    @property
    def t90(self) -> float:
        return duration_of([self], 0.9)


def profile_of(flare: Flare) -> Profile:
    return PROFILES[flare.shape].from_values(vars(flare))


def _in_one_cycle(flare: Flare, origin: float) -> Profile:
    """Return a flare's profile with times from the origin; of one that comes again, only the nearest peak."""
    if flare.period:
        return Gaussian(math.remainder(flare.mu - origin, flare.period), flare.sigma)
    return profile_of(flare).shifted(-origin)


def duration_of(flares: Sequence[Flare], share: float) -> float:
    """Return the length of time that holds the central share of these flares together."""
    profiles = [_in_one_cycle(flare, flares[0].mu) for flare in flares]
    start, stop = central_duration(profiles, [max(flare.ns, 1e-300) for flare in flares], share)
    return stop - start
