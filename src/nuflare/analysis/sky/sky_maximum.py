"""The best of many positions in scrambled skies, which is all that a scan or an alert's region needs of them."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from nuflare.analysis.neutrinos.context import Setup
from nuflare.analysis.position.likelihood import SETS_TOGETHER, Ring
from nuflare.arrays import Bools, Floats, Ints
from nuflare.detector.scramble.screen import screen_for, upper_bounds_in_skies
from nuflare.detector.scramble.whole_sky import Landings, Region, as_landed, hits_in_skies, landings_in, region_of
from nuflare.flares.profiles.box import Box
from nuflare.options import SIGMA_RANGE
from nuflare.trials.runner import Runner

_SCREENED_COST = 0.2  # of a position, in fits
_LARGER_CHUNK = 8
_ROWS_TOGETHER = 12  # whose bands are in memory at once, and share each scramble
_FIRST_FITTED, _LARGER_ROUND = 1, 3  # positions of a sky, whose best then rules out most others
# Of the positions in a task's skies, so many are fitted only to test the ceiling. That costs a tenth of the screen.
_AUDITED_SHARE, _FEWEST_AUDITED = 0.015, 32
_GOLDEN_RATIO = 0.5 * (1 + math.sqrt(5))  # whose multiples fill an interval evenly
_ROUNDING = 1e-3  # in the statistic; the screen works in single precision


class Row(NamedTuple):
    """Positions at one declination."""

    dec: float
    ras: Floats


def can_screen(setup: Setup) -> bool:
    return setup.hypothesis.seeks_one_gaussian and setup.blur.psf_model == "rayleigh" and not setup.sample.cone


def cost_in_a_sky(setup: Setup) -> float:
    """Return the cost of one position in a scrambled sky, in fits."""
    return _SCREENED_COST if can_screen(setup) else 1.0


def chunk_factor(runner: Runner[Setup]) -> int:
    """Return the factor by which a chunk of screened skies is larger than others."""
    return _LARGER_CHUNK if can_screen(runner.shared) and not runner.has_first_layout else 1


def has_revised_ceiling(setup: Setup) -> bool:
    """Return whether skies in an earlier release's checkpoint were screened by a ceiling that may have been too low."""
    return can_screen(setup) and (setup.blur.extension > 0 or setup.hypothesis.sigma_range[0] > SIGMA_RANGE[0])


class _CeilingTooLow(Exception):
    """A fit has exceeded its ceiling, so no position may be skipped."""


def _statistics_in_skies(ring: Ring, candidate_of: Ints, landings: Landings, skies: Ints, turns: Floats) -> Floats:
    """Fit each pair of a sky and an RA."""
    statistics = np.empty(len(skies))
    for start in range(0, len(skies), SETS_TOGETHER):
        own = slice(start, start + SETS_TOGETHER)
        sets = hits_in_skies(ring.band.candidates, candidate_of, landings, skies[own].copy(), turns[own])
        statistics[own] = ring.statistics(sets)
    return statistics


class ScreenedRow:
    def __init__(self, ring: Ring, ras: Floats) -> None:
        self.ring = ring
        self.turns = np.sort(ras % 360) / 360
        self.screen = screen_for(ring.band, ring.maximizer.sigma_range, ring.maximizer.penalty)
        self.exposure = ring.band.model.exposure

    def _as_statistic(self, bounds: Floats) -> Floats:
        """Turn bounds on ln Λ into bounds on the statistic. They hold for an average of Λ too."""
        return 2 * (bounds - self.ring.maximizer.penalty * math.log(self.exposure.livetime))

    def ceilings_in(self, landings: Landings, candidate_of: Ints) -> Floats:
        """Return the ceilings of each [sky, position] of the scrambled events."""
        if self.screen is None:
            return np.full((len(landings.starts) - 1, len(self.turns)), math.inf)
        candidates = self.ring.band.candidates
        bounds = upper_bounds_in_skies(self.screen, candidates, candidate_of, landings, self.exposure, self.turns)
        return self._as_statistic(bounds)

    def raise_best(self, best: Floats, landings: Landings, candidate_of: Ints, chosen: Bools, ceilings: Floats) -> None:
        """Fit the chosen [sky, position], and update each sky's best statistic. Raises _CeilingTooLow."""
        skies, positions = np.nonzero(chosen)
        statistics = _statistics_in_skies(self.ring, candidate_of, landings, skies, self.turns[positions])
        if (statistics > ceilings[chosen] + _ROUNDING).any():
            raise _CeilingTooLow
        np.maximum.at(best, skies, statistics)


