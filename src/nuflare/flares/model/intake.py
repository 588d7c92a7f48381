"""The passes over a whole event list that come before a fit. In NumPy they would take longer than the fit itself."""

import numpy as np

from nuflare.arrays import Floats
from nuflare.compiled import simd
from nuflare.compiled.decorators import allocating, kernel
from nuflare.compiled.helpers import WORD, ZERO, aligned_doubles, lowest_bits, unsigned, whole_vectors
from nuflare.flares.model.exposure import Exposure
from nuflare.flares.model.series import Series

HEAVIEST = 1e100


@allocating
def copy_and_inspect(times: Floats, weights: Floats, origin: float) -> tuple[Floats, Floats, Floats, bool, bool, int]:
    """Return copies of the times and the weights, and the times from the `origin`.

    Also return whether all are finite with no negative weight, whether the times are sorted, and how many times repeat.
    """
    count, room = len(times), whole_vectors(len(times))
    time_copy, weight_copy, shifted = aligned_doubles(room), aligned_doubles(room), aligned_doubles(room)
    zero = simd.splat(0.0)
    poison = lightest = heaviest = step_back = zero
    steps_on = ZERO
    for start in range(0, count, simd.DOUBLES):
        if start + simd.DOUBLES < count:  # which spares all but the last vector its masks
            time, weight = simd.read(times, start), simd.read(weights, start)
            step = simd.read(times, start + 1) - time
        else:
            time, weight = simd.load(times, start, count), simd.load(weights, start, count)
            step = simd.load(times, start + 1, count) - simd.load(times, start, count - 1)
        simd.store(time_copy, start, time)
        simd.store(weight_copy, start, weight)
        simd.store(shifted, start, time - origin)
        poison = poison + (time + weight) * 0.0  # NaN for a NaN or an infinity
        lightest, heaviest = simd.minimum(lightest, weight), simd.maximum(heaviest, weight)
        step_back = simd.minimum(step_back, step)
        steps_on += simd.count_bits(simd.lanes_above(step, 0.0))
    usable = simd.total(poison) == 0 and simd.largest(0.0 - lightest) <= 0 and simd.largest(heaviest) < HEAVIEST
    is_sorted, ties = simd.largest(0.0 - step_back) <= 0, max(count - 1, 0) - steps_on
    return time_copy[:count], weight_copy[:count], shifted[:count], usable, is_sorted, ties


@kernel
def without_light_events(series: Series, exposure: Exposure, lightest: float, sigma_min: float) -> Series:
    """Return a list's events whose S/B exceeds `lightest`. The cut is lower if σ may be below the events' usual gap."""
    cut = lightest * min(exposure.livetime / series.n_total, sigma_min) * exposure.lowest
    size = len(series.times)
    words = np.empty((size + WORD - 1) // WORD, np.int64)  # with a bit for each event that is kept
    count = 0  # first, since room for all events would cost more in page faults
    for word in range(len(words)):
        start, heavy = word * WORD, 0
        for lane in range(0, WORD, simd.DOUBLES):
            is_whole = start + WORD <= size
            scale = simd.read(series.scale, start + lane) if is_whole else simd.load(series.scale, start + lane, size)
            heavy |= simd.lanes_above(scale, cut) << lane
        words[word] = heavy & lowest_bits(size - start)
        count += simd.count_bits(words[word])
    if count == size:
        return series
    times, kept_scale = np.empty(count), np.empty(count)
    kept = unsigned(0)
    for word in range(len(words)):
        heavy = words[word]
        while heavy:
            event = unsigned(word * WORD + simd.lowest_bit(heavy))
            times[kept] = series.times[event]
            kept_scale[kept] = series.scale[event]
            heavy &= heavy - 1
            kept += unsigned(1)
    return Series(times, kept_scale, series.spectra, series.n_total, series.sampled)
