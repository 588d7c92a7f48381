"""The best of many positions in scrambled skies, which is all that a scan or an alert's region needs of them."""

import math
from bisect import bisect_right
from collections.abc import Sequence
from itertools import accumulate, groupby
from typing import NamedTuple

import numpy as np

from nuflare.analysis.batches import seeks_one_gaussian
from nuflare.analysis.ring import Ring, hit_sets
from nuflare.analysis.setup import Setup
from nuflare.arrays import Floats, Records
from nuflare.detector.screen import screen_for, upper_bounds
from nuflare.detector.skies import as_landed, land_in_region, region_of

_SCREENED_PER_FIT = 8  # positions that are screened in about the time of one fit
_ROWS_TOGETHER = 12  # whose bands are in memory at once, and share each scramble
_FIRST_FITTED, _LARGER_ROUND = 4, 8  # positions of a sky, whose best then rules out most others


class Row(NamedTuple):
    """Positions at one declination."""

    dec: float
    ras: Floats


def can_screen(setup: Setup) -> bool:
    return seeks_one_gaussian(setup.hypothesis) and setup.blur.psf_model == "rayleigh" and not setup.sample.cone


def chunk_factor(setup: Setup) -> int:
    """By which a chunk of screened skies is larger. Without shortcuts, it is as in release 0.1's checkpoints."""
    return _SCREENED_PER_FIT if can_screen(setup) and setup.hypothesis.shortcuts else 1


class ScreenedRow:
    def __init__(self, setup: Setup, row: Row) -> None:
        self.ring = Ring(setup, row.dec)
        self.ras = np.sort(row.ras % 360)
        fitter = self.ring.fitter
        self.turns = self.ras / 360
        self.screen = screen_for(self.ring.band, fitter.sigma_range, fitter.penalty) if can_screen(setup) else None

    def ceilings(self, candidates: Records) -> Floats:
        """What each position's statistic stays below. An average of Λ stays below its maximum."""
        if self.screen is None:
            return np.full(len(self.ras), math.inf)
        exposure = self.ring.band.model.exposure
        highest = upper_bounds(self.screen, candidates, exposure, self.turns)
        return 2 * (highest - self.ring.fitter.penalty * math.log(exposure.livetime))


def _highest_in_sky(rows: Sequence[ScreenedRow], candidates: Sequence[Records], floor: float) -> float:
    """Without a floor, the most promising positions are fitted first, in ever larger rounds."""
    ceilings = np.concatenate([row.ceilings(own) for row, own in zip(rows, candidates, strict=True)])
    firsts = list(accumulate((len(row.ras) for row in rows), initial=0))
    waiting = np.argsort(-ceilings)
    size = _FIRST_FITTED if floor == -math.inf and rows[0].screen else len(waiting)
    best = -math.inf
    while len(waiting := waiting[ceilings[waiting] >= max(best, floor)]):
        chosen = sorted(waiting[:size].tolist())
        for number, places in groupby(chosen, key=lambda place: bisect_right(firsts, place) - 1):
            ras = [rows[number].ras.item(place - firsts[number]) for place in places]
            for sets in hit_sets(candidates[number], ras):
                best = max(best, rows[number].ring.highest(sets))
        waiting = waiting[size:]
        size *= _LARGER_ROUND
    return best


def highest_in_skies(setup: Setup, rows: Sequence[Row], seed: int, skies: range, floor: float = -math.inf) -> Floats:
    """The highest statistic of each sky. Where that is below `floor`, the value is only some other below it."""
    best = np.full(len(skies), -math.inf)
    if setup.sample.cone:
        for dec, ras in rows:
            ring = Ring(setup, dec)
            best = np.maximum(best, [ring.summaries(ras, seed, sky)["ts"].max() for sky in skies])
        return best
    for start in range(0, len(rows), _ROWS_TOGETHER):
        screened = [ScreenedRow(setup, row) for row in rows[start : start + _ROWS_TOGETHER]]
        bands = [row.ring.band for row in screened]
        region = region_of(bands, np.concatenate([row.turns for row in screened]))
        for number, sky in enumerate(skies):
            landed = land_in_region(region, setup.clock, setup.sample.exposure.span, seed, sky)
            candidates = [
                as_landed(band.candidates, places, landed)
                for band, places in zip(bands, region.candidate_of, strict=True)
            ]
            best[number] = max(best[number], _highest_in_sky(screened, candidates, max(floor, best[number])))
    return best
