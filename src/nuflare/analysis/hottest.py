"""The best of many positions in scrambled skies, which is all that a scan or an alert's region needs of them."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from nuflare.analysis.ring import SETS_TOGETHER, Ring
from nuflare.analysis.setup import Setup
from nuflare.arrays import Bools, Floats, Ints
from nuflare.detector.screen import screen_for, upper_bounds, upper_bounds_in_skies
from nuflare.detector.skies import Landings, Region, as_landed, hits_in_skies, landings_in, region_of

_SCREENED_COST = 0.2  # of a position, in fits
_LARGER_CHUNK = 8
_ROWS_TOGETHER = 12  # whose bands are in memory at once, and share each scramble
_FIRST_FITTED, _LARGER_ROUND = 1, 3  # positions of a sky, whose best then rules out most others


class Row(NamedTuple):
    """Positions at one declination."""

    dec: float
    ras: Floats


def can_screen(setup: Setup) -> bool:
    return setup.hypothesis.seeks_one_gaussian and setup.blur.psf_model == "rayleigh" and not setup.sample.cone


def cost_in_a_sky(setup: Setup) -> float:
    """Of one position, in fits."""
    return _SCREENED_COST if can_screen(setup) else 1.0


def chunk_factor(setup: Setup) -> int:
    """By which a chunk of screened skies is larger. Without shortcuts, it is as in release 0.1's checkpoints."""
    return _LARGER_CHUNK if can_screen(setup) and setup.hypothesis.shortcuts else 1


class ScreenedRow:
    def __init__(self, ring: Ring, ras: Floats) -> None:
        self.ring = ring
        self.turns = np.sort(ras % 360) / 360
        self.screen = screen_for(ring.band, ring.fitter.sigma_range, ring.fitter.penalty)
        self.exposure = ring.band.model.exposure

    def _as_statistic(self, bounds: Floats) -> Floats:
        """An average of Λ stays below its maximum."""
        return 2 * (bounds - self.ring.fitter.penalty * math.log(self.exposure.livetime))

    def ceilings(self) -> Floats:
        """What each position's statistic stays below, in the data."""
        candidates = self.ring.band.candidates
        in_order = candidates.take(np.argsort(candidates["time"]))
        return self._as_statistic(upper_bounds(self.screen, in_order, self.exposure, self.turns))

    def ceilings_in(self, landings: Landings, candidate_of: Ints) -> Floats:
        """[sky, position]"""
        candidates = self.ring.band.candidates
        bounds = upper_bounds_in_skies(self.screen, candidates, candidate_of, landings, self.exposure, self.turns)
        return self._as_statistic(bounds)

    def raise_best(self, best: Floats, landings: Landings, candidate_of: Ints, chosen: Bools) -> None:
        """Of each sky, by fitting the chosen [sky, position]."""
        skies, positions = np.nonzero(chosen)
        for start in range(0, len(skies), SETS_TOGETHER):
            own = skies[start : start + SETS_TOGETHER].copy()
            turns = self.turns[positions[start : start + SETS_TOGETHER]]
            sets = hits_in_skies(self.ring.band.candidates, candidate_of, landings, own, turns)
            np.maximum.at(best, own, self.ring.statistics(sets))


def _screened_best(rows: Sequence[ScreenedRow], region: Region, landings: Landings, floors: Floats) -> Floats:
    """Each sky's most promising positions are fitted first, in ever larger rounds."""
    ceilings = np.hstack([row.ceilings_in(landings, own) for row, own in zip(rows, region.candidate_of, strict=True)])
    ranks = np.argsort(np.argsort(-ceilings, axis=1), axis=1)
    ends = np.cumsum([len(row.turns) for row in rows])
    best = np.full(len(ceilings), -math.inf)
    fitted = 0
    while (waiting := (ranks >= fitted) & (ceilings >= np.maximum(best, floors)[:, None])).any():
        fitted = max(_LARGER_ROUND * fitted, _FIRST_FITTED)
        chosen = np.hsplit(waiting & (ranks < fitted), ends[:-1])
        for row, candidate_of, own in zip(rows, region.candidate_of, chosen, strict=True):
            row.raise_best(best, landings, candidate_of, own)
    return best


def _unscreened_best(rings: Sequence[Ring], rows: Sequence[Row], region: Region, landings: Landings) -> Floats:
    best = np.full(len(landings.starts) - 1, -math.inf)
    for ring, row, candidate_of in zip(rings, rows, region.candidate_of, strict=True):
        for sky in range(len(best)):
            landed = as_landed(ring.band.candidates, candidate_of, landings.of(sky))
            for sets in ring.hit_sets(landed, row.ras):
                best[sky] = max(best[sky], ring.statistics(sets).max())
    return best


def _raise_highest(best: Floats, setup: Setup, rows: Sequence[Row], seed: int, skies: range, floor: float) -> None:
    """Of each sky, by rows that share its scramble."""
    rings = [Ring(setup, row.dec) for row in rows]
    region = region_of([ring.band for ring in rings], np.concatenate([row.ras for row in rows]) / 360)
    screened = [ScreenedRow(ring, row.ras) for ring, row in zip(rings, rows, strict=True) if can_screen(setup)]
    done = 0
    for landings in landings_in(region, setup.clock, setup.sample.exposure.span, seed, skies):
        own = best[done : done + len(landings.starts) - 1]
        if screened:
            found = _screened_best(screened, region, landings, np.maximum(own, floor))
        else:
            found = _unscreened_best(rings, rows, region, landings)
        own[:] = np.maximum(own, found)
        done += len(own)


def highest_in_skies(setup: Setup, rows: Sequence[Row], seed: int, skies: range, floor: float = -math.inf) -> Floats:
    """The highest statistic of each sky. Where that is below `floor`, the value is only some other below it."""
    best = np.full(len(skies), -math.inf)
    if setup.sample.cone:
        for dec, ras in rows:
            ring = Ring(setup, dec)
            best = np.maximum(best, [ring.summaries(ras, seed, sky)["ts"].max() for sky in skies])
        return best
    for start in range(0, len(rows), _ROWS_TOGETHER):
        _raise_highest(best, setup, rows[start : start + _ROWS_TOGETHER], seed, skies, floor)
    return best
