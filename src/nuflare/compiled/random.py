"""Random numbers as hashes of a counter (SplitMix64), so that a trial is the same wherever and whenever it runs."""

import numpy as np

from nuflare.arrays import Floats, Ints
from nuflare.compiled import simd
from nuflare.compiled.decorators import allocating, inlined, inner, kernel
from nuflare.compiled.helpers import unsigned

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)


@inlined
def mix(state: np.uint64) -> np.uint64:
    state = (state ^ (state >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    state = (state ^ (state >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return state ^ (state >> np.uint64(31))


@inlined
def stream(seed: int, trial: int) -> np.uint64:
    """Return the first state of a trial."""
    return mix(mix(np.uint64(seed) + _GOLDEN) + np.uint64(trial) * _GOLDEN)


@inlined
def uniform(state: np.uint64) -> tuple[float, np.uint64]:
    """Return a number strictly between 0 and 1, and the next state."""
    state = state + _GOLDEN
    return (np.int64(mix(state) >> np.uint64(16)) + 0.5) * 2.0**-48, state


@allocating
def sorted_uniforms(state: np.uint64, count: int) -> tuple[Floats, np.uint64]:
    """Return sorted uniform numbers, made from their exponential gaps, and the next state."""
    numbers = np.ones(count + 1 + simd.DOUBLES)
    for place in range(count + 1):
        numbers[place], state = uniform(state)
    for start in range(0, count + 1, simd.DOUBLES):
        simd.store(numbers, start, simd.log(simd.read(numbers, start)))
    total = 0.0
    for place in range(count + 1):
        total += numbers[place]
        numbers[place] = total
    for place in range(count):
        numbers[place] /= total
    return numbers[:count], state


@inner
def shuffle_into(values: Floats, state: np.uint64, shuffled: Floats) -> np.uint64:
    """Fill in the values in a random order, by Fisher and Yates's method. Return the next state."""
    are_equal = True
    for place in range(unsigned(len(values))):
        are_equal &= values[place] == values[0]
        shuffled[place] = values[place]
    for place in range(0 if are_equal else len(values)):
        chance, state = uniform(state)
        other = unsigned(int(chance * (place + 1)))
        shuffled[unsigned(place)] = shuffled[other]
        shuffled[other] = values[unsigned(place)]
    return state


@kernel
def uniforms(seed: int, trials: Ints, count: int) -> Floats:
    """Return the first numbers of each trial, as [trial, count]."""
    numbers = np.empty((len(trials), count))
    for row, trial in enumerate(trials):
        state = stream(seed, trial)
        for column in range(count):
            numbers[row, column], state = uniform(state)
    return numbers
