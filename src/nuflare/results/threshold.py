"""The signal that a search needs."""

from dataclasses import dataclass

import numpy as np

from nuflare.arrays import Floats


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
        The level comes from a fit to the background's tail, whose shape the errors take on trust.
    """

    events: float
    events_error: float
    fluence: float | None
    fluence_error: float | None
    ts: float
    extrapolated: bool


def passing_rate(counts: Floats, rates: Floats, mean: float) -> float:
    """For a Poisson number of events, from the rates at which exactly `counts` events pass."""
    from scipy.stats import poisson

    events = np.arange(int(mean + 8 * np.sqrt(mean) + 10))
    return float(poisson.pmf(events, mean) @ np.interp(events, counts, rates))
