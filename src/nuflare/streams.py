"""The one table of random streams. With one seed, no two purposes share any random numbers.

A trial's random numbers follow from the seed and its own number alone, so it is the same wherever and whenever it runs.
Checkpoints hold trials by these numbers: a purpose that draws in a new way needs a new entry, not its old one.
"""

from enum import IntEnum, unique

import numpy as np

SERIES_LENGTH = 1 << 32  # trial numbers set aside for one run, which is more than a run may have


@unique
class FirstTrial(IntEnum):
    """The number of each purpose's first trial. Numbered runs of ordinary trials lie below all of these."""

    BRACKETING = 1 << 54  # a few with signal, which show where a limit's ladder has to begin
    INTERVALS = 1 << 55
    IMPORTANCE = 1 << 56
    AUTO_LEVEL = 1 << 60
    LIGHT_EVENTS = 1 << 61  # whose events show which are too light for a proposal
    FLUX = 5 << 59
    PILOTS = 3 << 60  # that tune a proposal, or a stack's sum over light events


@unique
class Step(IntEnum):
    """A bit that is flipped in a trial's number, for each further step of importance sampling."""

    CHOOSING = 1 << 57
    ACCEPTING = 1 << 58
    PROPOSING = 1 << 59
    STEADY = 1 << 53  # and for the events of a steady source that trials keep


@unique
class Stream(IntEnum):
    """The purposes that draw from NumPy's generator."""

    SIMULATED_DATA = 0
    SIGNAL_IN_DATA = 1
    BOOTSTRAP = 3
    CONE_POSITIONS = 4
    TRUE_POSITIONS = 6
    # Stored trials have used 2, 5 and SIGNAL + 2, and for lists every trial's number.
    SIGNAL = 1 << 31
    PROPOSALS = SIGNAL + 1
    THINNING = SIGNAL + 3
    STEADY_SOURCE = SIGNAL + 4


def generator(seed: int, stream: Stream, number: int = 0) -> np.random.Generator:
    """Return the random numbers of one purpose, in the trial of that number."""
    return np.random.default_rng([seed, stream, number])


def trial_numbers(run: int, count: int) -> range:
    """Return the numbers of one of several runs with one seed, such as the trials with `run` signal events."""
    return range(run * SERIES_LENGTH, run * SERIES_LENGTH + count)
