"""Fits at one declination. A search, a catalogue entry and a pixel of a scan all come through here."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from nuflare.analysis.batches import OUTCOME, fit_together, outcome_of
from nuflare.analysis.setup import Setup
from nuflare.arrays import Floats, Ints, Records, join_records, record
from nuflare.detector.along import arcs_of, hits_along
from nuflare.detector.band import Band
from nuflare.detector.hits import HitSets
from nuflare.detector.sample import Sample
from nuflare.detector.skies import scramble_cone, scramble_sky
from nuflare.flares.fitter import NO_STARTS, Fitter, Solution, Starts
from nuflare.flares.model.likelihood import signal_events
from nuflare.flares.model.series import Series

THRESHOLD_GAMMA = 2.0  # at which S/B meets the brute-force threshold
_PAPERS_BOX = 10.0  # degrees
SET_UP_COST = 55  # of a ring, in fits
SETS_TOGETHER = 128  # of hits: enough to make little of a call from Python, and few enough for a few megabytes


# A fit, by its best flare.
SUMMARY = record(ts=float, ns=float, mu=float, sigma=float, gamma=float, n_flares=float)


class Solved(NamedTuple):
    solution: Solution
    series: Series
    order: Ints  # which hit each event of the series is


def published_crowding(sample: Sample, dec: float) -> float:
    """The paper's code counts the events in a box of ±10° around the source, and scales them to the sky as if that
    were a cone of 10°. This is its count over the true one, with the box's mean over RA, so that trials share it."""
    low, high = np.clip([dec - _PAPERS_BOX, dec + _PAPERS_BOX], -90, 90)
    share_of_ra = min(_PAPERS_BOX / max(np.cos(np.radians([low, high])).min(), 1e-9) / 180, 1.0)
    if sample.cone:  # the rest of the sky is unknown, and taken to be as dense
        share_of_dec = np.diff(np.sin(np.radians([low, high])))[0] / 2
    else:
        inside = sum(((season.events.dec > low) & (season.events.dec < high)).sum() for season in sample.seasons)
        share_of_dec = max(inside, 1) / sample.n_events
    return float(share_of_ra * share_of_dec / math.sin(math.radians(_PAPERS_BOX / 2)) ** 2)


class Ring:
    def __init__(self, setup: Setup, dec: float) -> None:
        hypothesis = setup.hypothesis
        edge_weight = hypothesis.threshold if hypothesis.method == "brute-force" else math.inf
        self.setup = setup
        self.band = Band(
            setup.sample, setup.modulation, dec, setup.gammas, hypothesis.sigma_range[0], edge_weight, setup.blur
        )
        crowding = published_crowding(setup.sample, dec) if hypothesis.method == "em-published" else 1.0
        self.fitter = Fitter(self.band.model, hypothesis, setup.grids, refit_em=True, crowding=crowding)

    @property
    def yields(self) -> Band | None:
        return self.band if self.setup.sample.has_energies else None

    def candidates(self, seed: int, sky: int | None) -> Records:
        """In the data, or in one scrambled sky."""
        if sky is None:
            return self.band.candidates
        if self.setup.sample.cone:
            return scramble_cone(self.band, self.setup.clock, seed, sky)
        return scramble_sky(self.band.candidates, self.setup.clock, seed, sky)

    def hit_sets(self, candidates: Records, ras: Sequence[float] | Floats) -> Iterator[HitSets]:
        """Of the RAs, a few at a time."""
        turns = np.asarray(ras, float) % 360 / 360
        arcs = arcs_of(candidates, self.band.weighing.span)
        for start in range(0, len(turns), SETS_TOGETHER):
            yield hits_along(candidates, arcs, turns[start : start + SETS_TOGETHER])

    def hits(self, ras: Sequence[float] | Floats, seed: int = 0, sky: int | None = None) -> Iterator[Records]:
        """The hits at each RA."""
        for sets in self.hit_sets(self.candidates(seed, sky), ras):
            yield from map(sets.of, range(len(sets.starts) - 1))

    def solve(self, hits: Records, injected: int = 0) -> Solved:
        """`injected` counts the events that were added to the data, whether they are hits or not."""
        series, order = self.band.series(hits, injected)
        hypothesis = self.setup.hypothesis
        starts = NO_STARTS
        if hypothesis.method == "brute-force":
            weights = self.band.signal_over_background(hits, THRESHOLD_GAMMA)
            starts = Starts(edges=np.flatnonzero(weights[order] >= hypothesis.threshold))
        return Solved(self.fitter.fit(series, starts), series, order)

    def _outcomes(self, sets: HitSets, injected: Ints) -> Records:
        outcomes = fit_together(self.band, self.fitter, sets, injected)
        if outcomes is not None:
            return outcomes
        solved = (self.solve(sets.of(number), count) for number, count in enumerate(injected.tolist()))
        return np.array([outcome_of(one.solution) for one in solved], OUTCOME)

    def statistics(self, sets: HitSets) -> Floats:
        return self._outcomes(sets, np.zeros(len(sets.starts) - 1, int))["statistic"]

    def fit_sets(self, sets: HitSets, injected: Ints | None = None) -> Records:
        """SUMMARY of each set. `injected` is as in `solve`."""
        injected = np.zeros(len(sets.starts) - 1, int) if injected is None else injected
        outcomes = self._outcomes(sets, injected)
        sample = self.setup.sample
        found = outcomes["flares"] > 0
        ns = signal_events(outcomes["nu"], outcomes["total_nu"], injected.astype(float) + self.band.n_events)
        summaries = np.empty(len(outcomes), SUMMARY)
        summaries["ts"] = outcomes["statistic"]
        summaries["ns"] = found * ns / self.band.seen_shares(outcomes["gamma"])
        summaries["mu"] = np.where(found, sample.origin + outcomes["mu"], math.nan)
        summaries["sigma"] = np.where(found, outcomes["sigma"], math.nan)
        summaries["gamma"] = np.where(found & sample.has_energies, outcomes["gamma"], math.nan)
        summaries["n_flares"] = outcomes["flares"]
        return summaries

    def summaries_among(self, candidates: Records, ras: Sequence[float] | Floats) -> Records:
        return join_records(list(map(self.fit_sets, self.hit_sets(candidates, ras))))

    def summaries(self, ras: Sequence[float] | Floats, seed: int = 0, sky: int | None = None) -> Records:
        return self.summaries_among(self.candidates(seed, sky), ras)
