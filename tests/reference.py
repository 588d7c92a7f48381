"""The likelihood and EM in plain NumPy: a slow, short reference against which the kernels are tested."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy.special import ndtr

from nuflare.arrays import Floats

_MIDPOINTS = 20_000


def profile_density(times: Floats, uptime: Floats, mu: float, sigma: float) -> Floats:
    """Return the density of a Gaussian that is normalised to 1 over the (start, stop) rows of `uptime`."""
    live_share = np.diff(ndtr((uptime - mu) / sigma)).sum()
    return np.exp(-0.5 * ((times - mu) / sigma) ** 2) / (np.sqrt(2 * np.pi) * sigma * live_share)


def mixture_ts(times: Floats, weights: Floats, uptime: Floats, flares: Floats, n_total: float | None = None) -> float:
    """Return the TS of flares in (μ, σ, ns) rows: twice the log of the paper's mixture over pure background."""
    n_total = n_total or len(times)
    signal = sum(ns / n_total * profile_density(times, uptime, mu, sigma) for mu, sigma, ns in flares)
    background = 1 - sum(ns for _, _, ns in flares) / n_total
    listed = np.log(background + signal * weights * np.diff(uptime).sum()).sum()
    return float(2 * (listed + (n_total - len(times)) * np.log(background)))


def ts_with_rates(
    times: Floats, weights: Floats, steps: Floats, profiles: Sequence[Callable[[Floats], Floats]], ns: Sequence[float]
) -> float:
    """Return TS = 2 Σ ln(1 − Σ ns/N + w Σ ns f(t) / (N b(t))), with f ∝ h(t) a(t).

    `steps` has (start, stop, b, a) rows, and each profile is a function h(t), which is integrated by midpoints.
    """
    starts, stops, background, exposure = steps.T
    step = np.searchsorted(starts, times, side="right") - 1
    density = background[step] / (background @ (stops - starts))
    midpoints = starts[:, None] + (stops - starts)[:, None] * (np.arange(_MIDPOINTS) + 0.5) / _MIDPOINTS
    signal = np.zeros(len(times))
    for profile, events in zip(profiles, ns, strict=True):
        norm = profile(midpoints).mean(axis=1) @ (exposure * (stops - starts))
        signal += events * profile(times) * exposure[step] / norm
    return float(2 * np.log(1 - sum(ns) / len(times) + weights * signal / (len(times) * density)).sum())


def em(
    times: Floats, weights: Floats, livetime: float, flares: Floats, sigma_min: float, iterations: int = 500
) -> Floats:
    """Iterate the paper's E and M steps from flares in (μ, σ, ns) rows, and return the new rows."""
    mu, sigma, ns = np.transpose(flares)
    for _ in range(iterations):
        z = (times[:, None] - mu) / sigma
        signal = ns * weights[:, None] * np.exp(-0.5 * z**2) / (np.sqrt(2 * np.pi) * sigma)
        responsibility = signal / (signal.sum(axis=1, keepdims=True) + (len(times) - ns.sum()) / livetime)
        ns = responsibility.sum(axis=0)
        mu = times @ responsibility / ns
        sigma = np.maximum(np.sqrt(((times[:, None] - mu) ** 2 * responsibility).sum(axis=0) / ns), sigma_min)
    return np.column_stack([mu, sigma, ns])
