"""T50 and T90 as catalogues of bursts state them: from the cumulative counts above background, of the whole burst.

The background is fitted outside the burst, and well outside, so that it does not swallow a tail that is too faint for
blocks. How far outside, and with what curve, is a choice. The durations are the median over several, and their errors
add the scatter of those choices to that of resampled counts.
"""

from itertools import product
from typing import NamedTuple

import numpy as np

from nuflare.arrays import Floats
from nuflare.flares.model.rates import Curve, Rates
from nuflare.flares.profiles.base import Peak, Range
from nuflare.settings import Settings

_SHARES = np.array([0.05, 0.25, 0.75, 0.95])
# In units of the time that the burst's blocks span: the margins that still count as burst, and the background beyond.
_BEFORE, _AFTER, _FITTED = 0.1, (0.15, 0.4, 0.8), 6.0
_BURST_STEPS, _OUTER_STEPS = 600, 40
_RESAMPLES = 200  # give an error to 5%
_WHOLE = 0.9  # of a burst; with less in the uptime, its gaps are warned of
_MINOR = 0.02  # of the events; a flare with fewer counts only if it lies near the others
_LEAST_OUTSIDE = 0.25  # of the burst's own background, which has to lie on each side for a curve to be fitted


class Counts(NamedTuple):
    """The events that are counted, with times from the first live moment."""

    times: Floats
    weights: Floats  # S/B
    rates: Rates  # the shape of the background, and the exposure
    degrees: tuple[int, ...] = (0,)  # of the polynomials by which that background may be multiplied


def extent_of(peaks: list[Peak]) -> Range:
    """Return the times that hold the burst. A far, minor flare is another event, or a misfit of the background."""
    total = sum(peak.nu for peak in peaks)
    major = [peak for peak in peaks if peak.nu >= min(_MINOR * total, max(one.nu for one in peaks))]
    start, stop = min(peak.profile.support[0] for peak in major), max(peak.profile.support[1] for peak in major)
    reach = _AFTER[0] * (stop - start)
    supports = (peak.profile.support for peak in peaks)
    near = [(first, last) for first, last in supports if last > start - reach and first < stop + reach]
    return min(first for first, _ in near), max(last for _, last in near)


def _durations(edges: Floats, excess: Floats) -> Floats:
    """Return T50 and T90 of each row of excess counts. Noise may cross a level often: the time below it counts."""
    after = np.cumsum(excess, axis=1)
    shares = np.column_stack([np.zeros(len(after)), after]) / np.maximum(after[:, -1:], 1e-300)
    low, high = np.minimum(shares[:, :-1], shares[:, 1:]), np.maximum(shares[:, :-1], shares[:, 1:])
    below = [np.clip((share - low) / np.maximum(high - low, 1e-300), 0, 1) @ np.diff(edges) for share in _SHARES]
    return np.column_stack([below[2] - below[1], below[3] - below[0]])


def _resampled(counts: Counts, values: Floats, extent: Range, after: float, degree: int) -> Floats:
    """Return the durations under one choice of the background: first of the data, then of resampled counts."""
    background, exposure = counts.rates
    length, first, last = extent[1] - extent[0], background.starts[0], background.stops[-1]
    # At most half of the time beside the burst is given up to its margins.
    start = max(extent[0] - _BEFORE * length, 0.5 * (extent[0] + first))
    stop = min(extent[1] + after * length, 0.5 * (extent[1] + last))
    reach = _FITTED * length * max(degree, 1) / 2 if degree else np.inf
    outer = np.linspace(0, 1, _OUTER_STEPS + 1)[1:]
    earlier, later = start - min(reach, start - first) * outer[::-1], stop + min(reach, last - stop) * outer
    edges = np.concatenate([earlier, np.linspace(start, stop, _BURST_STEPS + 1), later])
    inside = np.arange(_OUTER_STEPS, _OUTER_STEPS + _BURST_STEPS)
    places = counts.times.searchsorted(edges)
    sums, variances = (np.diff(np.append(0, np.cumsum(values**power))[places]) for power in (1, 2))
    shape = np.diff(background.before(edges))
    sides = shape[:_OUTER_STEPS].sum(), shape[-_OUTER_STEPS:].sum()
    degree = degree if min(sides) > _LEAST_OUTSIDE * shape[inside].sum() else min(degree, 1)
    middles = (0.5 * (edges[1:] + edges[:-1]) - 0.5 * (start + stop)) / (edges[-1] - edges[0])
    terms = np.vander(middles, degree + 1)
    outside = np.ones(len(shape), bool)
    outside[inside] = False
    # Least squares with Poisson's weights, which is a linear map from the counts outside to the background inside.
    moments = np.linalg.pinv(terms[outside].T * shape[outside] @ terms[outside])
    noise = np.random.default_rng(0).standard_normal((_RESAMPLES, len(sums))) * np.sqrt(variances)
    drawn = np.vstack([sums, sums + noise])
    fitted = drawn[:, outside] @ terms[outside] @ moments @ (terms[inside].T * shape[inside])
    own = edges[_OUTER_STEPS:-_OUTER_STEPS]
    seen = np.diff(exposure.before(own))
    live = np.diff(Curve.level(exposure.uptime).before(own))
    return _durations(own, (drawn[:, inside] - fitted) * live / np.maximum(seen, 1e-300))


def burst_durations(counts: Counts, peaks: list[Peak], n_total: float) -> tuple[Settings, tuple[str, ...]]:
    """Return `t50` and `t90` with their errors, for the flares of a partition; and any warning about them."""
    extent = extent_of(peaks)
    background = counts.rates.background
    during = np.diff(background.before(np.array(extent))).item() / background.total
    contrast = sum(peak.nu for peak in peaks) / (n_total * max(during, 1e-300))
    values = counts.weights / (1 + contrast * counts.weights)  # the probability of being the burst's, up to a factor
    choices = np.array([_resampled(counts, values, extent, *choice) for choice in product(_AFTER, counts.degrees)])
    t50, t90 = np.median(choices[:, 0], axis=0).tolist()
    statistical = 0.5 * np.diff(np.quantile(np.median(choices[:, 1:], axis=0), [0.16, 0.84], axis=0), axis=0)[0]
    t50_error, t90_error = np.hypot(statistical, choices[:, 0].std(axis=0)).tolist()
    live = np.diff(Curve.level(background.uptime).before(np.array(extent))).item() / (extent[1] - extent[0])
    is_cut = extent[0] <= background.starts[0] or extent[1] >= background.stops[-1]
    notes = ["The burst reaches an end of the data, so it may have lasted longer than its T90."] * bool(is_cut)
    notes += [f"Only {live:.0%} of the burst is live time. T50 and T90 lack the events of the rest."] * (live < _WHOLE)
    return {"t50": t50, "t50_error": t50_error, "t90": t90, "t90_error": t90_error}, tuple(notes)
