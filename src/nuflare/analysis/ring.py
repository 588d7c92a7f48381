"""Fits at one declination. A search, a catalogue entry and a pixel of a scan all come through here."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from nuflare.analysis.setup import Setup
from nuflare.arrays import Floats, Ints, Records, record
from nuflare.detector.band import Band
from nuflare.detector.candidates import RaIndex, hits_at, index_by_ra
from nuflare.detector.sample import Sample
from nuflare.detector.scrambling import scramble_cone, scramble_sky
from nuflare.flares.fitter import NO_STARTS, Fitter, Solution, Starts
from nuflare.flares.model.likelihood import signal_events
from nuflare.flares.model.series import Series

THRESHOLD_GAMMA = 2.0  # at which S/B meets the brute-force threshold
_PAPERS_BOX = 10.0  # degrees
_FEWEST_INDEXED = 3  # positions, from which sorting the candidates by RA pays
_FEWEST_SECTORS, _MOST_SECTORS = 120, 720  # of about the size of a candidate's reach


class Summary(NamedTuple):
    """A fit, by its best flare."""

    ts: float
    ns: float = 0.0
    mu: float = math.nan
    sigma: float = math.nan
    gamma: float = math.nan
    n_flares: int = 0


SUMMARY = record(**dict.fromkeys(Summary._fields, float))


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

    def hits(self, ras: Sequence[float] | Floats, seed: int = 0, sky: int | None = None) -> Iterator[Records]:
        """The hits at each RA."""
        candidates = self.candidates(seed, sky)
        if len(ras) < _FEWEST_INDEXED:
            sectors = 1
            index = RaIndex(np.array([0, len(candidates)]), np.arange(len(candidates)))
        else:
            sectors = min(max(len(ras), _FEWEST_SECTORS), _MOST_SECTORS)
            index = index_by_ra(candidates, sectors)
        for ra in ras:
            turns = ra % 360 / 360
            sector = int(turns * sectors) % sectors
            yield hits_at(candidates, index.members[index.first[sector] : index.first[sector + 1]], turns)

    def solve(self, hits: Records, injected: int = 0) -> Solved:
        """`injected` counts the events that were added to the data, whether they are hits or not."""
        series, order = self.band.series(hits, injected)
        hypothesis = self.setup.hypothesis
        starts = NO_STARTS
        if hypothesis.method == "brute-force":
            weights = self.band.signal_over_background(hits, THRESHOLD_GAMMA)
            starts = Starts(edges=np.flatnonzero(weights[order] >= hypothesis.threshold))
        return Solved(self.fitter.fit(series, starts), series, order)

    def summarise(self, solved: Solved) -> Summary:
        statistic, peaks = solved.solution
        if not peaks:
            return Summary(statistic)
        best = peaks[0]
        sample = self.setup.sample
        ns = signal_events(best.nu, sum(peak.nu for peak in peaks), solved.series.n_total)
        ns /= self.band.seen_share(best.gamma)
        gamma = best.gamma if sample.has_energies else math.nan
        return Summary(statistic, ns, sample.origin + best.profile.centre, best.profile.deviation, gamma, len(peaks))

    def summaries(self, ras: Sequence[float] | Floats, seed: int = 0, sky: int | None = None) -> Records:
        return np.array([self.summarise(self.solve(hits)) for hits in self.hits(ras, seed, sky)], SUMMARY)
