"""Fits at one declination. A search, a catalogue entry and a pixel of a scan all come through here."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from nuflare.analysis.neutrinos.context import SearchContext
from nuflare.analysis.pipeline.sampler import as_reported
from nuflare.arrays import Floats, Ints, Records, join_records
from nuflare.detector.data.sample import Sample
from nuflare.detector.scramble.whole_sky import scramble_cone, scramble_sky
from nuflare.detector.weights.batches import as_batch
from nuflare.detector.weights.declination import DeclinationWeights
from nuflare.detector.weights.ra_sweep import arcs_of, sweep_ras
from nuflare.detector.weights.source_events import SourceEvents
from nuflare.flares.batch import EventBatch
from nuflare.flares.maximizers.base import Conventions
from nuflare.flares.maximizers.choices import maximizer_for
from nuflare.flares.profiles.periodic import USUAL_WIDTHS

THRESHOLD_GAMMA = 2.0  # at which S/B meets the brute-force threshold
_PAPERS_BOX = 10.0  # degrees
SET_UP_COST = 55  # of a ring, in fits
SETS_TOGETHER = 64  # of source events: enough to make little of a call from Python, and few enough for a few megabytes


def published_crowding(sample: Sample, dec: float) -> float:
    """Return the paper's count of events over the true one.

    Its code counts a box of ±10° around the source, and scales that to the sky as if it were a cone of 10°. Here the
    box is averaged over RA, so that trials share it.
    """
    low, high = np.clip([dec - _PAPERS_BOX, dec + _PAPERS_BOX], -90, 90)
    share_of_ra = min(_PAPERS_BOX / max(np.cos(np.radians([low, high])).min(), 1e-9) / 180, 1.0)
    if sample.cone:  # the rest of the sky is unknown, and taken to be as dense
        share_of_dec = np.diff(np.sin(np.radians([low, high])))[0] / 2
    else:
        inside = sum(((season.events.dec > low) & (season.events.dec < high)).sum() for season in sample.seasons)
        share_of_dec = max(inside, 1) / sample.n_events
    return float(share_of_ra * share_of_dec / math.sin(math.radians(_PAPERS_BOX / 2)) ** 2)


class DeclinationLikelihood:
    def __init__(self, context: SearchContext, dec: float) -> None:
        hypothesis = context.hypothesis
        self.edge_weight = hypothesis.threshold if hypothesis.method == "brute-force" else math.inf
        self.context = context
        narrowest = hypothesis.sigma_range[0]
        if hypothesis.period:  # its cycles add up to a longer flare, to which light events mean less
            narrowest = min(narrowest, USUAL_WIDTHS[0] * hypothesis.period) * max(
                context.sample.livetime / hypothesis.period, 1.0
            )
        self.band = DeclinationWeights(
            context.sample,
            context.modulation,
            dec,
            context.gammas,
            narrowest,
            self.edge_weight,
            context.spatial,
        )
        crowding = published_crowding(context.sample, dec) if hypothesis.method == "em-published" else 1.0
        self.maximizer = maximizer_for(self.band.model, hypothesis, Conventions(crowding=crowding), context.grids)

    def candidates(self, seed: int, sky: int | None) -> Records:
        """Return the candidates of the data, or of one scrambled sky."""
        if sky is None:
            return self.band.candidates
        if self.context.sample.cone:
            return scramble_cone(self.band, self.context.arrivals, seed, sky)
        return scramble_sky(self.band.candidates, self.context.arrivals, seed, sky)

    def events_at_ras(self, candidates: Records, ras: Sequence[float] | Floats) -> Iterator[SourceEvents]:
        """Yield the source events at each RA in time order, a few RAs at a time."""
        turns = np.asarray(ras, float) % 360 / 360
        arcs = arcs_of(candidates, self.band.weighing.span)
        for start in range(0, len(turns), SETS_TOGETHER):
            yield sweep_ras(candidates, arcs, turns[start : start + SETS_TOGETHER])

    def batch(self, sets: SourceEvents, injected: Ints | int = 0) -> EventBatch:
        batch = as_batch(sets, self.band.weighing, injected)
        if self.edge_weight == math.inf:
            return batch
        nearby = sets.nearby[: sets.starts[-1]]
        order = np.lexsort((nearby["time"], np.repeat(np.arange(len(sets.starts) - 1), np.diff(sets.starts))))
        weights = self.band.signal_over_background(nearby, THRESHOLD_GAMMA)
        return batch._replace(may_be_edge=weights[order] >= self.edge_weight)

    def statistics(self, sets: SourceEvents) -> Floats:
        return self.maximizer.fit_batch(self.batch(sets))["ts"]

    def reported(self, fits: Records) -> Records:
        sample = self.context.sample
        return as_reported(fits, sample.origin, self.band.seen_shares(fits["gamma"]) if sample.has_energies else None)

    def fits_among(self, candidates: Records, ras: Sequence[float] | Floats) -> Records:
        """Return TRIAL_FIT at each RA, as users see it."""
        batches = map(self.batch, self.events_at_ras(candidates, ras))
        return self.reported(join_records(list(map(self.maximizer.fit_batch, batches))))

    def fits(self, ras: Sequence[float] | Floats, seed: int = 0, sky: int | None = None) -> Records:
        """Return the same for the data, or for one scrambled sky."""
        return self.fits_among(self.candidates(seed, sky), ras)
