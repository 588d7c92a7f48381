"""The passes over a whole event list that come before a fit. In NumPy they would take longer than the fit itself."""

import numpy as np

from nuflare.arrays import Floats
from nuflare.compiled import simd
from nuflare.compiled.decorators import kernel
from nuflare.compiled.helpers import unsigned

HEAVIEST = 1e100
_ALL_LANES = (1 << simd.DOUBLES) - 1
_WORD = 64  # events whose flags fit one integer


@kernel
def copy_and_inspect(times: Floats, weights: Floats, time_copy: Floats, weight_copy: Floats) -> tuple[bool, bool, int]:
    """Whether all values are finite and no weight negative; whether the times are sorted; and how many repeat.

    The copies need a vector's room more.
    """
    count = len(times)
    bad = unsorted = ties = 0
    for start in range(0, count, simd.DOUBLES):
        time = simd.load(times, start, count)
        weight = simd.load(weights, start, count)
        simd.store(time_copy, start, time)
        simd.store(weight_copy, start, weight)
        # NaN fails every comparison, and infinity times 0 is NaN.
        good = simd.lanes_above(time * 0.0 + weight, -5e-324) & simd.lanes_above(0.0 - weight, -HEAVIEST)
        bad |= good ^ _ALL_LANES
        earlier = simd.load(times, start, count - 1)
        later = simd.load(times, start + 1, count)
        unsorted |= simd.lanes_above(earlier - later, 0.0)
        tied = simd.lanes_above(later - earlier, 0.0) ^ _ALL_LANES
        while tied:
            ties += start + simd.lowest_bit(tied) < count - 1
            tied &= tied - 1
    return bad == 0, unsorted == 0, ties


@kernel
def keep_heavy(times: Floats, weights: Floats, origin: float, factor: float, cut: float) -> tuple[Floats, Floats]:
    """time − origin and weight × factor, of the events whose weight exceeds `cut`."""
    size = len(times)
    count = 0
    for index in range(size):
        count += weights[index] > cut
    kept_times = np.empty(count)
    scale = np.empty(count)
    kept = unsigned(0)
    for start in range(0, size, _WORD):
        heavy = 0
        for lane in range(0, _WORD, simd.DOUBLES):
            heavy |= simd.lanes_above(simd.load(weights, start + lane, size), cut) << lane
        heavy &= -1 if size - start >= _WORD else (1 << (size - start)) - 1
        while heavy:
            event = unsigned(start + simd.lowest_bit(heavy))
            kept_times[kept] = times[event] - origin
            scale[kept] = weights[event] * factor
            heavy &= heavy - 1
            kept += unsigned(1)
    return kept_times, scale
