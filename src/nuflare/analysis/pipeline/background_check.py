"""Is the background right? Only then can a p-value be trusted, whatever the shape of the flare.

Where weights tell a source's events from the rest, the light ones *trace* the background. Where they do not, all that
tells a flare is that it rises from a constant baseline and returns to it, unlike a drift, an orbit or a transit.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from nuflare.arrays import Floats
from nuflare.flares.blocks.episodes import Blocks
from nuflare.flares.model.log_linear import log_linear_rates, polynomial_terms
from nuflare.flares.model.rates import Curve, Rates
from nuflare.flares.multi_flare import MultiFlareLikelihood

FAILS_BELOW = 0.005  # so that well under 1% of clean data fail
_FEWEST_PER_BIN = 8  # from which χ² holds in its tail
_MOST_TRACED = 0.25  # of the summed weight, that the lighter half of the events may hold and still trace the background
_ROUGH_BINS = 16
_SCATTER = 1.0  # standard deviations of the heavy events in a bin, beyond which they count as a source's
_TAILS = 0.2  # of a source's events, that may be lighter than the weights say

_LEAST_QUIET = 0.35  # of the exposure, which has to lie on the baseline
_TRIFLE = 0.05  # of the main flare's height, by which the baseline may wander
_PLATEAU = 0.1  # of the exposure; a highest block that long at an end of the data is a step of the background
_LEADING = 0.5  # of the highest flare. A lower step leaves that standing.
_FEWEST_REGULAR, _REGULAR = 4, 0.1  # flares, and the share by which their spacings may differ, to pass for a rhythm
_DAILY = 0.03  # days, by which the spacing of two transits may differ from one

_STEPS, _MOST_CYCLES, _OVERSAMPLING = 1024, 128, 8  # of the search for a slow wave
_HARMONICS = 2
_EDGE_GAIN = 6.0  # of TS, that each edge of a partition draws from noise
_WIDE = 0.12  # σ over the span, from which a flare can pass for a drift
_FLARES_FREEDOM = 10.0  # of TS, that such a flare may draw from noise beyond what the drift does
_BESIDE = np.arange(2, 10)  # cycles over the span, by which the frequencies beside a period's differ from it
_FAR_ABOVE = 60.0  # TS over their mean power, which is 7σ in that noise
_TELLING_TS = 12.0  # 3.5σ for one parameter


class BackgroundCheck(NamedTuple):
    is_ok: bool
    p_value: float = 1.0  # of the test that decided, where it has one
    finding: str = ""  # of a failure, if it says more than that the rate changes


class Traced(NamedTuple):
    """Events that share their background."""

    times: Floats
    weights: Floats
    background: Curve


def chi_squared_p(statistic: float, freedom: int) -> float:
    from scipy.special import chdtrc

    return float(chdtrc(freedom, max(statistic, 0.0)))


def binnings(expected: float) -> list[int]:
    return [2**level for level in range(1, int(np.log2(max(expected / _FEWEST_PER_BIN, 1))) + 1)]


def combined(p_values: list[float]) -> float:
    return min(1.0, len(p_values) * min(p_values)) if p_values else 1.0


def has_tracers(weights: Floats) -> bool:
    """Return whether the lighter half of the events holds little of a source."""
    ordered = np.sort(weights)
    return len(ordered) >= 4 * _FEWEST_PER_BIN and ordered[: len(ordered) // 2].sum() < _MOST_TRACED * ordered.sum()


def _without_peaks(part: Traced) -> float:
    """Return about how many events there would be at the rate that most of the time has."""
    counts = np.histogram(part.background.before(part.times) / part.background.total, _ROUGH_BINS, (0, 1))[0]
    return min(len(part.times), _ROUGH_BINS * (float(np.median(counts)) + 0.5))


def check_tracers(parts: Sequence[Traced]) -> BackgroundCheck:
    """Test the times of the lightest events, half as many as the background has. A bright source may bring a few."""
    weights = np.concatenate([part.weights for part in parts])
    limit = np.quantile(weights, 0.5 * sum(map(_without_peaks, parts)) / len(weights))
    is_heavy = weights > limit if weights.max() > limit else weights == weights.max()
    sizes = np.array([len(part.times) for part in parts])
    heavy_sizes = np.array([own.sum() for own in np.split(is_heavy, np.cumsum(sizes)[:-1])])
    light_before, heavy_before = (np.append(0, np.cumsum(own)) for own in (sizes - heavy_sizes, heavy_sizes))
    # Each part has a stretch of its own on one axis, along which the light events should be uniform.
    shares = np.concatenate([part.background.before(part.times) / part.background.total for part in parts])
    places = np.repeat(light_before[:-1], sizes) + shares * np.repeat(np.diff(light_before), sizes)
    most_leaked = 2 * weights[~is_heavy].sum() / weights[is_heavy].sum() + _TAILS
    p_values = []
    for bins in binnings(light_before[-1]):
        edges = np.linspace(0, light_before[-1], bins + 1)
        light, heavy = (np.histogram(places[own], edges)[0] for own in (~is_heavy, is_heavy))
        source = heavy - np.diff(np.interp(edges, light_before, heavy_before))
        # Each flare leaks by its own spectrum, so any share up to the largest is allowed in each bin.
        leaked = most_leaked * np.maximum(source - np.median(source) - _SCATTER * np.sqrt(heavy), 0.0)
        usual = max(float(np.average(light, weights=1 / (light.mean() + leaked**2))), 0.5 * _FEWEST_PER_BIN)
        expected = np.clip(light, usual, usual + leaked)
        p_values.append(chi_squared_p(float(np.sum((light - expected) ** 2 / expected)), bins - 1))
    return BackgroundCheck(combined(p_values) >= FAILS_BELOW, combined(p_values))


def variation_of(blocks: Blocks) -> float:
    """Return the TS of all changes of the rate, less what their edges draw from noise."""
    mean = float(np.average(blocks.partition.rates, weights=blocks.exposures))
    return float(blocks.ts_against(mean).sum()) - _EDGE_GAIN * (len(blocks.exposures) - 1)


def _ts_of(counts: Floats, expected: Floats, terms: Floats) -> float:
    """Return the TS of a rate whose logarithm is a sum of these terms."""
    rates = log_linear_rates(counts, expected, terms, prior_width=10.0)
    return 2 * float(counts @ np.log(rates * expected.sum() / (rates @ expected)))


def check_slow_changes(times: Floats, background: Curve, flares_ts: float, width: float) -> BackgroundCheck:
    """Test whether a drift or a regular wave explains the events as well as flares do, the best of that width."""
    edges = np.linspace(background.starts[0], background.stops[-1], _STEPS + 1)
    counts = np.histogram(times, edges)[0].astype(float)
    expected = np.maximum(np.diff(background.before(edges)), 0.0) * len(times) / background.total
    places = (np.arange(_STEPS) + 0.5) / _STEPS
    gaps = np.diff(times)
    stamps = np.ptp(edges) / gaps[gaps > 0].min(initial=np.ptp(edges))  # coarse time stamps are a rhythm of their own
    most_cycles = int(np.clip(stamps / (2 * _HARMONICS), 2, _MOST_CYCLES))
    powers = np.abs(np.fft.rfft(counts - expected, _OVERSAMPLING * _STEPS))[: _OVERSAMPLING * most_cycles]
    cycles = (np.argmax(powers[_OVERSAMPLING:]) + _OVERSAMPLING) / _OVERSAMPLING
    angles = 2 * math.pi * cycles * places
    drift = _ts_of(counts, expected, polynomial_terms(_STEPS, 2))
    wave = _ts_of(counts, expected, np.column_stack([np.cos(angles), np.sin(angles)]))
    if cycles >= _FEWEST_REGULAR:  # transits are sharper than a wave. Fewer of them could be flares.
        harmonics = np.outer(angles, np.arange(1, _HARMONICS + 1))
        wave = _ts_of(counts, expected, np.hstack([np.cos(harmonics), np.sin(harmonics)])) - 2 * (_HARMONICS - 1)
    needed = flares_ts - _FLARES_FREEDOM * (width > _WIDE * np.ptp(edges))
    rivals = (
        (drift, 2 * math.exp(-0.5 * drift), "the rate drifts slowly"),
        (wave, 4 * _MOST_CYCLES * math.exp(-0.5 * wave), f"the rate follows a wave of {cycles:.1f} cycles"),
    )
    for ts, chance, finding in rivals:
        if ts >= needed and chance < FAILS_BELOW:
            return BackgroundCheck(False, chance, finding)
    return BackgroundCheck(True)


def _is_regular(centres: Floats, span: float, days: float) -> bool:
    """Return whether flares at these times recur throughout the data. A unit of time is so many days."""
    if len(centres) < 2:
        return False
    spacings = np.diff(centres)
    usual = float(np.median(spacings))
    if max(centres[0], span - centres[-1]) > (1 + _REGULAR) * usual:
        return False
    if len(centres) < _FEWEST_REGULAR:
        return bool((np.abs(spacings * days - 1) < _DAILY).all())
    return bool(np.mean(np.abs(spacings / usual - 1) < _REGULAR) >= 0.75)


def check_baseline(blocks: Blocks, days: float, allows_dips: bool) -> BackgroundCheck:
    """Test whether all changes of the rate are episodes on a constant baseline."""
    excess, shares = blocks.excess, blocks.exposures / blocks.exposures.sum()
    main = excess[np.argmax(blocks.ts_against(blocks.baseline))]
    excess = np.where(np.abs(excess) < _TRIFLE * abs(main), 0.0, excess)
    if shares[excess == 0].sum() < _LEAST_QUIET:
        return BackgroundCheck(False)
    if (excess < 0).any() and not allows_dips:
        return BackgroundCheck(False, finding="the rate drops at times, as where the uptime has gaps")
    for sign in (1, -1):
        runs = blocks.runs_of(sign * excess > 0)
        highest = [run.start + int(np.argmax(sign * excess[run])) for run in runs]
        leading = (block for block in highest if sign * excess[block] > _LEADING * np.max(sign * excess))
        if any(shares[block] > _PLATEAU for block in leading if block in (0, len(shares) - 1)):
            return BackgroundCheck(False, finding="the rate steps to another level, and stays there")
        centres = np.array([0.5 * (blocks.edges[run.start] + blocks.edges[run.stop]) for run in runs])
        if _is_regular(centres, blocks.edges[-1], days):
            return BackgroundCheck(False, finding="the rate changes at regular intervals")
    return BackgroundCheck(True)


def check_whole_cycles(times: Floats, rates: Rates, likelihood: MultiFlareLikelihood, period: float) -> BackgroundCheck:
    """Test the counts in bins of whole periods, which a wrong shape in phase hardly changes."""
    cycles = int(rates.background.stops[-1] / period)
    signals = likelihood.shares().sum(axis=1)
    p_values = []
    for bins in (bins for bins in binnings(len(times)) if bins <= cycles):
        edges = period * np.round(np.linspace(0, cycles, bins + 1))
        before = (len(times) - signals.sum()) * rates.background.before(edges) / rates.background.total
        before += (
            signals @ [peak.profile.seen_before(edges, rates.exposure) for peak in likelihood.peaks]
            if len(signals)
            else 0.0
        )
        counts, expected = np.diff(times.searchsorted(edges)), np.diff(before)
        is_full = expected >= 0.5 * _FEWEST_PER_BIN
        statistic = float(np.sum((counts - expected)[is_full] ** 2 / expected[is_full]))
        p_values.append(chi_squared_p(statistic, max(int(is_full.sum()), 1)))
    return BackgroundCheck(combined(p_values) >= FAILS_BELOW, combined(p_values))


def check_beside_period(
    times: Floats, background: Curve, likelihood: MultiFlareLikelihood, period: float
) -> BackgroundCheck:
    """Test whether the background is noisier than Poisson's at the frequencies next to that of a short period.

    Changes that are far slower cannot put a peak into the phases, however large they are.
    """
    shares = 1 - likelihood.probabilities()
    span = background.stops[-1]
    powers = []
    for frequency in 1 / period + np.concatenate([-_BESIDE, _BESIDE]) / span:
        starts, stops, events = (
            np.exp(2j * math.pi * frequency * own) for own in (background.starts, background.stops, times)
        )
        expected = (stops - starts) @ background.heights / (2j * math.pi * frequency * background.total)
        powers.append(abs(shares @ events - shares.sum() * expected) ** 2 / max(float(shares @ shares), 1e-300))
    p_value = chi_squared_p(2 * sum(powers), 2 * len(powers))
    is_far_above = 2 * likelihood.log_ratio() > _FAR_ABOVE * float(np.mean(powers))
    return BackgroundCheck(p_value >= FAILS_BELOW or is_far_above, p_value, "the rate flickers at about the period")


def check_acceptance(times: Floats, live: Curve, rates: Rates, flares_ts: float) -> BackgroundCheck:
    """Test whether a source's events follow the off-source rate more weakly than in proportion.

    They do where particles raise that rate. If this explains much of what passes for flares, those are none.
    """
    curve = rates.background
    logs = np.log(curve.heights / live.nearest(0.5 * (curve.starts + curve.stops)))
    counts = np.bincount(curve.piece_at(times), minlength=len(logs))

    def log_likelihood(power: float) -> float:
        return power * float(counts @ logs) - len(times) * math.log(curve.amounts @ np.exp(power * logs))

    ts = 2 * (max(map(log_likelihood, np.linspace(-1, 0, 21).tolist())) - log_likelihood(0.0))
    if ts < max(_TELLING_TS, 0.5 * flares_ts):
        return BackgroundCheck(True)
    finding = "the off-source rate changes in a way that the source's events do not share"
    return BackgroundCheck(False, chi_squared_p(ts, 1), finding)
