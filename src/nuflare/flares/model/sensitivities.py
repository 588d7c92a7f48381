"""The summed rate of several detectors, whose sensitivities are compared while they are live together.

Given its time, an event is detector d's with the chance s_d a_d(t) / Σ s a(t). Detectors that are never live together,
such as the runs of one night, cannot be compared, and count as equally sensitive.
"""

from typing import NamedTuple

import numpy as np

from nuflare.arrays import Floats, Ints
from nuflare.compiled.decorators import allocating, inner, kernel
from nuflare.compiled.helpers import unsigned
from nuflare.flares.model.curve_rows import first_in_each, rows_between

FEWEST_SHARED = 20  # events while two detectors are both live, from which their sensitivities can be compared
ITERATIONS, SETTLED = 200, 1e-6


class Overlaps(NamedTuple):
    """Which detectors are live when. Pieces of time with the same a_d of all detectors share a *pattern*."""

    edges: Floats
    pattern_of: Ints  # each piece
    patterns: Floats  # [detector, pattern]: a_d


NO_OVERLAPS = Overlaps(np.zeros(0), np.zeros(0, np.int64), np.zeros((0, 0)))


@allocating
def _groups(patterns: Floats, per_pattern: Floats) -> Ints:
    """Return for each detector the first one that it can be compared with, be it through others."""
    groups = np.arange(len(patterns))
    for detector in range(len(groups)):
        for other in range(detector):
            shared = 0.0
            for pattern in range(len(per_pattern)):
                shared += per_pattern[pattern] * (patterns[detector, pattern] > 0 and patterns[other, pattern] > 0)
            first, later = min(groups[detector], groups[other]), max(groups[detector], groups[other])
            for member in range(len(groups) if shared >= FEWEST_SHARED else 0):
                groups[member] = first if groups[member] == later else groups[member]
    return groups


@inner
def _summed(patterns: Floats, pattern: int, members: Ints, sensitivities: Floats) -> float:
    total = 0.0
    for detector in members:
        total += sensitivities[detector] * patterns[detector, pattern]
    return total


@allocating
def _compare(patterns: Floats, per_pattern: Floats, counts: Floats, members: Ints, sensitivities: Floats) -> None:
    """Scale the members' sensitivities until each expects its own counts, with the highest at 1."""
    for _ in range(ITERATIONS):
        expected = np.zeros(len(members))  # for a sensitivity of 1
        for pattern in range(len(per_pattern)):
            events = per_pattern[pattern] / max(_summed(patterns, pattern, members, sensitivities), 1e-300)
            for place in range(len(members)):
                expected[place] += patterns[members[place], pattern] * events
        highest = change = 0.0
        for place in range(len(members)):
            highest = max(highest, counts[members[place]] / expected[place])
        for place, detector in enumerate(members):
            scaled = counts[detector] / expected[place] / highest
            change = max(change, abs(scaled / sensitivities[detector] - 1))
            sensitivities[detector] = scaled
        if change < SETTLED:
            break


@kernel
def sensitivities_of(times: Floats, detector: Ints, overlaps: Overlaps) -> Floats:
    """Return each detector's sensitivity, from the sorted times and the detectors of the events."""
    edges, pattern_of, patterns = overlaps
    firsts = first_in_each(edges[:-1], times)
    per_pattern, counts = np.zeros(patterns.shape[1]), np.full(len(patterns), 0.5)
    for piece in range(len(pattern_of)):
        per_pattern[pattern_of[piece]] += firsts[piece + 1] - firsts[piece]
    for event in range(unsigned(len(detector))):
        counts[unsigned(detector[event])] += 1
    groups, members = _groups(patterns, per_pattern), np.empty(len(patterns), np.int64)
    sensitivities = np.ones(len(patterns))
    for group in range(len(groups)):
        size = 0
        for other in range(len(groups)):
            members[size] = other
            size += groups[other] == group
        if size > 1:
            _compare(patterns, per_pattern, counts, members[:size], sensitivities)
    return sensitivities


@kernel
def summed_rates(times: Floats, detector: Ints, overlaps: Overlaps) -> Floats:
    """Return the curve Σ s a(t)."""
    sensitivities = sensitivities_of(times, detector, overlaps)
    everyone = np.arange(len(sensitivities))
    heights = np.empty(len(overlaps.pattern_of))
    for piece in range(len(heights)):
        heights[piece] = _summed(overlaps.patterns, overlaps.pattern_of[piece], everyone, sensitivities)
    return rows_between(overlaps.edges, heights)
