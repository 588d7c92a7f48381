"""The best of many positions in scrambled skies, which is all that a scan or an alert's region needs of them."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from nuflare.analysis.neutrinos.context import SearchContext
from nuflare.analysis.position.likelihood import SETS_TOGETHER, DeclinationLikelihood
from nuflare.arrays import Bools, Floats, Ints, Records, join_records
from nuflare.detector.scramble.screen import screen_for, upper_bounds_in_skies
from nuflare.detector.scramble.whole_sky import (
    Region,
    ScrambledEvents,
    as_scrambled,
    events_in_skies,
    region_of,
    scrambled_in,
)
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


AddedEvents = Callable[[DeclinationLikelihood], list[Records]]  # gives further candidates for each sky


def can_screen(context: SearchContext) -> bool:
    return context.hypothesis.seeks_one_gaussian and context.spatial.psf_model == "rayleigh" and not context.sample.cone


def cost_in_a_sky(context: SearchContext) -> float:
    """Return the cost of one position in a scrambled sky, in fits."""
    return _SCREENED_COST if can_screen(context) else 1.0


def chunk_factor(runner: Runner[SearchContext]) -> int:
    """Return the factor by which a chunk of screened skies is larger than others."""
    return _LARGER_CHUNK if can_screen(runner.shared) and not runner.has_first_layout else 1


def has_revised_ceiling(context: SearchContext) -> bool:
    """Return whether skies in an earlier release's checkpoint were screened by a ceiling that may have been too low."""
    return can_screen(context) and (context.spatial.extension > 0 or context.hypothesis.sigma_range[0] > SIGMA_RANGE[0])


class _CeilingTooLow(Exception):
    """A fit has exceeded its ceiling, so no position may be skipped."""


def _statistics_in_skies(
    likelihood: DeclinationLikelihood, candidate_of: Ints, scrambled: ScrambledEvents, skies: Ints, turns: Floats
) -> Floats:
    """Fit each pair of a sky and an RA."""
    statistics = np.empty(len(skies))
    for start in range(0, len(skies), SETS_TOGETHER):
        own = slice(start, start + SETS_TOGETHER)
        sets = events_in_skies(likelihood.band.candidates, candidate_of, scrambled, skies[own].copy(), turns[own])
        statistics[own] = likelihood.statistics(sets)
    return statistics


class ScreenedRow:
    def __init__(self, likelihood: DeclinationLikelihood, ras: Floats) -> None:
        self.likelihood = likelihood
        self.turns = np.sort(ras % 360) / 360
        self.screen = screen_for(likelihood.band, likelihood.maximizer.sigma_range, likelihood.maximizer.penalty)
        self.exposure = likelihood.band.model.exposure

    def _as_statistic(self, bounds: Floats) -> Floats:
        """Turn bounds on ln Λ into bounds on the statistic. They hold for an average of Λ too."""
        return 2 * (bounds - self.likelihood.maximizer.penalty * math.log(self.exposure.livetime))

    def ceilings_in(self, scrambled: ScrambledEvents, candidate_of: Ints) -> Floats:
        """Return the ceilings of each [sky, position] of the scrambled events."""
        if self.screen is None:
            return np.full((len(scrambled.starts) - 1, len(self.turns)), math.inf)
        return self._as_statistic(upper_bounds_in_skies(self.screen, candidate_of, scrambled, self.turns))

    def raise_best(
        self, best: Floats, scrambled: ScrambledEvents, candidate_of: Ints, chosen: Bools, ceilings: Floats
    ) -> None:
        """Fit the chosen [sky, position], and update each sky's best statistic. Raises _CeilingTooLow."""
        skies, positions = np.nonzero(chosen)
        statistics = _statistics_in_skies(self.likelihood, candidate_of, scrambled, skies, self.turns[positions])
        if (statistics > ceilings[chosen] + _ROUNDING).any():
            raise _CeilingTooLow
        np.maximum.at(best, skies, statistics)


def _screened_best(
    rows: Sequence[ScreenedRow], region: Region, scrambled: ScrambledEvents, floors: Floats, audited: Bools
) -> Floats:
    """Return each sky's best statistic. Its most promising positions are fitted first, in ever larger rounds.

    The `audited` [sky, position] are fitted whatever their ceiling, to test it.
    """
    ceilings = [row.ceilings_in(scrambled, own) for row, own in zip(rows, region.candidate_of, strict=True)]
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
            row.raise_best(best, scrambled, candidate_of, own, own_ceilings)
        done |= chosen
        last_rank *= _LARGER_ROUND
    return best


