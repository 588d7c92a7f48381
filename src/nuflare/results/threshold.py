"""Sensitivities, discovery potentials and upper limits, and the passing rate that defines them."""

from dataclasses import dataclass

import numpy as np

from nuflare.arrays import Floats
from nuflare.detector.signal.spectra import PIVOT_GEV


@dataclass(frozen=True)
class Threshold:
    """The signal that passes a level of the statistic often enough.

    Attributes
    ----------
    events, events_error : float
        Mean number of signal events, and its statistical error.
    fluence, fluence_error : float or None
        The same as dN/dE at 1 TeV integrated over time, in 1 / (GeV cm²).
    ts : float
        The level to pass.
    extrapolated : bool
        The level comes from importance sampling, since too few plain trials reach it. The errors include its own.
    flux : float or None
        Of a steady source: dN/dE at 1 TeV, in 1 / (GeV cm² s).
    model_multiple : float or None
        For a tabulated spectrum, that signal over the model's.
    e2_fluence, e2_flux : float or None
        E² dN/dE at 1 TeV: over time, in GeV / cm², and of a steady source, in GeV / (cm² s).
    """

    events: float
    events_error: float
    fluence: float | None
    fluence_error: float | None
    ts: float
    extrapolated: bool
    flux: float | None = None
    model_multiple: float | None = None

    @property
    def e2_fluence(self) -> float | None:
        return self.fluence and self.fluence * PIVOT_GEV**2

    @property
    def e2_flux(self) -> float | None:
        return self.flux and self.flux * PIVOT_GEV**2


def passing_rate(counts: Floats, rates: Floats, mean: float) -> float:
    """Return the passing rate for a Poisson mean, from the `rates` at which exactly `counts` events pass."""
    from scipy.special import gammaln, xlogy

    events = np.arange(int(mean + 8 * np.sqrt(mean) + 10))
    return float(np.exp(xlogy(events, mean) - mean - gammaln(events + 1)) @ np.interp(events, counts, rates))
