"""The passes over a whole event list that come before a fit. In NumPy they would take longer than the fit itself."""

import numpy as np

from nuflare.arrays import Floats
from nuflare.compiled import simd
from nuflare.compiled.decorators import kernel
from nuflare.compiled.helpers import WORD, lowest_bits, unsigned
from nuflare.flares.model.exposure import Exposure
from nuflare.flares.model.series import Series

HEAVIEST = 1e100


@kernel
def copy_and_inspect(times: Floats, weights: Floats, time_copy: Floats, weight_copy: Floats) -> tuple[bool, bool, int]:
    """Copy the times and weights into arrays with a vector's room to spare, and check them on the way.

    Return whether all are finite with no negative weight, whether the times are sorted, and how many times repeat.
    """
    count = len(times)
    zero = simd.splat(0.0)
    poison = most_negative = heaviest = step_back = steps_on = zero
    for start in range(0, count, simd.DOUBLES):
        time = simd.load(times, start, count)
        weight = simd.load(weights, start, count)
        simd.store(time_copy, start, time)
        simd.store(weight_copy, start, weight)
        poison = poison + (time * 0.0 + weight * 0.0)  # NaN for a NaN or an infinity
        most_negative = simd.maximum(most_negative, 0.0 - weight)
        heaviest = simd.maximum(heaviest, weight)
        step = simd.load(times, start + 1, count) - simd.load(times, start, count - 1)
        step_back = simd.maximum(step_back, 0.0 - step)
        steps_on = steps_on + simd.if_above(step, zero, zero + 1.0, zero)
    usable = simd.total(poison) == 0 and simd.largest(most_negative) <= 0 and simd.largest(heaviest) < HEAVIEST
    return usable, simd.largest(step_back) <= 0, max(count - 1, 0) - int(simd.total(steps_on))


@kernel
def without_light_events(series: Series, exposure: Exposure, lightest: float, sigma_min: float) -> Series:
    """Return a list's events whose S/B exceeds `lightest`. The cut is lower if σ may be below the events' usual gap."""
    cut = lightest * min(exposure.livetime / series.n_total, sigma_min) * exposure.lowest
    size = len(series.times)
    count = 0  # first, since room for all events would cost more in page faults
    for start in range(0, size, simd.DOUBLES):
        count += simd.count_bits(simd.lanes_above(simd.load(series.scale, start, size), cut))
    times, scale = np.empty(count), np.empty(count)
    kept = unsigned(0)
    for start in range(0, size, WORD):
        heavy = 0
        for lane in range(0, WORD, simd.DOUBLES):
            heavy |= simd.lanes_above(simd.load(series.scale, start + lane, size), cut) << lane
        heavy &= lowest_bits(size - start)
        while heavy:
            event = unsigned(start + simd.lowest_bit(heavy))
            times[kept] = series.times[event]
            scale[kept] = series.scale[event]
            heavy &= heavy - 1
            kept += unsigned(1)
    return Series(times, scale, series.spectra, series.n_total, series.sampled)
