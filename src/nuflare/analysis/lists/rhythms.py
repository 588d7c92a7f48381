"""Does a list's rate follow the solar day, the sidereal day or a satellite's orbit?

Such a rate passes for flares wherever no curve describes it. The model check misses it in a sparse list, since each of
its bins then holds many cycles. This is Rayleigh's test, on the counts that the fitted background and flares leave.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from nuflare.analysis.pipeline.background_check import FAILS_BELOW, BackgroundCheck
from nuflare.arrays import Floats
from nuflare.detector.background.arrival_times import SIDEREAL_DAY
from nuflare.flares.model.rates import Curve
from nuflare.units.names import DAYS_PER
from nuflare.units.times import MJD

_DAYS = {"the solar day": 1.0, "the sidereal day": SIDEREAL_DAY}
_TOLD_APART = DAYS_PER["yr"] / 2  # the span from which the two can be
_ORBITS = (88 / 1440, 110 / 1440)  # days: from the lowest that lasts, to above those of X- and gamma-ray satellites
_LONGEST_COHERENT = 60.0  # days, after which drag has shifted an orbit's phase
_HARMONICS = (1, 2)  # a rate may peak twice in a cycle, as with the latitude in an orbit
_STEPS_PER_CYCLE = 16
_FEWEST_CYCLES = 3
_OVERSAMPLING = 4  # of the frequencies that a span tells apart
_MOST_STEPS = 5_000_000  # half a century of orbits
_ALLOWANCE = 5  # on the p-value, so that this test adds only 0.1% to the clean data that fail
# A weaker rhythm moves neither the TS of a flare of a few events by 1, nor the counts of a cycle by their scatter.
_HARMLESS_AMPLITUDE = 0.15
_MJDS = (15_000, 100_000)


class _Residuals(NamedTuple):
    """Counts in equal steps of time, less those of the fitted background and flares."""

    times: Floats  # days
    excess: Floats
    expected: Floats  # of the background

    def part(self, own: slice) -> "_Residuals":
        return _Residuals(*(column[own] for column in self))


class _Rhythm(NamedTuple):
    chance: float  # after all that were tried of its kind
    name: str


def _chance(residuals: _Residuals, period: float, harmonic: int) -> float:
    """Return the chance of so strong a rhythm; or 1 for one that is harmless."""
    times, excess, expected = residuals
    cycles = ((times - times[0]) // period).astype(int)
    by_cycle = np.bincount(cycles, expected)
    count, total = np.count_nonzero(by_cycle), by_cycle.sum()
    if count < _FEWEST_CYCLES:
        return 1.0
    phases = np.exp(2j * math.pi * harmonic * times / period)
    sums = np.bincount(cycles, excess * phases.real) + 1j * np.bincount(cycles, excess * phases.imag)
    amplitude = 2 * abs(sums.sum()) / total
    if amplitude < min(_HARMLESS_AMPLITUDE, math.sqrt(count / total)):
        return 1.0
    poisson = total + abs(np.sum(expected * phases**2))  # gaps may leave only two opposite phases
    # A flare that the fit left out adds to one cycle alone. It raises this scatter as much as the sum.
    scatter = np.sum(np.abs(sums - sums.sum() * by_cycle / total) ** 2) * count / (count - 1)
    return math.exp(-(abs(sums.sum()) ** 2) / max(poisson, scatter))


def _daily(residuals: _Residuals) -> _Rhythm:
    tried = [(_chance(residuals, period, order), name) for name, period in _DAYS.items() for order in _HARMONICS]
    chance, name = min(tried)
    return _Rhythm(len(tried) * chance, name if np.ptp(residuals.times) > _TOLD_APART else "the solar or sidereal day")


def _orbital(residuals: _Residuals) -> _Rhythm:
    step = residuals.times[1] - residuals.times[0]
    size = min(round(_LONGEST_COHERENT / step), len(residuals.times))
    frequencies = np.fft.rfftfreq(_OVERSAMPLING * size, step)
    found = []
    tried = 0
    for start in range(0, len(residuals.times), size):
        part = residuals.part(slice(start, start + size))
        amplitudes = np.abs(np.fft.rfft(part.excess, _OVERSAMPLING * size))
        for order in _HARMONICS:
            band = np.arange(*frequencies.searchsorted([order / _ORBITS[1], order / _ORBITS[0]]))
            period = order / frequencies[band[np.argmax(amplitudes[band])]]
            found.append((_chance(part, period, order), period))
            tried += len(band)
    chance, period = min(found)
    return _Rhythm(tried * chance, f"an orbit of about {period * 1440:.0f} minutes")


def _rhythms(times: Floats, shares: Floats, background: Curve, days: float) -> Iterator[_Rhythm]:
    start, stop = background.starts[0], background.stops[-1]
    for test, period in ((_daily, 1.0), (_orbital, _ORBITS[0])):
        cycles = (stop - start) * days / period
        if _FEWEST_CYCLES <= cycles <= _MOST_STEPS / _STEPS_PER_CYCLE:
            edges = np.linspace(start, stop, math.ceil(cycles * _STEPS_PER_CYCLE) + 1)
            expected = np.maximum(np.diff(background.before(edges)), 0.0) * shares.sum() / background.total
            counts = np.histogram(times, len(expected), (start, stop), weights=shares)[0]
            yield test(_Residuals(0.5 * days * (edges[1:] + edges[:-1]), counts - expected, expected))


def days_per_unit(unit: str, first_time: float) -> float:
    """Return the unit in days. Times without one are taken for MJDs or seconds: any rhythm is then a misfit."""
    if unit == MJD or (not unit and _MJDS[0] < first_time < _MJDS[1]):
        return 1.0
    return DAYS_PER[unit or "s"]


def check_rhythms(times: Floats, signal: Floats, background: Curve, days: float) -> BackgroundCheck:
    """Test events, each with its probability of being `signal`, whose times count in so many days."""
    rhythms = list(_rhythms(times, 1 - signal, background, days))
    if not rhythms:
        return BackgroundCheck(True)
    chance, name = min(rhythms)
    p_value = min(_ALLOWANCE * len(rhythms) * chance, 1.0)
    return BackgroundCheck(p_value >= FAILS_BELOW, p_value, f"the rate follows {name}")
