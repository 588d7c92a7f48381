"""Pick each of many events with its own small chance, without visiting the others."""

import math

import numpy as np

from nuflare.arrays import Floats, Ints
from nuflare.compiled import simd
from nuflare.compiled.decorators import inner
from nuflare.compiled.random import uniform

_CLASSES_PER_OCTAVE = 8  # so that a pick's chance is overstated by 4% on average
_LEAST_CHANCE = 1e-9
DRAWS = 8 * simd.DOUBLES  # random numbers whose logarithms are taken together
AHEAD = 24  # events that are on their way from memory


def classes_of(chances: Floats) -> tuple[Ints, Ints, Floats]:
    """Sort events into classes of similar chance. Return that order, and each class's end and largest chance."""
    classes = np.floor(-_CLASSES_PER_OCTAVE * np.log2(np.clip(chances, _LEAST_CHANCE, 1.0))).astype(np.uint8)
    sizes = np.bincount(classes)
    used = np.flatnonzero(sizes)
    return np.argsort(classes, kind="stable"), np.cumsum(sizes)[used], 2.0 ** (-used / _CLASSES_PER_OCTAVE)


@inner
def pick(ends: Ints, chances: Floats, state: np.uint64, picks: Ints, logs: Floats) -> tuple[int, np.uint64]:
    """Pick each event with its class's chance p, by skips of ln U / ln(1 − p). Return their number and the state."""
    picked = start = 0
    used = len(logs)
    for kind in range(len(ends)):
        chance = chances[kind]
        per_log = 1 / math.log1p(-chance) if chance < 1 else 0.0
        place = start - 1
        while True:
            if used == len(logs):
                for at in range(len(logs)):
                    logs[at], state = uniform(state)
                for at in range(0, len(logs), simd.DOUBLES):
                    simd.store(logs, at, simd.log(simd.read(logs, at)))
                used = 0
            place += 1 + int(logs[used] * per_log)
            used += 1
            if place >= ends[kind]:
                break
            picks[picked] = place
            picked += 1
        start = ends[kind]
    return picked, state