def _screened_best(
    rows: Sequence[ScreenedRow], region: Region, landings: Landings, floors: Floats, audited: Bools
) -> Floats:
    """Return each sky's best statistic. Its most promising positions are fitted first, in ever larger rounds.

    The `audited` [sky, position] are fitted whatever their ceiling, to test it.
    """
    ceilings = [row.ceilings_in(landings, own) for row, own in zip(rows, region.candidate_of, strict=True)]
    all_ceilings = np.hstack(ceilings)
    ranks = np.argsort(np.argsort(-all_ceilings, axis=1), axis=1)
    ends = np.cumsum([len(row.turns) for row in rows])
    best = np.full(len(ranks), -math.inf)
    done = np.zeros(ranks.shape, bool)
    last_rank = _FIRST_FITTED
    while (waiting := ~done & (audited | (all_ceilings >= np.maximum(best, floors)[:, None]))).any():
        chosen = waiting & (audited | (ranks < last_rank))
        parts = zip(rows, region.candidate_of, np.hsplit(chosen, ends[:-1]), ceilings, strict=True)
        for row, candidate_of, own, own_ceilings in parts:
            row.raise_best(best, landings, candidate_of, own, own_ceilings)
        done |= chosen
        last_rank *= _LARGER_ROUND
    return best


def _unscreened_best(rings: Sequence[Ring], rows: Sequence[Row], region: Region, landings: Landings) -> Floats:
    best = np.full(len(landings.starts) - 1, -math.inf)
    for ring, row, candidate_of in zip(rings, rows, region.candidate_of, strict=True):
        if len(row.ras) == 1:  # then it is the skies that share a call
            turns = np.full(len(best), row.ras[0] % 360 / 360)
            best = np.maximum(best, _statistics_in_skies(ring, candidate_of, landings, np.arange(len(best)), turns))
            continue
        for sky in range(len(best)):
            landed = as_landed(ring.band.candidates, candidate_of, landings.of(sky))
            for sets in ring.hit_sets(landed, row.ras):
                best[sky] = max(best[sky], ring.statistics(sets).max())
    return best


def _audit(skies: int, positions: int) -> Bools:
    """Choose the [sky, position] whose fits test the ceiling, evenly spread over both."""
    count = min(max(round(_AUDITED_SHARE * skies * positions), _FEWEST_AUDITED), skies * positions)
    steps = np.arange(count)
    audited = np.zeros((skies, positions), bool)
    audited[steps * skies // count, (steps * _GOLDEN_RATIO % 1 * positions).astype(int)] = True
    return audited


def _raised(best: Floats, setup: Setup, rows: Sequence[Row], seed: int, skies: range, floor: float | None) -> Floats:
    """Return `best`, raised by these positions in each scrambled sky. Without a floor, none is skipped."""
    rings = [Ring(setup, row.dec) for row in rows]
    fixed = setup.hypothesis.fixed
    times = fixed.support if isinstance(fixed, Box) else (-math.inf, math.inf)
    region = region_of([ring.band for ring in rings], np.concatenate([row.ras for row in rows]) / 360, times)
    screened = [ScreenedRow(ring, row.ras) for ring, row in zip(rings, rows, strict=True) if floor is not None]
    audited = _audit(len(skies), sum(len(row.ras) for row in rows))
    best = best.copy()
    done = 0
    for landings in landings_in(region, setup.clock, setup.sample.exposure.span, seed, skies):
        own = slice(done, done + len(landings.starts) - 1)
        if floor is None:
            found = _unscreened_best(rings, rows, region, landings)
        else:
            found = _screened_best(screened, region, landings, np.maximum(best[own], floor), audited[own])
        best[own] = np.maximum(best[own], found)
        done = own.stop
    return best


def highest_in_skies(setup: Setup, rows: Sequence[Row], seed: int, skies: range, floor: float = -math.inf) -> Floats:
    """Return each scrambled sky's highest statistic; or, where that is below `floor`, some other value below it."""
    best = np.full(len(skies), -math.inf)
    if setup.sample.cone:
        for dec, ras in rows:
            ring = Ring(setup, dec)
            best = np.maximum(best, [ring.fits(ras, seed, sky)["ts"].max() for sky in skies])
        return best
    for start in range(0, len(rows), _ROWS_TOGETHER):
        own = rows[start : start + _ROWS_TOGETHER]
        try:
            best = _raised(best, setup, own, seed, skies, floor if can_screen(setup) else None)
        except _CeilingTooLow:
            best = _raised(best, setup, own, seed, skies, None)
    return best
