"""T50 and T90 as catalogues of bursts state them: from the cumulative counts above background, of the whole burst.

The background is fitted outside the burst, and well outside, so that it does not swallow a tail that is too faint for
blocks. How far outside, and with what curve, is a choice. The durations are the median over several, and their errors
add the scatter of those choices to that of resampled counts.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from nuflare.arrays import Floats
from nuflare.compiled.decorators import kernel
from nuflare.flares.model.rates import Curve, Rates
from nuflare.flares.profiles.base import Peak, Range, central_duration
from nuflare.settings import Settings

_SHARES = np.array([0.05, 0.25, 0.75, 0.95])
# The choices of what still counts as the burst: margins before and after its blocks' own T90, in units of that; and the
# central share of those blocks' events, which is held in any case.
_WINDOWS = ((0.3, 0.6, 0.96), (0.45, 1.2, 0.98), (0.6, 2.0, 1.0))
_FITTED = 8.0  # times that T90 and the curve's degree: how far to either side the background is fitted
_BURST_STEPS, _OUTER_STEPS = 600, 40
_RESAMPLES = 200  # give an error to 5%
_WHOLE = 0.9  # of a burst; with less in the uptime, its gaps are warned of
_MINOR, _NEAR = (
    0.02,
    0.15,
)  # a flare with a smaller share of the events counts only within that share of the others' span
_LEAST_OUTSIDE = 0.25  # of the burst's own background, which has to lie on each side for a curve to be fitted


class Counts(NamedTuple):
    """The events that are counted, with times from the first live moment."""

    times: Floats
    weights: Floats  # S/B
    rates: Rates  # the shape of the background, and the exposure
    degrees: tuple[int, ...] = (0,)  # of the polynomials by which that background may be multiplied


def _of_the_burst(peaks: list[Peak]) -> list[Peak]:
    """Return the flares without those that are minor and far: other events, or misfits of the background."""
    least = min(_MINOR * sum(peak.nu for peak in peaks), max(peak.nu for peak in peaks))
    ends = [end for peak in peaks if peak.nu >= least for end in peak.profile.support]
    start, stop = min(ends) - _NEAR * np.ptp(ends), max(ends) + _NEAR * np.ptp(ends)
    return [peak for peak in peaks if peak.profile.support[1] > start and peak.profile.support[0] < stop]


def _central(peaks: list[Peak], share: float) -> Range:
    return central_duration([peak.profile for peak in peaks], [peak.nu for peak in peaks], share * (1 - 1e-9))


@kernel
def _durations(edges: Floats, excess: Floats) -> Floats:
    """Return T50 and T90 of each row of excess counts. Noise may cross a level often: the time below it counts."""
    durations = np.empty((len(excess), 2))
    for row in range(len(excess)):
        total = max(excess[row].sum(), 1e-100)
        below = np.zeros(len(_SHARES))
        before = 0.0
        for step in range(excess.shape[1]):
            after = before + excess[row, step] / total
            low, high = min(before, after), max(before, after)
            for level, share in enumerate(_SHARES):
                if share > low:
                    below[level] += (edges[step + 1] - edges[step]) * (
                        1.0 if share >= high else (share - low) / (high - low)
                    )
            before = after
        durations[row, 0], durations[row, 1] = below[2] - below[1], below[3] - below[0]
    return durations


@cache
def _noise() -> Floats:
    """Return normal numbers for each [resampling, step], after a row of zeros for the data themselves."""
    noise = np.random.default_rng(0).standard_normal((_RESAMPLES, _BURST_STEPS + 2 * _OUTER_STEPS))
    return np.vstack([0 * noise[0], noise])


def _resampled(counts: Counts, values: Floats, window: Range, length: float, degree: int) -> Floats:
    """Return the durations under one choice of the background: first of the data, then of resampled counts."""
    background, exposure = counts.rates
    (start, stop), first, last = window, background.starts[0], background.stops[-1]
    reach = _FITTED * length * degree if degree else np.inf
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
    drawn = sums + _noise() * np.sqrt(variances)
    fitted = drawn[:, outside] @ terms[outside] @ moments @ (terms[inside].T * shape[inside])
    own = edges[_OUTER_STEPS:-_OUTER_STEPS]
    seen = np.diff(exposure.before(own))
    live = np.diff(Curve.level(exposure.uptime).before(own))
    return _durations(own, (drawn[:, _OUTER_STEPS:-_OUTER_STEPS] - fitted) * (live / np.maximum(seen, 1e-300)))


def burst_durations(counts: Counts, peaks: list[Peak], n_total: float) -> tuple[Settings, tuple[str, ...]]:
    """Return `t50` and `t90` with their errors, for the flares of a partition; and any warning about them."""
    peaks = _of_the_burst(peaks)
    extent, (early, late) = _central(peaks, 1.0), _central(peaks, 0.9)
    background = counts.rates.background
    during = np.diff(background.before(np.array(extent))).item() / background.total
    contrast = sum(peak.nu for peak in peaks) / (n_total * max(during, 1e-300))
    values = counts.weights / (1 + contrast * counts.weights)  # the probability of being the burst's, up to a factor
    found = []
    for before, after, share in _WINDOWS:
        held = _central(peaks, share)
        # At most half of the time beside the burst is given up to its margins.
        start = max(min(early - before * (late - early), held[0]), 0.5 * (held[0] + background.starts[0]))
        stop = min(max(late + after * (late - early), held[1]), 0.5 * (held[1] + background.stops[-1]))
        found += [_resampled(counts, values, (start, stop), late - early, degree) for degree in counts.degrees]
    choices = np.array(found)
    t50, t90 = np.median(choices[:, 0], axis=0).tolist()
    statistical = 0.5 * np.diff(np.quantile(np.median(choices[:, 1:], axis=0), [0.16, 0.84], axis=0), axis=0)[0]
    t50_error, t90_error = np.hypot(statistical, choices[:, 0].std(axis=0)).tolist()
    live = np.diff(Curve.level(background.uptime).before(np.array(extent))).item() / (extent[1] - extent[0])
    is_cut = min(extent[0] - background.starts[0], background.stops[-1] - extent[1]) < 1e-6 * (late - early)
    notes = ["The burst reaches an end of the data, so it may have lasted longer than its T90."] * bool(is_cut)
    notes += [f"Only {live:.0%} of the burst is live time. T50 and T90 lack the events of the rest."] * (live < _WHOLE)
    return {"t50": t50, "t50_error": t50_error, "t90": t90, "t90_error": t90_error}, tuple(notes)
