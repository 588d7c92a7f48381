"""A flare as users see it."""

from dataclasses import dataclass, field

from nuflare.flares.profiles.base import Profile
from nuflare.flares.profiles.choices import PROFILES


@dataclass(frozen=True)
class Flare:
    """One fitted flare.

    Attributes
    ----------
    mu, sigma : float
        Centre and standard deviation in time. A box's `sigma` is its length over √12.
    ns : float
        Number of signal events.
    ts : float
        Twice the log-likelihood that is lost without this flare.
    gamma : float or None
        Spectral index, where energies were used.
    shape : {"gaussian", "box", "steady"}
    start, stop : float or None
        A box's edges.
    flux, fluence : float or None
        dN/dE of muon neutrinos and antineutrinos at 1 TeV: at the peak, in 1 / (GeV cm² s), and integrated over
        time, in 1 / (GeV cm²).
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


def profile_of(flare: Flare) -> Profile:
    return PROFILES[flare.shape].from_values(vars(flare))