def _unscreened_best(
    likelihoods: Sequence[DeclinationLikelihood],
    rows: Sequence[Row],
    region: Region,
    scrambled: ScrambledEvents,
    added: list[list[Records]],
) -> Floats:
    best = np.full(len(scrambled.starts) - 1, -math.inf)
    for likelihood, row, candidate_of, more in zip(likelihoods, rows, region.candidate_of, added, strict=True):
        if len(row.ras) == 1 and not more:  # then it is the skies that share a call
            turns = np.full(len(best), row.ras[0] % 360 / 360)
            best = np.maximum(
                best, _statistics_in_skies(likelihood, candidate_of, scrambled, np.arange(len(best)), turns)
            )
            continue
        for sky in range(len(best)):
            placed = as_scrambled(likelihood.band.candidates, candidate_of, scrambled.of(sky))
            for sets in likelihood.events_at_ras(join_records([placed, *more[sky : sky + 1]]), row.ras):
                best[sky] = max(best[sky], likelihood.statistics(sets).max())
    return best


def _audit(skies: int, positions: int) -> Bools:
    """Choose the [sky, position] whose fits test the ceiling, evenly spread over both."""
    count = min(max(round(_AUDITED_SHARE * skies * positions), _FEWEST_AUDITED), skies * positions)
    steps = np.arange(count)
    audited = np.zeros((skies, positions), bool)
    audited[steps * skies // count, (steps * _GOLDEN_RATIO % 1 * positions).astype(int)] = True
    return audited


def _raised(
    best: Floats,
    context: SearchContext,
    rows: Sequence[Row],
    seed: int,
    skies: range,
    floor: float | None,
    added: AddedEvents | None,
) -> Floats:
    """Return `best`, raised by these positions in each scrambled sky. Without a floor, none is skipped."""
    likelihoods = [DeclinationLikelihood(context, row.dec) for row in rows]
    fixed = context.hypothesis.fixed
    times = fixed.support if isinstance(fixed, Box) and not context.hypothesis.beside_steady else (-math.inf, math.inf)
    region = region_of(
        [likelihood.band for likelihood in likelihoods], np.concatenate([row.ras for row in rows]) / 360, times
    )
    screened = [
        ScreenedRow(likelihood, row.ras) for likelihood, row in zip(likelihoods, rows, strict=True) if floor is not None
    ]
    audited = _audit(len(skies), sum(len(row.ras) for row in rows))
    more = [added(likelihood) if added else [] for likelihood in likelihoods]
    best = best.copy()
    done = 0
    for scrambled in scrambled_in(region, context.arrivals, context.sample.exposure.span, seed, skies):
        own = slice(done, done + len(scrambled.starts) - 1)
        if floor is None:
            found = _unscreened_best(likelihoods, rows, region, scrambled, [one[own] for one in more])
        else:
            found = _screened_best(screened, region, scrambled, np.maximum(best[own], floor), audited[own])
        best[own] = np.maximum(best[own], found)
        done = own.stop
    return best


def highest_in_skies(
    context: SearchContext,
    rows: Sequence[Row],
    seed: int,
    skies: range,
    floor: float = -math.inf,
    added: AddedEvents | None = None,
) -> Floats:
    """Return each scrambled sky's highest statistic; or, where that is below `floor`, some other value below it."""
    best = np.full(len(skies), -math.inf)
    if context.sample.cone:
        for dec, ras in rows:
            likelihood = DeclinationLikelihood(context, dec)
            more = added(likelihood) if added else []
            for place, sky in enumerate(skies):
                candidates = join_records([likelihood.candidates(seed, sky), *more[place : place + 1]])
                best[place] = max(best[place], likelihood.fits_among(candidates, ras)["ts"].max())
        return best
    for start in range(0, len(rows), _ROWS_TOGETHER):
        own = rows[start : start + _ROWS_TOGETHER]
        try:
            best = _raised(best, context, own, seed, skies, floor if can_screen(context) else None, added)
        except _CeilingTooLow:
            best = _raised(best, context, own, seed, skies, None, added)
    return best
